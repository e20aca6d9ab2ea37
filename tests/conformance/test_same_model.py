"""One model, stated in two ways, has one density, whichever features it has.

Each test compares two graphs point by point, in a few models that between them have every feature
that the restatement can be combined with.
"""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from scipy import special
from support.features import (
    CURVES,
    CUTS,
    FEATURES,
    FREE,
    N,
    accepted,
    describe,
    relative_errors,
    rows_for,
    table_with,
)
from support.graphs import log_density
from support.pairs import assert_naming_features, cover_each
from support.random_parameters import POPULATIONS, random_parameters

import pymc_lrgs as lrgs
from pymc_lrgs.parts.scatter import shape

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # advice on these tiny tables

# Each bounds the error in one point's log density.
ROUNDING = 1e-9
# A curve's trapezoid rule errs by 2e-7, and by 2e-5 where its nodes crowd towards an exact limit.
GRID = 1e-4
# The Gauss rule in `over_depths`.
DEPTHS = 1e-6
# A change of this relative size moves a log density by itself times a few squared residuals.
SLIGHT = 1e-7
SLIGHT_EFFECT = 1000 * SLIGHT


def needs_true_covariates(features):
    """Say whether they are variables of the model, as under a curve in two uncertain ones."""
    return "several covariates" in features and not set(CURVES).isdisjoint(features)


def models_beside(*like, without=()):
    """Choose models that have every feature that combines with the rows ``like`` the change."""

    def allowed(features):
        both = {*features, *like}
        # With x_true among the variables, `measured` leaves out the population, so keep that rare.
        crowded = needs_true_covariates(both) and len(features) > 1
        return accepted(both) and not crowded and {*like, *without}.isdisjoint(features)

    return cover_each(allowed)


def marks_of(features):
    """The quick run leaves out the crowded models, which take most of the time."""
    return [pytest.mark.slow] if len(features) > 6 else []


def beside(*like, without=()):
    models = models_beside(*like, without=without)
    cases = [pytest.param(features, marks=marks_of(features)) for features in models]
    return pytest.mark.parametrize("features", cases, ids=describe)


def over_depths(density):
    """Integrate out how far a point's second limit is from its measurement.

    Which of two limits is the second depends on how the model is stated. This rule would miss part
    of a second limit that is a lower one under log=, which noise can put below zero.
    """
    nodes, weights = special.roots_legendre(32)
    # Depths crowd towards zero, and reach to 27 spreads of the data for the sake of outliers.
    places = 2 * (nodes + 1)
    depths = np.sinh(places)
    weights = 2 * np.cosh(places) * weights

    def integrated(parameters):
        if "limit_depth" not in parameters:
            return density(parameters)
        ones = xr.ones_like(parameters["limit_depth"])
        found = np.array([density(parameters | {"limit_depth": d * ones}) for d in depths])
        # The graph's term is over the depth's Exponential(1) prior, whose integral is one.
        return special.logsumexp(found - depths[:, None], b=weights[:, None], axis=0)

    return integrated


def assert_same_density(
    features, restate, tolerance, integrate=False, populations=POPULATIONS, alike=False
):
    """``restate`` edits a table. It may return a function that restates parameters for its model.

    That function gives the new parameters, and the log Jacobian of each point's measurements.
    """

    def check(features):
        table = table_with(features)
        other = table_with(features)
        rng = np.random.default_rng(2)
        translate = restate(other) or (lambda model, parameters: (parameters, 0.0))
        models = table.model(), other.model()
        first, second = map(log_density, models)
        if integrate:
            first = over_depths(first)
            second = over_depths(second)
        for population in populations:
            parameters = random_parameters(rng, models[0], table, population, alike)
            restated, log_jacobian = translate(models[1], parameters)
            expected = first(parameters)
            found = second(restated) + log_jacobian
            assert np.isfinite(expected).all()
            message = f"The population is {population}."
            np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance, err_msg=message)

    assert_naming_features(check, features)


def degree_one(table):
    table.options["relation"] = lrgs.Polynomial(1)

    def translate(model, parameters):
        """A curve's coefficients are in the standard units that the model records."""
        center, scale = (model[name].data for name in ("prior_center", "prior_scale"))
        new = dict(parameters)
        intercept = new.pop("intercept").values
        slope = new.pop("slope").values
        p = slope.shape[1]
        height = intercept + slope @ center[:p] - center[p:]
        new["curve_coefficients"] = np.column_stack([height, slope * scale[:p]]) / scale[p:, None]
        # A limit on x is integrated out on the grid, so a curve may have fewer depths.
        new.pop("limit_depth", None)
        if "limit_depth" in model.named_vars:
            new["limit_depth"] = xr.DataArray(np.ones(len(model.coords["further_limit"])))
        return new, 0.0

    return translate


@beside("a parabola", without=[*CURVES, "several covariates"])
def test_a_polynomial_of_degree_one_is_the_line(features):
    assert_same_density(features, degree_one, GRID, integrate=True)


def test_degree_one_is_the_line_once_two_true_covariates_are_integrated_out():
    table = table_with(["several covariates"])
    other = table_with(["several covariates"])
    translate = degree_one(other)
    line = table.model()
    curve = other.model()
    parameters = random_parameters(np.random.default_rng(2), line, table)
    restated = translate(curve, parameters)[0]
    terms = ("measured", "x_true")
    terms = [log_density(curve, term) for term in terms]
    # The trapezoid rule, in steps of each point's errors and out to six of them.
    values, errors = (np.transpose([vars(table[n])[k] for n in "xz"]) for k in ("values", "error"))
    steps = 0.8 * np.stack(np.meshgrid(*[np.arange(-8, 9)] * 2), axis=-1).reshape(-1, 2)
    joint = [sum(t(restated | {"x_true": values + s * errors}) for t in terms) for s in steps]
    found = special.logsumexp(joint, axis=0) + np.log(0.8 * errors).sum(axis=1)
    np.testing.assert_allclose(found, log_density(line)(parameters), rtol=0, atol=GRID)


def nearly_equal_sides(center):
    def restate(table):
        for column in (table[name] for name in table.names if not table[name].form):
            column.form = lambda size: lrgs.TwoSided(size, size * (1 + SLIGHT), center)

    return restate


@pytest.mark.parametrize("center", ["peak", "median"])
@beside(without=rows_for("error_scale"))
def test_nearly_equal_sides_are_a_normal_error(features, center):
    assert_same_density(features, nearly_equal_sides(center), SLIGHT_EFFECT)


@pytest.mark.parametrize("center", ["split", "median"])
@pytest.mark.parametrize("correlation", [0.0, 0.8])
def test_sides_that_differ_by_five_percent_are_nearly_a_normal_error(correlation, center):
    """They differ by just enough to be fitted by several normal terms."""
    table = table_with([])
    other = table_with([])
    table.options["corr"] = other.options["corr"] = correlation
    for name in "xy":
        other[name].form = lambda size: lrgs.TwoSided(0.975 * size, 1.025 * size, center)
    models = table.model(), other.model()
    parameters = random_parameters(np.random.default_rng(2), models[0], table)
    # The sides themselves matter by up to about 5%, and each error's terms follow it to 1%.
    np.testing.assert_allclose(*(log_density(m)(parameters) for m in models), rtol=0, atol=0.07)


def moved_far(table, near):
    # Under log=, a limit below the data is negative, and that has a test of its own.
    side = "below" if table[near.covariate or near.response].log else near.side
    far = np.maximum(near.limit, 1) * (1e30 if side == "below" else -1e30)
    # Two cuts on one side of a variable must be sharp.
    return replace(near, limit=far, side=side, width=near.width if side == near.side else 0.0)


def far_cut(like):
    """Move this row's cuts so far that they keep everything."""

    def restate(table):
        FEATURES[like].edit(table)
        cuts = table.options["selection"](table)
        table.options["selection"] = [moved_far(table, near) for near in cuts]

    return restate


@pytest.mark.parametrize(
    ("like", "features"),
    [
        pytest.param(like, features, id=f"{like}: {describe(features)}", marks=marks_of(features))
        for like in CUTS
        # Under a cut on x, groups have means of it even if it is exact.
        for features in models_beside(like, without=FREE * (like == "a cut on x"))
    ],
)
def test_a_far_cut_is_no_cut(like, features):
    assert_same_density(features, far_cut(like), GRID if set(CURVES) & set(features) else ROUNDING)


def test_a_cut_far_below_zero_is_no_cut_under_log():
    def restate(table):
        table.options["selection"] = lrgs.Threshold(-1000)

    assert_same_density(["log y"], restate, ROUNDING)


def vanishing_shared_errors(table):
    table.options["shared"] = [lrgs.SharedError(n, SLIGHT, dex=table[n].log) for n in "xy"]
    return lambda model, parameters: (parameters | {"shared_error": [0.7, -1.2]}, 0.0)


@beside("shared errors")
def test_a_vanishing_shared_error_is_none(features):
    assert_same_density(features, vanishing_shared_errors, SLIGHT_EFFECT)


UNITS = {"x": (40.0, 7.0), "z": (-0.3, 0.01), "y": (-5.0, 0.2), "w": (2e3, 300.0)}


def other_units(table):
    for name, (origin, scale) in UNITS.items():
        # A line through the origin, a share of the value and a gain all need zero to stay put.
        relative = table.options.get("shared") is relative_errors and not table[name].log
        movable = table.options.get("intercept", True) and not (relative or table[name].lifted)
        table[name].origin = origin * movable
        table[name].scale = 1.0 if table[name].log else scale

    def along(model, dim, attribute):
        """Give the columns' origins or scales. A category's indicator keeps 0 and 1."""
        names = list(model.coords[dim])
        default = float(attribute == "scale")
        found = [getattr(table[n], attribute) if n in table.names else default for n in names]
        return xr.DataArray(found, {dim: names})

    def translate(model, old):
        x0, y0 = (along(model, dim, "origin") for dim in ("covariate", "response"))
        x1, y1 = (along(model, dim, "scale") for dim in ("covariate", "response"))
        y2 = y1.rename(response="response_bis")
        # The population lacks any covariate that is measured once.
        x_dim = "row_covariate" if "row_covariate" in model.coords else "covariate"
        u0 = along(model, x_dim, "origin")
        u1 = along(model, x_dim, "scale")
        u2 = u1.rename({x_dim: f"{x_dim}_bis"})
        rules = {
            "slope": lambda v: v * y1 / x1,
            "intercept": lambda v: y0 + y1 * (v - (old["slope"] * x0 / x1).sum("covariate")),
            "break_point": lambda v: v * float(x1[0]) + float(x0[0]),
            "scatter_trend": lambda v: v / x1,
            "scatter_cov": lambda v: v * y1 * y2,
            "population_mean": lambda v: v * u1 + u0,
            "population_cov": lambda v: v * u1 * u2,
            "shared_size": lambda v: v * table["y"].scale,
            "x_true": lambda v: v * x1 + x0,
            "x_scatter": lambda v: v * x1,
            "outlier_offset": lambda v: v * y1,
            "outlier_floor": lambda v: v * y1,
        }
        new = {name: rules.get(name, lambda v: v)(value) for name, value in old.items()}
        log_jacobian = np.zeros(N)
        flat = isinstance(table.options["population"], lrgs.Uniform)
        for column in (table[name] for name in table.names):
            detected = ~np.isnan(column.values) & (column.limits == 0)
            once = column is table["z"] and x_dim != "covariate"
            share = 1 / np.bincount(np.arange(N) % 6)[np.arange(N) % 6] if once else detected
            # A flat population scores y given x, whatever the units of x.
            if flat and not once and any(column is table[name] for name in table.covariates):
                continue
            if column.counts is not None:  # a count has no unit
                continue
            log_jacobian += share * np.log(10**column.origin if column.log else column.scale)
        return new, log_jacobian

    return translate


@beside()
def test_other_units_change_the_density_by_their_jacobian(features):
    assert_same_density(features, other_units, ROUNDING)


def reversed_columns(table):
    table.reversed = True

    def translate(model, parameters):
        def reordered(value):
            return value.sel({dim: list(model.coords[dim]) for dim in value.dims if dim != "pair"})

        restated = {name: reordered(value) for name, value in parameters.items()}
        if "scatter_shape" in parameters:
            restated["scatter_shape"] = shape_of_reversed_responses(parameters)
        return restated, 0.0

    return translate


def shape_of_reversed_responses(parameters):
    """The shape holds triangular factors, so it is the mixture itself that must be reordered."""
    vector = parameters["scatter_shape"]
    cov = parameters["scatter_cov"].values
    count = 1 + vector.size // shape.entries_per_component(len(cov))
    weight, offset, covs = shape.mixture_of(vector.values, cov, count, len(cov))
    return vector.copy(data=shape.pack(shape.Mixture(weight, offset[:, ::-1], covs[:, ::-1, ::-1])))


# Each of these gives the table a second column to change places with.
SECOND_COLUMNS = ["several responses", "categories", *rows_for("x")]


def with_second_columns(features):
    for name in SECOND_COLUMNS:
        more = (*features, name)
        if name not in features and accepted(more) and not needs_true_covariates(more):
            features = more
    return features


@beside()
def test_the_order_of_columns_does_not_matter(features):
    # A cut's grids are staggered in an order that follows the columns.
    tolerance = GRID if set(CURVES) & set(features) and set(CUTS) & set(features) else DEPTHS
    features = with_second_columns(features)
    assert_same_density(
        features, reversed_columns, tolerance, True, populations=["near"], alike=True
    )


@pytest.mark.parametrize("limit", [-1e6, -40.0, -8.0, -3.0])
def test_a_curve_follows_an_exact_covariate_whose_cut_is_far_below_the_data(limit):
    x, y = np.random.default_rng(0).normal(size=(2, 12))
    priors = lrgs.Priors(x_center=0, x_scale=1, y_center=0, y_scale=1)
    options = {"x_err": 0.2 * (np.arange(12) > 5), "y_err": 0.3, "priors": priors}
    options |= {
        "selection": lrgs.Threshold(limit, covariate=0),
        "population": lrgs.GaussianMixture(1),
    }
    values = {"intercept": [0.1], "slope": [[0.5]], "curve_coefficients": [[0.1, 0.5]]}
    values |= {"scatter_cov": [[1.0]], "population_mean": [[-1.0]], "population_cov": [[[9.0]]]}
    found = []
    for relation in (None, lrgs.Polynomial(1)):
        model = lrgs.model(x, y, **options, relation=relation)
        found.append(log_density(model)({rv.name: values[rv.name] for rv in model.free_RVs}))
    np.testing.assert_allclose(*found, rtol=0, atol=GRID)
