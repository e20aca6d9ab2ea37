"""``pm.set_data`` with another length is followed, or refused by name."""

import numpy as np
import pymc as pm
import pytest
from support.fitting import ONE, fit, pm_sample
from support.tables import simulate

import pymc_lrgs as lrgs
from pymc_lrgs.graph.tensors import value_of

DATA = simulate(n=20)


def joined(**options):
    return lrgs.model(**DATA, population=ONE, name="a", **options)


@pytest.mark.parametrize(
    "options",
    [
        lambda w: {"relation": lrgs.Curve(lambda x: pm.Normal("b") * x * w.sum())},
        lambda w: {"relation": lrgs.Curve(lambda x: pm.Normal("b", w).sum() * x)},
        lambda w: {"priors": lrgs.Priors(slope=w)},
        lambda w: {"priors": lrgs.Priors(slope=pm.Normal("b") * w)},
        lambda w: {"priors": lrgs.Priors(slope=pm.Normal.dist(w, 1))},
    ],
    ids=["in a curve", "a curve's parameter", "a fixed slope", "a tied slope", "a prior's mean"],
)
def test_a_length_that_the_kernels_cannot_follow_is_refused(options):
    with pm.Model() as model:
        joined(**options(pm.Data("weights", np.ones(1))))
        pm.set_data({"weights": np.ones(3)})
    for attempt in (lambda: fit(model), lambda: lrgs.LRGSGibbs(model=model)):
        with pytest.raises(ValueError, match=r"weights: .*length"):
            attempt()


@pytest.mark.slow
def test_a_new_step_follows_a_new_length_and_an_old_one_refuses_it():
    with lrgs.model(**DATA, population=ONE) as model:
        others = pm.Data("others", np.full(1, 7.0))
        pm.Normal("survey", model["slope"][0, 0], 1e-3, observed=others, shape=others.shape)
        old = lrgs.LRGSGibbs()
        pm.set_data({"others": np.array([2.0, 4.0])})
    with pytest.raises(ValueError, match=r"others: .*new LRGSGibbs"):
        pm_sample(model, 5, tune=5, step=old)
    assert fit(model, 200).posterior["slope"].median() == pytest.approx(3, abs=3e-3)


@pytest.mark.slow
def test_data_may_change_length_if_the_slope_keeps_its_shape():
    with pm.Model() as model:
        joined(priors=lrgs.Priors(slope=pm.Data("weights", np.ones(1)).sum()))
        pm.set_data({"weights": np.ones(3)})
    assert (fit(model, 5).posterior["a::slope"] == 3).all()


@pytest.mark.slow
def test_an_old_step_refuses_more_hyperparameters():
    with pm.Model() as model:
        means = pm.Normal("means", pm.Data("centres", np.ones(1)))
        joined(priors=lrgs.Priors(slope=pm.Normal.dist(means.mean(), 1)))
        old = lrgs.LRGSGibbs()
        pm.set_data({"centres": np.ones(3)})
    with pytest.raises(ValueError, match=r"means: .*new LRGSGibbs"):
        pm_sample(model, 5, tune=5, step=old)


def test_set_data_changes_the_errors_once_pm_do_has_made_them_data():
    model = lrgs.model(**DATA, population=ONE)
    cov = value_of(model["error_cov"])
    with pytest.raises(TypeError, match=r"error_cov: .*pm\.do"):
        pm.set_data({"error_cov": 4 * cov}, model)
    with pytest.raises(TypeError, match=r"prior_scale: .*Build the model again"):
        pm.set_data({"prior_scale": np.ones(2)}, model)
    edited = pm.do(model, {"error_cov": cov})
    pm.set_data({"error_cov": 4 * cov}, edited)
    changed, direct, original = (
        fit(each, 5).posterior["slope"].values
        for each in (edited, pm.do(model, {"error_cov": 4 * cov}), model)
    )
    assert (changed == direct).all() and (changed != original).all()


@pytest.mark.parametrize("name", ["b", "a::slope"])
def test_an_expression_of_data_in_pm_do_is_refused(name):
    with pm.Model() as model:
        data = pm.Data("data", 1.0)
        joined(priors=lrgs.Priors(slope=pm.Normal("b")))
    edited = pm.do(model, {name: 2 * data * np.ones(model[name].type.shape)})
    with pytest.raises(ValueError, match=f"{name}: .*expression"):
        fit(edited)
