"""Geweke's test of the sweep with ``Counts``, as in ``mcmc/test_joint_distribution.py``.

The counts are drawn from the Poisson distribution itself, so the sums of normals are tested too.
"""

from dataclasses import replace

import numpy as np
import pytest
from support.monte_carlo import SIGMAS, largest_change

from pymc_lrgs.graph.conjugacy import read_model
from pymc_lrgs.inputs.raw import with_error_forms
from pymc_lrgs.inputs.table import Table
from pymc_lrgs.parts.errors.forms import NormalError, PoissonCounts
from pymc_lrgs.parts.errors.kernels.row_sums import RowSumUpdates
from pymc_lrgs.parts.errors.rows import measured_rows
from pymc_lrgs.sampling.chain import Chain
from pymc_lrgs.sampling.parameter_map import ParameterMap
from validation.simulate import Case, build_model, draw_parameters, random_template

pytestmark = [pytest.mark.kernels, pytest.mark.slow]

REPLICATES = 1000
SWEEPS = 6
CASE = Case(p=1, m=1, components=1, log=True)  # whose population is the standard normal
N = CASE.n
X_ERROR = 0.5
EXPOSURE = np.resize([0.3, 1.0, 0.1], N)
BACKGROUND = np.resize([0.0, 0.4], N)
LIMIT = 1.5


def simulate(rng, truth, limits):
    """Give (n, 2) measurements and their limits. Some counts are known only beside LIMIT."""
    x = rng.normal(size=N)
    y = rng.normal(truth["intercept"] + truth["slope"][0] * x, np.sqrt(truth["scatter_cov"][0]))
    found = rng.poisson(EXPOSURE * 10**y + BACKGROUND)
    allowed = np.resize([1, 0, 0, -1], N) * limits
    sides = np.where(allowed * (LIMIT - found) > 0, allowed, 0)
    values = np.column_stack([rng.normal(x, X_ERROR), np.where(sides, LIMIT, found)])
    return values, np.column_stack([np.zeros_like(sides), sides])


def table_of(values, limits):
    """Give the table of one replicate, or of several in turn."""
    copies = len(values) // N
    errors = np.full(len(values), X_ERROR)
    counts = PoissonCounts.of(values[:, 1], np.tile(EXPOSURE, copies), np.tile(BACKGROUND, copies))
    cov = np.column_stack([errors, counts.rough_sd])[..., None] ** 2 * np.eye(2)
    table = Table(values, cov, limits, ("x0",), ("y0",))
    return with_error_forms(table, [NormalError(errors, errors), counts], np.array([False, True]))


def statistics(parameters, values):
    intercept, slope, variance = (
        parameters[name].item() for name in ("intercept", "slope", "scatter_cov")
    )
    residual = np.log10((values[:, 1] + 0.5) / EXPOSURE) - intercept - slope * values[:, 0]
    of_fit = [residual.mean(), residual @ values[:, 0], residual.var() / variance]
    return [intercept, slope, variance, *of_fit]


@pytest.mark.parametrize("limits", [False, True])
def test_sweeps_keep_the_joint_distribution(limits):
    rng = np.random.default_rng(2016)
    model = build_model(CASE, random_template(rng, CASE))
    template = ParameterMap(model, read_model(model).regressions[0]).problem
    truths = [draw_parameters(rng, CASE) for _ in range(REPLICATES)]
    samples = [simulate(rng, truth, limits) for truth in truths]
    # The sums are fitted all at once, which is far quicker.
    whole = table_of(*map(np.vstack, zip(*samples, strict=True)))
    rows = measured_rows(replace(template.spec, table=whole))
    before = []
    after = []
    for i, (truth, sample) in enumerate(zip(truths, samples, strict=True)):
        problem = replace(template, spec=replace(template.spec, table=table_of(*sample)))
        vars(problem.likelihood)["rows"] = rows.of_points(np.arange(i * N, (i + 1) * N))
        chain = Chain(problem, rng)
        assert chain.state.find(RowSumUpdates)
        chain.move.ellipse.chol[:] *= 0.5
        chain.sweep.per_draw = SWEEPS
        chain.load(truth)
        before.append(statistics(truth, sample[0]))
        after.append(statistics(chain.split(chain.step()[0], problem.free), sample[0]))
    assert largest_change(np.array(before), np.array(after)) < SIGMAS
