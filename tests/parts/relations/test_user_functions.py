"""A Curve's function: at exact covariates, where it is undefined, and when it is miswritten."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special, stats
from support.fitting import ONE, fit
from support.formulas import by_interpreter
from support.graphs import log_density
from support.monte_carlo import assert_gibbs_follows_the_density, sigmas_off
from support.quadrature import assert_percentiles

import pymc_lrgs as lrgs
from pymc_lrgs.graph.distributions.base import distribution_of
from pymc_lrgs.parts.relations.variables.gradients import with_finite_gradient
from validation.simulate import FIXED_POPULATION

FLAT = lrgs.Uniform()
DOMAIN = "function's domain"


def measured(curve, low, x_err, n=60):
    rng = np.random.default_rng(0)
    true = rng.uniform(low, 4, n)
    y = rng.normal(curve(true), 0.14)
    return {"x": rng.normal(true, x_err), "y": y, "x_err": x_err, "y_err": 0.1}


def power_law(x):
    return pm.Normal("a", 0, 3) * x ** pm.Normal("b", 1, 1)


def root(x):
    return pm.Normal("a", 0, 3) * pm.math.sqrt(x - pm.Normal("x0", 0, 2))


STEPS = {
    "a comparison": (lambda z: z >= 1, lambda z: z >= 1),
    "a category": (lambda z: pm.math.eq(z, 3), lambda z: z == 3),
    "a quotient": (lambda z: z / 10 <= 0.3, lambda z: z <= 3),
    "a logarithm": (lambda z: pt.log10(10**z) >= 3, lambda z: z >= 3),
    "a remainder": (lambda z: z % 2, lambda z: z % 2),
}


@pytest.mark.parametrize("n_uncertain", [1, 2])
def test_a_function_gets_its_exact_covariates_as_given(n_uncertain):
    rng = np.random.default_rng(4)
    x = np.column_stack([rng.normal(size=(30, 2)), rng.choice(6, 30)])

    def steps(x):
        return pt.stack([1.0 * step(x[:, 2]) for step, _ in STEPS.values()], axis=1) @ powers

    powers = 2.0 ** np.arange(len(STEPS))
    expected = np.column_stack([step(x[:, 2]) for _, step in STEPS.values()]) @ powers
    x_err = np.where(np.arange(3) < n_uncertain, 0.1, 0.0) * np.ones((30, 1))
    model = lrgs.model(x, rng.normal(expected), x_err=x_err, relation=lrgs.Curve(steps))
    relation = distribution_of(model["measured"]).likelihood.spec.relation
    scaling = relation.scaling
    standard_mean = relation.formula(scaling.standard_x(x), x, np.zeros(0))[:, 0]
    np.testing.assert_allclose(
        scaling.y_center + scaling.y_scale * standard_mean, expected, atol=1e-9
    )
    np.testing.assert_array_equal(relation.mean(x[None], {})[0, :, 0], expected)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_nuts_sees_the_same_steps():
    z = np.arange(12.0) % 6
    expected = sum(1.0 * step(z) for _, step in STEPS.values())
    relation = lrgs.Curve(lambda z: pm.Flat("c") + sum(1.0 * step(z) for step, _ in STEPS.values()))
    priors = lrgs.Priors(scatter=0.5)
    model = lrgs.model(z, expected + 0.2, relation=relation, population=FLAT, priors=priors)
    (logp,) = by_interpreter(model.value_vars, [model.logp()])(0.0)
    assert logp == pytest.approx(12 * stats.norm.logpdf(0.2, 0, 0.5))


@pytest.mark.slow
def test_a_jump_at_an_exact_value_is_that_of_least_squares():
    rng = np.random.default_rng(4)
    z = rng.choice(6, 90).astype(float)
    y = rng.normal(3 * (z >= 1), 0.3)
    relation = lrgs.Curve(lambda z: pm.Normal("jump", 0, 10) * (z >= 1))
    priors = lrgs.Priors(scatter=0.3)
    idata = fit(lrgs.model(z, y, relation=relation, population=FLAT, priors=priors))

    def log_posterior(jump):
        residuals = y - jump[:, None] * (z >= 1)
        return stats.norm.logpdf(residuals, 0, 0.3).sum(axis=1) + stats.norm.logpdf(jump, 0, 10)

    assert_percentiles({"jump": idata.posterior["jump"].values}, log_posterior)


@pytest.mark.slow
def test_a_sharp_knee_does_not_overflow():
    def knee(x):
        return 0.004 * pt.log(1 + pt.exp((x - pm.Uniform("knee", 0, 4)) / 0.004))

    data = measured(lambda t: np.maximum(t - 0.5, 0), low=0, x_err=0)
    idata = fit(lrgs.model(**data, relation=lrgs.Curve(knee), population=FLAT))
    assert sigmas_off(idata, "knee", 0.5) < 3.5


@pytest.mark.slow
def test_a_power_law_is_not_held_by_the_far_tails_of_x():
    data = measured(lambda t: t**0.8, low=0.3, x_err=0.1)
    data["x"][0] = np.nan
    model = lrgs.model(**data, relation=lrgs.Curve(power_law), population=ONE)
    idata = fit(model)
    assert sigmas_off(idata, "b", 0.8) < 3.5
    assert not any(lrgs.summary(idata, model=model)["flag"])
    assert lrgs.diagnose(idata, model=model)["passed"].all()

    # A simulated true x is never negative, though the normal that describes them reaches there.
    assert np.isfinite(
        lrgs.regression(idata, draws=50, model=model).posterior_predictive["y"]
    ).all()
    assert np.isfinite(lrgs.predict(idata, 0.05, 0.1, draws=50, model=model)["y_true"]).all()
    with pytest.warns(UserWarning, match="undefined"):
        lrgs.predict(idata, -1.0, draws=50, model=model)

    idata.posterior["b"].values[...] = 1.0
    assert lrgs.summary(idata).loc["b", "flag"] == "not converged"


@pytest.mark.slow
def test_the_sampler_and_the_graph_agree_where_the_function_is_undefined():
    data = measured(lambda t: t**0.8, low=0.05, x_err=0.2, n=24)
    # None of these responses would rule out a node by its own density.
    lowest = np.argsort(data["x"])[:3]
    data["y"][lowest[0]] = np.nan
    data["lower_limit"] = np.arange(24) == lowest[1]
    data["upper_limit"] = np.arange(24) == lowest[2]
    model = lrgs.model(**data, relation=lrgs.Curve(power_law), population=ONE)
    # PyMC 5's gradient holds 0 * NaN at the undefined nodes, until PyTensor has rewritten it.
    assert_gibbs_follows_the_density(model, draws=600, compiled=True)


def test_the_density_is_the_integral_over_the_domain():
    data = measured(lambda t: 2 * np.sqrt(t - 1), low=1.1, x_err=0.1, n=20)
    data["x"][0] = 1.0
    data["y"][0] = 0.7
    relation = lrgs.Curve(root, refine=5)
    density = log_density(lrgs.model(**data, relation=relation, population=ONE))
    parameters = FIXED_POPULATION | {"a": 2.0, "x0": 1.0, "scatter_cov": np.array([[0.01]])}
    true, step = np.linspace(1, 6, 20001, retstep=True)
    integrand = stats.norm.pdf(true) * stats.norm.pdf(data["x"][:, None], true, 0.1)
    integrand *= stats.norm.pdf(data["y"][:, None], 2 * np.sqrt(true - 1), np.sqrt(0.02))
    with np.errstate(invalid="ignore"):
        np.testing.assert_allclose(density(parameters), np.log(integrand.sum(1) * step), atol=0.01)
        assert density(parameters | {"x0": 2.5})[0] == -np.inf


@pytest.mark.parametrize(
    "function",
    [
        lambda x, a: a * pt.log(pt.sqrt(x - a)) + x**a,
        lambda x, a: a * pt.sqrt(pt.maximum(x - a, 0)),
        lambda x, a: pt.switch(pt.log(x - a) < 0, a * pt.arccos(x - a), a),
    ],
    ids=["undefined", "held at zero", "in a branch"],
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_the_gradient_for_nuts_is_finite_beside_undefined_values(function):
    x = pt.constant(np.linspace(-2, 3, 9))
    a = pt.dscalar()
    mean = with_finite_gradient(function(x, a))
    total = pt.switch(pt.isnan(mean), 0, mean).sum()
    compiled = by_interpreter([a], [total, pytensor.grad(total, a), mean, function(x, a)])
    _, gradient, values, as_written = compiled(0.7)
    np.testing.assert_allclose(values, as_written)
    assert gradient == pytest.approx((compiled(0.7 + 1e-6)[0] - compiled(0.7 - 1e-6)[0]) / 2e-6)


def test_a_point_outside_the_domain_is_refused():
    data = measured(lambda t: t, low=1, x_err=0.1, n=20)
    data["x"][7] = -1.0
    with pytest.raises(ValueError, match=r"relation: .*undefined.*row 7\."):
        lrgs.model(**data, relation=lrgs.Curve(power_law))


@pytest.mark.slow
def test_a_domain_that_bounds_a_parameter_is_flagged_unless_its_prior_does():
    # The curve starts at 1.2, and is level below that.
    data = measured(lambda t: 2 * np.sqrt(np.maximum(t - 1.2, 0)), low=1, x_err=0)
    model = lrgs.model(**data, relation=lrgs.Curve(root), population=FLAT)
    idata = fit(model)
    row = lrgs.diagnose(idata, model=model).loc[DOMAIN]
    assert not row["passed"]
    assert "bounds x0:" in row["advice"] and f"row {data['x'].argmin()}" in row["advice"]
    assert "undefined" in lrgs.summary(idata, model=model).loc["x0", "flag"]
    with pytest.warns(UserWarning, match="model="):
        lrgs.summary(idata)

    def bounded(x):
        return pm.Normal("a", 0, 3) * pm.math.sqrt(x - pm.Uniform("x0", -2, data["x"].min()))

    model = lrgs.model(**data, relation=lrgs.Curve(bounded), population=FLAT)
    assert DOMAIN not in lrgs.diagnose(fit(model), model=model).index


@pytest.mark.slow
def test_a_domain_that_is_far_from_the_posterior_passes():
    data = measured(lambda t: 2 * np.sqrt(t - 1), low=1.5, x_err=0.05)
    model = lrgs.model(**data, relation=lrgs.Curve(root), population=ONE)
    idata = fit(model)
    assert sigmas_off(idata, "x0", 1.0) < 3.5
    assert lrgs.diagnose(idata, model=model).loc[DOMAIN, "passed"]


MISTAKES = {
    "np.where": lambda x: np.where(x < 2, x, 2),
    "np.clip": lambda x: np.clip(x, 1, 3),
    "np.maximum": lambda x: np.maximum(x, 2),
    "np.interp": lambda x: np.interp(x, [0, 5], [0, 5]),
    "np.sinc": lambda x: np.sinc(x),
    "SciPy": lambda x: special.erf(x),
    "if": lambda x: x if x < 2 else 2 * x,
    "curve_fit's arguments": lambda x, a, b: a + b * x,
    "no result": lambda x: None,
}


@pytest.mark.parametrize("name", MISTAKES)
def test_a_function_that_is_not_written_for_pytensor_is_told_of_pm_math(name):
    data = measured(lambda t: t, low=1, x_err=0.1, n=20)
    with pytest.raises((TypeError, ValueError), match=r"^relation: .*pm\.math"):
        lrgs.model(**data, relation=lrgs.Curve(MISTAKES[name]))


def test_pythons_equality_is_not_taken_in_silence():
    relation = lrgs.Curve(lambda x: x + pm.Normal("jump") * (1.0 * (x == 1)))
    with pytest.warns(UserWarning, match=r"jump.*pm\.math\.eq"):
        lrgs.model(**measured(lambda t: t, low=1, x_err=0, n=20), relation=relation)


@pytest.mark.slow
def test_a_curve_with_no_parameters_fits_its_scatter():
    data = measured(lambda t: 1 + 0.5 * t**2, low=1, x_err=0.02)
    model = lrgs.model(**data, relation=lrgs.Curve(lambda x: 1 + 0.5 * x**2), population=ONE)
    idata = fit(model)
    assert sigmas_off(idata, "scatter", 0.1) < 3.5
    assert list(lrgs.summary(idata, model=model).index) == ["scatter[y]"]
    assert lrgs.diagnose(idata, model=model)["passed"].all()
    np.testing.assert_allclose(lrgs.predict(idata, 2.0, model=model)["y_mean"], 3.0)


@pytest.mark.slow
def test_an_overflow_that_bounds_a_parameter_is_named():
    rng = np.random.default_rng(3)
    x = np.append(10 ** rng.normal(0, 0.01, 60), [1e-3, 1e3, 3e3])  # x**s overflows from s = 89
    y = rng.normal(np.logaddexp(0, 200 * np.log(x)) / 200, 0.001)

    def softened_break(x):
        s = pm.Uniform("s", 1, 400, initval=50)
        return pt.log1p(x**s) / s

    model = lrgs.model(x, y, y_err=0.001, relation=lrgs.Curve(softened_break))
    check = lrgs.diagnose(fit(model, 200), model=model).loc[DOMAIN]
    assert not check["passed"]
    assert "bounds s" in check["advice"]
