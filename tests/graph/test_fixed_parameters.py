"""A number in Priors fixes a parameter, or one entry of it."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from support.fitting import ONE, fit, pm_sample
from support.monte_carlo import assert_converged, assert_moments, assert_on_grid
from support.tables import simulate

import pymc_lrgs as lrgs


@pytest.mark.parametrize("fixed", [{"slope": 0.7}, {"intercept": 1.5}, {"scatter": 0.9}], ids=str)
def test_a_fixed_parameter_matches_quadrature_and_is_shown_as_fixed(fixed):
    data = simulate(n=40)
    x = data["x"][:, 0] + 1
    y = data["y"][:, 0]
    idata = fit(lrgs.model(x, y, y_err=0.3, population=ONE, priors=lrgs.Priors.lrgs(**fixed)))

    def log_posterior(a, b, s):
        return stats.norm.logpdf(y, a + b * x, np.hypot(s, 0.3)).sum(-1)

    assert_on_grid(idata, log_posterior, **fixed)
    table, ((name, value),) = lrgs.summary(idata), fixed.items()
    row = table.filter(like=name, axis=0).iloc[0]
    assert (row["flag"], row["median"]) == ("fixed", value)
    assert ("(fixed; MSWD" if name == "scatter" else "(fixed)") in table.to_latex()
    assert np.isfinite(lrgs.predict(idata, 1.0)["y_true"]).all() and lrgs.plot_fit(idata).has_data()


@pytest.mark.parametrize(
    "slope",
    [
        [[1.5, None], [pm.Normal.dist(0, 0.2), np.nan]],
        {("y0", "x0"): 1.5, ("y1", "x0"): pm.Normal.dist(0, 0.2)},
    ],
    ids=["list", "mapping"],
)
def test_single_entries_match_the_closed_form(slope):
    data = simulate(n=15, p=2, m=2)
    scatter = np.array([[1.0, 0.5], [0.5, 2.0]])
    x = data["x"] + 2
    y = data["y"]
    priors = lrgs.Priors.lrgs(slope=slope, intercept={"y1": -1}, scatter=lrgs.InverseWishart(1, 3))
    idata = fit(pm.do(lrgs.model(x, y, y_err=0.7, priors=priors), {"scatter_cov": scatter}), 4000)
    post = idata.posterior
    free = [0, 2, 4, 5]
    design = np.kron(np.eye(2), np.column_stack([np.ones(15), x]))
    weight = design[:, free].T @ np.kron(np.linalg.inv(scatter + 0.49 * np.eye(2)), np.eye(15))
    spread = np.linalg.inv(weight @ design[:, free] + np.diag([0, 0, 25, 0]))
    centre = spread @ weight @ (y.T.ravel() - design @ [0, 1.5, 0, -1, 0, 0])
    drawn = np.concatenate([post["intercept"].values[..., None], post["slope"].values], axis=-1)
    for a, i in enumerate(free):
        assert_moments(drawn[..., i // 3, i % 3], centre[a], np.sqrt(spread[a, a]))
    assert (drawn[..., 0, 1] == 1.5).all() and (drawn[..., 1, 0] == -1).all()
    flags = lrgs.summary(idata)["flag"]
    assert flags["slope[y0, x0]"] == flags["intercept[y1]"] == "fixed" != flags["slope[y0, x1]"]


@pytest.mark.parametrize("how", ["Priors", "do", pytest.param("step", marks=pytest.mark.slow)])
def test_no_scatter_is_the_fit_of_york(how):
    rng = np.random.default_rng(3)
    rho = 0.9
    t = np.sort(rng.uniform(50, 900, 8))
    sx = 0.004 * t
    sy = 0.004 * (0.5 + 0.0042 * t)
    z = rng.multivariate_normal([0, 0], [[1, rho], [rho, 1]], 8)
    x = t + sx * z[:, 0]
    y = 0.5 + 0.0042 * t + sy * z[:, 1]
    b = 0.004
    for _ in range(100):
        w = 1 / (sy**2 + b * b * sx**2 - 2 * b * rho * sx * sy)
        u = x - np.average(x, weights=w)
        v = y - np.average(y, weights=w)
        shift = w * (u * sy**2 + b * v * sx**2 - (b * u + v) * rho * sx * sy)
        b = (w * shift) @ v / ((w * shift) @ u)
    priors = lrgs.Priors(scatter=None if how == "do" else 0)
    model = lrgs.model(x, y, x_err=sx, y_err=sy, corr=rho, priors=priors)
    model = pm.do(model, {"scatter_cov": np.zeros((1, 1))}) if how == "do" else model
    idata = pm_sample(model, collapse=False) if how == "step" else fit(model)
    assert_converged(idata, names=("intercept", "slope"))
    error = (w @ (shift - np.average(shift, weights=w)) ** 2) ** -0.5
    assert_moments(idata.posterior["slope"].values[..., 0, 0], b, error)
    assert np.isfinite(lrgs.true_values(idata)["y_true"]).all() and len(lrgs.diagnose(idata)) >= 8


def test_no_scatter_and_exact_x_is_weighted_least_squares():
    rng = np.random.default_rng(0)
    x = rng.normal(5, 1, (30, 2))
    error = rng.uniform(0.001, 0.01, (30, 2))
    y = rng.normal(x @ [[1, 2], [3, -1]], error)
    post = fit(lrgs.model(x, y, y_err=error, priors=lrgs.Priors(scatter=0))).posterior
    for r in range(2):
        design = np.column_stack([np.ones(30), x]) / error[:, [r]]
        best = np.linalg.lstsq(design, y[:, r] / error[:, r])[0]
        sd = np.sqrt(np.diag(np.linalg.inv(design.T @ design)))
        assert_moments(post["intercept"].values[..., r], best[0], sd[0])
        assert_moments(post["slope"].values[..., r, 1], best[2], sd[2])


@pytest.mark.slow
def test_one_scatter_is_fixed_and_one_entry_has_a_prior_of_its_own():
    priors = lrgs.Priors(scatter=[0, None], slope={("y1", "x"): pm.Laplace.dist(3, 0.001)})
    idata = pm_sample(lrgs.model(**simulate(m=2), population=ONE, priors=priors), 200, tune=200)
    table = lrgs.summary(idata)
    assert table.loc["scatter[y0]", "flag"] == "fixed; residuals too large"  # the true one is not 0
    assert "residuals too large" in table.loc["slope[y0, x]", "flag"]
    assert "residuals too large" not in table.loc["intercept[y1]", "flag"]
    assert table.loc["scatter[y1]", "lower"] > 1
    assert table.loc["slope[y1, x]", "median"] == pytest.approx(3, abs=0.01)
