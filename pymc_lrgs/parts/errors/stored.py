"""How the forms of a table's errors are saved, if they are not normal in the units of the fit.

A *form* is one variable's distribution of errors. Such a table has them in ``table.raw``, from
which a result saves these arrays:

- ``error_*``: whatever each form's ``stored`` gives, such as the lengths of its error bars;
- ``in_log``: 1 for each variable under ``log=``, and else 0;
- ``added_scatter``: the fixed or guessed ``x_scatter``, if there is any;
- ``samples_*``: the sums of normals that were fitted to posterior draws, if there are any.
"""

import numpy as np

from pymc_lrgs.format import Encoded, Stored
from pymc_lrgs.inputs.error_form import ErrorForm, JointSums
from pymc_lrgs.inputs.raw import with_error_forms
from pymc_lrgs.inputs.table import Table
from pymc_lrgs.parts.errors.forms import FORMS

_DIMS = {
    "error_minus": ("point", "variable"),
    "error_plus": ("point", "variable"),
    "error_median": ("variable",),
    "in_log": ("variable",),
    "added_scatter": ("variable",),
    "samples_weight": ("point", "samples_term"),
    "samples_centre": ("point", "samples_term", "variable"),
    "samples_cov": ("point", "samples_term", "variable", "variable_bis"),
}


def error_dims(name: str, by_point: bool) -> tuple[str, ...] | None:
    """Name a stored array's dimensions, or give None if it is not one of the errors'.

    A form may store any array whose name begins "error_". ``by_point`` says whether that has an
    axis of points.
    """
    if name in _DIMS or not name.startswith("error_"):
        return _DIMS.get(name)
    return ("point", "variable") if by_point else ("variable",)


def encode_forms(table: Table) -> Encoded:
    """Give the arrays to be saved. There are none if all errors are normal in fit units."""
    encoded = Encoded()
    raw = table.raw
    if raw is None:
        return encoded
    # Each array gets a last axis of variables, with zeros for those whose form lacks it.
    by_variable = [form.stored() for form in raw.forms]
    examples = {name: array for arrays in by_variable for name, array in arrays.items()}
    for name, example in examples.items():
        columns = [arrays.get(name, np.zeros_like(example)) for arrays in by_variable]
        encoded.arrays[name] = np.stack(columns, axis=-1)
    encoded.arrays["in_log"] = raw.log.astype(np.int8)
    if raw.x_scatter.any():
        encoded.arrays["added_scatter"] = raw.x_scatter
    if raw.samples:
        encoded.dimensions["samples_term"] = range(raw.samples.weight.shape[1])
        for name, array in raw.samples._asdict().items():
            encoded.arrays[f"samples_{name}"] = array
    return encoded


def _decode_form(stored: Stored, j: int) -> ErrorForm:
    """Rebuild variable j's form, as the first of ``FORMS`` that recognises its arrays."""
    arrays = {
        str(name): array.values[..., j]
        for name, array in stored.constants.items()
        if str(name).startswith("error_")
    }
    candidates = (form.restored(arrays) for form in FORMS)
    return next(form for form in candidates if form is not None)


def with_stored_forms(table: Table, stored: Stored) -> Table:
    """Undo `encode_forms`: take the table in table units, and give it in fit units, with forms."""
    if "in_log" not in stored.constants:
        return table
    samples = None
    if "samples_weight" in stored.constants:
        samples = JointSums._make(stored.get(f"samples_{name}") for name in JointSums._fields)
    return with_error_forms(
        table,
        [_decode_form(stored, j) for j in range(len(table.names))],
        log=stored.get("in_log") == 1,
        x_scatter=stored.get("added_scatter"),
        x_scatter_is_parameter="x_scatter" in stored.parameters,
        samples=samples,
    )
