"""The table of features, from which the tests of their combinations are derived.

A feature is one row of ``FEATURES``: a name, and a function that edits a small simulated table.
To test a new feature beside all the others, add its row, add to ``REFUSED`` whatever ``model``
refuses it with, and give any new parameter a line in ``random_parameters.py``. A new
part also needs a row in ``conformance/test_parts.py``.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import combinations, product

import numpy as np
import pymc as pm

import pymc_lrgs as lrgs

# Two blocks of eight points and part of a third, and enough for a sharp cut to be condensed.
N = 19
FIXED_SLOPE = 0.7
LIFT = 4.0
EXPOSURE = np.resize([2.0, 5.0], N)
BACKGROUND = np.resize([0.3, 0.3, 1.6], N)
TWO_PEAKS = np.random.default_rng(0).normal(np.resize([-0.3, 0.3, 0.3], 150), 0.1)


@dataclass
class Column:
    """One variable. Its numbers are those of the simulation, whatever units they are stated in."""

    values: np.ndarray
    error: np.ndarray
    form: Callable | None = None  # describes errors that are not normal, given their size
    limits: np.ndarray = field(default_factory=lambda: np.zeros(N))  # 1 is upper, and -1 lower
    log: bool = False
    lifted: bool = False  # by LIFT, because its error depends on where zero is
    drawn: bool = False  # it is given as samples
    counts: np.ndarray | None = None  # what the table holds in place of the values
    # The fit sees origin + scale * values. Under log=, only the origin can change.
    origin: float = 0.0
    scale: float = 1.0

    def stated(self, values):
        """Give these values as a catalogue would."""
        fitted = self.origin + self.scale * values
        return 10**fitted if self.log else fitted

    @property
    def exposure(self):
        """The exposure of counts, which makes them the same in any units."""
        return EXPOSURE / 10**self.origin

    def stated_size(self, size, at):
        """Give the size of an error at these values. Under log=, it is a share of them."""
        if self.counts is not None:
            return size * 0.7 * (self.counts - BACKGROUND) / self.exposure
        return size * (0.7 * self.stated(np.nan_to_num(at)) if self.log else self.scale)


class Table:
    """A simulated table, and the other arguments of ``model``.

    It begins as a line of y on x, with normal errors and one Gaussian population. The other
    columns are always simulated, so that a feature looks the same beside any other.
    """

    def __init__(self):
        rng = np.random.default_rng(0)
        x, z, kind = *rng.normal(size=(2, N)), rng.permutation(N) % 2
        y, w = rng.normal([0.8 * x, 0.7 * x], 0.5)
        errors = rng.uniform(0.28, 0.36, (4, N))
        measured = rng.normal([x, z, y, w], errors)
        self.columns = {name: Column(measured[j], errors[j]) for j, name in enumerate("xzyw")}
        self.kind = np.array(["early", "late"])[kind]
        self.noise = rng.uniform(-1, 1, N)  # for whatever else differs from point to point
        self.covariates, self.responses, self.categories = ["x"], ["y"], []
        self.reversed = False  # the order of the columns
        # A function among these is called with the finished table, and so can follow its units.
        self.options = {"population": lrgs.GaussianMixture(1)}
        self.priors = {}  # likewise

    def __getitem__(self, name):
        return self.columns[name]

    @property
    def names(self):
        """The numeric columns in use."""
        return self.covariates + self.responses

    def ordered(self):
        """Give the names of x and of y. A line can break only in the first covariate."""
        x = self.covariates + self.categories
        step = -1 if self.reversed else 1
        kept = int(isinstance(self.options.get("relation"), lrgs.BrokenLine))
        return x[:kept] + x[kept:][::step], self.responses[::step]

    def model(self):
        return lrgs.model(**self.arguments())

    def arguments(self):
        """Give all the arguments of ``lrgs.model``."""
        data = {"kind": self.kind}
        arguments = {}
        draws = {}
        for role, prefix, names in zip("xy", ("x_", ""), self.ordered(), strict=True):
            errors = []
            limits = np.zeros((N, len(names)))
            for j, name in enumerate(names):
                if name in self.categories:
                    errors.append(0)
                    continue
                column = self[name]
                data[name], limits[:, j] = column.stated(column.values), column.limits
                data[f"{name}_err"] = size = column.stated_size(column.error, column.values)
                errors.append(column.form(size) if column.form else f"{name}_err")
                if column.counts is not None:
                    # A limit on a count lies between two whole numbers.
                    counts = column.counts + abs(column.limits) / 2
                    data[name] = np.where(np.isnan(column.values), np.nan, counts)
                    errors[-1] = lrgs.Counts(column.exposure, BACKGROUND)
                if column.drawn:
                    errors[-1] = 0
                    draws[name] = column.stated(column.values[:, None] + TWO_PEAKS)
            arguments |= {role: names, f"{role}_err": errors}
            if limits.any():
                arguments[f"{prefix}upper_limit"] = limits > 0
                arguments[f"{prefix}lower_limit"] = limits < 0
        arguments["log"] = [name for name in self.names if self[name].log] or None
        if draws:
            arguments["samples"] = [
                lrgs.Samples({n: sampled}, "flat") for n, sampled in draws.items()
            ]
        for name, value in self.options.items():
            arguments[name] = value(self) if callable(value) else value
        priors = lrgs.Priors(**{name: value(self) for name, value in self.priors.items()})
        return {"data": data, "priors": priors} | arguments


# What the features do to a table.


def option(**options):
    return lambda table: table.options.update(options)


def change(name, **attributes):
    return lambda table: vars(table[name]).update(attributes)


def second_covariate(exact):
    def edit(table):
        table.covariates = ["x", "z"]
        table["z"].error *= not exact

    return edit


def second_response(table):
    table.responses = ["y", "w"]


def categories(table):
    table.categories = ["kind"]


def gaps(name, *rows):
    return lambda table: table[name].values.put(rows, np.nan)


def limits(name, upper=(), lower=()):
    def edit(table):
        table[name].limits[list(upper)], table[name].limits[list(lower)] = 1, -1

    return edit


def each_of(*edits):
    return lambda table: [edit(table) for edit in edits]


def two_sided(name, center):
    """Every third point has equal sides, so that points differ in their number of terms."""
    tilt = np.resize([0.2, -0.2, 0], N)
    return change(name, form=lambda s: lrgs.TwoSided(s * (1 - tilt), s * (1 + tilt), center))


def proportional(name, power):
    """The values are moved well above zero, where such an error makes sense."""

    def edit(table):
        table[name].values += LIFT
        table[name].lifted = True
        table[name].form = lambda size: lrgs.Proportional(size, power, floor=0.3 * size)

    return edit


def poisson_counts(name):
    def edit(table):
        column = table[name]
        column.counts = np.random.default_rng(1).poisson(EXPOSURE * 10**column.values + BACKGROUND)
        column.form = lambda size: None  # which marks it as not normal
        column.log = True

    return edit


def correlations(table):
    noisy = [name for name in table.names if table[name].error.any() and not table[name].drawn]
    pairs = combinations(noisy, 2)
    return {pair: 0.3 * np.roll(table.noise, k) for k, pair in enumerate(pairs)} or None


def shared_errors(table):
    """One mode moves x and y together, and two more move y in half of the points each."""
    x = table["x"]
    y = table["y"]
    common = {
        "x": x.stated_size(0.2 + 0.1 * table.noise, x.values),
        "y": y.stated_size(-0.15, y.values),
    }
    by_survey = lrgs.SharedError("y", 0.2 * y.scale, by=np.arange(N) % 2, dex=y.log)
    return [lrgs.SharedError(size=common), by_survey]


def errors_by_galaxy(table):
    """Each of seven galaxies has one error on x and another on y."""
    galaxy = np.arange(N) % 7
    return [
        lrgs.SharedError(name, size * table[name].scale, by=galaxy, dex=table[name].log)
        for name, size in (("x", 0.15), ("y", 0.2))
    ]


def relative_errors(table):
    """As `shared_errors`, in shares of the true values, beside one that is not."""
    common = lrgs.SharedError(size={"x": 0.03 + 0.01 * table.noise, "y": -0.02}, relative=True)
    by_survey = lrgs.SharedError("y", 0.03, by=np.arange(N) % 2, relative=True)
    return [common, by_survey, lrgs.SharedError("y", 0.2 * table["y"].scale, dex=table["y"].log)]


def fitted_sizes(table):
    """One goes by survey, and the other scales a matrix."""
    y = table["y"]
    places = np.arange(N)
    matrix = np.exp(-abs(places[:, None] - places) / 3)
    options = {"dex": y.log}
    by_survey = lrgs.SharedError("y", pm.HalfNormal.dist(y.scale), by=places % 3, **options)
    return [by_survey, lrgs.SharedError("y", pm.HalfNormal.dist(y.scale), cov=matrix, **options)]


def groups(count, *vary, **options):
    return option(groups=lrgs.Groups(np.arange(N) % count, vary, **options))


def measured_once(table):
    table.covariates, first = ["x", "z"], np.arange(N) % 6
    table["z"].values, table["z"].error = table["z"].values[first], table["z"].error[first]
    groups(6, "intercept", "slope", measured_once="z")(table)


def prior(**priors):
    """Each is a function of the table, and joins any other priors."""
    return lambda table: table.priors.update(priors)


def cut(name, limit, width=0.0, side="above", given=()):
    """``limit`` is a function of the table. Exact covariates are given, as they are by default."""

    def threshold(table):
        column = table[name]
        if column.counts is not None:
            return lrgs.Threshold(0, response=name)
        at = limit(table)
        noisy = [c for c in table.covariates if table[c].error.any()]
        noisy += ["x"] * ("x_scatter" in table.priors)
        known = [c for c in table.covariates if c in given or c not in noisy]
        return lrgs.Threshold(
            column.stated(at),
            column.stated_size(width, at),
            side=side,
            given=[c for c in known + table.categories if c != name],
            **{"covariate" if name in table.covariates else "response": name},
        )

    return threshold


def cuts(*thresholds):
    return option(selection=lambda table: [threshold(table) for threshold in thresholds])


def below_all(name, margin=0.1):
    return lambda table: np.nanmin(table[name].values) - (0.5 if table[name].drawn else margin)


def above_all(name, margin=0.1):
    return lambda table: np.nanmax(table[name].values) + (0.5 if table[name].drawn else margin)


def fixed_slope(table):
    return {("y", "x"): FIXED_SLOPE * table["y"].scale / table["x"].scale}


def saturating_curve(table):
    covariates, responses = table.ordered()

    def function(true):
        x = (true[:, covariates.index("x")] - table["x"].origin) / table["x"].scale
        heights = {name: pm.Normal(f"height_{name}", 2) * pm.math.tanh(x / 2) for name in responses}
        means = [table[name].origin + table[name].scale * heights[name] for name in responses]
        return pm.math.stack(means, axis=1)

    return lrgs.Curve(function)


def interaction(add_factor, factor):
    relation = lrgs.Polynomial(1, interactions=[("x", factor)])
    return each_of(add_factor, option(relation=relation))


def scatter_trend(table):
    """Add it to the curve, or else to a polynomial of degree one."""
    relation = table.options.get("relation", lrgs.Polynomial(1))
    if callable(relation):
        table.options["relation"] = lambda t: replace(relation(t), scatter_trend=True)
    else:
        table.options["relation"] = replace(relation, scatter_trend=True)


class Feature:
    """Rows that set the same thing are alternatives, and do not pair."""

    def __init__(self, edit, *sets):
        self.edit, self.sets = edit, sets


# Edits are made in this order. Gaps and limits meet at some points, but none has three limits. A
# default has a row if it runs code of its own, since crowded models would otherwise never have it.
FEATURES = {
    "several covariates": Feature(second_covariate(exact=False), "x"),
    "an exact second covariate": Feature(second_covariate(exact=True), "x"),
    "categories": Feature(categories),
    "several responses": Feature(second_response),
    "normal errors": Feature(option(), "form of x", "form of y", "log x", "log y"),
    "exact x": Feature(change("x", error=np.zeros(N)), "x_err"),
    "two-sided x about a peak": Feature(two_sided("x", "peak"), "x_err", "form of x"),
    "two-sided y about a peak": Feature(two_sided("y", "peak"), "form of y"),
    "two-sided y about a median": Feature(two_sided("y", "median"), "form of y"),
    "two half-normals on y": Feature(two_sided("y", "split"), "form of y"),
    "counts in x": Feature(proportional("x", 0.5), "x_err", "form of x"),
    "a share of y": Feature(proportional("y", 1), "form of y"),
    "Poisson counts in y": Feature(poisson_counts("y"), "form of y", "log y"),
    "samples of x": Feature(change("x", drawn=True), "x_err", "form of x"),
    "samples of y": Feature(change("y", drawn=True), "form of y"),
    "correlated errors": Feature(option(corr=correlations)),
    "log x": Feature(change("x", log=True), "log x"),
    "log y": Feature(change("y", log=True), "log y"),
    "shared errors": Feature(option(shared=shared_errors), "shared"),
    "errors by galaxy": Feature(option(shared=errors_by_galaxy), "shared"),
    "relative shared errors": Feature(option(shared=relative_errors), "shared"),
    "fitted shared sizes": Feature(option(shared=fitted_sizes), "shared"),
    "pooled groups": Feature(groups(5, "intercept", "slope", "scatter"), "groups"),
    "free lines": Feature(groups(2, "intercept", "slope", pooled=False), "groups"),
    "free scatters": Feature(groups(2, "intercept", "scatter", pooled=False), "groups"),
    "a covariate measured once": Feature(measured_once, "groups", "x"),
    "gaps in x": Feature(gaps("x", 0, 1)),
    "gaps in y": Feature(gaps("y", 2, 3)),
    "limits on x": Feature(limits("x", upper=[3, 4], lower=[8, 13])),
    "upper limits on y": Feature(limits("y", upper=[1, 4, 5])),
    "lower limits on y": Feature(limits("y", lower=[6, 7])),
    "two limits in a row": Feature(
        each_of(second_response, limits("y", upper=[9, 10]), limits("w", upper=[9], lower=[10]))
    ),
    "gaps and limits in a second response": Feature(
        each_of(second_response, gaps("w", 0, 11), limits("w", [12], [8]))
    ),
    "outliers": Feature(option(outliers=True)),
    "a scatter mixture": Feature(option(scatter=lrgs.GaussianMixture(2))),
    "a sharp cut on y": Feature(cuts(cut("y", below_all("y"))), "selection"),
    "a soft cut on y, by point": Feature(
        cuts(cut("y", lambda t: 1 + 0.5 * t.noise + LIFT * t["y"].lifted, 0.3, side="below")),
        "selection",
    ),
    "a cut on y given x": Feature(
        cuts(cut("y", lambda t: np.nan_to_num(t["y"].values) - 0.6 + t.noise / 2, given=["x"])),
        "selection",
    ),
    "a cut on x": Feature(cuts(cut("x", above_all("x"), side="below")), "selection"),
    "a window on y": Feature(
        cuts(cut("y", below_all("y", 0), width=0.1), cut("y", above_all("y"), side="below")),
        "selection",
    ),
    "cuts on x and y": Feature(
        cuts(cut("x", below_all("x")), cut("y", lambda t: below_all("y")(t) - abs(t.noise) / 2)),
        "selection",
    ),
    "one Gaussian": Feature(option(population=lrgs.GaussianMixture(1)), "population"),
    "a mixture": Feature(option(population=lrgs.GaussianMixture(2)), "population"),
    "the exact process": Feature(option(population=lrgs.DirichletProcess()), "population"),
    "a truncated process": Feature(
        option(population=lrgs.DirichletProcess(truncation=3)), "population"
    ),
    "a uniform population": Feature(option(population=lrgs.Uniform()), "population"),
    "an intercept": Feature(option(intercept=True), "intercept"),
    "no intercept": Feature(option(intercept=False), "intercept"),
    "a fixed slope": Feature(prior(slope=fixed_slope)),
    "a fixed error scale": Feature(prior(error_scale=lambda t: {"y": 1.3}), "error_scale"),
    "a fitted error scale": Feature(
        prior(error_scale=lambda t: {"y": pm.LogNormal.dist(0, 0.5)}), "error_scale"
    ),
    "a fixed scatter of x": Feature(
        prior(x_scatter=lambda t: {"x": 0.2 * t["x"].scale}), "x_scatter", "x_err"
    ),
    "a fitted scatter of x": Feature(
        prior(x_scatter=lambda t: {"x": pm.HalfNormal.dist(t["x"].scale)}), "x_scatter"
    ),
    "a parabola": Feature(option(relation=lrgs.Polynomial(2)), "relation"),
    "an interaction": Feature(interaction(second_covariate(exact=True), "z"), "relation", "x"),
    "slopes by category": Feature(interaction(categories, "kind"), "relation"),
    "a broken line": Feature(option(relation=lrgs.BrokenLine()), "relation"),
    "a curve of one's own": Feature(option(relation=saturating_curve), "relation"),
    "a scatter trend": Feature(scatter_trend),
}


def rows_for(setting):
    return [name for name, feature in FEATURES.items() if setting in feature.sets]


CUTS = rows_for("selection")
CURVES = [*rows_for("relation"), "a scatter trend"]
INTERACTIONS = ["an interaction", "slopes by category"]
QUADRATURES = [name for name in CURVES if name not in INTERACTIONS]
CUTS_ON_Y = [name for name in CUTS if name != "a cut on x"]
PROCESSES = ["the exact process", "a truncated process"]
UNSEEN_X = ["gaps in x", "limits on x"]
UNSEEN_Y = ["gaps in y", "upper limits on y", "lower limits on y", "two limits in a row"]
SHARED = rows_for("shared")
CUTS_ON_X = ["a cut on x", "cuts on x and y"]
CUTS_WITH_X = [*CUTS_ON_X, "a cut on y given x"]
SEVERAL_CUTS = ["a window on y", "cuts on x and y"]
NOT_NORMAL_Y = [name for name in rows_for("form of y") if name != "normal errors"]
CURVED = ["two-sided x about a peak", "counts in x", "log x", "log y"]
FIXED_AND_FITTED = ["a fixed scatter of x", "a fitted error scale"]
FREE = ["free lines", "free scatters"]
ONCE = ["a covariate measured once"]
EXACT = ["exact x", "an exact second covariate", "categories"]

# A pattern for the message with which ``model`` refuses one feature from each of the lists.
_REFUSALS = [
    ("Counts.*correlated", ["Poisson counts in y"], ["correlated errors"]),
    ("Counts.*selection", ["Poisson counts in y"], CUTS_ON_Y),
    ("selection: .*missing or a limit", CUTS_ON_Y, UNSEEN_Y),
    ("selection: .*missing or a limit", CUTS_ON_X, UNSEEN_X),
    ("selection.*shared", CUTS, SHARED),
    ("selection.*samples", CUTS_ON_Y, ["samples of y"]),
    ("selection.*samples", CUTS_ON_X, ["samples of x"]),
    ("selection.*pooled groups", CUTS, ["pooled groups", *ONCE]),
    ("several cuts.*groups", SEVERAL_CUTS, FREE),
    ("whose errors are correlated", QUADRATURES, ["cuts on x and y"], ["correlated errors"]),
    ("groups.*DirichletProcess", PROCESSES, rows_for("groups")),
    ("a curve.*free groups", CURVES, FREE),
    ("a curve.*measured_once", [name for name in CURVES if name != "an interaction"], ONCE),
    ("a curve in several uncertain", QUADRATURES, ["pooled groups"], ["several covariates"]),
    ("intercept=False.*free groups", ["no intercept"], FREE),
    ("slope.*free groups", ["a fixed slope"], ["free lines"]),
    ("measured_once cannot be", ONCE, rows_for("error_scale") + rows_for("x_scatter")),
    ("measured_once.*correlated", ONCE, ["correlated errors"]),
    (
        "relative shared error on x",
        QUADRATURES,
        ["relative shared errors"],
        ["a uniform population"],
    ),
    ("it is also a limit", ["samples of y"], UNSEEN_Y[1:]),
    ("it is also a limit", ["samples of x"], ["limits on x"]),
    ("with errors that are not normal", rows_for("error_scale"), NOT_NORMAL_Y),
    ("error_scale for 'y' cannot be", ["a fitted error scale"], ["correlated errors"], CURVED),
    ("error_scale.*selection", ["a fitted error scale"], CUTS_ON_Y),
    ("x_scatter.*selection", ["a fitted scatter of x"], CUTS_WITH_X),
    (
        "x_scatter.*selection",
        FIXED_AND_FITTED[:1],
        FIXED_AND_FITTED[1:],
        ["a cut on x"],
    ),
    ("a fitted .*with relation", ["a fitted error scale", "a fitted scatter of x"], QUADRATURES),
    ("selection.*Uniform", CUTS, ["a uniform population"]),
    ("selection.*the exact DirichletProcess", CUTS, ["the exact process"]),
    ("Uniform.*missing covariate", ["a uniform population"], UNSEEN_X),
    ("DirichletProcess.*exact covariate", PROCESSES, EXACT),
    ("GaussianMixture.*outliers", ["a scatter mixture"], ["outliers"]),
    ("GaussianMixture.*varies by group", ["a scatter mixture"], ["pooled groups", "free scatters"]),
    ("GaussianMixture.*relation", ["a scatter mixture"], CURVES),
    ("relation.*DirichletProcess", CURVES, PROCESSES),
    ("relation.*intercept=False", CURVES, ["no intercept"]),
    ("a curve.*Priors.slope", CURVES, ["a fixed slope"]),
    ("a covariate whose error is correlated", QUADRATURES, ["limits on x"], ["correlated errors"]),
    ("a curve in several uncertain covariates", QUADRATURES, CUTS, ["several covariates"]),
    ("a selection that is not given", CURVES, ["a cut on x"], ["exact x"]),
]
REFUSED = {frozenset(names): words for words, *lists in _REFUSALS for names in product(*lists)}


def in_order(features):
    return tuple(name for name in FEATURES if name in features)


def describe(features):
    return " + ".join(in_order(features)) or "no feature"


def table_with(features):
    table = Table()
    for name in in_order(features):
        FEATURES[name].edit(table)
    return table


def has_alternatives(features):
    settings = [setting for name in features for setting in FEATURES[name].sets]
    return len(set(settings)) < len(settings)


def accepted(features):
    """Say whether these features can be in one model."""
    return not has_alternatives(features) and not any(map(frozenset(features).issuperset, REFUSED))
