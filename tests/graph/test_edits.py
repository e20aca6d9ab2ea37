"""What pm.do, pm.observe and pm.set_data change reaches both samplers, or is refused."""

from functools import partial

import numpy as np
import pymc as pm
import pytest
from support.fitting import ONE, fit, pm_sample
from support.monte_carlo import assert_gibbs_follows_the_density, assert_same_posterior
from support.tables import simulate

import pymc_lrgs as lrgs
from pymc_lrgs.graph.tensors import value_of

PROCESS = {"population": lrgs.DirichletProcess()}
DATA = simulate(n=30, size=1.0)
MEASURED = np.hstack([DATA["x"], DATA["y"]])


def assert_both_refuse(model, message):
    for attempt in (lambda: fit(model), lambda: lrgs.LRGSGibbs(model=model), model.logp):
        with pytest.raises(ValueError, match=message):
            attempt()


@pytest.mark.parametrize(
    ("options", "name", "value", "message"),
    [
        ({"outliers": True}, "outlier_fraction", 5.0, "above 0 and below 1"),
        (PROCESS, "concentration", -1.0, "positive"),
        (PROCESS, "cluster", np.arange(30, dtype=np.int32) * 10**7, "from 0 to 29"),
        ({"outliers": True}, "outlier_floor", [-1.0], "zero or more"),
        ({}, "population_weight", [np.nan, 1, 1], "finite"),
        ({}, "population_weight", [0.5, 1, 1], "sum to 1"),
        ({}, "hyper_cov", [[-1.0]], "positive definite"),
        ({}, "scatter", [-1.0], "zero or more"),
        ({"priors": lrgs.Priors(scatter=1)}, "scatter", [-1.0], "zero or more"),
        ({"cov": None}, "scatter", [0.0], "no error.*residual in row 0"),
        ({}, "error_cov", -DATA["cov"], "negative variance.*row 0"),
        ({"selection": lrgs.Threshold(-9)}, "selection_limit", np.full(30, -99.0), "be edited"),
        ({"upper_limit": np.arange(30) < 3}, "limit_side", np.zeros((30, 1), np.int8), "be edited"),
        ({}, "prior_scale", [1.0, 1.0], "be edited"),
    ],
)
def test_impossible_values_and_records_are_refused_by_name(options, name, value, message):
    model = pm.do(lrgs.model(**DATA | options), {name: np.array(value)})
    assert_both_refuse(model, f"{name}: .*{message}")


@pytest.mark.parametrize(
    "options", [{"relation": lrgs.Polynomial(2)}, {"y_err": lrgs.TwoSided(0.2, 0.3)}]
)
def test_a_random_error_cov_is_refused_where_it_would_be_ignored(options):
    model = lrgs.model(DATA["x"], DATA["y"], **{"x_err": 0.2, "y_err": 0.2} | options)
    with model:
        inflated = pm.LogNormal("inflation") * value_of(model["error_cov"])
    edited = pm.do(model, {"error_cov": inflated})
    assert_both_refuse(edited, "error_cov: .*random.*straight line")
    with pytest.raises(ValueError, match=r"error_cov: .*cannot take.*change"):
        pm.draw(edited["measured"], mode="FAST_COMPILE", random_seed=0)


def test_new_measurements_take_effect_but_must_keep_their_gaps():
    scales = {"x_center": 0, "x_scale": 1, "y_center": 2, "y_scale": 1}
    options = {"cov": DATA["cov"], "population": ONE, "priors": lrgs.Priors(**scales)}
    base = lrgs.model(DATA["x"], DATA["y"], **options)
    new = MEASURED * [1, 3]
    rebuilt = lrgs.model(new[:, 0], new[:, 1], **options)
    assert_same_posterior(fit(pm.observe(base, {"measured": new})), fit(rebuilt, seed=2))
    new[4, 1] = np.nan
    assert_both_refuse(pm.observe(base, {"measured": new}), "measured: a gap.*row 4")
    gapped = lrgs.model(new[:, 0], new[:, 1], **options)
    assert_both_refuse(pm.observe(gapped, {"measured": MEASURED}), "measured: a gap.*row 4")


@pytest.mark.parametrize("edit", [pm.observe, pm.do, partial(pm.do, prune_vars=True)])
def test_results_with_a_fixed_slope_can_be_analysed(edit):
    idata = fit(edit(lrgs.model(**DATA), {"slope": np.array([[-1.0]])}), 300)
    assert lrgs.summary(idata).loc["slope[y, x]", "flag"] == "fixed; rejected"
    line = lrgs.predict(idata, [0.0, 1.0])["y_mean"]
    np.testing.assert_allclose(line.diff("point"), -1)
    assert np.isfinite(lrgs.true_values(idata)["y_true"]).all()
    assert lrgs.plot_fit(idata).has_data()


@pytest.mark.parametrize(
    "options",
    [{"priors": lrgs.Priors(slope={"absent": 1.0})}, {"priors": lrgs.Priors(x_scale=-1.0)}],
)
def test_a_bad_prior_leaves_the_enclosing_model_empty(options):
    with pm.Model() as enclosing, pytest.raises(ValueError, match="priors"):
        lrgs.model(**DATA, **options, name="a")
    assert not enclosing.named_vars


@pytest.mark.slow
def test_a_step_that_exists_sees_new_data():
    with pm.do(lrgs.model(**DATA, population=ONE), {"slope": np.array([[1.0]])}) as model:
        old = lrgs.LRGSGibbs()
        pm.set_data({"slope": np.array([[-3.0]])})
        reused = pm_sample(model, 20, tune=20, step=old)
        fresh = pm_sample(model, 20, tune=20)
        np.testing.assert_array_equal(reused.posterior["scatter"], fresh.posterior["scatter"])
        pm.set_data({"slope": np.array([[np.nan]])})
        with pytest.raises(ValueError, match="slope: must be finite"):
            pm_sample(model, 20, tune=20, step=old)


@pytest.mark.slow
def test_bad_initial_labels_are_refused():
    labels = (np.arange(30) * 10**7).astype("int32")
    with pytest.raises((ValueError, pm.exceptions.SamplingError), match="cluster"):
        pm_sample(lrgs.model(**DATA, **PROCESS), 5, tune=5, initvals={"cluster": labels})


def random_model(rng):
    """Build a small model with features and priors chosen at random."""
    p, m = [(1, 1), (2, 2)][rng.integers(2)]
    data = simulate(rng.integers(99), 25, p, m)
    options = {"population": lrgs.GaussianMixture(rng.choice([1, 2]))}
    if rng.random() < 0.3:
        options["outliers"] = True
    if rng.random() < 0.3:
        options["selection"] = lrgs.Threshold(data["y"][:, 0].min() + 0.5, 0.5)
    elif rng.random() < 0.5:
        data["y"][3, 0] = np.nan
        options["upper_limit"] = np.eye(25, m, dtype=bool)
    # One slope has the default prior, is fixed, or has a prior whose mean is data.
    choices = [None, 0.8, pm.Normal.dist(pm.Data("mean", 0.5), 0.1)]
    choice = choices[rng.integers(3)]
    slopes = np.full(m * p, None)
    slopes[rng.integers(m * p)] = choice
    priors = lrgs.Priors(slope=slopes.reshape(m, p), intercept=[1.5, None] if m > 1 else None)
    return lrgs.model(**data, **options, priors=priors if rng.random() < 0.6 else lrgs.Priors())


def random_edit(rng, model, draw):
    """Edit one variable at random, and give its name and the new model.

    ``draw`` has a possible value of each variable. The edit may make that impossible.
    """
    names = [*map(str, draw.data_vars), "error_cov", "measured", model.data_vars[-1].name]
    name = rng.choice([name for name in names if name in model.named_vars])
    known = model.rvs_to_values.get(model[name], model[name])
    value = draw[name].values if name in draw else value_of(known)
    value = (value * rng.choice([1, 1, 1.2, 1.2, 1.2, -1])).astype(model[name].dtype)
    if name == "measured" or (model[name] in model.free_RVs and rng.random() < 0.3):
        return name, pm.observe(model, {name: value})
    edited = pm.do(model, {name: value}, prune_vars=bool(rng.integers(2)))
    if name in edited.named_vars and value.dtype == float and rng.random() < 0.5:
        pm.set_data({name: (value * 1.1).astype(value.dtype)}, edited)
    return name, edited


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1, 6))
def test_after_random_edits_gibbs_draws_follow_the_density(seed):
    rng = np.random.default_rng(seed)
    with pm.Model():
        model = random_model(rng)
    draw = fit(model, 1, chains=1).posterior.isel(chain=0, draw=0)
    for _ in range(2):
        name, edited = random_edit(rng, model, draw)
        try:
            lrgs.LRGSGibbs(model=edited)
        except ValueError as error:
            assert name.split("_")[0] in str(error)
            assert_both_refuse(edited, name.split("_")[0])
        else:
            model = edited
    assert_gibbs_follows_the_density(model, seed)
