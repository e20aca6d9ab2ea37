"""The first reference of the elliptical move, whose widths are measured when there are groups."""

import numpy as np

import pymc_lrgs as lrgs
from pymc_lrgs.parts.relations.kernels.coefficient_move import CoefficientMove


def test_widths_are_measured_with_labels_that_match_the_components(monkeypatch):
    rng = np.random.default_rng(0)
    host = np.arange(400) // 10
    kind = rng.choice(list("abc"), 400)
    true = rng.normal(rng.normal(0, 0.4, 40)[host])
    y = rng.normal(true + rng.normal(0, 0.3, 40)[host], 0.5)
    table = {"x": rng.normal(true, 0.4), "kind": kind, "y": y, "host": host}
    model = lrgs.model(["x", "kind"], "y", data=table, x_err=[0.4, 0], groups="host")
    measure = CoefficientMove.conditional_widths
    heights = []

    def noting(move, directions):
        begin, logp = move.target
        begin()
        heights.append(logp())
        return measure(move, directions)

    monkeypatch.setattr(CoefficientMove, "conditional_widths", noting)
    lrgs.sample(model, 1, 0, chains=4, cores=1, random_seed=0, progressbar=False)
    # A point under another category's component costs millions.
    assert len(heights) == 4 and min(heights) > -1e4
