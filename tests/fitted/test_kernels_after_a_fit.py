"""The kernels that score points and draw their true values, against NumPy and closed forms."""

import numpy as np
import pytest
from scipy import special, stats
from support.features import CURVES, accepted, describe, table_with
from support.monte_carlo import SIGMAS
from support.pairs import cover_each
from support.random_parameters import POPULATIONS, random_parameters

import pymc_lrgs as lrgs
from pymc_lrgs.fitted.given_covariates import GivenCovariates
from pymc_lrgs.fitted.kernels import batch, choice
from pymc_lrgs.fitted.kernels.likelihoods import compiled_log_likelihood
from pymc_lrgs.fitted.kernels.normals import CompiledNormals, generator_for
from pymc_lrgs.graph.distributions.base import distribution_of
from pymc_lrgs.likelihood.density import rows_of
from pymc_lrgs.likelihood.marginal.base import Marginal
from pymc_lrgs.likelihood.relation import marginal_of
from pymc_lrgs.results.true_values import draw_points

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # advice on these tiny tables

N = 11  # a block of eight points, and part of another
DRAWS = 4000
INTERCEPT = 0.4
SLOPE = 1.3
WEIGHTS = np.array([0.3, 0.7])
MEANS = np.array([-1.0, 0.6])
VARIANCES = np.array([0.3, 0.8])


@pytest.fixture
def only_kernels(monkeypatch):
    """Give the kernels even the smallest job, in several batches, and fail if NumPy takes one."""

    def refuse(*arguments):
        raise AssertionError("The kernels did not take this.")

    def only_several_limits(marginal, parameters, original=Marginal.over_all_limits):
        return original(marginal, parameters) if marginal.further_limits.any() else refuse()

    monkeypatch.setattr(Marginal, "over_all_limits", only_several_limits)
    monkeypatch.setattr(choice, "LEAST_TERMS", 0)
    monkeypatch.setattr(batch, "_NUMBERS_PER_BATCH", 20_000)
    monkeypatch.setattr(Marginal, "draw_truth", refuse)


def spec_of(model):
    return distribution_of(model["measured"]).likelihood.spec


def repeated(parameters, count):
    return {name: np.repeat(np.asarray(draws), count, axis=0) for name, draws in parameters.items()}


def assert_standard_normal(z):
    """Each column of z (draw, ...) holds independent draws."""
    assert abs(z.mean(axis=0)).max() < SIGMAS / np.sqrt(len(z))
    assert abs(z.var(axis=0) - 1).max() < SIGMAS * np.sqrt(2 / len(z))


# Every feature, against NumPy.


def is_line(features):
    return accepted(features) and not set(features) & set(CURVES)


def line_with(features):
    """Give a model's spec, and three very different draws of its parameters."""
    table = table_with(features)
    model = table.model()
    rng = np.random.default_rng(0)
    drawn = [random_parameters(rng, model, table, population) for population in POPULATIONS]
    spec = spec_of(model)
    # Free scatters are set against any common one.
    parameters = {"scatter_cov": np.tile(np.eye(spec.table.m), (len(drawn), 1, 1))}
    parameters |= {name: np.array([each[name].values for each in drawn]) for name in drawn[0]}
    return spec, parameters


def assert_same_means(first, second):
    """Two sets of independent draws (draw, ...) have the same mean in each column."""
    error = np.sqrt((first.var(axis=0) + second.var(axis=0)) / len(first))
    assert (abs(first.mean(axis=0) - second.mean(axis=0)) <= SIGMAS * error).all()


@pytest.mark.slow
@pytest.mark.kernels
@pytest.mark.parametrize("features", cover_each(is_line), ids=describe)
def test_every_feature_of_a_line_agrees_with_numpy(features, request):
    spec, parameters = line_with(features)
    marginal = marginal_of(spec, rows_of(spec))
    actual = compiled_log_likelihood(marginal, parameters)
    np.testing.assert_allclose(actual, marginal.log_likelihood(parameters), rtol=0, atol=1e-10)

    each = DRAWS // 4
    many = repeated(parameters, each)
    theirs = marginal.draw_truth(np.random.default_rng(1), many)
    given_x = GivenCovariates(spec)
    expected = given_x.log_likelihood(parameters)

    request.getfixturevalue("only_kernels")
    np.testing.assert_allclose(given_x.log_likelihood(parameters), expected, rtol=0, atol=1e-10)
    ours = draw_points(np.random.default_rng(2), spec, many, 3 * each)
    for draws in np.split(np.arange(3 * each), 3):
        # Rounding leaves nothing to compare in a value that is known exactly.
        centre = theirs.values[draws].mean(axis=0)
        a, b = ((truth.values[draws] - centre).round(9) for truth in (ours, theirs))
        assert_same_means(a, b)
        assert_same_means(a[..., None] * a[..., None, :], b[..., None] * b[..., None, :])
        assert_same_means(ours.component[draws], theirs.component[draws])
        assert_same_means(ours.scatter_component[draws], theirs.scatter_component[draws])


# One covariate and one response, against closed forms.


def simulated_line(x_err, y_err, scatter, far=0.0, **options):
    """Give a table on the line, its spec and one draw. ``far`` moves the first point's y."""
    rng = np.random.default_rng(0)
    true_x = rng.normal(size=N)
    x = rng.normal(true_x, x_err)
    y = rng.normal(INTERCEPT + SLOPE * true_x, np.hypot(scatter, y_err))
    y[0] += far
    units = lrgs.Priors(x_center=0.2, x_scale=1.5, y_center=-0.3, y_scale=2.0)
    spec = spec_of(lrgs.model(x, y, x_err=x_err, y_err=y_err, priors=units, **options))
    parameters = {
        "intercept": np.full((1, 1), INTERCEPT),
        "slope": np.full((1, 1, 1), SLOPE),
        "scatter_cov": np.full((1, 1, 1), scatter**2),
        "population_weight": WEIGHTS[None],
        "population_mean": MEANS[None, :, None],
        "population_cov": VARIANCES[None, :, None, None],
    }
    return x, y, spec, parameters


def updated(mean, variance, measured, error_variance):
    """Give a normal variable's mean and variance after one measurement, with no cancellation."""
    total = variance + error_variance
    return (mean * error_variance + measured * variance) / total, variance * error_variance / total


def assert_conditional(values, x, y, mean, variance, x_err, y_err, scatter):
    """The true x have the prior N(mean, variance). The true y are tested given the true x."""
    true_x, true_y = np.moveaxis(values, -1, 0)
    mean, variance = updated(mean, variance, x, x_err**2)
    x_from_y = (y - INTERCEPT) / SLOPE
    mean, variance = updated(mean, variance, x_from_y, (scatter**2 + y_err**2) / SLOPE**2)
    of_y = updated(INTERCEPT + SLOPE * true_x, scatter**2, y, y_err**2)
    for drawn, (expected, spread) in [(true_x, (mean, variance)), (true_y, of_y)]:
        if np.all(spread == 0):
            np.testing.assert_allclose(drawn - expected, 0, atol=1e-13)
        else:
            assert_standard_normal((drawn - expected) / np.sqrt(spread))


SIZES = {
    "ordinary": (0.5, 0.4, 0.6, 0.0),
    "tiny errors": (1e-10, 1e-10, 0.6, 0.0),
    "tiny scatter": (0.5, 0.4, 1e-10, 0.0),
    "all tiny": (1e-9, 2e-9, 1e-9, 0.0),
    "only y is precise": (3.0, 1e-9, 1e-9, 0.0),
    "huge errors": (1e8, 1e8, 0.6, 0.0),
    "exact x": (0.0, 0.4, 0.6, 0.0),
    "exact y": (0.5, 0.0, 0.6, 0.0),
    "a far outlier": (0.5, 0.4, 0.6, 1e4),
}


@pytest.mark.parametrize("sizes", SIZES.values(), ids=SIZES)
def test_true_values_have_their_closed_form(sizes, only_kernels):
    x_err, y_err, scatter, _ = sizes
    x, y, spec, parameters = simulated_line(*sizes)
    drawn = draw_points(np.random.default_rng(0), spec, repeated(parameters, DRAWS), DRAWS)
    k = drawn.component
    assert_conditional(drawn.values, x, y, MEANS[k], VARIANCES[k], x_err, y_err, scatter)

    # In each component, p(x, y) = p(x) p(y | x).
    mean, variance = updated(MEANS, VARIANCES, x[:, None], x_err**2)
    y_sd = np.sqrt(SLOPE**2 * variance + scatter**2 + y_err**2)
    log_terms = stats.norm.logpdf(x[:, None], MEANS, np.sqrt(VARIANCES + x_err**2))
    log_terms += stats.norm.logpdf(y[:, None], INTERCEPT + SLOPE * mean, y_sd) + np.log(WEIGHTS)
    chance = special.softmax(log_terms, axis=1)[:, 1]
    counts = stats.binom(DRAWS, chance)
    least_tail = np.minimum(counts.cdf(k.sum(axis=0)), counts.sf(k.sum(axis=0) - 1))
    assert least_tail.min() > stats.norm.sf(SIGMAS)

    # Residuals of 1e-9 are themselves known to only seven digits.
    actual = compiled_log_likelihood(marginal_of(spec, rows_of(spec)), parameters)[0]
    tolerance = 1e-15 / y_sd.min() + 1e-12
    expected = special.logsumexp(log_terms, axis=1)
    np.testing.assert_allclose(actual, expected, rtol=1e-12, atol=10 * tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("x_err", [0.5, 1e-10, 50.0])
def test_a_flat_population_shrinks_nothing(x_err, only_kernels):
    x, y, spec, parameters = simulated_line(x_err, 0.4, 0.6, population=lrgs.Uniform())
    parameters = {name: draws for name, draws in parameters.items() if "population" not in name}
    drawn = draw_points(np.random.default_rng(0), spec, repeated(parameters, DRAWS), DRAWS)
    assert_conditional(drawn.values, x, y, 0.0, 1e30, x_err, 0.4, 0.6)


def test_a_points_own_component_has_its_own_weight(only_kernels):
    *_, spec, parameters = simulated_line(*SIZES["ordinary"])
    marginal = marginal_of(spec, rows_of(spec))
    log_terms = marginal.log_terms(parameters)[0, :, 0]  # (component, n)
    rng = np.random.default_rng(0)
    own = rng.integers(2, size=(DRAWS, N))
    log_factor = np.log(rng.choice([1e-300, 0.5], (DRAWS, N)))
    parameters = repeated(parameters, DRAWS) | {"own_component": own, "own_log_factor": log_factor}
    expected = np.logaddexp(*(log_terms[k] + np.where(own == k, log_factor, 0) for k in (0, 1)))
    np.testing.assert_allclose(compiled_log_likelihood(marginal, parameters), expected, atol=1e-12)
    np.testing.assert_allclose(marginal.log_likelihood(parameters), expected, atol=1e-12)
    is_own = draw_points(rng, spec, parameters, DRAWS).component == own
    assert is_own.any() and not is_own[log_factor < -1].any()


def test_a_seed_fixes_the_draws(only_kernels):
    *_, spec, parameters = simulated_line(*SIZES["ordinary"])
    parameters = repeated(parameters, DRAWS)
    first, again, other = (
        draw_points(np.random.default_rng(seed), spec, parameters, DRAWS).values
        for seed in (1, 1, 2)
    )
    assert (first == again).all() and (first != other).all()
    assert len(np.unique(first)) == first.size  # no batch repeats another's random numbers


def test_numpy_takes_over_where_a_density_is_too_extreme(monkeypatch):
    monkeypatch.setattr(choice, "LEAST_TERMS", 0)
    x, y, spec, parameters = simulated_line(0.0, 0.0, 0.6)
    parameters["scatter_cov"][:] = 1e-160
    marginal = marginal_of(spec, rows_of(spec))
    assert compiled_log_likelihood(marginal, parameters) is None
    drawn = draw_points(np.random.default_rng(0), spec, parameters, 1)
    np.testing.assert_allclose(drawn.values[0], spec.table.values)
    expected = stats.norm.logpdf(y, INTERCEPT + SLOPE * x, 1e-80)
    np.testing.assert_allclose(GivenCovariates(spec).log_likelihood(parameters)[0], expected)


def test_a_large_simulation_has_normal_draws_that_its_seed_fixes():
    rng = generator_for(0, choice.LEAST_TERMS)
    assert isinstance(rng, CompiledNormals)
    means = np.array([1.0, -2.0, 5.0])
    widths = np.array([0.5, 3.0, 1.0])
    first, second = (rng.normal(means, widths, (DRAWS + 1, 3)) for _ in range(2))
    assert_standard_normal((first - means) / widths)
    assert_standard_normal((first - second) / widths / np.sqrt(2))
    assert stats.kstest(((first - means) / widths).ravel(), "norm").pvalue > 1e-4
    assert (generator_for(0, choice.LEAST_TERMS).normal(means, widths, first.shape) == first).all()
