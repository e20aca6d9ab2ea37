"""A result as a sampler gives it must be right under ArviZ's own functions."""

import arviz as az
import numpy as np
import pytest
from pymc.stats.convergence import run_convergence_checks
from support.fitting import fit, pm_sample
from support.labels import wrong_rows
from support.marks import slow_except
from support.tables import fluxes, problem, simulate

import pymc_lrgs as lrgs


def one_by_one(**options):
    data = simulate()
    return {"x": data["x"][:, 0], "y": data["y"][:, 0], "x_err": 0.4, "y_err": 0.4, **options}


def selected():
    data = one_by_one(selection=lrgs.Threshold(1.0))
    kept = data["y"] > 1
    return data | {"x": data["x"][kept], "y": data["y"][kept]}


GROUPS = lrgs.Groups(np.arange(60) % 4, ["intercept", "slope"], pooled=False)
MODELS = {
    "line": one_by_one,
    "clusters": lambda: problem("clusters"),
    "process": lambda: one_by_one(population=lrgs.DirichletProcess()),
    "process in two covariates": lambda: simulate(p=2) | {"population": lrgs.DirichletProcess()},
    "groups": lambda: simulate(p=2) | {"groups": GROUPS},
    "limits": lambda: one_by_one(upper_limit=np.arange(60) < 5),
    "selection": selected,
    "log": lambda: dict(zip("xy", fluxes(60), strict=True), y_err=1, log="y"),
    "curve": lambda: one_by_one(relation=lrgs.Polynomial(2)),
}
# What must come before the slope for the labels to be right. In other models nothing does.
BEFORE_THE_SLOPE = {
    "clusters": ["population_weight"],
    "process in two covariates": ["cluster"],
    "groups": ["population_weight", "group_intercept"],
}


@pytest.mark.parametrize("name", slow_except(MODELS, "line"))
def test_each_row_of_the_summary_is_its_variable(name, tmp_path):
    idata = fit(lrgs.model(**MODELS[name]()), 20)
    first = ["intercept", *BEFORE_THE_SLOPE.get(name, ()), "slope"]
    assert list(idata.posterior.data_vars)[: len(first)] == first
    assert wrong_rows(idata) == []
    idata.to_netcdf(tmp_path / "fit.nc")
    assert wrong_rows(az.from_netcdf(tmp_path / "fit.nc")) == []


@pytest.mark.slow
@pytest.mark.parametrize("name", ["line", "clusters", "process"])
def test_both_gibbs_routes_give_one_layout(name):
    model = lrgs.model(**MODELS[name]())
    ours = fit(model, 10)
    theirs = pm_sample(model, 10, tune=10)
    assert list(theirs.posterior.data_vars) == list(ours.posterior.data_vars)
    assert wrong_rows(theirs) == []
    assert set(theirs.posterior.attrs) <= set(ours.posterior.attrs)
    assert ours.posterior.attrs["inference_library_version"] == lrgs.__version__
    for idata in (ours, theirs):
        assert idata.constant_data["pymc_lrgs_version"].item() == lrgs.__version__


def test_a_result_with_no_covariate_left_is_refused():
    idata = fit(lrgs.model(**one_by_one()), 10)
    with pytest.raises(ValueError, match=r"covariate.*dropped by sel"):
        lrgs.summary(idata.sel(variable="y"))


@pytest.mark.slow
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("name", ["line", "clusters", "process"])
def test_a_sound_fit_passes_the_checks_of_pymc(name):
    model = lrgs.model(**MODELS[name]())
    idata = pm_sample(model, chains=4, tune=300)
    assert run_convergence_checks(idata, model) == []
