"""Models beyond conjugacy: Gibbs beside NUTS, and relations of the user's own."""

import numpy as np
import pymc as pm
import pytest
from support.fitting import ONE, fit, nuts, pm_sample
from support.monte_carlo import assert_same_posterior
from support.tables import simulate

import pymc_lrgs as lrgs

pytestmark = pytest.mark.slow


def with_a_potential():
    with lrgs.model(**simulate(), population=ONE) as model:
        pm.Potential("tight", pm.logp(pm.Normal.dist(0.6, 0.02), model["slope"]))
    return model


def with_a_laplace_prior():
    priors = lrgs.Priors(slope=pm.Laplace.dist(0, 0.03))
    return lrgs.model(**simulate(), population=ONE, priors=priors)


def with_an_lkj_prior():
    priors = lrgs.Priors(scatter=pm.HalfNormal.dist(0.3), scatter_corr=pm.LKJCorr.dist(n=2, eta=30))
    return lrgs.model(**simulate(m=2), population=ONE, priors=priors)


def with_a_second_likelihood():
    x = np.linspace(-3, 3, 30)
    with lrgs.model(**simulate(), population=ONE) as model:
        pm.Normal("other", pm.Normal("level") + model["slope"][0, 0] * x, 0.3, observed=1.4 * x)
    return model


@pytest.mark.parametrize(
    "build",
    [with_a_potential, with_a_laplace_prior, with_an_lkj_prior, with_a_second_likelihood],
)
def test_a_term_that_is_not_conjugate_gives_what_nuts_gives(build):
    model = build()
    traced = pm_sample(model, tune=500)
    assert "diverging" not in traced.sample_stats
    assert_same_posterior(traced, alone := nuts(model))
    with pytest.raises(AssertionError):
        plain = lrgs.model(**simulate(m=len(model.coords["response"])), population=ONE)
        assert_same_posterior(traced, fit(plain))
    mixed = pm_sample(model, tune=500, target_accept=0.8)  # which gives the term to NUTS
    assert {"sweeps", "diverging"} <= set(mixed.sample_stats.data_vars)
    assert_same_posterior(mixed, alone)


def test_a_linear_relation_is_the_conjugate_model():
    data = simulate(n=40)
    data["cov"][0, 0] = data["cov"][0, :, 0] = data["cov"][1, 1] = data["cov"][1, :, 1] = 0
    data["y"][2] = np.nan
    data.update(upper_limit=np.isin(np.arange(40), [1, 3]), population=ONE)

    def linear(x_true):
        mean = pm.Normal("intercept", 2, 3) + pm.Normal("slope", 0, 3) * x_true
        return pm.Normal.dist(mean, pm.math.sqrt(pm.InverseGamma("scatter_cov", 2, 0.5)))

    priors = lrgs.Priors(
        intercept=pm.Normal.dist(2, 3),
        slope=pm.Normal.dist(0, 3),
        scatter=lrgs.InverseWishart(1, 4),
    )
    conjugate = fit(lrgs.model(**data, priors=priors))
    model = lrgs.model(**data, relation=linear)
    explicit = pm_sample(model, tune=500)
    assert_same_posterior(
        explicit, conjugate, ("intercept", "slope", "scatter_cov", "population_mean")
    )
    assert lrgs.summary(explicit).index.tolist() == ["intercept", "slope", "scatter_cov"]
    assert lrgs.true_values(explicit)["y_true"].shape == (2, 1000, 40, 1)
    with pytest.raises(ValueError, match="model="):
        lrgs.predict(explicit, 1.0)
    for idata in (explicit, conjugate):
        idata.posterior["new"] = lrgs.predict(idata, 2.0, model=model)["y_true"].rename(
            point="at", response="of"
        )
    assert_same_posterior(explicit, conjugate, ("new",))
    assert lrgs.diagnose(explicit, model=model)["statistic"].notna().sum() == 6
    assert (
        lrgs.plot_fit(explicit, model=model).has_data()
        and lrgs.plot_residuals(explicit, model=model).has_data()
    )
