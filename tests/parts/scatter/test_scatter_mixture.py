"""scatter=GaussianMixture(k): its density, what it reports, and finding the sequences."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from support.fitting import ONE, fit, nuts
from support.graphs import run
from support.monte_carlo import SIGMAS, assert_converged, assert_same_posterior, sigmas_off

import pymc_lrgs as lrgs
from pymc_lrgs.parts.scatter.mixture_variables import MixtureShape
from pymc_lrgs.parts.scatter.shape import Mixture, mixture_of, pack, reported
from validation import surveys
from validation.simulate import draw_scatter_mixture

TWO = lrgs.GaussianMixture(2)
OF_MIXTURE = ("intercept", "slope", "scatter", "scatter_weight", "scatter_offset")


def sequences(gap=2.0, n=120):
    """Give the arguments of ``model``, and which points are on the upper sequence."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=n)
    is_upper = np.arange(n) % 4 == 0
    y = rng.normal(x + gap * is_upper, np.hypot(0.2, 0.1))
    data = {"x": rng.normal(x, 0.1), "y": y, "x_err": 0.1, "y_err": 0.1}
    return data | {"scatter": TWO, "population": ONE}, is_upper


@pytest.mark.parametrize(("count", "m"), [(2, 1), (3, 2), (2, 3)])
def test_a_shape_gives_a_mixture_of_mean_zero_and_the_whole_covariance(count, m):
    rng = np.random.default_rng(0)
    whole = np.eye(m) + 0.5
    truth = draw_scatter_mixture(rng, count, whole)
    mixture = mixture_of(truth["scatter_shape"], whole, count, m)
    names = ("scatter_weight", "scatter_offset", "scatter_component_cov")
    order = np.argsort(truth["scatter_offset"][:, 0])
    for name in names:
        np.testing.assert_allclose(reported(mixture)[name], truth[name][order])
    weight, offset, cov = mixture
    np.testing.assert_allclose(weight @ offset, 0, atol=1e-12)
    np.testing.assert_allclose(np.tensordot(weight, cov, 1) + offset.T * weight @ offset, whole)
    np.testing.assert_allclose(pack(Mixture(weight, offset + 3, cov)), truth["scatter_shape"])


def test_the_prior_of_two_components_is_as_the_manual_states_it():
    prior = MixtureShape(name="", dims=(), start=np.zeros(3), count=2, m=1, concentration=2.0)
    log_odds, gap, log_ratio = shape = np.array([0.4, -1.1, 0.7])
    weight = 1 / (1 + np.exp(-log_odds))
    ratio = np.exp(2 * log_ratio)  # of the variances
    expected = stats.beta.pdf(weight, 2, 2) * weight * (1 - weight)
    expected *= stats.t.pdf(np.sinh(gap), 2) * np.cosh(gap)
    expected *= stats.f.pdf(ratio, 2, 2) * 2 * ratio
    (logp,) = run([prior.logp(pm.math.constant(shape), {})], {})
    assert np.exp(logp) == pytest.approx(expected)


def test_a_mixture_of_one_is_the_normal_scatter():
    data, _ = sequences()
    plain, one = (lrgs.model(**data | {"scatter": scatter}) for scatter in (None, ONE))
    assert one.str_repr() == plain.str_repr() and set(one.named_vars) == set(plain.named_vars)


@pytest.mark.parametrize(
    ("change", "error", "cause"),
    [
        ({"scatter": 0.3}, TypeError, r"Priors\(scatter="),
        ({"scatter": lrgs.GaussianMixture(2, [1, 2])}, ValueError, "concentration"),
        ({"priors": lrgs.Priors(scatter=0)}, ValueError, "fixed at zero"),
    ],
)
def test_what_is_no_mixture_is_refused(change, error, cause):
    with pytest.raises(error, match=cause):
        lrgs.model(**sequences()[0] | change)


@pytest.mark.slow
@pytest.mark.parametrize("gap", [2.0, 12.0])
def test_two_sequences_are_found_from_the_default_start(gap):
    data, is_upper = sequences(gap)
    idata = fit(lrgs.model(**data), 1000, chains=4)
    assert_converged(idata, names=OF_MIXTURE)
    weight = np.array([0.75, 0.25])
    offset = gap * np.array([[-0.25], [0.75]])
    truth = (gap / 4, 1, np.sqrt(weight @ offset**2 + 0.2**2), weight, offset)
    for name, value in zip(OF_MIXTURE, truth, strict=True):
        assert sigmas_off(idata, name, value) < 3, name
    assert sigmas_off(idata, "scatter_component_cov", 0.2**2) < 3
    component = lrgs.true_values(idata, draws=50, random_seed=0)["scatter_component"]
    np.testing.assert_allclose(component.mean(["chain", "draw"]), is_upper, atol=0.05)

    table = lrgs.summary(idata)
    assert not table["flag"].any()
    assert "Offset of scatter component 1" in table.to_latex()
    widths = np.sqrt(idata.posterior["scatter_component_cov"].values[..., 1, 0, 0])
    assert table.loc["scatter_width[1, y]", "median"] == pytest.approx(np.median(widths))
    drawn = [line for line in lrgs.plot_fit(idata).lines if line.get_linestyle() == "-."]
    heights = [np.interp(0, *line.get_data()) for line in drawn]
    np.testing.assert_allclose(heights, [0, gap], atol=0.15)
    new = lrgs.predict(idata, np.zeros(5), random_seed=0)["y_true"].values
    share = (new > gap / 2).mean(axis=-2).squeeze() - idata.posterior["scatter_weight"].values[
        ..., 1
    ]
    assert abs(share.mean()) < SIGMAS * np.sqrt(0.25 * 0.75 / new.size)


@pytest.mark.slow
def test_gibbs_agrees_with_nuts_on_a_skewed_scatter():
    data, _ = surveys.skewed_scatter(np.random.default_rng(0), n=100)
    model = lrgs.model(**data, population=ONE)
    assert_same_posterior(fit(model), nuts(model, draws=500), OF_MIXTURE)
