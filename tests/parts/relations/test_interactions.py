"""Products of true covariates."""

import numpy as np
import pytest
from scipy import stats
from support.advice import advised
from support.fitting import ONE, fit, nuts
from support.graphs import evaluate, log_density
from support.monte_carlo import assert_converged, assert_same_posterior, sigmas_off

import pymc_lrgs as lrgs
from validation import faults

TRUTH = {"intercept": 1.0, "slope": [0.75, 1.0], "interaction": 0.6, "scatter": 0.2}
PRODUCT = lrgs.Polynomial(1, interactions=[("mass", "z")])


def galaxies(n, z_err=0.0):
    """The true masses are skewed, and grow with z."""
    rng = np.random.default_rng(0)
    z = rng.uniform(0, 1, n)
    mass = rng.gamma(4, 0.25, n) - 1 + 0.3 * z
    y = rng.normal(1 + 0.75 * mass + z + 0.6 * mass * z, 0.2)
    table = {"mass": rng.normal(mass, 0.2), "z": rng.normal(z, z_err), "y": rng.normal(y, 0.1)}
    return {"x": ["mass", "z"], "y": "y", "data": table, "x_err": [0.2, z_err], "y_err": 0.1}


@pytest.fixture(scope="module")
def fitted():
    return fit(lrgs.model(**galaxies(3000), relation=PRODUCT), 500)


def test_the_closed_form_is_the_integral_over_the_true_mass():
    arguments = galaxies(20)
    model = lrgs.model(**arguments, relation=PRODUCT, population=ONE)
    mean = np.array([0.1, 0.5])
    cov = np.array([[0.3, 0.04], [0.04, 0.09]])
    parameters = {
        "curve_coefficients": np.array([[0.1, 0.6, 0.3, 0.2]]),
        "scatter_cov": np.array([[0.06]]),
        "population_mean": mean[None],
        "population_cov": cov[None],
    }
    names = ["intercept", "slope", "interaction"]
    a, (b, c), (d,) = (value[0] for value in evaluate(model, [model[n] for n in names], parameters))

    mass, z, y = (column[:, None] for column in arguments["data"].values())
    true, step = np.linspace(-5, 5, 2001, retstep=True)
    integrand = stats.multivariate_normal(mean, cov).pdf(np.dstack(np.broadcast_arrays(true, z)))
    integrand *= stats.norm.pdf(mass, true, 0.2)
    integrand *= stats.norm.pdf(y, a + b * true + c * z + d * true * z, np.sqrt(0.06 + 0.01))
    expected = np.log(step * integrand.sum(axis=1))
    np.testing.assert_allclose(log_density(model)(parameters), expected, rtol=1e-9)


def test_the_truth_is_recovered(fitted):
    assert_converged(fitted, 200, names=TRUTH)
    assert max(sigmas_off(fitted, name, value) for name, value in TRUTH.items()) < 3.5


@pytest.mark.slow
def test_it_is_recovered_with_two_noisy_factors():
    idata = fit(lrgs.model(**galaxies(1000, z_err=0.1), relation=PRODUCT), 500)
    assert max(sigmas_off(idata, name, value) for name, value in TRUTH.items()) < 3.5


@pytest.mark.slow
def test_nuts_agrees():
    model = lrgs.model(**galaxies(60), relation=PRODUCT, population=ONE)
    assert_same_posterior(fit(model), nuts(model), names=TRUTH)


def test_the_summary_is_expanded_about_the_pivot(fitted):
    table = lrgs.summary(fitted, pivot={"mass": 0.0, "z": 2.0})
    slopes = fitted.posterior["slope"].values[..., 0, :]
    interaction = fitted.posterior["interaction"].values[..., 0, 0]
    medians = table["median"]
    assert medians["slope[y, mass]"] == pytest.approx(np.median(slopes[..., 0] + 2 * interaction))
    assert medians["slope[y, z]"] == pytest.approx(np.median(slopes[..., 1]))
    assert medians["interaction[y, mass:z]"] == pytest.approx(np.median(interaction))
    latex = table.to_latex()
    assert "Slope on z at pivot" in latex  # although the other factor's pivot is zero
    assert "Interaction of mass and z &" in latex


def test_a_prediction_has_the_product(fitted):
    predicted = lrgs.predict(fitted, {"mass": [2.0], "z": [3.0]})["y_mean"]
    mean = fitted.posterior.mean(["chain", "draw"])
    expected = mean["intercept"].item() + mean["slope"].values[0] @ [2, 3]
    assert predicted.mean().item() == pytest.approx(expected + 6 * mean["interaction"].item())


def test_the_figure_has_the_relation_at_each_value_that_it_names(fitted):
    ax = lrgs.plot_fit(fitted)[0, 0]
    labels = [text.get_text() for text in ax.get_legend().get_texts()]
    levels = np.array([float(label[4:]) for label in labels if label.startswith("z = ")])
    curves = [line.get_xydata() for line in ax.lines if line.get_linestyle() == "-"]
    drawn = [np.polyfit(*curve.T, 1)[0] for curve in curves if len(curve) > 10]
    medians = lrgs.summary(fitted)["median"]
    expected = medians["slope[y, mass]"] + levels * medians["interaction[y, mass:z]"]
    assert len(levels) == 3
    np.testing.assert_allclose(drawn, expected, atol=0.005)


def test_diagnose_advises_the_product_and_then_passes():
    advice, mended = advised(galaxies(1500), "curvature")
    assert mended["relation"] == PRODUCT, advice
    assert "curvature" not in faults.failed(mended, np.random.default_rng(0)).index


def test_each_category_but_the_first_has_a_product():
    rng = np.random.default_rng(0)
    kind = np.arange(900) % 3
    true = rng.normal(0.5 * kind)
    table = {"x": rng.normal(true, 0.3), "kind": np.array(list("abc"))[kind]}
    table["y"] = rng.normal(np.array([1.0, 1.5, 0.2])[kind] * true, 0.3)
    relation = lrgs.Polynomial(1, interactions=("x", "kind"))
    model = lrgs.model(["x", "kind"], "y", data=table, x_err=[0.3, 0], relation=relation)
    idata = fit(model, 300)
    assert sigmas_off(idata, "interaction", [0.5, -0.8]) < 3.5
    table = lrgs.summary(idata)
    assert table.loc["slope[y, x]", "note"] == "in the reference category"
    assert table.loc["offset[y, kind=b]", "pivot"] == "x = 0"


@pytest.mark.parametrize(
    ("interactions", "message"),
    [
        ([("mass", "y")], "'y', which is not a covariate"),
        ([("mass", 2)], "2, which is not a covariate"),
        ([("mass", "mass")], r"use Polynomial\(2\)"),
        ([("mass", "z"), ("z", "mass")], "twice"),
        ([("mass", "z", "z")], "list of pairs"),
        ("mass:z", "list of pairs"),
    ],
)
def test_bad_interactions_are_refused(interactions, message):
    with pytest.raises((ValueError, TypeError), match=message):
        lrgs.model(**galaxies(20), relation=lrgs.Polynomial(1, interactions=interactions))
