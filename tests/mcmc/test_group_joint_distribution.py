"""Geweke's (2004) test for points that come in groups, as in ``test_joint_distribution``.

The priors and the data are simulated here, with no code from the package.
"""

from dataclasses import dataclass, replace

import numpy as np
import pymc as pm
import pytest
from support.marks import slow_except
from support.monte_carlo import SIGMAS, largest_change

import pymc_lrgs as lrgs
from pymc_lrgs.graph.conjugacy import read_model
from pymc_lrgs.parts.relations.forms.resolution import choose_resolution
from pymc_lrgs.sampling.chain import Chain
from pymc_lrgs.sampling.parameter_map import ParameterMap
from validation.simulate import (
    CURVE_WIDTH,
    FIXED_POPULATION,
    OUTLIER_FLOOR,
    Case,
    draw_parameters,
    huang_wand,
    mean_response,
    mixed_residuals,
    normal,
)

pytestmark = pytest.mark.kernels

N = 18
SWEEPS = 6
ERROR = 0.5
HOST = np.array([0, 0, 0, 0, 0, 0, 1, 1, 1, 1, 2, 2, 2, 3, 3, 4, 4, 5])
SURVEYS = {"crossed": np.arange(N) % 2, "nested": HOST // 3}
SHIFT = np.linspace(0.4, 1.0, N)  # of the first covariate, for one sigma of its survey's error
MATRIX = np.exp(-abs(np.subtract.outer(np.arange(N), np.arange(N))) / 4)
# The hosts' means of an exact covariate when the model is built, on which it then conditions.
EXACT_MEANS = np.array([0.6, -0.9, 0.2, 1.0, -0.4, -0.5])
# Its deviations from those means, on which the model conditions too.
EXACT_WITHIN = np.array([2, -2, 1, -1, 3, -3, 2, -2, 1, -1, 2, 0, -2, 1, -1, 2, -2, 0]) / 2
CURVE_WIDTH_VARIANCE = 0.04  # of the log widths, so that a curve's grid resolves them all
CUT = 0.0
CUT_WIDTH = 14.0


@dataclass
class Grouped:
    """``rest`` is the model without its groups. A covariate that is measured once comes last."""

    rest: Case
    vary: tuple = ("intercept",)
    pooled: bool = True
    once: bool = False
    survey: str | None = None  # an error on x by survey, and one on y whose size is fitted
    matrix: bool = False  # an error on y whose size is fitted, and which the true x follow
    cut: bool = False
    limits: bool = False
    exact: bool = False  # the last covariate that is measured in each row has no error
    partial: bool = False  # each draw ends with sweeps of the mixture alone
    replicates: int = 1500

    @property
    def host(self):
        return HOST if self.pooled else HOST % 2

    @property
    def n_means(self):
        """The number of covariates, of those in each row, of which a group has its own mean."""
        return self.rest.p - self.exact

    @property
    def n_widths(self):
        return self.n_means

    @property
    def n_x_slopes(self):
        return self.n_widths if self.exact else 0

    @property
    def errors(self):
        errors = np.full(self.rest.p + self.once + self.rest.m, ERROR)
        errors[self.n_means : self.rest.p] = 0.0
        return errors

    @property
    def fixed_mean_cov(self):
        """Under a curve, the variance of each grouping's means of x is not sampled."""
        return np.full((1 + bool(self.survey), 1, 1), 0.3)

    @property
    def terms(self):
        """Which of the intercept and slopes vary."""
        return np.array(["intercept" in self.vary] + ["slope" in self.vary] * self.rest.p)


def draw_truth(rng, case, n_modes):
    rest = case.rest
    count = case.host.max() + 1
    truth = draw_parameters(rng, rest)
    size = rest.m * case.terms.sum()
    scatters = "scatter" in case.vary
    n_means = case.n_means + case.once
    on_x = n_means + case.n_widths + case.n_x_slopes
    z = rng.normal(size=(count, size + rest.m * scatters + on_x))
    if case.n_widths:
        truth["group_width_cov"] = huang_wand(rng, case.n_widths) * (0.5 / 2) ** 2
    if case.exact:
        truth["group_mean_slope"] = rng.normal(0, 2, n_means)
        truth["group_x_slope_spread"] = 0.5 * abs(rng.standard_t(2, case.n_widths))
    truth["group_mean_cov"] = np.array(
        [huang_wand(rng, n_means) for _ in range(1 + bool(case.survey))]
    )
    if case.pooled:
        truth |= {
            "group_cov": huang_wand(rng, size),
            "scatter_spread": 0.5 * abs(rng.standard_t(2, rest.m)),
        }
    else:
        truth |= {"group_mean_cov": np.eye(n_means)[None], "intercept": np.zeros(rest.m)}
        truth["scatter_cov"] = np.eye(rest.m)
        z[:, size] = (np.log(2 * abs(rng.standard_t(2, count))) + 1) / 1.5
    if rest.curve:
        truth["group_mean_cov"] = case.fixed_mean_cov
        truth["group_width_cov"] = np.full((1, 1), CURVE_WIDTH_VARIANCE)
    if case.once:
        truth["slope"] = np.column_stack([truth["slope"], rng.normal(0, 0.3, rest.m)])
        truth["group_once_mean"] = rng.normal(0, 10, 1)
    truth["group_effect"] = np.r_[z.ravel(), rng.normal(size=2 * rest.p * bool(case.survey))]
    if case.matrix:
        truth["shared_x_cov"] = huang_wand(rng, rest.p)[None]
        truth["shared_x_effect"] = rng.normal(size=(N - 1, rest.p))
    return truth | {
        "shared_error": rng.normal(size=n_modes),
        "shared_size": abs(rng.normal(size=1)),
    }


def widths_by_point(case, truth):
    """Give each point's factors on the standard deviations of its component."""
    widths = np.ones((N, case.rest.p))
    if case.n_widths:
        of_host = truth["group_effect"][: -2 * case.rest.p if case.survey else None]
        z = of_host.reshape(case.host.max() + 1, -1)[case.host]
        z = z[:, -case.n_widths - case.n_x_slopes :][:, : case.n_widths]
        cov = truth["group_width_cov"]
        logs = z @ np.linalg.cholesky(cov).T - np.diag(cov)
        widths[:, : case.n_widths] = np.exp(logs.clip(-7, 7))
    return widths


def by_point(case, truth, modes):
    """Give each point's mean of x, its group's line less the mean one, scatter factor and shift."""
    m, p = (case.rest.m, case.rest.p)
    count = case.host.max() + 1
    size = case.rest.m * case.terms.sum()
    of_host, of_survey = np.split(
        truth["group_effect"], [len(truth["group_effect"]) - 2 * p * bool(case.survey)]
    )
    z = of_host.reshape(count, -1)[case.host]
    roots = np.linalg.cholesky(truth["group_mean_cov"])
    line = np.zeros((N, m, 1 + p))
    factor = np.ones((N, m))
    shift = np.zeros((N, p + m))
    root = np.linalg.cholesky(truth["group_cov"]) if case.pooled else 10 * np.eye(size)
    line[..., case.terms] = (z[:, :size] @ root.T).reshape(N, m, -1)
    if "scatter" in case.vary:
        spread = truth.get("scatter_spread")
        of_scatter = z[:, size : size + m]
        factor = np.exp(
            spread * of_scatter - spread**2 / 2 if case.pooled else 1.5 * of_scatter - 1
        )
    end = z.shape[1] - case.n_widths - case.n_x_slopes
    means = z[:, end - roots.shape[-1] : end] @ roots[0].T
    if case.exact:
        means += np.outer(EXACT_MEANS[case.host], truth["group_mean_slope"])
        x_slopes = truth["group_x_slope_spread"] * z[:, -case.n_x_slopes :]
        means[:, : case.n_widths] += x_slopes * EXACT_WITHIN[:, None]
        means = np.insert(means, case.n_means, 0.0, axis=1)
    means[:, p:] += truth.get("group_once_mean", 0.0)
    if case.survey:
        survey = SURVEYS[case.survey]
        means[:, :p] += (of_survey.reshape(2, p) @ roots[1].T)[survey]
        shift[:, 0] = SHIFT * truth["shared_error"][survey]
        shift[:, -1] = truth["shared_size"] * truth["shared_error"][2 + survey]
    if case.matrix:
        shift[:, -1] = truth["shared_size"] * truth["shared_error"] @ modes.shifts[..., -1]
        amplitudes = truth["shared_x_effect"] @ np.linalg.cholesky(truth["shared_x_cov"][0]).T
        means[:, :p] += modes.covariate_modes.patterns.T @ amplitudes
    return means, line, factor, shift


def expected(case, truth, x, line):
    return (
        mean_response(truth, x) + line[..., 0] + (line[..., 1:] * x[:, None, : case.rest.p]).sum(-1)
    )


def measure(rng, case, truth, modes):
    """Draw the table, with any covariate that is measured once after the others."""
    rest = case.rest
    means, line, factor, shift = by_point(case, truth, modes)
    k = rng.choice(len(truth["population_mean"]), N, p=truth.get("population_weight"))
    roots = widths_by_point(case, truth)[..., None] * np.linalg.cholesky(truth["population_cov"])[k]
    x = means.copy()
    x[:, : rest.p] += (
        truth["population_mean"][k] + (roots @ rng.normal(size=(N, rest.p, 1)))[..., 0]
    )
    residual = factor * normal(rng, truth["scatter_cov"], N)
    if rest.scatter_components > 1:
        residual = mixed_residuals(rng, truth, N)
    if rest.outliers:
        wide = np.sqrt(0.1) * residual + OUTLIER_FLOOR * rng.normal(size=residual.shape)
        wide = truth["outlier_scale"] * wide + truth["outlier_offset"]
        residual = np.where(rng.random((N, 1)) < truth["outlier_fraction"], wide, residual)
    noise = rng.normal(0, case.errors, (N, x.shape[1] + rest.m))
    noise[:, rest.p : x.shape[1]] = noise[: case.host.max() + 1, rest.p : x.shape[1]][case.host]
    shift = np.insert(shift, [rest.p] * case.once, 0.0, axis=1)
    return np.hstack([x, expected(case, truth, x, line) + residual]) + shift + noise


def measure_selected(rng, case, truth, modes):
    """Draw each point again until it passes."""
    table = measure(rng, case, truth, modes)
    waiting = np.ones(N, bool)
    for _ in range(5000 * case.cut):
        drawn = measure(rng, case, truth, modes)
        passed = waiting & (drawn[:, -1] > rng.normal(CUT, CUT_WIDTH, N))
        table[passed], waiting = drawn[passed], waiting & ~passed
        if not waiting.any():
            break
    assert not (case.cut and waiting.any())
    return table


def build(case):
    rest = case.rest
    rng = np.random.default_rng(0)
    p = rest.p + case.once
    narrow = pm.Normal.dist(0, 0.3)
    table = rng.normal(size=(N, p + rest.m))
    table[:, rest.p : p] = table[case.host, rest.p : p]
    if case.exact:
        table[:, case.n_means] = EXACT_MEANS[HOST] + EXACT_WITHIN
    priors = {"x_center": 0, "x_scale": 1, "y_center": 0, "y_scale": 1}
    priors |= {"scatter": lrgs.InverseWishart(1.0, 5)} if case.pooled else {}
    priors |= {} if rest.curve else {"slope": narrow, "intercept": narrow if case.pooled else None}
    names = [f"v{j}" for j in range(p + rest.m)]
    shared = []
    size = pm.HalfNormal.dist(1.0)
    if survey := case.survey:
        shared = [
            lrgs.SharedError(n, s, by=SURVEYS[survey])
            for n, s in (("v0", SHIFT), (names[-1], size))
        ]
    model = lrgs.model(
        names[:p],
        names[p:],
        data=dict(zip(names, table.T, strict=True)),
        x_err=list(case.errors[:p]),
        y_err=ERROR,
        groups=lrgs.Groups(
            case.host, case.vary, pooled=case.pooled, measured_once=names[rest.p : p]
        ),
        shared=shared + [lrgs.SharedError(names[-1], size, cov=MATRIX)] * case.matrix,
        selection=lrgs.Threshold(CUT, CUT_WIDTH, given=[]) if case.cut else None,
        outliers=rest.outliers,
        scatter=lrgs.GaussianMixture(rest.scatter_components),
        population=lrgs.GaussianMixture(rest.components),
        priors=lrgs.Priors(**priors),
        relation=lrgs.Polynomial(2) if rest.curve else None,
    )
    fixed = {"outlier_floor": np.full(rest.m, OUTLIER_FLOOR)} if rest.outliers else {}
    if rest.curve:
        fixed |= FIXED_POPULATION | {"group_mean_cov": case.fixed_mean_cov}
        fixed["group_width_cov"] = np.full((1, 1), CURVE_WIDTH_VARIANCE)
    model = pm.do(model, fixed) if fixed else model
    return ParameterMap(model, read_model(model).regressions[0])


def new_chain(rng, case, problem, table):
    limits = np.zeros(table.shape, np.int8)
    if case.limits:
        limits[:, -1] = table[:, -1] < np.linspace(-1, 1, N)
        table[:, -1] = np.maximum(table[:, -1], np.linspace(-1, 1, N))
    simulated = replace(problem.spec.table, values=table, limits=limits)
    problem = replace(problem, spec=replace(problem.spec, table=simulated))
    if case.rest.curve:
        resolution = choose_resolution(problem.spec, problem.scaling, True, refine=1)
        prior = {"curve_coefficients": {"precision": np.eye(3) / CURVE_WIDTH**2}}
        relation = replace(problem.relation, resolution=resolution)
        problem = replace(
            problem, spec=replace(problem.spec, relation=relation), priors=problem.priors | prior
        )
    chain = Chain(problem, rng)
    if case.partial:
        chain.sweep.after_sweeps = chain.partial_sweeps(budget=3e4)
        assert chain.sweep.after_sweeps
    return chain


def statistics(case, truth, table, modes, free):
    means, line, factor, shift = by_point(case, truth, modes)
    p = case.rest.p
    table = table - np.insert(shift, [p] * case.once, 0.0, axis=1)
    x, y = np.hsplit(table, [means.shape[1]])
    residual = (y - expected(case, truth, x, line)) / np.hypot(ERROR, factor)
    centre = truth.get("population_weight", np.ones(1)) @ truth["population_mean"]
    x_offset = x - means - np.pad(centre, (0, case.once))
    found = [
        each for name in free if "population" not in name for each in np.ravel(truth[name])[:14]
    ]
    for values in (residual, x_offset, residual * x_offset[:, :1]):
        found += [*values.mean(0), *(values**2).mean(0), *values[:6].mean(0), *values[-1] ** 2]
    if case.exact:
        cov = truth["population_cov"].mean(0)
        found += [np.log(np.linalg.det(cov)), abs(cov[0, -1] / cov[-1, -1])]
        found.append(np.mean(x_offset[:, 0] * EXACT_WITHIN))
    widths = widths_by_point(case, truth)
    variances = np.diag(truth["population_cov"].mean(0)) * widths**2 + case.errors[:p] ** 2
    found += [*np.log(widths).std(0)[: case.n_widths], *(x_offset[:, :p] ** 2 / variances).mean(0)]
    found += [*(x_offset[:, :p] / variances).sum(0) ** 2 / (1 / variances).sum(0)]
    return [*found, *centre, (truth["group_effect"] ** 2).mean(), *means.std(0), *line.std(0)[:, 0]]


def worst_score(case):
    rng = np.random.default_rng(2016)
    mapping = build(case)
    problem = mapping.problem
    shared = mapping.problem.spec.effects.shared
    # Any modes serve, so long as they make up the matrix.
    modes = shared if case.matrix else None
    assert modes is None or np.allclose(modes.shifts[..., -1].T @ modes.shifts[..., -1], MATRIX)
    found = []
    chain = None
    start = mapping.starting_values({})
    for _ in range(case.replicates):
        truth = draw_truth(rng, case, len(shared.labels) if shared else 0)
        table = measure_selected(rng, case, truth, modes)
        if chain is None or case.limits or case.once or case.rest.curve:
            chain = new_chain(rng, case, problem, table)
        measured = {} if case.once or case.rest.curve else {"measured": table}
        # The expansions and references may depend on the data, but not on the truth.
        chain.load(start | measured | {"shared_error": 0 * truth["shared_error"]})
        for move in chain.moves:
            move.ellipse.chol[:], move.ellipse.center[:] = 0.7 * np.eye(len(move.ellipse.chol)), 0.3
        for approximation in chain.approximations:
            approximation.retune()
        chain.load(mapping.fixed | {name: truth[name] for name in problem.free})
        chain.sweep.per_draw = SWEEPS
        after = truth | chain.split(chain.step()[0].copy(), problem.free)
        found.append(
            [statistics(case, each, table, modes, problem.free) for each in (truth, after)]
        )
    return largest_change(*np.swapaxes(found, 0, 1))


EVERYTHING = ("intercept", "slope", "scatter")
CASES = {
    "offsets, nested surveys": Grouped(Case(p=1, m=1, components=1), survey="nested"),
    "offsets, a scatter mixture": Grouped(Case(p=1, m=1, components=1, scatter_components=2)),
    "everything varies, crossed surveys": Grouped(
        Case(p=1, outliers=True), EVERYTHING, survey="crossed"
    ),
    "measured once, a matrix, limits": Grouped(
        Case(p=1, m=1, components=1),
        EVERYTHING[:2],
        once=True,
        matrix=True,
        limits=True,
        replicates=800,
    ),
    "means that follow an exact covariate": Grouped(
        Case(p=2, m=1, components=1), once=True, exact=True, replicates=600
    ),
    "slopes on an exact covariate, a mixture": Grouped(Case(p=2, m=1), exact=True, partial=True),
    "free groups, selection": Grouped(
        Case(p=1, m=1, components=1), ("intercept", "scatter"), pooled=False, cut=True
    ),
    "parabola": Grouped(
        Case(p=1, m=1, components=1, curve="parabola"), ("intercept", "scatter"), replicates=800
    ),
    "parabola, shared errors by survey": Grouped(
        Case(p=1, m=1, components=1, curve="parabola"), survey="crossed", replicates=800
    ),
}


@pytest.mark.parametrize("name", slow_except(CASES, "offsets, nested surveys"))
def test_sweeps_with_groups_keep_the_joint_distribution(name):
    assert worst_score(CASES[name]) < SIGMAS
