"""Units, names, tables and implied regressions."""

import arviz as az
import astropy.units as u
import numpy as np
import pandas as pd
import pytest
from astropy.table import QTable
from support import ONE, compile_latex, fit, simulate

import pymc_lrgs as lrgs


@pytest.fixture(scope="module")
def clusters(tmp_path_factory):
    rng, path = np.random.default_rng(0), tmp_path_factory.mktemp("fit") / "fit.nc"
    heat = rng.uniform(2, 10, 30)
    table = QTable(
        {
            "kT": heat * u.keV,
            "M": 1e13 * heat**1.5 * rng.lognormal(0, 0.1, 30) * u.Msun,
            "id": [f"A{i % 29}" for i in range(30)],
        }
    )
    labels = {"kT": r"$kT_\mathrm{X}$", "M": "$M_{500}$ & gas"}
    model = lrgs.model(
        "kT",
        "M",
        data=table,
        x_err=100 * u.eV,
        log=True,
        labels=labels,
        objects="id",
        population=ONE,
    )
    fit(model, 500).to_netcdf(path)
    return az.from_netcdf(path)


def test_a_saved_result_converts_quantities(clusters):
    expected = lrgs.predict(clusters, 5.0, 0.5, random_seed=1)["y_mean"]
    for x in (5000 * u.eV, [5000] * u.eV, {"kT": 5000 * u.eV}, QTable({"kT": [5000] * u.eV}), 5):
        np.testing.assert_allclose(
            lrgs.predict(clusters, x, 500 * u.eV, random_seed=1)["y_mean"], expected
        )
    for pivot in (5000 * u.eV, [5000] * u.eV, {"kT": 5000 * u.eV}):
        assert lrgs.summary(clusters, pivot).attrs["pivot"]["M"]["kT"] == pytest.approx(5)
    with pytest.raises(ValueError, match="x: m cannot be converted to keV"):
        lrgs.predict(clusters, 5 * u.m)
    with pytest.warns(UserWarning, match="fitted with no unit"):
        lrgs.predict(fit(lrgs.model(**simulate(), population=ONE), 5), 5 * u.m)


def test_axes_and_tables_show_labels_and_units(clusters):
    table = lrgs.summary(clusters, pivot=5)
    assert table["unit"].tolist() == ["dex", "solMass", "", "dex"]
    text = table.to_latex()
    assert r"Normalisation at pivot [$\mathrm{M_{\odot}}$]" in text
    assert r"$\log_{10}$($M_{500}$ \& gas / $\mathrm{M_{\odot}}$) against" in text
    assert r"Pivot: $kT_\mathrm{X}$ = 5 $\mathrm{keV}$." in text
    assert lrgs.plot_fit(clusters).get_xlabel() == r"$kT_\mathrm{X}$ [$\mathrm{keV}$]"
    axes = lrgs.plot_corner(clusters, pivot=5, var_names=["normalisation", "slope"])
    assert "$10^{14}$" in axes[1, 0].get_xlabel() and "at 5" in axes[1, 0].get_xlabel()
    axes[0, 0].figure.canvas.draw()


def test_points_carry_their_objects(clusters):
    found = lrgs.true_values(clusters.sel(point=[29, 3]), draws=2)
    assert found["object"].values.tolist() == ["A3", "A0"] and found["point"].values.tolist() == [
        3,
        29,
    ]
    data = simulate(n=6)
    t = pd.DataFrame({"x": data["x"][:, 0], "y": data["y"][:, 0], "e": 0.1}, index=list("uvwxyz"))
    idata = fit(lrgs.model("x", "y", data=t, y_err="e", population=ONE), 5)
    assert "".join(lrgs.true_values(idata)["object"].values) == "uvwxyz"
    assert "".join(lrgs.predict(idata, t[3:])["object"].values) == "xyz"
    t.loc["w", "e"] = -1
    with pytest.raises(ValueError, match=r"y_err: negative error in row 2 \(object w\)"):
        lrgs.model("x", "y", data=t, y_err="e")


def test_latex_options_need_no_pandas(clusters, monkeypatch, tmp_path):
    monkeypatch.setattr(pd.DataFrame, "to_latex", None)
    plain = fit(lrgs.model(**simulate(), population=ONE), 20)
    text = lrgs.summary(plain, pivot=np.log10(4)).to_latex(
        caption="At $z = 0$.", label="tab:a_b", columns=["ess"]
    )
    assert r"\caption{At $z = 0$.}" in text and r"\label{tab:a_b}" in text and "hat{R}" not in text
    assert "at x = 0.602 &" in text
    both = lrgs.summary({"all_1": clusters, "simulated": plain}, "decorrelate").to_latex()
    assert r"Parameter & all\_1 & simulated" in both and both.count("--") == 7
    with pytest.raises(ValueError, match="columns: the table has no 'rhat'"):
        lrgs.summary(plain).to_latex(columns=["rhat"])
    assert "Output written" in compile_latex(text + both, tmp_path)


@pytest.mark.parametrize(
    ("of", "given"), [("x", None), ("y0", ["x", "y1"]), ("y1", "y0"), ("y0", None)]
)
def test_conditional_is_least_squares_on_the_true_values(of, given):
    rng, n = np.random.default_rng(0), 3000
    x = rng.normal(rng.choice([3.0, 6.0], n, p=[0.3, 0.7]), 0.7)
    y = x[:, None] * [1, -0.5] + rng.multivariate_normal([1, 2], [[1, 0.4], [0.4, 0.5]], n)
    true = pd.DataFrame({"x": x, "y0": y[:, 0], "y1": y[:, 1]})
    model = lrgs.model(
        rng.normal(x, 0.4),
        rng.normal(y, 0.4),
        x_err=0.4,
        y_err=0.4,
        population=lrgs.GaussianMixture(2),
    )
    found = lrgs.conditional(fit(model, 150), of, given)
    design = np.column_stack([np.ones(n), true[found["given"].values]])
    best, squares = np.linalg.lstsq(design, true[of])[:2]
    for name, value in {
        "intercept": best[0],
        "slope": best[1:],
        "scatter": np.sqrt(squares / n),
    }.items():
        draws = found[name].values
        assert (abs(draws.mean((0, 1)) - value) < 3.5 * draws.std((0, 1))).all()


def test_printing_hides_no_column(clusters):
    table = lrgs.summary(clusters, pivot=5)
    with pd.option_context("display.width", 40, "display.max_columns", 3):
        assert all(column in str(table) for column in table.columns)
