"""The draw of one normal term for each point whose errors are not normal."""

import numpy as np
from support.fitting import ONE

import pymc_lrgs as lrgs
from pymc_lrgs.graph.conjugacy import read_model
from pymc_lrgs.parts.errors.kernels.row_choice import RowChoiceUpdates
from pymc_lrgs.sampling.assembly import Assembly
from pymc_lrgs.sampling.parameter_map import ParameterMap


def test_after_a_move_from_outside_no_point_keeps_its_row():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2, 30))
    model = lrgs.model(x, y, x_err=0.1, y_err=lrgs.TwoSided(0.1, 0.4), population=ONE)
    mapping = ParameterMap(model, read_model(model).regressions[0])
    chain = Assembly(mapping.problem, rng)
    choice = chain.state.find(RowChoiceUpdates)
    rows = choice.record
    rows.n_batches = 3
    line = {"intercept": np.zeros(1), "slope": np.ones((1, 1)), "scatter_cov": np.eye(1)}
    population = {"population_mean": np.zeros((1, 1)), "population_cov": np.ones((1, 1, 1))}
    chain.load(line | population)

    def weighed():
        rows.probability[:] = np.nan
        for action in choice.labels():
            action()
        return np.isfinite(rows.probability.ravel()[rows.first_row[:-1]])

    assert weighed().all()
    assert weighed().mean() < 0.5
