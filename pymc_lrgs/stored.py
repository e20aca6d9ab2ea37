"""The format of saved results: a dataset as named arrays, and back."""

import json
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
import xarray as xr

from .data.dataset import Dataset, SharedBasis
from .data.error_form import ErrorForm, JointSums
from .data.metadata import Metadata
from .data.raw import with_error_forms
from .likelihood.errors import FORMS
from .likelihood.selection.threshold import ThresholdSelection
from .priors import OUTLIER_CORE_SHARE

FORMAT_VERSION = 4
# The labels of this dimension name the model's parameters. They tell one that the model lacks
# from one that was left out of the trace.
PARAMETER_DIM = "model_parameter"
NO_DATA = (
    "idata: holds no pymc_lrgs data. Pass the whole result of sampling a model that "
    "pymc_lrgs.model(...) built, with its observed_data and constant_data groups."
)
_DIMS: dict[Any, tuple[str, ...]] = {
    "measured": ("point", "variable"),
    "error_cov": ("point", "variable", "variable_bis"),
    "limit_side": ("point", "response"),
    "object_row": ("object",),
    "described": ("description",),
    "x_limit_side": ("point", "covariate"),
    "prior_center": ("variable",),
    "prior_scale": ("variable",),
    "error_minus": ("point", "variable"),
    "error_plus": ("point", "variable"),
    "error_median": ("variable",),
    "in_log": ("variable",),
    "shared_mode": ("mode", "point", "variable"),
    "shared_share": ("mode", "point", "variable"),
    "added_scatter": ("variable",),
    "samples_weight": ("point", "samples_term"),
    "samples_centre": ("point", "samples_term", "variable"),
    "samples_cov": ("point", "samples_term", "variable", "variable_bis"),
    "selection_limit": ("point",),
    "selection_width": ("point",),
    "selection_given": ("covariate",),
}


def stored_dims(name: str, by_point: bool) -> tuple[str, ...]:
    """Name the dimensions of a stored array. A form of error may have any of its own."""
    if name.startswith("error_") and name not in _DIMS:
        return ("point", "variable") if by_point else ("variable",)
    return _DIMS.get(name, ())


def pair_labels(responses: Sequence[str]) -> list[str]:
    return [f"{a}, {b}" for a, b in combinations(responses, 2)]


def stored_arrays(dataset: Dataset) -> dict[str, Any]:
    """Give the entries of ``constant_data``."""
    p = dataset.p
    arrays = {"format_version": FORMAT_VERSION, "n_covariates": p, "error_cov": dataset.table_cov}
    for name, sides in (
        ("x_limit_side", dataset.limits[:, :p]),
        ("limit_side", dataset.limits[:, p:]),
    ):
        if sides.any():
            arrays[name] = sides
    if dataset.selection:
        arrays |= dataset.selection.stored(p)
    if dataset.raw:
        own = [form.stored() for form in dataset.raw.forms]
        for name, example in {name: a for each in own for name, a in each.items()}.items():
            arrays[name] = np.stack([each.get(name, 0 * example) for each in own], axis=-1)
        arrays["in_log"] = dataset.log.astype(np.int8)
        if dataset.raw.x_scatter.any():
            arrays["added_scatter"] = dataset.raw.x_scatter
        if samples := dataset.raw.samples:
            arrays |= {f"samples_{name}": part for name, part in samples._asdict().items()}
    if dataset.metadata.objects is not None:
        arrays["object_row"] = np.arange(dataset.n)
    if dataset.shared:
        arrays["shared_mode"] = dataset.shared.shifts
        if dataset.shared.shares is not None:
            arrays["shared_share"] = dataset.shared.shares
    return arrays


def description(dataset: Dataset, curve: dict[str, Any] | None, per_point: Sequence[str]) -> str:
    """Write what is not an array as JSON. PyMC keeps only numbers, so it is stored as a label."""
    metadata = {name: value for name, value in vars(dataset.metadata).items() if name != "objects"}
    return json.dumps({**metadata, "n_points": dataset.n, "curve": curve, "per_point": per_point})


def read_description(constant: xr.Dataset) -> dict[str, Any]:
    return json.loads(str(constant["description"].item())) if "described" in constant else {}


def migrated_outliers(draws: dict[str, np.ndarray], m: int) -> dict[str, np.ndarray]:
    """Convert outliers of formats 1 and 2, whose covariance was scale^2 (scatter + floor^2)."""
    root, zero = np.sqrt(OUTLIER_CORE_SHARE), np.zeros((len(draws["outlier_scale"]), m))
    return {
        "outlier_scale": draws["outlier_scale"] / root,
        "outlier_floor": draws.get("outlier_floor", zero) * root,
        "outlier_offset": zero,
    }


def restore_dataset(observed: xr.Dataset, constant: xr.Dataset, fitted: Sequence[str]) -> Dataset:
    """Undo `stored_arrays`. The groups may lack some of the ``fitted`` variables."""
    if (version := constant["format_version"].item()) > FORMAT_VERSION:
        raise ValueError(f"idata: has format version {version}. Upgrade pymc-lrgs to read it.")
    values, names = observed["measured"].values, tuple(map(str, observed["variable"].values))
    n_fitted = int(constant["n_covariates"].item())
    p = len(set(names) & set(fitted[:n_fitted]))
    limits, basis = np.zeros(values.shape, np.int8), None
    for name, sides in (("x_limit_side", limits[:, :p]), ("limit_side", limits[:, p:])):
        sides[...] = constant[name].values if name in constant else 0
    selection = ThresholdSelection.restored(constant, fitted, names)
    if "shared_mode" in constant:
        labels = tuple(map(str, constant["mode"].values))
        shares = constant["shared_share"].values if "shared_share" in constant else None
        basis = SharedBasis(constant["shared_mode"].values, labels, shares)
    described, cov = read_description(constant), constant["error_cov"].values
    metadata = Metadata(**{k: described.get(k, {}) for k in ("categories", "units", "labels")})
    if "object_row" in constant:
        metadata = replace(metadata, objects=constant["object"].values[observed["point"].values])
    dataset = Dataset(values, cov, limits, names[:p], names[p:], selection, None, basis, metadata)
    if "in_log" not in constant:
        return dataset
    own = {str(n): a.values for n, a in constant.items() if str(n).startswith("error_")}
    forms = [_restore_form({n: a[..., j] for n, a in own.items()}) for j in range(len(names))]
    x_scatter = constant["added_scatter"].values if "added_scatter" in constant else None
    is_parameter, samples = "x_scatter" in constant[PARAMETER_DIM].values, None
    if "samples_weight" in constant:
        samples = JointSums(*(constant[f"samples_{name}"].values for name in JointSums._fields))
    log = constant["in_log"].values == 1
    return with_error_forms(dataset, forms, log, x_scatter, is_parameter, samples)


def _restore_form(stored: dict[str, np.ndarray]) -> ErrorForm:
    return next(filter(None, (form.restored(stored) for form in FORMS)))
