"""Turn a catalogue into the arguments that the manual advises, with every other default."""

from typing import Any

import numpy as np
import pymc as pm

import pymc_lrgs as lrgs

from . import nature, telescope
from .nature import Columns
from .survey import Catalogue, Survey


def _error(survey: Survey, table: Columns, name: str) -> Any:
    """Give a column's errors, in the form that suits how the telescope measured it."""
    kind = "exact" if name == "type" else survey.noise_of(name)
    if kind == "exact":
        return 0
    if kind == "dex":
        return lrgs.TwoSided(table[f"{name}_minus"], table[f"{name}_plus"])
    if kind == "photons":
        return lrgs.Counts(table[f"{name}_exposure"], table[f"{name}_background"])
    if kind in ("counts", "percent"):
        power = 0.5 if kind == "counts" else 1.0  # of the value, by which the error grows
        return lrgs.Proportional(table[f"{name}_err"], power)
    # Only an object that has no draws uses the error in the table.
    if kind == "draws" and f"{name}_is_limit" not in table:
        return None
    return f"{name}_err"  # by name, so that advice can quote it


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
        must_be_fixed = survey.curved or survey.y_cut
        scale = telescope.ERROR_SCALE if must_be_fixed else pm.LogNormal.dist(0, 0.5)
        priors["error_scale"] = {"y": scale}
    if survey.x_scatter:
        must_be_fixed = survey.curved or survey.x_cut
        size = telescope.X_SCATTER
        priors["x_scatter"] = {"x": size if must_be_fixed else pm.LogNormal.dist(np.log(size), 0.1)}
    return lrgs.Priors(**priors)


def _groups(survey: Survey) -> lrgs.Groups:
    vary = []
    if survey.pooled_groups or survey.free_groups:
        vary.append("intercept")
    if survey.slopes_vary:
        vary.append("slope")
    once = ["metals"] if survey.measured_once else []
    return lrgs.Groups("host", vary, pooled=not survey.free_groups, measured_once=once)


def _shared(survey: Survey, table: Columns) -> list[lrgs.SharedError]:
    shared = []
    if survey.shared:
        relative = survey.shared_is_factor
        shared.append(lrgs.SharedError(size=telescope.SHARED, by="survey", relative=relative))
    if survey.tree:
        clades = table["clades"]
        common_ancestry = (clades[:, None] == clades).mean(axis=2)
        size = pm.HalfNormal.dist(1)
        shared.append(lrgs.SharedError("y", size, cov=common_ancestry, dex=survey.log))
    return shared


def _relation(survey: Survey) -> lrgs.Polynomial | lrgs.BrokenLine:
    if survey.broken_line:
        return lrgs.BrokenLine(survey.scatter_trend)
    degree = 2 if survey.parabola else 1
    return lrgs.Polynomial(degree, survey.scatter_trend)


def _selection(cuts: dict[str, float]) -> lrgs.Threshold | list[lrgs.Threshold]:
    thresholds = [
        lrgs.Threshold(limit, covariate="x" if name == "x" else None)
        for name, limit in cuts.items()
    ]
    return thresholds[0] if len(thresholds) == 1 else thresholds


def arguments(survey: Survey, catalogue: Catalogue) -> dict[str, Any]:
    """Give the arguments of ``model``."""
    table = catalogue.table
    options: dict[str, Any] = {
        "data": {name: column for name, column in table.items() if column.ndim == 1},
        "log": survey.log,
        "outliers": survey.outliers,
        "priors": _priors(survey),
    }
    for axis, limit_argument, columns in (
        ("x", "x_upper_limit", ("x", "x2", "metals", "type")),
        ("y", "upper_limit", survey.responses),
    ):
        names = [name for name in columns if name in table]
        options[axis] = names
        options[f"{axis}_err"] = {name: _error(survey, table, name) for name in names}
        if f"{axis}_is_limit" in table:
            flags = [f"{name}_is_limit" for name in names]
            options[limit_argument] = [flag if flag in table else False for flag in flags]
    if survey.samples:
        options["samples"] = _samples(table)
    elif survey.correlated:
        options["corr"] = {("x", "y"): telescope.CORRELATION}
    if survey.shared or survey.tree:
        options["shared"] = _shared(survey, table)
    if survey.two_sequences:
        options["scatter"] = lrgs.GaussianMixture(2)
    if survey.grouped:
        options["groups"] = _groups(survey)
    if survey.curved:
        options["relation"] = _relation(survey)
    if survey.process:
        options["population"] = lrgs.DirichletProcess()
    if catalogue.cuts:
        options["selection"] = _selection(catalogue.cuts)
    return options
