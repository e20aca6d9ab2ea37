"""What ``pm.do``, ``pm.observe``, ``pm.set_data`` and ``initvals`` may not do.

The density and the Gibbs sampler both ask here, so they refuse the same things.
"""

from dataclasses import replace

import numpy as np

from pymc_lrgs.inputs.covariances import checked_cov
from pymc_lrgs.inputs.messages import refuse_rows
from pymc_lrgs.inputs.standardization import Standardization
from pymc_lrgs.inputs.table import Table
from pymc_lrgs.likelihood.relation import Relation
from pymc_lrgs.matrices import is_covariance, least_eigenvalue
from pymc_lrgs.parameters import PARAMETERS, Space, Values
from pymc_lrgs.parts.scatter.density import scatter_cov_from
from pymc_lrgs.spec import Spec

REBUILD = "Build the model again, with the new arguments."
_SCALES = ("_prior_sd", "outlier_floor")


def _broken_rule(space: Space, value: np.ndarray) -> str | None:
    """Give the rule for this kind of parameter that the value breaks, or None."""
    if not np.isfinite(value).all():
        return "finite"
    if space is Space.Y_COV and not is_covariance(value, singular_too=True):
        return "symmetric and positive semi-definite"
    if space in (Space.X_COV, Space.STANDARD_COV) and not is_covariance(value):
        return "symmetric and positive definite"
    if space is Space.WEIGHTS and not ((value > 0).all() and abs(value.sum() - 1) < 1e-6):
        return "positive, and sum to 1"
    if space is Space.LABELS and not ((value >= 0) & (value < len(value))).all():
        return f"from 0 to {len(value) - 1}"
    rules = {
        Space.POSITIVE: ("positive", value > 0),
        Space.Y_SD: ("zero or more", value >= 0),
        Space.X_SD: ("zero or more", value >= 0),
        Space.FRACTION: ("above 0 and below 1", (value > 0) & (value < 1)),
        Space.CORRELATIONS: ("from -1 to 1", abs(value) <= 1),
    }
    return rules[space][0] if space in rules and not rules[space][1].all() else None


def check_values(values: Values) -> None:
    """Refuse any value that the variable of that name cannot take."""
    for key, value in values.items():
        name = key.removeprefix("given_")
        if name not in PARAMETERS and not name.endswith(("_fixed", "_prior_mean", "_prior_sd")):
            continue
        space = PARAMETERS[name].space if name in PARAMETERS else Space.UNITLESS
        if rule := _broken_rule(Space.POSITIVE if name.endswith(_SCALES) else space, value):
            shown = np.array2string(np.asarray(value), threshold=8)
            raise ValueError(
                f"{name}: must be {rule}, not {shown}. Correct the value that is fixed for it, "
                "or given in initvals."
            )


def check_break(relation: Relation, table: Table, values: Values) -> None:
    """Refuse a break that lies outside the range of its prior."""
    if (ends := relation.bounds().get("break_point")) is None or "break_point" not in values:
        return
    place, slack = values["break_point"], 1e-12 * (ends[1] - ends[0])
    if ((place < ends[0] - slack) | (place > ends[1] + slack)).any():
        unit = ", which are in dex" * bool(table.log[0])
        raise ValueError(
            f"break_point: must be from {ends[0]:.6g} to {ends[1]:.6g}{unit}, not {place}. Correct "
            "it, or build the model with a BrokenLine(between=(low, high)) that holds it."
        )


def edited_spec(spec: Spec, values: Values, editable: bool) -> Spec:
    """Put any ``measured`` and ``error_cov`` of ``values`` in the spec, if it can take them."""
    built = {"measured": spec.table.stated_values, "error_cov": spec.table.stated_cov}
    measured, cov = (values.get(name, array) for name, array in built.items())
    given = [name for name in built if name in values]
    changed = [n for n in given if not np.array_equal(values[n], built[n], equal_nan=True)]
    if not changed:
        return spec
    if (
        not editable
        or measured.shape != spec.table.values.shape
        or cov.shape != spec.table.cov.shape
    ):
        raise ValueError(f"{changed[0]}: this model cannot take that change. {REBUILD}")
    moved = (np.isnan(measured) != spec.table.missing) | np.isinf(measured)
    refuse_rows(moved, "measured", "a gap is filled or made, or a value is infinite,", REBUILD)
    if selection := spec.selection:
        moved = np.nan_to_num(measured - spec.table.values)[:, spec.given] != 0
        refuse_rows(moved, "measured", "a covariate that the selection is given changes", REBUILD)
        beyond = selection.rules_out(measured[:, selection.variable])
        refuse_rows(beyond, "measured", "the value does not pass the selection", REBUILD)
    return replace(
        spec, table=replace(spec.table, values=measured, cov=checked_cov(cov, "error_cov"))
    )


def check_finite_likelihood(table: Table, scaling: Standardization, values: Values) -> None:
    """Refuse a fixed, singular scatter if it leaves any point's residual with no variance."""
    p, m = table.p, table.m
    needed = {"scatter", "scatter_corr"} if m > 1 else {"scatter"}
    parts = {name: value for name, value in values.items() if name.startswith("scatter")}
    if not m or not (needed <= set(parts) if "scatter" in parts else "scatter_cov" in parts):
        return
    scatter = scatter_cov_from(parts, m)
    check_values({"scatter_cov": scatter})
    if is_covariance(scatter):
        return
    # Arbitrary slopes, with no special relation between them, stand in for free ones.
    generic = scaling.slope_scale * np.sin(1 + np.arange(m * p) ** 2).reshape(m, p)
    across = np.hstack([-values.get("slope", generic), np.eye(m)])
    unseen = table.missing | ((table.limits != 0) & (np.arange(p + m) < p))
    errors = table.cov + unseen[:, None] * np.diag(scaling.scale**2)
    singular = least_eigenvalue(scatter + across @ errors @ across.T) < 1e-12
    problem = "it is fixed at zero, but no error leaves room for a residual"
    refuse_rows(singular, "scatter", problem, "Give those rows errors, or leave the scatter free.")
