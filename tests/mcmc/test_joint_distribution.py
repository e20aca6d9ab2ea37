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
from support.marks import slow_except
from support.monte_carlo import SIGMAS, largest_change

from pymc_lrgs.graph.conjugacy import read_model
from pymc_lrgs.inputs.raw import with_error_forms
from pymc_lrgs.likelihood.rows import Rows
from pymc_lrgs.parts.effects.kernels.shared import SharedUpdates
from pymc_lrgs.parts.effects.part import Effects
from pymc_lrgs.parts.effects.shared_basis import SharedBasis
from pymc_lrgs.parts.errors.forms import NormalError, ScaledNormal, ShiftedLogNormal, SplitNormal
from pymc_lrgs.parts.errors.rows import measured_rows
from pymc_lrgs.parts.errors.sums.product import TermsByScale
from pymc_lrgs.parts.relations.forms.resolution import choose_resolution
from pymc_lrgs.parts.scatter.shape import entries_per_component, mixture_of
from pymc_lrgs.parts.selection.kernels import rough
from pymc_lrgs.parts.selection.kernels import updates as selection_updates
from pymc_lrgs.sampling.chain import Chain
from pymc_lrgs.sampling.parameter_map import ParameterMap
from validation.simulate import (
    BREAK_RANGE,
    CURVE_WIDTH,
    Case,
    build_model,
    draw_parameters,
    draw_sample,
    mean_response,
    random_template,
    shared_shares,
    shared_shifts,
    sides_of,
)

pytestmark = pytest.mark.kernels

REPLICATES = 1500
SWEEPS = 12


def mixture_statistics(values, residual):
    """Say how the first response's residuals fit a scatter mixture, roughly allowing for errors."""
    m = residual.shape[2]
    count = 1 + values["scatter_shape"].shape[1] // entries_per_component(m)
    weight, offset, cov = mixture_of(values["scatter_shape"], values["scatter_cov"], count, m)
    width = np.sqrt(cov[:, None, :, 0, 0] + 0.25)
    density = stats.norm.pdf(residual[..., :1], offset[:, None, :, 0], width) + 1e-300
    terms = weight[:, None] * density
    shares = (terms / terms.sum(2, keepdims=True)).mean(1)
    return [np.log(terms.sum(2)).sum(1), ((shares - weight) ** 2).sum(1)]


def statistics(draws, measured, p):
    """Summarize each replicate's parameters, whatever the components' order, and their fit.

    ``draws`` has each replicate's parameters, and ``measured`` is (replicate, point, variable).
    """
    names = sorted(draws[0].keys() - {"limit_depth"})
    values = {name: np.array([draw[name] for draw in draws]) for name in names}
    x, y = np.split(np.nan_to_num(measured), [p], axis=2)
    residual = y - mean_response(values, x)
    centre = x.mean(1, keepdims=True)
    out = [
        residual.mean(1),
        residual.std(1),
        (residual**2).mean(1) / np.diagonal(values["scatter_cov"], axis1=1, axis2=2),
        (x - centre).swapaxes(1, 2) @ residual,
    ]
    for name, value in values.items():
        value = value[:, -1] if name == "error_scale" else value
        if name == "cluster":
            largest = (value[:, None] == value[..., None]).sum(1).max(1)
            out += [value.max(1), largest, value[:, 0] == value[:, -1]]
        elif name.startswith("population") and name != "population_mean":
            out += [value.min(1), value.max(1)]
        elif name in ("population_mean", "x_true", "hyper_mean", "base_mean"):
            offset = value.reshape(len(draws), -1, p) - centre
            out += [offset.min(1), offset.max(1)]
        else:
            out.append(value)
        if name.endswith(("_cov", "_scale")) and value.ndim > 2:
            out.append(np.linalg.slogdet(value)[1].reshape(len(draws), -1).sum(1))
    if "scatter_shape" in values:
        out += mixture_statistics(values, residual)
    if "population_mean" in values:
        # A cut on y pulls the population towards higher or lower x, as the slope's sign has it.
        heights = mean_response(values, values["population_mean"])
        out += [heights.min(1), heights.max(1)]
    if y.shape[2] > 1:
        out.append(np.array([np.sum(draw.get("limit_depth", 0.0)) for draw in draws]))
    return np.hstack([each.reshape(len(draws), -1) for each in out])


def as_fitted(spec, case, table):
    """The sample that ``model`` would make of it, without its checks of the data."""
    d = case.p + case.m
    modes = SharedBasis.of_dense(shared_shifts(case), ("a", "b", "c")) if case.shared else None
    form = {None: NormalError, "split": SplitNormal, "median": ShiftedLogNormal}[case.sides]
    log = case.log & (np.arange(d) >= case.p)
    # The table may be several replicates, one after another.
    copies = len(table.values) // case.n, 1
    sides = (np.tile(side, copies).T for side in sides_of(case, table.error_sd[: case.n]))
    forms = list(map(form, *sides))
    if not case.restated:
        return replace(
            spec,
            table=with_error_forms(table, forms, log),
            effects=Effects(shared=modes),
            selection=table.selection,
        )
    if case.log:
        forms[-1] = ScaledNormal(forms[-1].minus, forms[-1].plus)
    modes = SharedBasis.of_dense(shared_shifts(case), tuple("abcd"), shared_shares(case))
    fitted = with_error_forms(table, forms, log, 0.5 * (np.arange(d) < case.p), True)
    return replace(spec, table=fitted, effects=Effects(shared=modes), selection=table.selection)


def error_mixtures_of(spec, case, tables):
    """All at once, since to fit a few shapes takes as long as to fit many."""
    arrays = {
        n: np.concatenate([getattr(t, n) for t in tables]) for n in ("values", "cov", "limits")
    }
    whole = measured_rows(as_fitted(spec, case, replace(tables[0], **arrays)))
    for start in range(0, len(whole.misfit), case.n):
        rows = np.arange(whole.first[start], whole.first[start + case.n])
        point = whole.point[rows] - start
        by_scale = {
            j: TermsByScale(changes[..., term[rows]], np.arange(len(rows)))
            for j, (changes, term) in whole.by_scale.items()
        }
        table = whole.table.of_points(rows)
        yield Rows(table, point, whole.log_weight[rows], np.zeros(case.n), by_scale)


def with_curve(problem, case):
    """Lay the grid for this problem's data as ``model`` would, and set the simulation's priors."""
    resolution = problem.relation.resolution
    if not problem.relation.closed_form:
        resolution = choose_resolution(problem.spec, problem.scaling, case.trend, refine=1)
    breaks = BREAK_RANGE if case.curve == "broken" else None
    prior = {"precision": np.eye((2 + case.p) * case.m) / CURVE_WIDTH**2}
    return replace(
        problem,
        spec=replace(
            problem.spec, relation=replace(problem.relation, resolution=resolution, breaks=breaks)
        ),
        priors=problem.priors | {"curve_coefficients": prior},
    )


def new_chain(problem, case, rng, partial):
    """With ``partial``, one whole sweep is followed by about ten of the population alone."""
    chain = Chain(with_curve(problem, case) if case.curve else problem, rng, case.collapse)
    chain.move.ellipse.chol[:] *= 0.5
    chain.sweep.per_draw = 1 if partial else SWEEPS
    if partial:
        chain.sweep.after_sweeps = chain.partial_sweeps(budget=3e4)
        assert len(chain.sweep.after_sweeps) > 20
    return chain


def needs_its_own_chain(case):
    """Say whether a chain is built from more of the data than ``load`` can replace."""
    limits = case.limits or case.x_limits
    return limits or case.sides or case.log or case.shared or case.given or case.curve


def advance(chain, problem, case, truth, rng):
    chain.load(truth)
    # The move's reference, and what it carries, may depend on the data but not on the state.
    ellipse = chain.move.ellipse
    values = problem.spec.table.values
    if len(ellipse.center) > chain.move.n_line:
        ellipse.center[-2 * len(problem.moved_covariates) :: 2] = np.nanmean(values, 0)[
            list(problem.moved_covariates)
        ]
    if case.shared:
        amplitudes = chain.state.find(SharedUpdates)
        shared = amplitudes.record
        amplitudes.set_directions(
            shared.shear, 0.4 * rng.normal(size=shared.shear.amplitudes.shape)
        )
        amplitudes.set_directions(shared.axes, np.linalg.qr(rng.normal(size=(3, 3)))[0])
    # The model's standard units are the simulation's own.
    return chain.split(chain.step()[0].copy(), problem.free)


def worst_score(case, replicates=REPLICATES, partial=False):
    rng = np.random.default_rng(2016)
    template = random_template(rng, case)
    model = build_model(case, template)
    mapping = ParameterMap(model, read_model(model).regressions[0])
    truths = [draw_parameters(rng, case) for _ in range(replicates)]
    tables = [draw_sample(rng, case, truth, template) for truth in truths]
    coupled = tuple(j for j in range(case.p) if template.error_sd[:, j].any())
    fitted = (
        error_mixtures_of(mapping.problem.spec, case, tables) if case.log or case.sides else None
    )
    before = []
    after = []
    measured = []
    chain = None
    for truth, table in zip(truths, tables, strict=True):
        free = mapping.problem.free + ("limit_depth",) * ("limit_depth" in truth)
        problem = replace(
            mapping.problem,
            spec=as_fitted(mapping.problem.spec, case, table),
            free=free,
            moved_covariates=coupled,
        )
        if fitted:
            vars(problem.likelihood)["rows"] = next(fitted)
        before.append({name: truth[name] for name in free})
        measured.append(problem.spec.table.values)
        # To build a chain takes longer than its sweeps, so one serves again wherever it can.
        if chain is None or needs_its_own_chain(case):
            chain = new_chain(problem, case, rng, partial)
        else:
            truth = truth | {"measured": np.nan_to_num(table.values)}
        after.append(advance(chain, problem, case, truth, rng))
    both = np.vstack([statistics(draws, np.array(measured), case.p) for draws in (before, after)])
    return largest_change(*np.split(both, 2))


CASES = {
    "mixture, default priors": Case(default_priors=True),
    "mixture, not collapsed": Case(collapse=False),
    "plain line": Case(p=1, m=1, components=3),
    "three components in two covariates": Case(m=1, components=3),
    "exact covariates": Case(m=1, exact=True, outliers=True),
    "one component": Case(components=1, default_priors=True),
    "process": Case(components=0),
    "process, plain line": Case(p=1, m=1, components=0, default_priors=True),
    "missing": Case(missing=True),
    "limits": Case(p=1, m=3, limits=True),
    "limits, not collapsed": Case(p=1, limits=True, collapse=False),
    "outliers": Case(p=1, outliers=True, free_floor=True),
    "scatter mixture": Case(p=1, m=1, n=30, components=1, scatter_components=2, centred=True),
    "scatter mixture of three": Case(p=1, scatter_components=3),
    "scatter mixture, selection": Case(p=1, m=1, scatter_components=2, selection=True),
    "scatter mixture, process": Case(p=1, m=1, components=0, scatter_components=2),
    "selection": Case(selection=True),
    "selection, one component": Case(components=1, selection=True),
    "selection, one covariate given": Case(selection=True, given=(1,), missing=True),
    "selection, exact covariates": Case(selection=True, given=(0, 1), exact=True, outliers=True),
    "selection on x": Case(p=1, m=1, selection=True, cut_on_x=True, outliers=True, free_floor=True),
    "log": Case(p=1, m=1, components=1, log=True, limits=True),
    "two-sided": Case(p=1, m=1, sides="median", limits=True, outliers=True),
    "limits on x": Case(p=1, limits=True, x_limits=True),
    "shared": Case(p=1, shared=True, limits=True, x_limits=True, missing=True),
    "shared, one response": Case(p=1, m=1, components=1, shared=True),
    "gain, error scale, scatter of x": Case(
        p=1, components=1, shared=True, restated=True, limits=True, missing=True
    ),
    "the same under log": Case(
        p=1, m=1, components=1, shared=True, restated=True, log=True, limits=True
    ),
    "process, two-sided, shared": Case(
        p=1, m=1, components=0, sides="split", shared=True, x_limits=True, outliers=True
    ),
    "everything": Case(p=1, missing=True, limits=True, selection=True, given=(0,), outliers=True),
    "process with everything": Case(components=0, missing=True, limits=True, outliers=True),
    "parabola, mixture": Case(p=1, m=1, curve="parabola"),
    "broken line with everything": Case(
        p=1, components=1, curve="broken", trend=True, outliers=True, limits=True
    ),
    "parabola, selection": Case(p=1, m=1, curve="parabola", selection=True),
    "interaction": Case(curve="product", limits=True, outliers=True),
    "interaction, not collapsed": Case(m=1, curve="product", collapse=False),
    "interaction by quadrature": Case(m=1, curve="product", trend=True),
    "window": Case(p=1, m=1, selection=True, window=True),
    "cuts on x and y": Case(p=1, selection=True, two_cuts=True),
    "interaction, cuts on x and y": Case(
        m=1, curve="product", selection=True, two_cuts=True, given=(1,)
    ),
    "parabola, window": Case(p=1, m=1, curve="parabola", selection=True, window=True),
}
# With the quick case of groups, these have every part. All have p = m = 1, so little is compiled.
QUICK = [
    "plain line",  # a mixture and a line
    "process, plain line",
    "parabola, mixture",
    "two-sided",  # with limits and outliers
    "shared, one response",
    "selection on x",
]


@pytest.mark.filterwarnings("ignore:The covariates are so precise")
@pytest.mark.parametrize("name", slow_except(CASES, *QUICK))
def test_sweeps_keep_the_joint_distribution(name):
    assert worst_score(CASES[name]) < SIGMAS


@pytest.mark.slow
@pytest.mark.parametrize("name", ["mixture, default priors", "outliers"])
def test_sweeps_of_the_population_alone_keep_the_joint_distribution(name):
    assert worst_score(CASES[name], partial=True) < SIGMAS


@pytest.mark.slow
@pytest.mark.parametrize("name", ["selection", "selection, one covariate given", "cuts on x and y"])
def test_a_rough_chance_of_selection_keeps_the_joint_distribution(name, monkeypatch):
    """One cell stands for every point's cut, so only the delayed test can make the sweeps right."""
    monkeypatch.setattr(selection_updates, "_FEWEST_FOR_ROUGH", 0)
    monkeypatch.setattr(rough, "FIRST_HALVINGS", 0)
    assert worst_score(CASES[name]) < SIGMAS
