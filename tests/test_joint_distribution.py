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

import pymc_lrgs as lrgs
from pymc_lrgs.graph.conjugacy import read_model
from pymc_lrgs.kernels.chain import Chain
from pymc_lrgs.sampling.bridge import Bridge
from validation.simulate import Case, draw_parameters, draw_sample, model_options, random_template

REPLICATES, SWEEPS = 2500, 12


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
    out.append([np.sum(values.get("limit_depth", 0.0))])
    return np.concatenate(out)


def build(case, rng):
    template = random_template(rng, case)
    x, y = np.split(template.values, [case.p], axis=1)
    model = lrgs.model(x, y, cov=template.cov, **model_options(case))
    return Bridge(model, read_model(model).regressions[0]), template


def advance(bridge, sample, truth, rng, collapse):
    free = bridge.problem.free + ("limit_depth",) * ("limit_depth" in truth)
    loose = tuple(j for j in range(sample.p) if sample.errors[:, j].any())
    chain = Chain(replace(bridge.problem, sample=sample, free=free, loose=loose), rng, collapse)
    chain.load(truth)
    # The move's reference may depend on the data, but not on the chain's state.
    ellipse = chain.move.ellipse
    ellipse.root[:] *= 0.5
    ellipse.centre[chain.move.n_line :: 2] = np.nanmean(sample.values, 0)[list(loose)]
    chain.sweep.per_draw = SWEEPS
    # The model's standard units are the simulation's own.
    return chain.split(chain.step()[0], free)


def worst_score(case, replicates=REPLICATES):
    rng = np.random.default_rng(2016)
    bridge, template = build(case, rng)
    before, after = [], []
    for _ in range(replicates):
        truth = draw_parameters(rng, case)
        sample = draw_sample(rng, case, truth, template)
        moved = advance(bridge, sample, truth, rng, case.collapse)
        before.append(statistics(truth, sample))
        after.append(statistics(moved, sample))
    # Ranks tame the priors' heavy tails. Their squares test the spread.
    ranks = stats.rankdata(before + after, axis=0).reshape(2, len(before), -1) / len(before) - 1
    change = np.hstack([ranks[1] - ranks[0], ranks[1] ** 2 - ranks[0] ** 2])
    moves = change.std(0) > 0
    assert moves.mean() > 0.9
    return np.abs(change.mean(0)[moves] / change.std(0)[moves]).max() * np.sqrt(len(change))


CASES = {
    "mixture": Case(),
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
    "everything": Case(p=1, missing=True, limits=True, selection=True, given=(0,), outliers=True),
    "process with everything": Case(components=0, missing=True, limits=True, outliers=True),
}


@pytest.mark.filterwarnings("ignore:The covariates are so precise")
@pytest.mark.parametrize("name", slow_except(CASES, "plain line"))
def test_sweeps_keep_the_joint_distribution(name):
    assert worst_score(CASES[name]) < SIGMAS
