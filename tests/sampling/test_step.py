"""LRGSGibbs as a citizen of pm.sample."""

import inspect
import logging
import pydoc

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import zarr
from pymc.backends.zarr import ZarrTrace
from support.fitting import ONE, fit, pm_sample
from support.tables import simulate

import pymc_lrgs as lrgs
from pymc_lrgs._compat import PYMC_6


@pytest.fixture(scope="module")
def model():
    return lrgs.model(**simulate(n=30), population=ONE)


def slopes(idata):
    return idata.posterior["slope"].values[..., 0, 0]


@pytest.mark.slow
@pytest.mark.parametrize("context", ["fork", "spawn"])
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_seed_fixes_the_draws_whatever_the_processes(model, context):
    alone = slopes(pm_sample(model, 30, tune=30))
    np.testing.assert_array_equal(
        alone, slopes(pm_sample(model, 30, tune=30, cores=2, mp_ctx=context))
    )
    assert (alone[0] != alone[1]).all()
    assert (alone != slopes(pm_sample(model, 30, seed=2, tune=30))).all()


def test_a_step_can_be_used_again(model):
    step = lrgs.LRGSGibbs(model=model)
    first, second = (slopes(pm_sample(model, 20, tune=20, step=step)) for _ in range(2))
    np.testing.assert_array_equal(first, second)


def test_interruption_returns_the_draws_so_far(model):
    def interrupt(trace, draw):
        if draw.draw_idx == 69:
            raise KeyboardInterrupt

    assert slopes(pm_sample(model, tune=20, chains=1, callback=interrupt)).shape == (1, 50)


def test_initvals_are_where_a_chain_starts():
    data = simulate(n=200)
    model = lrgs.model(**data, population=ONE)
    # Without the collapsed move, a chain leaves a tiny scatter only slowly.
    options = {"collapse": False, "tune": 1, "discard_tuned_samples": False}
    low = pm_sample(model, 1, initvals={"scatter_cov": [[1e-8]]}, **options)
    assert low.warmup_posterior["scatter"].max() < 1e-3
    usual = pm_sample(model, 1, **options).warmup_posterior["scatter"].values
    assert usual.min() > 0.2 and usual[0] != usual[1]


def test_no_tuning_chosen_variables_and_statistics(model):
    idata = pm_sample(model, 200, tune=0, var_names=["slope"])
    assert list(idata.posterior.data_vars) == ["slope"]
    assert abs(slopes(idata).mean() - 1) < 3 * slopes(idata).std() < 1
    stats = idata.sample_stats
    assert (stats["sweeps"] >= 1).all() and (stats["occupied_components"] == 1).all()
    assert 1 < stats["slice_evaluations"].mean() < 5


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"outliers": True}, {"population": lrgs.DirichletProcess()}], ids=str
)
def test_both_samplers_lay_out_the_same_result(options):
    model = lrgs.model(**simulate(n=30, m=2, size=1.0), **options)
    with model:
        pm.Deterministic("doubled", 2 * model["slope"], dims=("response", "covariate"))
    stepped = pm_sample(model, 5, tune=5)
    driven = fit(model, 5)
    for name in ("posterior", "sample_stats", "observed_data", "constant_data"):
        ours = getattr(driven, name)
        theirs = getattr(stepped, name)
        assert set(ours.data_vars) == set(theirs.data_vars) - {"in_warmup", "tune"}
        for key, variable in ours.data_vars.items():
            if variable.ndim:
                assert (variable.dims, variable.shape) == (theirs[key].dims, theirs[key].shape)
                assert variable.dtype.kind == theirs[key].dtype.kind, key
    post = stepped.posterior
    assert post["slope"].dims == ("chain", "draw", "response", "covariate")
    assert post["scatter_cov"].dims[2:] == ("response", "response_bis")
    assert post["scatter_corr"]["pair"].values.tolist() == ["y0, y1"]
    np.testing.assert_allclose(driven.posterior["doubled"], 2 * driven.posterior["slope"])


def taken(model, **options):
    return {model.values_to_rvs[v].name for v in lrgs.LRGSGibbs(model=model, **options).vars}


@pytest.mark.parametrize(
    ("extend", "left"),
    [
        # A Bessel function cannot be traced.
        (lambda m: pm.Potential("extra", -pt.i0(m["slope"].sum())), {"slope"}),
        (lambda m: pm.Potential("extra", -pt.i0(m["scatter"].sum())), {"scatter_cov"}),
        (
            lambda m: pm.Normal("extra", pt.i0(m["intercept"]), observed=[1.0]),
            {"intercept", "slope"},
        ),
        (lambda m: pm.Normal("extra", m["population_mean"].sum()), {"population_mean", "extra"}),
    ],
)
def test_what_a_foreign_term_touches_is_left_and_logged(extend, left, caplog, monkeypatch):
    monkeypatch.setattr(pm.Model, "compile_fn", lambda *args, **kwargs: None)
    with lrgs.model(**simulate(), population=ONE) as model, caplog.at_level(logging.INFO, "pymc"):
        extend(model)
        assert {rv.name for rv in model.free_RVs} - taken(model) == left
    (line,) = [r.message for r in caplog.records if "LRGSGibbs takes" in r.message]
    assert "extra depends on it" in line
    with pytest.raises(ValueError, match="cannot sample"):
        lrgs.LRGSGibbs([model[min(left)]], model=model)
    with pytest.raises(ValueError, match=r"pm\.sample\(step=LRGSGibbs\(\)\)"):
        lrgs.sample(model)


def test_a_copy_of_a_model_is_still_conjugate(model):
    copy = model.copy()
    assert taken(copy) == {rv.name for rv in copy.free_RVs}
    np.testing.assert_array_equal(slopes(fit(copy, 10)), slopes(fit(model, 10)))


def test_a_foreign_model_is_refused():
    with pm.Model(), pytest.raises(ValueError, match=r"pymc_lrgs\.model"):
        pm.Normal("slope")
        lrgs.LRGSGibbs()


@pytest.mark.slow
def test_plain_sampling_of_the_exact_process_uses_gibbs():
    model = lrgs.model(**simulate(n=30, size=1.0), population=lrgs.DirichletProcess())
    idata = pm_sample(model, 20, tune=20, gibbs=False)
    assert set(idata.sample_stats.data_vars) >= {"sweeps"} and "accepted" not in idata.sample_stats
    np.testing.assert_array_equal(slopes(idata), slopes(pm_sample(model, 20, tune=20)))


@pytest.mark.parametrize("options", [{}, {"population": lrgs.DirichletProcess()}], ids=str)
@pytest.mark.parametrize("before", [0, 30, 250])
def test_the_sampling_state_replays_draws(options, before):
    model = lrgs.model(**simulate(n=30, size=1.0), **options)

    def run(step, point, first, count):
        for i in range(first, first + count):
            step.tune = i < 240
            point = step.step(point)[0]
        return point

    step = lrgs.LRGSGibbs(model=model, rng=1)
    point = run(step, model.initial_point(), 0, before)
    state = step.sampling_state
    expected = run(step, point, before, 150)
    for each in (step, lrgs.LRGSGibbs(model=model, rng=2)):
        each.sampling_state = state
        np.testing.assert_equal(run(each, point, before, 150), expected)


def test_it_is_not_offered_unblocked_or_with_nothing_to_sample(model):
    for variables in (None, [model["slope"]]):
        with pytest.raises(ValueError, match="blocked: "):
            lrgs.LRGSGibbs(variables, model=model, blocked=False)
    with pytest.raises(ValueError, match="blocked: "):
        lrgs.LRGSGibbs(model=model, blocked=False)
    with pytest.raises(ValueError, match="No free random variables"):
        lrgs.LRGSGibbs([], model=model)


def test_help_shows_its_arguments():
    names = ["vars", "collapse", "model", "rng", "initial_point", "compile_kwargs", "blocked"]
    assert list(inspect.signature(lrgs.LRGSGibbs).parameters) == names
    heading = pydoc.plain(pydoc.render_doc(lrgs.LRGSGibbs)).split("The Gibbs sampler")[0]
    assert all(f"{name}:" in heading for name in names)


def test_a_pickled_step_makes_the_same_draws(model):
    step = lrgs.LRGSGibbs(model=model, rng=1)
    point = model.initial_point()
    copy = cloudpickle.loads(cloudpickle.dumps(step))
    np.testing.assert_equal(copy.step(point), step.step(point))


@pytest.mark.slow
def test_the_exact_process_leaves_the_rest_to_nuts_and_zarr_keeps_its_divergences():
    with lrgs.model(**simulate(n=30, size=1.0), population=lrgs.DirichletProcess()) as model:
        pm.Normal("other_survey", model["slope"][0, 0], 0.01, observed=2.0)
        pm.Normal("funnel", 0, pm.math.exp(pm.Normal("width", 0, 3)), shape=2)
    options = {}
    if PYMC_6:  # PyMC 5 needs an older Zarr
        options["trace"] = ZarrTrace(store=zarr.storage.MemoryStore(), draws_per_chunk=200)
    idata = pm_sample(model, 300, tune=200, nuts={"target_accept": 0.3}, **options)
    row = lrgs.summary(idata).loc["slope[y, x]"]
    assert row["median"] == pytest.approx(2, abs=0.02) and "divergences" in row["flag"]


def test_any_caller_may_have_pymc_choose_the_steps():
    priors = lrgs.Priors(slope=pm.Laplace.dist(2, 1))
    model = lrgs.model(**simulate(n=10), population=lrgs.Uniform(), priors=priors)
    step = lrgs.LRGSGibbs(model=model)
    # A function that is named like PyMC's, in globals that have no __name__.
    names = {"choose": pm.sampling.mcmc.assign_step_methods, "model": model, "step": step}
    exec("def sample(**kwargs): return choose(model, step)", names)
    assert names["sample"](nuts={}) == ([step], {})


@pytest.mark.slow
def test_without_the_model_a_variable_that_it_cannot_take_is_an_error(monkeypatch):
    monkeypatch.setattr("pymc_lrgs._compat._argument_of", lambda function, name: None)
    with lrgs.model(**simulate(n=30, size=1.0), population=lrgs.DirichletProcess()) as model:
        pm.Potential("more", -(model["base_mean"].sum() ** 2))
    with pytest.raises(ValueError, match="cannot sample base_mean"):
        pm_sample(model, 5, tune=5, gibbs=False)


def test_pymc_s_message_about_another_model_does_not_name_this_step():
    with pm.Model() as unrelated, pytest.raises(ValueError, match="step_kwargs") as error:
        pm.Normal("a")
        pm.sampling.mcmc.instantiate_steppers(unrelated, [], {}, step_kwargs={"nuts": {}})
    assert "lrgs" not in str(error.value)
