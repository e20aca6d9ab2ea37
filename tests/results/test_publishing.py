"""What a paper needs of a result: units, names, tables and the regressions that it implies."""

import arviz as az
import astropy.units as u
import numpy as np
import pandas as pd
import pytest
from astropy.table import QTable
from support.fitting import ONE, fit
from support.latex import compile_latex
from support.tables import simulate

import pymc_lrgs as lrgs


@pytest.fixture(scope="module")
def clusters(tmp_path_factory):
    """A fit of mass against temperature, with units and labels, that was saved and read back."""
    rng = np.random.default_rng(0)
    temperature = rng.uniform(2, 10, 30)
    table = QTable(
        {
            "kT": temperature * u.keV,
            "M": 1e13 * temperature**1.5 * rng.lognormal(0, 0.1, 30) * u.Msun,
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
    path = tmp_path_factory.mktemp("fit") / "fit.nc"
    fit(model, 500).to_netcdf(path)
    return az.from_netcdf(path)


def test_a_saved_result_converts_quantities(clusters):
    expected = lrgs.predict(clusters, 5.0, 0.5, random_seed=1)["y_mean"]
    for x in (5000 * u.eV, [5000] * u.eV, {"kT": 5000 * u.eV}, QTable({"kT": [5000] * u.eV}), 5):
        predicted = lrgs.predict(clusters, x, 500 * u.eV, random_seed=1)["y_mean"]
        np.testing.assert_allclose(predicted, expected)
    for pivot in (5000 * u.eV, [5000] * u.eV, {"kT": 5000 * u.eV}):
        assert lrgs.summary(clusters, pivot).attrs["pivot"]["M"]["kT"] == pytest.approx(5)


def test_a_quantity_that_cannot_be_converted_is_reported(clusters):
    with pytest.raises(ValueError, match=r"x: m .*converted to keV"):
        lrgs.predict(clusters, 5 * u.m)
    unitless = fit(lrgs.model(**simulate(), population=ONE), 5)
    with pytest.warns(UserWarning, match="fitted with no unit"):
        lrgs.predict(unitless, 5 * u.m)


def test_tables_show_labels_and_units(clusters):
    table = lrgs.summary(clusters, pivot=5)
    assert table["unit"].tolist() == ["dex", "solMass", "", "dex"]
    text = table.to_latex()
    assert r"Normalisation at pivot [$\mathrm{M_{\odot}}$]" in text
    assert r"$\log_{10}$($M_{500}$ \& gas / $\mathrm{M_{\odot}}$) against" in text
    assert r"Pivot: $kT_\mathrm{X}$ = 5 $\mathrm{keV}$." in text


def test_axes_show_labels_and_units(clusters):
    assert lrgs.plot_fit(clusters).get_xlabel() == r"$kT_\mathrm{X}$ [$\mathrm{keV}$]"
    axes = lrgs.plot_corner(clusters, pivot=5, var_names=["normalisation", "slope"])
    label = axes[1, 0].get_xlabel()
    assert "$10^{14}$" in label
    assert "at 5" in label
    axes[0, 0].figure.canvas.draw()


def test_points_keep_the_names_of_their_objects(clusters):
    true_values = lrgs.true_values(clusters.sel(point=[29, 3]), draws=2)
    assert true_values["object"].values.tolist() == ["A3", "A0"]
    assert true_values["point"].values.tolist() == [3, 29]


def test_the_index_of_a_data_frame_names_the_objects():
    data = simulate(n=6)
    columns = {"x": data["x"][:, 0], "y": data["y"][:, 0], "e": 0.1}
    frame = pd.DataFrame(columns, index=list("uvwxyz"))
    idata = fit(lrgs.model("x", "y", data=frame, y_err="e", population=ONE), 5)
    assert "".join(lrgs.true_values(idata)["object"].values) == "uvwxyz"
    assert "".join(lrgs.predict(idata, frame[3:])["object"].values) == "xyz"
    frame.loc["w", "e"] = -1
    with pytest.raises(ValueError, match=r"y_err: negative error in row 2 \(object w\)"):
        lrgs.model("x", "y", data=frame, y_err="e")


def test_latex_options_need_no_pandas(clusters, monkeypatch, tmp_path):
    monkeypatch.setattr(pd.DataFrame, "to_latex", None)
    unitless = fit(lrgs.model(**simulate(), population=ONE), 20)
    text = lrgs.summary(unitless, pivot=np.log10(4)).to_latex(
        caption="At $z = 0$.", label="tab:a_b", columns=["ess"]
    )
    assert r"\caption{At $z = 0$.}" in text
    assert r"\label{tab:a_b}" in text
    assert "hat{R}" not in text
    assert "at x = 0.602 &" in text
    both = lrgs.summary({"all_1": clusters, "simulated": unitless}, "decorrelate").to_latex()
    assert r"Parameter & all\_1 & simulated" in both
    assert both.count("--") == 7  # the cells of parameters that only the other fit has
    with pytest.raises(ValueError, match="columns: the table has no 'rhat'"):
        lrgs.summary(unitless).to_latex(columns=["rhat"])
    assert "Output written" in compile_latex(text + both, tmp_path)


@pytest.mark.parametrize(
    ("of", "given"), [("x", None), ("y0", ["x", "y1"]), ("y1", "y0"), ("y0", None)]
)
def test_conditional_is_least_squares_on_the_true_values(of, given):
    rng = np.random.default_rng(0)
    n = 3000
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
    conditional = lrgs.conditional(fit(model, 150), of, given)
    design = np.column_stack([np.ones(n), true[conditional["given"].values]])
    coefficients, sum_of_squares, _, _ = np.linalg.lstsq(design, true[of])
    least_squares = {
        "intercept": coefficients[0],
        "slope": coefficients[1:],
        "scatter": np.sqrt(sum_of_squares / n),
    }
    for name, expected in least_squares.items():
        draws = conditional[name].values  # (chain, draw, ...)
        deviation = (draws.mean((0, 1)) - expected) / draws.std((0, 1))
        # A normal deviate is beyond 3.5 once in 2,000 times.
        assert (abs(deviation) < 3.5).all()


def test_printing_hides_no_column(clusters):
    table = lrgs.summary(clusters, pivot=5)
    with pd.option_context("display.width", 40, "display.max_columns", 3):
        assert all(column in str(table) for column in table.columns)
