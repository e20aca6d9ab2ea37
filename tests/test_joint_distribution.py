"""Geweke's (2004) test: the sampler must leave the joint distribution of everything unchanged.

Parameters and data are simulated with no code from the package. A chain starts at those
parameters, which are an exact posterior draw, and makes a few sweeps. Any statistic of parameters
and data then has the same distribution before and after. Replicates are independent, so the
Monte Carlo error is exact.
"""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from support import SIGMAS, slow_except

from pymc_lrgs.data.dataset import SharedBasis
from pymc_lrgs.data.raw import with_error_forms
from pymc_lrgs.graph.conjugacy import read_model
from pymc_lrgs.kernels.chain import Chain
from pymc_lrgs.likelihood.errors.mixture import ErrorMixture, error_mixture_of
from pymc_lrgs.sampling.parameter_map import ParameterMap
from validation.simulate import (
    Case,
    build_model,
    draw_parameters,
    draw_sample,
    random_template,
    shared_shifts,
    sides_of,
)

REPLICATES, SWEEPS = 1500, 12


def statistics(values, sample):
    """Of the parameters, whatever the components' order, and of their fit to the data."""
    x, y = np.split(np.nan_to_num(sample.values), [sample.p], axis=1)
    residual = y - values["intercept"] - x @ values["slope"].T
    out = [
        residual.mean(0),
        residual.std(0),
        (residual**2).mean(0) / np.diag(values["scatter_cov"]),
    ]
    out.append(((x - x.mean(0)).T @ residual).ravel())
    for name, value in sorted(values.items()):
        if name == "cluster":
            out.append([value.max(), np.bincount(value.astype(int)).max(), value[0] == value[-1]])
        elif name in ("limit_depth", "outlier_floor"):
            continue
        elif name.startswith("population") and name != "population_mean":
            out += [value.min(0).ravel(), value.max(0).ravel()]
        elif name in ("population_mean", "x_true", "hyper_mean", "base_mean"):
            offset = np.atleast_2d(value) - x.mean(0)
            out += [offset.min(0), offset.max(0)]
        else:
            out.append(value.ravel())
        if name.endswith(("_cov", "_scale")) and value.ndim:
            out.append([np.linalg.slogdet(value)[1].sum()])
    if sample.m > 1:
        out.append([np.sum(values.get("limit_depth", 0.0))])
    return np.concatenate(out)


def as_fitted(case, table):
    """The sample that ``model`` would make of it, without its checks of the data."""
    d = case.p + case.m
    modes = SharedBasis(shared_shifts(case), ("a", "b", "c")) if case.shared else None
    median, log = np.full(d, case.sides == "median"), case.log & (np.arange(d) >= case.p)
    sides = sides_of(case, table.errors)
    return with_error_forms(replace(table, shared=modes), *sides, median, log)


def options_of_each(case, tables):
    """All at once, since to fit a few shapes takes as long as to fit many."""
    arrays = {
        n: np.concatenate([getattr(t, n) for t in tables]) for n in ("values", "cov", "limits")
    }
    whole = error_mixture_of(as_fitted(case, replace(tables[0], **arrays)))
    for start in range(0, len(whole.misfit), case.n):
        rows = np.arange(whole.first[start], whole.first[start + case.n])
        point = whole.point[rows] - start
        yield ErrorMixture(whole.rows.rows(rows), point, whole.log_weight[rows], np.zeros(case.n))


def advance(problem, case, truth, rng):
    chain, sample = Chain(problem, rng, case.collapse), problem.dataset
    chain.load(truth)
    # The move's reference, and what it carries, may depend on the data but not on the state.
    ellipse = chain.move.ellipse
    ellipse.chol[:] *= 0.5
    if len(ellipse.centre) > chain.move.n_line:
        ellipse.centre[chain.move.n_line :: 2] = np.nanmean(sample.values, 0)[list(problem.tied)]
    if case.shared:
        shared = chain.shared.record
        chain.shared.set_directions(
            shared.carried, 0.4 * rng.normal(size=shared.carried.amplitudes.shape)
        )
        chain.shared.set_directions(shared.axes, np.linalg.qr(rng.normal(size=(3, 3)))[0])
    chain.sweep.per_draw = SWEEPS
    # The model's standard units are the simulation's own.
    return chain.split(chain.step()[0], problem.free)


def worst_score(case, replicates=REPLICATES):
    rng = np.random.default_rng(2016)
    template = random_template(rng, case)
    model = build_model(case, template)
    mapping = ParameterMap(model, read_model(model).regressions[0])
    truths = [draw_parameters(rng, case) for _ in range(replicates)]
    tables = [draw_sample(rng, case, truth, template) for truth in truths]
    loose = tuple(j for j in range(case.p) if template.errors[:, j].any())
    fitted = options_of_each(case, tables) if case.log else None
    before, after = [], []
    for truth, table in zip(truths, tables, strict=True):
        free = mapping.problem.free + ("limit_depth",) * ("limit_depth" in truth)
        problem = replace(mapping.problem, dataset=as_fitted(case, table), free=free, loose=loose)
        if fitted:
            vars(problem)["options"] = next(fitted)
        before.append(statistics({name: truth[name] for name in free}, problem.dataset))
        after.append(statistics(advance(problem, case, truth, rng), problem.dataset))
    # Ranks tame the priors' heavy tails. Their squares test the spread.
    ranks = stats.rankdata(before + after, axis=0).reshape(2, len(before), -1) / len(before) - 1
    change = np.hstack([ranks[1] - ranks[0], ranks[1] ** 2 - ranks[0] ** 2])
    moves = change.std(0) > 0
    assert moves.mean() > 0.9
    return np.abs(change.mean(0)[moves] / change.std(0)[moves]).max() * np.sqrt(len(change))


CASES = {
    "mixture, default priors": Case(default_priors=True),
    "mixture, not collapsed": Case(collapse=False),
    "plain line": Case(p=1, m=1, components=3),
    "one component": Case(components=1, default_priors=True),
    "process": Case(components=0),
    "process, plain line": Case(p=1, m=1, components=0, default_priors=True),
    "missing": Case(missing=True),
    "limits": Case(p=1, m=3, limits=True),
    "limits, not collapsed": Case(p=1, limits=True, collapse=False),
    "outliers": Case(p=1, outliers=True),
    "selection": Case(selection=True),
    "selection, one component": Case(components=1, selection=True),
    "selection, one covariate given": Case(selection=True, given=(1,), missing=True),
    "selection, exact covariates": Case(selection=True, given=(0, 1), exact=True, outliers=True),
    "selection on x": Case(p=1, m=1, selection=True, cut_on_x=True, outliers=True),
    "log": Case(p=1, m=1, components=1, log=True, limits=True),
    "two-sided": Case(p=1, m=1, sides="median", limits=True, outliers=True),
    "limits on x": Case(p=1, limits=True, x_limits=True),
    "shared": Case(p=1, shared=True, limits=True, x_limits=True, missing=True),
    "process, two-sided, shared": Case(
        p=1, m=1, components=0, sides="peak", shared=True, x_limits=True, outliers=True
    ),
    "everything": Case(p=1, missing=True, limits=True, selection=True, given=(0,), outliers=True),
    "process with everything": Case(components=0, missing=True, limits=True, outliers=True),
}


@pytest.mark.filterwarnings("ignore:The covariates are so precise")
@pytest.mark.parametrize("name", slow_except(CASES, "plain line"))
def test_sweeps_keep_the_joint_distribution(name):
    assert worst_score(CASES[name]) < SIGMAS
