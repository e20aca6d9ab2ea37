"""Turn a catalogue into the arguments that the manual advises, with every other default."""

from typing import Any

import numpy as np
import pymc as pm

import pymc_lrgs as lrgs

from . import nature, telescope
from .nature import Columns
from .survey import Catalogue, Survey


def _error(survey: Survey, table: Columns, name: str) -> Any:
    kind = "exact" if name == "type" else survey.noise_of(name)
    if kind == "exact":
        return 0
    if kind == "dex":
        return lrgs.TwoSided(table[f"{name}_minus"], table[f"{name}_plus"])
    if kind in ("counts", "percent"):
        return lrgs.Proportional(table[f"{name}_err"], 0.5 if kind == "counts" else 1.0)
    # Only an object that has no draws uses the error in the table.
    return None if kind == "draws" and f"{name}_is_limit" not in table else table[f"{name}_err"]


def _samples(table: Columns) -> lrgs.Samples:
    names = [name for name in "xy" if f"{name}_draws" in table]
    log_prior = sum(table[f"{name}_log_prior"] for name in names)
    return lrgs.Samples({name: table[f"{name}_draws"] for name in names}, log_prior)


def _priors(survey: Survey) -> lrgs.Priors:
    """Fit a scale or a scatter of x, or give its number where the manual says that one must."""
    priors: dict[str, Any] = {}
    if survey.fixed_slope:
        priors["slope"] = {("y", "x"): nature.SLOPE["y"]["x"]}
    if survey.error_scale:
        fixed = survey.curved or survey.y_cut
        priors["error_scale"] = {"y": telescope.ERROR_SCALE if fixed else pm.LogNormal.dist(0, 0.5)}
    if survey.x_scatter:
        fixed, size = survey.curved or survey.x_cut, telescope.X_SCATTER
        priors["x_scatter"] = {"x": size if fixed else pm.LogNormal.dist(np.log(size), 0.1)}
    return lrgs.Priors(**priors)


def _groups(survey: Survey) -> lrgs.Groups:
    vary = ["intercept"] * (survey.pooled_groups or survey.free_groups)
    vary += ["slope"] * survey.slopes_vary
    once = ["metals"] * survey.measured_once
    return lrgs.Groups("host", vary, pooled=not survey.free_groups, measured_once=once)


def _relation(survey: Survey) -> lrgs.Polynomial | lrgs.BrokenLine:
    if survey.broken_line:
        return lrgs.BrokenLine(survey.scatter_trend)
    return lrgs.Polynomial(1 + survey.parabola, survey.scatter_trend)


def _selection(cuts: dict[str, float]) -> lrgs.Threshold | list[lrgs.Threshold]:
    each = [lrgs.Threshold(cuts[name], covariate="x" if name == "x" else None) for name in cuts]
    return each[0] if len(each) == 1 else each


def arguments(survey: Survey, catalogue: Catalogue) -> dict[str, Any]:
    """Give the arguments of ``model``."""
    table = catalogue.table
    found: dict[str, Any] = {
        "data": {name: column for name, column in table.items() if column.ndim == 1},
        "log": survey.log,
        "outliers": survey.outliers,
        "priors": _priors(survey),
    }
    for axis, flags, columns in (
        ("x", "x_upper_limit", ("x", "x2", "metals", "type")),
        ("y", "upper_limit", ("y", "y2")),
    ):
        found[axis] = names = [name for name in columns if name in table]
        found[f"{axis}_err"] = {name: _error(survey, table, name) for name in names}
        if f"{axis}_is_limit" in table:
            found[flags] = [f"{n}_is_limit" if f"{n}_is_limit" in table else False for n in names]
    if survey.samples:
        found["samples"] = _samples(table)
    elif survey.correlated:
        found["corr"] = {("x", "y"): telescope.CORRELATION}
    if survey.shared:
        relative = survey.shared_is_factor
        found["shared"] = [lrgs.SharedError(size=telescope.SHARED, by="survey", relative=relative)]
    if survey.grouped:
        found["groups"] = _groups(survey)
    if survey.curved:
        found["relation"] = _relation(survey)
    if survey.process:
        found["population"] = lrgs.DirichletProcess()
    if catalogue.cuts:
        found["selection"] = _selection(catalogue.cuts)
    return found
