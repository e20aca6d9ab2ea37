"""Measurements that are given as each point's own posterior draws."""

import numpy as np
import pytest
from scipy import stats
from support.error_quadrature import ALONE, Line, N, assert_follows, normal_draws
from support.fitting import stated_spec

import pymc_lrgs as lrgs

pytestmark = pytest.mark.filterwarnings("ignore:.*follow the measured values")


@pytest.mark.parametrize("prior", ["flat", "informative"])
def test_normal_draws_are_the_same_errors_as_a_covariance(prior):
    line = Line(log=False)
    cov = np.array([[0.04, 0.03], [0.03, 0.0625]])
    means = np.column_stack([line.x, line.y])
    posterior = cov
    if prior == "informative":
        posterior = np.linalg.inv(np.linalg.inv(cov) + np.eye(2) / 0.5**2)
        means = (means @ np.linalg.inv(cov) + 2.2 / 0.5**2) @ posterior
    draws = means[:, None] + normal_draws(1024, posterior)
    stated = "flat" if prior == "flat" else stats.norm.logpdf(draws, 2.2, 0.5).sum(axis=-1)
    samples = lrgs.Samples({"x": draws[..., 0], "y": draws[..., 1]}, stated)
    change = [
        np.subtract(*(line.log_density(*given, {"slope": [[b]]}, **errors) for b in (1, 0.9)))
        for given, errors in ((("x", "y"), {"samples": samples}), ((line.x, line.y), {"cov": cov}))
    ]
    np.testing.assert_allclose(*change, atol=1e-6)


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize("prior", ["flat", "log"])
def test_ragged_weighted_draws_with_two_peaks_match_quadrature(log, prior):
    line = Line(log)

    def likelihood(t):
        return sum(
            w * stats.norm.pdf(t, k * line.y[:, None], 0.05 * line.y[:, None])
            for w, k in ((2, 1), (1, 1.3))
        )

    # The draws are an even grid, and their weights make it the posterior.
    draws = line.y[:, None] * np.linspace(0.7, 1.6, 3000)
    weights = likelihood(draws) / (draws if prior == "log" else 1)
    rows = [np.s_[i, :: 1 + i % 2] for i in range(N)]
    samples = lrgs.Samples({"y": [draws[r] for r in rows]}, prior, [weights[r] for r in rows])
    size = 0.05 * line.grid[250]
    of_x = stats.norm.pdf(line.grid, line.x[:, None], size)
    actual = []
    expected = []
    for height in (0.0, 0.1):
        actual.append(
            line.log_density(line.x, "y", {"intercept": [height]}, x_err=size, samples=samples)
        )
        expected.append(
            line.exact(of_x, likelihood(line.grid * 10**height if log else line.grid + height))
        )
    assert_follows(np.subtract(*actual), np.subtract(*expected), ALONE)


def test_an_object_with_no_draws_takes_its_value_from_the_table():
    line = Line(log=False)
    draws = [
        [] if i % 3 == 0 else y + normal_draws(256, np.eye(2))[:, 0] / 5
        for i, y in enumerate(line.y)
    ]
    options = {"x_err": 0.1, "y_err": 0.2, "upper_limit": np.arange(N) == 3}
    actual = line.log_density(line.x, line.y, samples=lrgs.Samples({"y": draws}, "flat"), **options)
    np.testing.assert_allclose(actual, line.log_density(line.x, line.y, **options), atol=1e-6)


def test_too_few_effective_draws_get_a_warning():
    draws = np.random.default_rng(0).normal(np.arange(6)[:, None], 0.3, (6, 500))
    weights = np.ones(draws.shape)
    weights[4, :5] = 1e3
    with pytest.warns(UserWarning, match=r"samples: 'y': 1 of 6 objects.*fewest is 6.*row 4"):
        lrgs.model(np.arange(6), "y", samples=lrgs.Samples({"y": draws}, "flat", weights))


X = np.arange(1.0, 7)
DRAWS = np.random.default_rng(0).normal(np.arange(3, 9)[:, None], 0.3, (6, 80))
BAD = {
    "has 80 objects for 6 points": {"samples": lrgs.Samples({"y": DRAWS.T}, "flat")},
    "'z' is not a number in x or y": {"samples": lrgs.Samples({"z": DRAWS}, "flat")},
    "must be 'flat' or 'log'": {"samples": lrgs.Samples({"y": DRAWS}, "uniform")},
    "a draw is not positive in row 0": {"samples": lrgs.Samples({"y": DRAWS - 3}, "log")},
    "a draw is not finite in row": {
        "samples": lrgs.Samples({"y": np.where(DRAWS > 8, np.nan, DRAWS)}, "flat")
    },
    "draws are distinct in row 0": {"samples": lrgs.Samples({"y": 0 * DRAWS}, "flat")},
    "its length differs": {"samples": lrgs.Samples({"x": DRAWS, "y": DRAWS[:, :9]}, "flat")},
    "weights: they are negative": {"samples": lrgs.Samples({"y": DRAWS}, "flat", -DRAWS)},
    "it also has an error": {"y_err": 0.1, "samples": lrgs.Samples({"y": DRAWS}, "flat")},
    "corr: 'y' comes from samples": {
        "x_err": 1,
        "corr": 0.5,
        "samples": lrgs.Samples({"y": DRAWS}, "flat"),
    },
}


@pytest.mark.parametrize("words", BAD)
def test_bad_input_is_refused(words):
    with pytest.raises(ValueError, match=words):
        lrgs.model(**{"x": X, "y": X**1.3} | BAD[words])


@pytest.mark.parametrize("argument", ["corr", "cov"])
def test_a_matrix_may_not_correlate_a_variable_that_has_draws(argument):
    def read(i, j):
        matrix = np.eye(3)
        matrix[i, j] = matrix[j, i] = 0.5
        errors = {"x_err": 1, "y_err": 1} if argument == "corr" else {}
        options = {"samples": lrgs.Samples({"x": DRAWS}, "flat"), argument: matrix, **errors}
        return stated_spec(["x", "z"], X**1.3, data={"z": X % 3}, **options)

    with pytest.raises(ValueError, match=f"{argument}: 'x' comes from samples.* in row 0"):
        read(0, 2)
    np.testing.assert_allclose(read(1, 2).table.cov[:, 1, 2], 0.5)
