"""Which quantities of a fit are reported, and the flags that a summary may give them."""

from itertools import compress

import numpy as np
from pymc.util import is_transformed_name

from pymc_lrgs.diagnostics import REGRESSION
from pymc_lrgs.fitted.fit import Fit
from pymc_lrgs.format import read_description
from pymc_lrgs.parts.relations.description import POWER_NAMES
from pymc_lrgs.parts.scatter.density import scatter_mixture
from pymc_lrgs.spec import Spec

BOUNDED, FIXED, COARSE_GRID = "upper limit", "fixed", "coarse grid"
UNCONVERGED, DIVERGENT = "not converged", "divergences"
PRIOR_DRIVEN, OVERSTATED = "prior-driven", "errors overstated"
CONFOUNDED, REJECTED = "confounded", "rejected"
TOO_LARGE, TOO_SMALL = "residuals too large", "residuals too small"
FOOTNOTES = {
    COARSE_GRID: "The integral over the true covariate was too coarse.",
    UNCONVERGED: "The chains have not converged.",
    DIVERGENT: "The sampler had divergences.",
    PRIOR_DRIVEN: "Set in large part by the prior.",
    CONFOUNDED: "The data measure only a combination of the values so marked.",
    OVERSTATED: "The stated errors are too large for the residuals.",
    TOO_SMALL: "Some or all residuals are smaller than the errors and this scatter allow.",
    TOO_LARGE: "The residuals are larger than the errors and this scatter allow.",
    REJECTED: "The values so marked rest on what was fixed, and the data reject that.",
}
VOIDS_A_LIMIT = (OVERSTATED, TOO_SMALL)
OF_EACH_GROUP = ("group_intercept", "group_slope", "group_scatter")
# These cannot be negative, and may be zero.
WIDTHS = (
    *("scatter", "group_scatter", "shared_size"),
    *("intercept_spread", "slope_spread", "scatter_spread"),
)
_WITHOUT_EFFECT = dict.fromkeys((*POWER_NAMES[1:], "x_scatter", "slope_spread"), 0.0)
_WITHOUT_EFFECT["error_scale"] = 1.0


def _internal_names(fit: Fit) -> set[str]:
    """Name the variables that the package added to this model, apart from those it reports."""
    names = set(fit.parameters) - set(REGRESSION)
    if "population_weight" in names:
        names |= {"hyper_mean", "hyper_cov", "hyper_scale"}
    if "outlier_scale" in names:
        names.add("outlier_probability")
    if "scatter_cov" in names:  # only then can the scatter have a prior of the user's
        names.add("prior_log_density")
    if fit.spec.effects.groups:
        names |= set(OF_EACH_GROUP)
    if "x_true" not in names:
        names.add("quadrature_error")
    return names if fit.bare_function else names | {"scatter_cov"}


def _is_by_point(fit: Fit, name: str) -> bool:
    """Say whether a variable has a value for each point, which only a bare function can make."""
    variable, described = fit.posterior[name], read_description(fit.constants)
    # A result that does not list those that depend on x_true is judged by the length alone.
    listed, n = (
        name in described.get("per_point", [name]),
        described.get("n_points", fit.spec.table.n),
    )
    return fit.bare_function and ("point" in variable.dims or (listed and n in variable.shape[2:]))


def reported_names(fit: Fit) -> list[str]:
    """Name the variables of the relation and its scatter, which may be the user's own."""
    if fit.relation.built_in:
        return [name for name in REGRESSION if name in fit.posterior or name in fit.constants]
    names = [name for name in fit.posterior if name not in _internal_names(fit)]
    return [name for name in names if not (is_transformed_name(name) or _is_by_point(fit, name))]


def split_label(label: str) -> tuple[str, str]:
    """Split a label such as ``slope[y, x]`` into the name and what stands in the brackets."""
    name, _, rest = label.partition("[")
    return name, rest[:-1]


def split_group(spec: Spec, label: str) -> tuple[str, list[str]]:
    """Split what stands in a label's brackets into any group, and the variables that follow it.

    There are no variables if the brackets hold anything else.
    """
    name, inside = split_label(label)
    choices = [[one] for one in spec.table.names]
    pairs = [[a, b] for a in spec.table.responses for b in spec.table.names]
    if spec.effects.groups is None or name not in (*OF_EACH_GROUP, "group_offset"):
        return "", next((each for each in choices + pairs if ", ".join(each) == inside), [])
    # A group's label may hold commas, so it is what the variables leave.
    for each in pairs if name in ("group_slope", "group_offset") else choices:
        if inside.endswith(ending := ", ".join(["", *each])):
            return inside.removesuffix(ending), each
    return "", []


def as_reported(fit: Fit, series: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Call a category's slope its offset, and leave out entries that the model does not use."""
    spec, reported = fit.spec, {}
    offsets = {f"{y}, {x}" for y in spec.table.responses for x in spec.table.metadata.references}
    varying = [fit.variables[j] for j in spec.effects.groups.slopes] if spec.effects.groups else []
    for label, draws in series.items():
        name, inside = split_label(label)
        if name == "slope" and inside in offsets:
            reported[f"offset[{inside}]"] = draws
        elif name == "group_slope" and spec.effects.groups:
            variables = split_group(spec, label)[1]
            if variables[1] in varying:
                is_offset = variables[1] in spec.table.metadata.references
                reported[f"group_offset[{inside}]" if is_offset else label] = draws
        elif name not in _WITHOUT_EFFECT or (draws != _WITHOUT_EFFECT[name]).any():
            reported[label] = draws
    return reported


def reported_series(fit: Fit, groups: bool = False) -> dict[str, np.ndarray]:
    """Give each reported (chain, draw) array by its label, with any outliers' share and width.

    With ``groups``, each group's own values come last.
    """
    series = as_reported(fit, fit.series(reported_names(fit)))
    if not series:
        raise ValueError("idata: holds no parameter of the relation. Sample without var_names.")
    if "outlier_scale" in fit.parameters and fit.complete:
        values = fit.relation_draws()
        _, mean, cov = (each[:, 0, 0, 1] for each in scatter_mixture(values, fit.spec.table.m))
        series["outlier_fraction"] = values["outlier_fraction"].reshape(fit.shape)
        widths = np.sqrt(np.diagonal(cov, axis1=1, axis2=2) + mean**2)
        for name, width in zip(fit.spec.table.responses, widths.T, strict=True):
            series[f"outlier_width[{name}]"] = width.reshape(fit.shape)
    if groups and (own := fit.spec.effects.groups):
        varies = (own.intercept_varies, own.slopes, own.scatters)
        names = list(compress(OF_EACH_GROUP, varies))
        for name in set(names) - set(fit.posterior):
            raise ValueError(f"idata: {name} is not in the posterior. Sample without var_names.")
        series |= as_reported(fit, fit.series(names))
    return series
