"""Geweke's (2004) test: the sampler must leave the joint distribution of everything unchanged.

Parameters and data are simulated here, with no code from the package. A chain starts at those
parameters, which are an exact posterior draw, and makes a few sweeps. Any statistic of parameters
and data then has the same distribution before and after. Replicates are independent, so the
Monte Carlo error is exact.
"""

from dataclasses import dataclass, replace

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from support import SIGMAS, random_errors

import pymc_lrgs as lrgs
from pymc_lrgs.bridge import Bridge
from pymc_lrgs.data.sample import Cut, Sample
from pymc_lrgs.graph.conjugacy import read_model
from pymc_lrgs.kernels.chain import Chain

REPLICATES, SWEEPS = 2500, 12


@dataclass
class Case:
    p: int = 2
    m: int = 2
    n: int = 11
    components: int = 2  # 0 for the Dirichlet process
    collapse: bool = True
    missing: bool = False
    limits: bool = False
    selection: bool = False
    outliers: bool = False
    default_priors: bool = False  # otherwise the slope and scatter are comparable to the errors


def inverse_wishart(rng, scale, dof):
    rows = rng.normal(size=(dof, len(scale))) @ np.linalg.inv(np.linalg.cholesky(scale))
    return np.linalg.inv(rows.T @ rows)


def huang_wand(rng, size):
    auxiliary = 1 / rng.gamma(0.5, 4.0, size)
    return inverse_wishart(rng, np.diag(4 / auxiliary), size + 1)


def normal(rng, cov, count):
    return rng.normal(size=(count, len(cov))) @ np.linalg.cholesky(cov).T


def draw_population(rng, case):
    p, k = case.p, case.components
    centre = 10 * rng.normal(size=p)
    if k == 0:
        kappa, labels = rng.gamma(3.0, 1 / 2.0), []
        for i in range(case.n):
            new = rng.random() < kappa / (kappa + i)
            labels.append(max(labels, default=-1) + 1 if new else labels[rng.integers(i)])
        cov = huang_wand(rng, p)
        x = (centre + normal(rng, cov, case.n))[labels]
        found = {"base_mean": centre, "base_cov": cov, "cluster": np.array(labels), "x_true": x}
        return {**found, "concentration": np.array(kappa)}
    if k == 1:
        return {"population_mean": centre[None], "population_cov": huang_wand(rng, p)[None]}
    floor = 1e-4 * np.eye(p)
    for _ in range(1000):
        rows = rng.normal(size=(p + 1, p))
        scale = rows.T @ rows
        if rng.random() < (np.linalg.det(scale) / np.linalg.det(scale + floor)) ** (k * p / 2):
            break
    spread = inverse_wishart(rng, scale, p)
    return {
        "hyper_mean": centre,
        "hyper_scale": scale,
        "hyper_cov": spread,
        "population_weight": rng.dirichlet(np.ones(k)),
        "population_mean": centre + normal(rng, spread, k),
        "population_cov": np.array([inverse_wishart(rng, scale + floor, p) for _ in range(k)]),
    }


def draw_parameters(rng, case):
    width, m = 10 if case.default_priors else 0.3, case.m
    truth = {
        "intercept": width * rng.normal(size=m),
        "slope": width * rng.normal(size=(m, case.p)),
        "scatter_cov": huang_wand(rng, m)
        if case.default_priors
        else inverse_wishart(rng, np.eye(m), 5),
        **draw_population(rng, case),
    }
    if case.outliers:
        truth["outlier_fraction"] = np.array(rng.beta(1, 9))
        truth["outlier_scale"] = np.array(3 + rng.lognormal(1.6, 1.25))
    return truth


def draw_points(rng, truth, cov):
    n = len(cov)
    x = truth.get("x_true")
    if x is None:
        k = rng.choice(len(truth["population_mean"]), n, p=truth.get("population_weight"))
        roots = np.linalg.cholesky(truth["population_cov"])[k]
        x = truth["population_mean"][k] + (roots @ rng.normal(size=(*roots.shape[:2], 1)))[..., 0]
    wide = rng.random(n) < truth.get("outlier_fraction", 0)
    residual = normal(rng, truth["scatter_cov"], n)
    residual[wide] *= truth.get("outlier_scale", 1)
    z = np.hstack([x, truth["intercept"] + x @ truth["slope"].T + residual])
    return z + (np.linalg.cholesky(cov) @ rng.normal(size=(*z.shape, 1)))[..., 0]


def draw_sample(rng, case, truth, template):
    """None if the threshold is too hard to pass, which the caller allows for."""
    z, p, cut = draw_points(rng, truth, template.cov), case.p, None
    if case.selection:
        cut = Cut(np.linspace(-0.5, 0.5, case.n), np.resize([0, 0.4], case.n), 1, -1.0)
        tries = draw_points(rng, truth, np.tile(template.cov, (400, 1, 1))).reshape(400, case.n, -1)
        passed = tries[..., p + 1] < cut.limit + cut.width * rng.normal(size=(400, case.n))
        if not passed.any(axis=0).all():
            return None
        z = tries[passed.argmax(axis=0), np.arange(case.n)]
    limits, values = np.zeros(z.shape, np.int8), z.copy()
    if case.missing:
        values[template.missing] = np.nan
    if case.limits:
        side = np.resize([1, -1, 1], (case.n, case.m))
        side[:, 1:] *= not case.selection
        bound = np.linspace(-1, 1, case.n)[:, None]
        limits[:, p:] = side * (side * (values[:, p:] - bound) < 0)
        values[:, p:] = np.where(limits[:, p:], bound, values[:, p:])
    sample = replace(template, values=values, limits=limits, cut=cut)
    if sample.further_limits.any():
        truth["limit_depth"] = abs(z - values)[sample.further_limits]
    return sample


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
            out.append([value.max(), np.bincount(value).max(), value[0] == value[-1]])
        elif name == "limit_depth":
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
    d, n = case.p + case.m, case.n
    z = rng.normal(size=(n, d))
    if case.missing:
        z[np.arange(0, n, 2), np.arange(0, n, 2) // 2 % (d - case.selection)] = np.nan
    priors = {"x_center": 0, "x_scale": 1, "y_center": 0, "y_scale": 1}
    if not case.default_priors:
        narrow = pm.Normal.dist(0, 0.3)
        priors.update(intercept=narrow, slope=narrow, scatter=lrgs.InverseWishart(1.0, 5))
    process = lrgs.DirichletProcess(shape=3, rate=2)
    model = lrgs.model(
        z[:, : case.p],
        z[:, case.p :],
        cov=(cov := random_errors(rng, n, d, 0.9)),
        population=lrgs.GaussianMixture(case.components) if case.components else process,
        outliers=case.outliers,
        priors=lrgs.Priors(**priors),
    )
    bridge = Bridge(model, read_model(model))
    names = bridge.problem.sample
    return bridge, Sample(z, cov, names.limits, names.covariates, names.responses)


def advance(bridge, sample, truth, rng, collapse):
    free = dict(bridge.problem.free)
    if "limit_depth" in truth:
        free["limit_depth"] = len(truth["limit_depth"])
    chain = Chain(replace(bridge.problem, sample=sample, free=free), rng, collapse)
    chain.load(truth)
    # The move's reference may depend on the data, but not on the chain's state.
    chain.state.reference_root[:] *= 0.5
    moving = chain.state.moving_covariates
    if len(moving):
        chain.state.reference_centre[-2 * len(moving) :: 2] = np.nanmean(sample.values, 0)[moving]
    chain.state.sweeps = SWEEPS
    row = chain.step()[0]
    values = bridge.constrain(bridge.split(row), {})
    if "limit_depth" in truth:
        values["limit_depth"] = np.exp(row[chain.problem.columns["limit_depth"]])
    return values


def chance_of_a_sample(truth, sample):
    """That 400 tries gave every point a detection."""
    line, cut, j = truth["slope"][1], sample.cut, sample.p + 1
    mean = truth["intercept"][1] + truth["population_mean"] @ line
    fraction, chance = truth.get("outlier_fraction", 0.0), 0.0
    for share, width in ((1 - fraction, 1.0), (fraction, truth.get("outlier_scale", 1.0))):
        variance = line @ truth["population_cov"] @ line + width**2 * truth["scatter_cov"][1, 1]
        spread = np.sqrt(variance + (sample.cov[:, j, j] + cut.width**2)[:, None])
        each = stats.norm.cdf((cut.limit[:, None] - mean) / spread)
        chance = chance + share * each @ truth.get("population_weight", np.ones(1))
    return np.prod(1 - (1 - chance) ** 400)


def worst_score(case, replicates=REPLICATES):
    rng = np.random.default_rng(2016)
    bridge, template = build(case, rng)
    before, after = [], []
    for _ in range(replicates):
        truth = draw_parameters(rng, case)
        if (sample := draw_sample(rng, case, truth, template)) is None:
            continue
        moved = advance(bridge, sample, truth, rng, case.collapse)
        # Giving up on hard thresholds tilted the prior. This Metropolis test tilts the chain too.
        if case.selection:
            ratio = chance_of_a_sample(moved, sample) / chance_of_a_sample(truth, sample)
            moved = moved if rng.random() < ratio else truth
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
    "everything": Case(p=1, missing=True, limits=True, selection=True, outliers=True),
    "process with everything": Case(components=0, missing=True, limits=True, outliers=True),
}


@pytest.mark.filterwarnings("ignore:The covariates are so precise")
@pytest.mark.parametrize("name", CASES)
def test_sweeps_keep_the_joint_distribution(name):
    assert worst_score(CASES[name]) < SIGMAS
