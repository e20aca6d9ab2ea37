"""outliers=True: its likelihood, and finding the mode that matters."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from support.fitting import ONE, fit, pm_sample
from support.monte_carlo import assert_converged, assert_on_grid, sigmas_off
from support.tables import simulate

import pymc_lrgs as lrgs
from validation import surveys


@pytest.mark.parametrize("population", [ONE, lrgs.DirichletProcess()], ids=["mixture", "process"])
def test_gross_outliers_are_flagged_and_do_no_harm(population):
    data = simulate(n=200)
    data["y"][:10, 0] += np.resize([1, -1, 1], 10) * np.linspace(6, 15, 10)
    idata = fit(lrgs.model(**data, outliers=True, population=population), 500)
    assert max(sigmas_off(idata, "slope", 1), sigmas_off(idata, "scatter", 0.6)) < 3
    probability = idata.posterior["outlier_probability"].values.mean((0, 1))
    assert probability[:10].min() > 0.95 and probability[10:].mean() < 0.05
    assert sigmas_off(fit(lrgs.model(**data, population=ONE), 500), "scatter", 0.6) > 5


def test_the_core_matches_quadrature():
    rng = np.random.default_rng(0)
    x = rng.normal(size=40)
    y = rng.normal(x, np.where(np.arange(40) < 5, 2.0, 0.4))
    model = lrgs.model(x, y, y_err=0.3, outliers=True, population=ONE, priors=lrgs.Priors.lrgs())

    def log_posterior(a, b, s):
        core = stats.norm.pdf(y, a + b * x, np.hypot(s, 0.3))
        wide = stats.norm.pdf(y, a + b * x + 0.5, np.hypot(4 * np.sqrt(0.1 * s * s + 0.09), 0.3))
        return np.log(0.85 * core + 0.15 * wide).sum(-1)

    known = {"outlier_fraction": np.array(0.15), "outlier_scale": np.array(4.0)}
    known.update(outlier_offset=np.array([0.5]), outlier_floor=np.array([0.3]))
    assert_on_grid(fit(pm.do(model, known), 4000), log_posterior)


def leverage(kind):
    rng = np.random.default_rng(0)
    data = surveys.leverage(rng, error=0.1 * (kind == "noisy x"))[0]
    if kind == "one wild x":
        data.update(x=np.r_[1e5, data["x"][16:]], y=data["y"][15:])
    elif kind == "limits and gaps":
        data["y"][-5:], data["upper_limit"] = np.nan, data["y"] < -0.7
        data["upper_limit"][-5:] = False
        data["y"] = np.maximum(data["y"], -0.7)
    elif kind == "two by two":
        other = rng.normal(size=100)
        data["x"] = np.column_stack([data["x"], other])
        data["y"] = np.column_stack([data["y"], rng.normal(data["x"][:, 0], 0.2)]) + other[:, None]
    return data


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", ["exact x", "noisy x", "one wild x", "limits and gaps", "two by two"]
)
def test_leverage_points_do_not_capture_the_line(kind):
    idata = fit(lrgs.model(**leverage(kind)), chains=4, draws=500)
    assert_converged(idata)
    assert sigmas_off(idata, "slope", 1) < 3.5 and idata.posterior["slope"].std() < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("gibbs", [True, False])
def test_pm_sample_finds_the_same_mode(gibbs):
    model = lrgs.model(**leverage("exact x"), population=ONE)
    slope = pm_sample(model, 200, gibbs=gibbs, tune=300, chains=4 if gibbs else 2).posterior[
        "slope"
    ]
    assert (abs(slope - 1) < 0.2).all()


@pytest.mark.parametrize("sampler", [fit, pytest.param(pm_sample, marks=pytest.mark.slow)])
def test_modes_that_compete_show_in_r_hat(sampler):
    rng = np.random.default_rng(0)
    x = rng.normal(size=50)
    y = rng.normal(x, 0.1)
    # By symmetry, the two lines are equally probable.
    idata = sampler(lrgs.model(np.r_[x, x], np.r_[y, -y], y_err=0.05, outliers=True), 200, tune=200)
    assert sorted(idata.posterior["slope"].mean("draw").values.ravel().round()) == [-1, 1]
    assert "not converged" in lrgs.summary(idata).loc["slope[y, x]", "flag"]
    assert "more than one line" in lrgs.diagnose(idata).loc["convergence", "advice"]


@pytest.mark.parametrize("size", [1, 1e4])
@pytest.mark.parametrize("noisy", ["x", "y"])
def test_blunders_do_not_hold_a_zero_scatter_open(size, noisy):
    rng = np.random.default_rng(0)
    true = rng.normal(size=60)
    data = {"x": true, "y": true.copy(), noisy: rng.normal(true, 0.1)}
    data["y"][:4] += size * np.array([30, -25, 40, -15])
    table = lrgs.summary(fit(lrgs.model(**data, **{f"{noisy}_err": 0.1}, outliers=True)))
    clean = lrgs.summary(fit(lrgs.model(data["x"][4:], data["y"][4:], **{f"{noisy}_err": 0.1})))
    assert table.loc["scatter[y]", "flag"] == "upper limit"
    assert table.loc["scatter[y]", "upper_95"] == pytest.approx(clean["upper_95"].iloc[2], rel=0.15)
    assert 15 < table.loc["outlier_width[y]", "median"] / size < 50
    assert 0.04 < table.loc["outlier_fraction", "median"] < 0.1
    assert "Intrinsic scatter (core only)" in table.to_latex()


def test_true_values_and_predictions_have_the_outliers_width():
    rng = np.random.default_rng(0)
    x = rng.normal(size=300)
    y = rng.normal(x + 5 * rng.normal(size=300) * (np.arange(300) < 60), 0.1)
    idata = fit(lrgs.model(x, y, y_err=0.1, outliers=True, population=ONE), 500)
    true = lrgs.true_values(idata, random_seed=1)["y_true"].mean(["chain", "draw"]).values[:, 0]
    assert abs(true - y)[abs(y - x) > 1].max() < 0.03
    new = lrgs.predict(idata, np.zeros(50), random_seed=1)
    assert float(new["y_true"].std()) == pytest.approx((y - x).std(), rel=0.15)


def test_a_core_of_zero_width_warns():
    x = np.arange(30.0)
    with pytest.warns(UserWarning, match="exactly on one line"):
        lrgs.model(x, np.where(x % 3, 2.0, np.sin(x)), outliers=True)


def test_a_clump_to_one_side_does_not_pull_the_line():
    data = leverage("exact x")
    data["x"][:15] = 5.0  # a slope within the clump would rightly count, since it is narrow
    clean = {**data, "x": data["x"][15:], "y": data["y"][15:], "outliers": False}
    slope, alone = (fit(lrgs.model(**each)).posterior["slope"] for each in (data, clean))
    # Outliers centred on the line would pull it by 0.4 sigma.
    assert abs(slope.mean() - alone.mean()) < 0.2 * alone.std()


def _mild_outliers(kind):
    """Give arguments of ``model`` whose outliers are narrower than a line's typical residual."""
    rng = np.random.default_rng(0)
    n = 1000
    x = rng.normal(size=n)
    scatter = rng.normal(0, np.where(rng.random(n) < 0.1, 0.6, 0.1))
    data = {"x": x, "y": x + scatter, "y_err": 0.03}
    if kind == "unequal errors":
        data["y_err"] = np.where(rng.random(n) < 0.3, 0.03, 1.0)
    elif kind == "shared errors":
        survey = np.arange(n) // 50
        data["y"] += rng.normal(size=20)[survey]
        data["shared"] = [lrgs.SharedError("y", 1.0, by=survey)]
    elif kind == "a broken line":
        data["y"] -= 5 * np.maximum(x, 0)
        data["relation"] = lrgs.BrokenLine()
    elif kind == "one response of two":
        data["y"] = np.column_stack([data["y"], rng.normal(-x, 0.2)])
    return data | {"y": rng.normal(data["y"], data["y_err"])}


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", ["unequal errors", "shared errors", "a broken line", "one response of two"]
)
def test_the_width_of_outliers_comes_from_the_data(kind):
    model = lrgs.model(**_mild_outliers(kind), outliers=True, population=ONE)
    widths = lrgs.summary(fit(model, 300, chains=1)).filter(like="outlier_width", axis=0)
    sigma = (widths["upper"] - widths["lower"]) / 2
    truth = [0.6, 0.2][: len(widths)]
    assert (abs(widths["median"] - truth) < 3 * sigma).all() and (sigma < 0.15).all()
