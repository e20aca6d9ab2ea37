"""Compare the posteriors of two models of one table exactly, and without sampling either."""

from dataclasses import fields, is_dataclass

import numpy as np
from pytensor.graph import Variable

from pymc_lrgs.graph.distributions.base import Distribution, distribution_of, parents_of
from pymc_lrgs.graph.distributions.measurements import Measurements
from pymc_lrgs.parts.effects.grouping import effect_indices
from support.graphs import evaluate, run
from support.random_parameters import random_parameters

# What every distribution has beside its settings, such as its start and its printed form.
NOT_SETTINGS = {field.name for field in fields(Distribution)} - {"parents"}
# The variables that say how the true x differ between groups, or along a shared error's matrix.
OF_GROUPS_X = {"group_effect", "group_mean_cov", "group_mean_slope", "group_width_cov"}
OF_GROUPS_X |= {"group_x_slope_spread", "shared_x_cov", "shared_x_effect"}
NEGLIGIBLE = 1e-18  # a factor on a covariance, which must keep its Cholesky factor


def spec_of(model):
    return distribution_of(model["measured"]).likelihood.spec


def distributions(model):
    """Give the package's own distributions. The others are the user's, and the same in both."""
    found = {rv.name: distribution_of(rv) for rv in model.basic_RVs}
    return {name: dist for name, dist in found.items() if dist is not None}


def assert_same_settings(first, second, tolerance, where):
    """Compare two priors by their class and settings, which may be nested."""
    if is_dataclass(first):
        assert type(first) is type(second), where
        for name in {field.name for field in fields(first)} - NOT_SETTINGS:
            settings = getattr(first, name), getattr(second, name)
            assert_same_settings(*settings, tolerance, f"{where}.{name}")
    elif isinstance(first, float | np.ndarray):
        np.testing.assert_allclose(first, second, tolerance, tolerance, err_msg=where)
    elif isinstance(first, tuple | list):
        assert len(first) == len(second), where
        for pair in zip(first, second, strict=True):
            assert_same_settings(*pair, tolerance, where)
    elif isinstance(first, Variable):  # a distribution of PyMC's
        assert type(first.owner.op) is type(second.owner.op), where
        settings = [run(each.owner.op.dist_params(each.owner), {}) for each in (first, second)]
        assert_same_settings(*settings, tolerance, where)
    else:
        assert first == second, where


def log_likelihoods(model, parameters):
    """Give each point's terms, in NumPy: its measurements', and its true x's if those are free."""
    total = 0.0
    for name, dist in distributions(model).items():
        if isinstance(dist, Measurements):
            parents = parents_of(model[name])
            values = evaluate(model, parents.values(), parameters)
            given = dict(zip(parents, values, strict=True))
            given["measured"] = parameters.get(name, dist.likelihood.spec.table.stated_values)
            total += dist.likelihood.logp({key: value[None] for key, value in given.items()})[0]
    return total


def drawn(rng, model, table):
    parameters = random_parameters(rng, model, table)
    return {name: value.values for name, value in parameters.items()}


def effects_on_x(model):
    """Mark the entries of ``group_effect`` that act on the true x, and not on the relation."""
    groupings = spec_of(model).effects.groupings
    marks = [np.zeros(0, bool)]
    for grouping, indices in zip(groupings, effect_indices(groupings), strict=True):
        on_relation = grouping.effect_counts.coefficients + grouping.effect_counts.scatters
        marks.append(np.tile(np.arange(indices.shape[1]) >= on_relation, len(indices)))
    return np.concatenate(marks)


def matched_points(rng, table, first, second):
    """Give two points in each model, if their groups have different variables for the true x.

    - If the first has only exact x, its relation is independent of the population. So must the
      second's be, whatever its groups do to x. The points then differ only in the relation.
    - Otherwise an exact covariate's means by group are observed, and a noisy one's are fitted. The
      two models are one only where the groups do nothing to x, so that is where they are compared.
    """
    points = {model: [drawn(rng, model, table) for _ in range(2)] for model in (first, second)}
    for ours, theirs in zip(points[first], points[second], strict=True):
        theirs |= {name: ours[name] for name in ours.keys() - OF_GROUPS_X}
        if "group_effect" in ours:
            on_relation = ours["group_effect"][~effects_on_x(first)]
            theirs["group_effect"][~effects_on_x(second)] = on_relation
    for model, (one, other) in points.items():
        on_x = effects_on_x(model)
        if spec_of(first).population_matters:
            for point in (one, other):
                point.get("group_effect", np.zeros(0))[on_x] = 0.0
                point.get("group_mean_slope", np.zeros(0))[...] = 0.0
                point.get("shared_x_effect", np.zeros(0))[...] = 0.0
                point.get("group_width_cov", np.zeros(0))[...] *= NEGLIGIBLE
            continue
        for name in one:
            if name == "group_effect":
                other[name][on_x] = one[name][on_x]
            elif name in OF_GROUPS_X or name.startswith("population"):
                other[name] = one[name]
    return points[first], points[second]


def assert_same_log_posterior(table, first, second, tolerance, groups_may_differ=False):
    """Demand the same variables and priors, and likelihoods that differ only by a constant."""
    rng = np.random.default_rng(2)
    ours = distributions(first)
    theirs = distributions(second)
    shapes = [{(name, d.start.shape) for name, d in each.items()} for each in (ours, theirs)]
    differing = {name for name, _ in shapes[0] ^ shapes[1]}
    assert differing <= (OF_GROUPS_X if groups_may_differ else set()), f"They differ in {differing}"
    for name in ours.keys() - (OF_GROUPS_X if differing else set()):
        if not isinstance(ours[name], Measurements):
            assert_same_settings(ours[name], theirs[name], tolerance, name)

    if differing:
        points = matched_points(rng, table, first, second)
    else:
        points = [[drawn(rng, first, table) for _ in range(2)]] * 2
    changes = [
        log_likelihoods(model, one) - log_likelihoods(model, other)
        for model, (one, other) in zip((first, second), points, strict=True)
    ]
    assert np.isfinite(changes).all()
    np.testing.assert_allclose(*changes, rtol=0, atol=tolerance)
