"""A covariate that is measured once, and whose true values follow its errors, is named."""

import numpy as np
import pytest
from support.advice import failures
from support.fitting import fit

import pymc_lrgs as lrgs

N_HOSTS = 1000


def hosts(kind):
    rng = np.random.default_rng(1)
    host = np.repeat(np.arange(N_HOSTS), 3)
    true = rng.normal(size=N_HOSTS)
    is_deep = rng.random(N_HOSTS) < 0.6
    error = np.where(is_deep, 0.8, 0.2) * rng.lognormal(0, 0.05, N_HOSTS)
    if kind == "mean":
        error = (0.6 * 10 ** rng.normal(-0.35 * true, 0.1)).clip(max=2)
    elif kind == "width":
        true *= np.where(is_deep, 0.4, 1.6)
    else:  # the catalogues lie at different values, which the model allows for
        true += is_deep
    data = {
        "metals": rng.normal(true, error)[host],
        "error": error[host],
        "catalogue": np.where(is_deep, "deep", "wide")[host],
        "age": rng.normal(size=len(host)),
        "host": host,
        "y": rng.normal(rng.normal(true, 0.2)[host], 0.3),
    }
    return lrgs.model(
        ["metals", "age", "catalogue"],
        "y",
        data=data,
        x_err=["error", 0, 0],
        y_err=0.1,
        groups=lrgs.Groups("host", measured_once=["metals"]),
    )


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "remedy"), [("mean", "fixed at 0"), ("width", "by itself")])
def test_the_cause_comes_first_and_the_slope_is_flagged(kind, remedy):
    idata = fit(hosts(kind), 200, tune=150, chains=1)
    advice = failures(idata)
    assert advice.index[0] == "population fit"
    assert "size of the errors" in advice.iloc[0] and remedy in advice.iloc[0]
    assert "biased" in lrgs.summary(idata).loc["slope[y, metals]", "flag"]


@pytest.mark.slow
def test_catalogues_of_one_width_are_not_blamed():
    idata = fit(hosts("sound"), 200, tune=150, chains=1)
    assert "population fit" not in failures(idata).index
    assert not lrgs.summary(idata)["flag"].str.contains("biased").any()
