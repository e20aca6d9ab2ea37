"""What every part of a model must do. To test a new part, give it a row in ``PARTS``."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pymc as pm
import pytest
from support.features import N, table_with
from support.fitting import fit, pm_sample
from support.graphs import evaluate
from support.kernels import assert_kernels_match_the_graph
from support.marks import slow_except
from support.random_parameters import random_parameters

import pymc_lrgs as lrgs
from pymc_lrgs.graph.distributions.base import distribution_of, parents_of
from pymc_lrgs.likelihood.algebra import one_draw
from pymc_lrgs.likelihood.likelihood import Likelihood
from pymc_lrgs.part import Part
from pymc_lrgs.parts.relations.part import ExplicitPart
from pymc_lrgs.storage import read_fit

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # advice on these tiny tables

# Each is a row of the table of features, which edits a line of y on x with normal errors, normal
# scatter and one Gaussian population.
PARTS = {
    "population": [
        "one Gaussian",
        "a mixture",
        "the exact process",
        "a truncated process",
        "a uniform population",
    ],
    "relation": [
        "no intercept",
        "a parabola",
        "an interaction",
        "slopes by category",
        "a broken line",
        "a curve of one's own",
        "a scatter trend",
    ],
    "scatter": ["several responses", "outliers", "a scatter mixture"],
    "effects": [
        "pooled groups",
        "free lines",
        "a covariate measured once",
        "shared errors",
        "relative shared errors",
        "fitted shared sizes",
        "errors by galaxy",
    ],
    "errors": [
        "correlated errors",
        "two-sided y about a peak",
        "two-sided y about a median",
        "two half-normals on y",
        "a share of y",
        "counts in x",
        "Poisson counts in y",
        "samples of y",
        "log y",
        "a fitted error scale",
        "a fitted scatter of x",
        "gaps in y",
        "upper limits on y",
        "limits on x",
        "two limits in a row",
    ],
    "selection": [
        "a sharp cut on y",
        "a soft cut on y, by point",
        "a cut on y given x",
        "a cut on x",
        "a window on y",
        "cuts on x and y",
    ],
}
FEATURES = [feature for features in PARTS.values() for feature in features]
# The quick run fits only these, whose kernels its joint-distribution tests compile in any case.
QUICKLY_FITTED = [
    "a mixture",
    "the exact process",
    "a parabola",
    "outliers",
    "pooled groups",
    "shared errors",
    "two-sided y about a median",
    "upper limits on y",
    "a sharp cut on y",
]
DRAWS = 40
# The free variables that no part lists. The user's functions make the first two. The truncated
# process's sticks reach the rest of the package only through ``population_weight``.
UNLISTED = {"height_y", "y_true", "stick"}


@dataclass
class Example:
    """The small model that has one feature. Its tests share whatever is made here."""

    feature: str

    @cached_property
    def table(self):
        return table_with([self.feature])

    @cached_property
    def model(self):
        return self.table.model()

    @property
    def measurements(self):
        return distribution_of(self.model["measured"])

    @property
    def spec(self):
        return self.measurements.likelihood.spec

    @cached_property
    def parents(self):
        """The inputs of the likelihood, at random parameters."""
        parameters = random_parameters(np.random.default_rng(0), self.model, self.table)
        variables = parents_of(self.model["measured"])
        values = evaluate(self.model, list(variables.values()), parameters)
        return dict(zip(variables, values, strict=True))

    @cached_property
    def idata(self):
        # NUTS must move the sticks of a truncated process.
        sampler = pm_sample if "stick" in self.model.named_vars else fit
        return sampler(self.model, DRAWS, tune=DRAWS)


EXAMPLES = {feature: Example(feature) for feature in FEATURES}
for_every_part = pytest.mark.parametrize("feature", FEATURES)
for_every_fit = pytest.mark.parametrize("feature", slow_except(FEATURES, *QUICKLY_FITTED))


def test_the_rows_have_every_class_of_part():
    def leaves(kind):
        children = kind.__subclasses__()
        return {leaf for child in children for leaf in leaves(child)} if children else {kind}

    tried = {type(part) for example in EXAMPLES.values() for part in example.spec.parts}
    # A relation that returns a distribution has no kernels, and no likelihood without its function.
    # Its fits are tested in sampling/test_beyond_conjugacy.py.
    assert leaves(Part) - tried == {ExplicitPart}


def assert_variables_are_listed(model):
    parameters = distribution_of(model["measured"]).likelihood.spec.parameters
    assert {rv.name for rv in model.free_RVs} - UNLISTED <= set(parameters)
    for name in set(parameters) & set(model.named_vars):
        # Beside a covariate that is measured once, the population's axes hold only the others.
        dims = [dim.removeprefix("row_") for dim in model.named_vars_to_dims.get(name, ())]
        assert tuple(dims) == parameters[name].dims, name


@for_every_part
def test_its_variables_are_among_its_parameters_with_their_dims(feature):
    assert_variables_are_listed(EXAMPLES[feature].model)


def test_so_are_those_of_a_relation_that_returns_a_distribution():
    arguments = table_with([]).arguments()
    assert_variables_are_listed(lrgs.model(**arguments, relation=lambda x: pm.Normal.dist(x, 1.0)))


@for_every_part
def test_its_kernels_have_the_density_of_the_graph(feature):
    assert_kernels_match_the_graph((feature,))


@for_every_part
def test_its_replicates_are_finite_and_obey_it(feature):
    example = EXAMPLES[feature]
    spec = example.spec
    rng = np.random.default_rng(0)
    first, second = (example.measurements.draw(rng, example.parents) for _ in range(2))
    assert first.shape == spec.table.values.shape
    assert np.isfinite(first).all()
    differ = first[:, -1] != second[:, -1]
    assert differ.any() if spec.has("Counts") else differ.all()
    for part in spec.parts:
        for objected, reason in part.objections(spec.table, first):
            assert not objected.any(), reason
    # A covariate that is measured once has one value in each group.
    for j in spec.effects.once:
        assert len(np.unique(first[:, j])) == len(np.unique(spec.table.values[:, j])) < N


@for_every_fit
def test_its_spec_survives_being_stored(feature):
    example = EXAMPLES[feature]
    built = example.spec
    restored = read_fit(example.idata).spec
    assert [type(part) for part in restored.parts] == [type(part) for part in built.parts]
    if not built.relation.built_in:
        # A result cannot hold the user's function.
        relation = replace(restored.relation, function=built.relation.function)
        restored = replace(restored, relation=relation)
    parameters = one_draw(example.parents)
    expected = Likelihood(built).logp(parameters)
    assert np.isfinite(expected).all()
    np.testing.assert_allclose(Likelihood(restored).logp(parameters), expected, rtol=1e-12)


@for_every_fit
def test_its_fit_can_be_analysed(feature):
    example = EXAMPLES[feature]
    idata = example.idata
    model = example.model
    rows = lrgs.summary(idata, groups=True).index
    assert "scatter[y]" in rows
    assert len(lrgs.diagnose(idata, model=model))
    truth = lrgs.true_values(idata, model=model, random_seed=0)
    assert np.isfinite(truth["x_true"]).all()
    assert np.isfinite(truth["y_true"]).all()

    regression = lrgs.regression(idata, model=model, random_seed=0)
    for section in ("observed_data", "posterior_predictive", "log_likelihood"):
        assert all(np.isfinite(values).all() for values in regression[section].values()), section
    assert set(regression.posterior.data_vars) <= {row.partition("[")[0] for row in rows}

    new_x = {name: example.table[name].values[:3] for name in example.table.covariates}
    new_x |= {name: example.table.kind[:3] for name in example.table.categories}
    groups = example.table.options.get("groups")
    known_groups = None if groups is None else groups.by[:3]
    predicted = lrgs.predict(idata, new_x, model=model, group=known_groups, random_seed=0)
    for name, values in predicted.data_vars.items():
        assert np.isfinite(values).all(), name


@for_every_fit
def test_its_fit_can_be_plotted(feature):
    example = EXAMPLES[feature]
    idata = example.idata
    panels = [
        lrgs.plot_fit(idata, model=example.model),
        lrgs.plot_residuals(idata, model=example.model),
        lrgs.plot_corner(idata, var_names="scatter"),
    ]
    if not example.spec.has("Uniform"):
        panels.append(lrgs.plot_population(idata, model=example.model))
    if example.spec.has("groups"):
        panels.append(lrgs.plot_groups(idata))
    for axes in panels:
        assert any(ax.has_data() for ax in np.ravel(axes))
