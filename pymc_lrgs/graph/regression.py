"""Find one regression in a PyMC model, and the variables that have conjugate draws in it.

The model may have been edited since it was built, so this reads the graph alone. A *role* is the
name by which a `Distribution` knows a parent, such as "slope". The Gibbs sampler may sample a
variable if it knows every density in which the variable appears. So the variable's prior must be
as it was built, and nothing outside the regression may depend on it.

Two mappings by role recur. ``rvs`` holds the model's random variables that bear the regression's
names. ``inputs`` holds whatever the densities really use in each role, which after an edit such as
``pm.do`` may be a constant or an expression. A variable is *intact* if it and all its prior's
parents are the ones in ``inputs``.

The *population's* roles are those of the mixture of true covariates. A curve's ``not_compiled`` is
the reason why the kernels cannot evaluate it, or "" if they can.

`unwrap` gives the variable behind the copies that naming and cloning make. A prior's ``needs`` is
the role of another variable, whose prior is a factor of the first variable's conjugate draw. For
example, ``concentration`` needs ``cluster``. A *free* variable is one of PyMC's ``free_RVs``.
"""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import equal_computations
from pytensor.graph.traversal import ancestors

from pymc_lrgs.graph.distributions.base import distribution_of, parents_of
from pymc_lrgs.graph.distributions.measurements import Measurements
from pymc_lrgs.graph.tensors import is_known, unwrap
from pymc_lrgs.likelihood.algebra import Parameters, one_draw
from pymc_lrgs.likelihood.correlations import correlations_of
from pymc_lrgs.likelihood.likelihood import Likelihood
from pymc_lrgs.likelihood.scatter import scatter_cov_from, scatter_of
from pymc_lrgs.matrices import Array

SCATTER_ROLES = ("scatter", "scatter_corr", "scatter_cov")
NO_CONJUGATE_DRAW = "it has no conjugate draw"

# For each free variable that the Gibbs sampler does not sample, by its name in the model: why not.
Refusals = dict[str, str]

_OF_MIXTURE = ("population_", "hyper_")  # how the names of a mixture's variables begin


class Regression(NamedTuple):
    """One regression in a model, as the Gibbs sampler sees it. The mappings are by role."""

    prefix: str
    measurements: Measurements  # the distribution of the observed variable
    inputs: dict[str, Array]  # the variable in each role, whichever step samples it
    priors: dict[str, Any]  # the Distribution of each variable whose prior is as it was built
    sampled: dict[str, Array]  # the free variables that get conjugate draws

    def other_inputs(self, model: pm.Model) -> dict[str, Array]:
        """Give the inputs that the Gibbs sampler does not sample, by role.

        An observed variable is replaced by its value. Sampling ``scatter_cov`` also determines
        ``scatter`` and ``scatter_corr``, so those are then left out.
        """
        known_to_sampler = set(self.sampled)
        if "scatter_cov" in self.sampled:
            known_to_sampler.update(SCATTER_ROLES)
        return {
            role: model.rvs_to_values[variable] if variable in model.observed_RVs else variable
            for role, variable in self.inputs.items()
            if role not in known_to_sampler
        }


def read_regression(
    model: pm.Model, rvs: Parameters, wanted: set[str] | None, refused: Refusals
) -> Regression | None:
    """Read the regression whose random variables, by role, are ``rvs``. The cases are:

    1. The relation is a line, or the true covariates are integrated out: use ``measured``.
    2. It is a curve that the kernels can evaluate, and ``x_true`` is a variable that they can
       sample: use ``measured`` too.
    3. Otherwise another step moves ``x_true``. Treat that as the data, and sample only its
       population. Give None if ``x_true`` does not have the package's distribution.

    ``wanted`` names the variables that the user assigned to the Gibbs sampler, or is None for all.
    ``refused`` starts with the free variables. It loses those that will be sampled, and gets a
    reason for each that has a conjugate draw but cannot use it.
    """
    measured = rvs.get("measured")
    measurements = distribution_of(measured)
    x_true = rvs.get("x_true")
    if measurements is not None:
        relation = measurements.likelihood.spec.relation
        if x_true is None or relation.linear:
            return _read_likelihood(model, measured, rvs, wanted, refused)
        # A curve whose true covariates are variables. The kernels must sample those, or none of it.
        if relation.has_kernels and not relation.not_compiled:
            trial_refused = dict(refused)
            regression = _read_likelihood(model, measured, rvs, wanted, trial_refused)
            if regression is not None and "x_true" in regression.sampled:
                refused.clear()
                refused.update(trial_refused)
                return regression
    if not isinstance(distribution_of(x_true), Measurements):
        return None
    # Another step moves the true covariates. They are then the data for their population.
    return _read_likelihood(model, x_true, _of_population(rvs), wanted, refused)


def _of_population(variables: Parameters) -> dict[str, Array]:
    """Keep only the roles of the population's mixture."""
    return {role: value for role, value in variables.items() if role.startswith(_OF_MIXTURE)}


def _read_likelihood(
    model: pm.Model, measured: Array, rvs: Parameters, wanted: set[str] | None, refused: Refusals
) -> Regression | None:
    """Decide which variables get conjugate draws, with ``measured`` as the data.

    A variable does if it is intact, free and conjugate, and `_obstacle` finds nothing against it.
    The other arguments are those of `read_regression`. Give None if the Gibbs sampler cannot use
    this likelihood at all.
    """
    measurements = distribution_of(measured)
    relation = measurements.likelihood.spec.relation
    prefix = measured.owner.op.prefix
    if not relation.linear and "x_true" in measurements.parents and "x_true" not in rvs:
        return None  # the true covariates were replaced
    inputs, intact = _find_roles(measured, rvs)
    if "error_cov" in inputs and not is_known(inputs["error_cov"]):
        refused |= {rv.name: "error_cov is random" for rv in rvs.values() if rv.name in refused}
        return None

    dependents = _outside_dependents(model, measured, inputs, intact)
    sampled = {}
    for role, rv in intact.items():
        if rv not in model.free_RVs or not distribution_of(rv).conjugate:
            continue
        reason = _obstacle(model, rv, dependents, intact, wanted)
        if reason is None:
            sampled[role] = rv
        else:
            refused[rv.name] = reason
    # The intercept is stored at the covariates' centre, so moving the slope would move it too.
    if "slope" in sampled and "intercept" in rvs and "intercept" not in sampled:
        slope = sampled.pop("slope")
        refused[slope.name] = "it must be sampled with intercept"
    for rv in sampled.values():
        del refused[rv.name]

    refused_here = [name for name in refused if name.startswith(prefix)]
    # Each part may object to this division of the variables between the samplers.
    for check in measurements.assignment_checks:
        check(sampled, {name.removeprefix(prefix): refused[name] for name in refused_here})

    if relation.not_compiled:
        # Only the population can be sampled. PyTensor will compute the rest of the likelihood.
        for name in refused_here:
            if refused[name] == NO_CONJUGATE_DRAW:
                refused[name] = relation.not_compiled
        at_nodes = _inputs_at_nodes(measurements.likelihood, parents_of(measured))
        inputs = _of_population(inputs) | at_nodes
    inputs["measured"] = measured
    priors = {role: distribution_of(rv) for role, rv in intact.items()}
    return Regression(prefix, measurements, inputs, priors, sampled)


def _find_roles(measured: Array, rvs: Parameters) -> tuple[dict[str, Array], Parameters]:
    """Give the variable that fills each role, and those of ``rvs`` whose priors are intact.

    A prior is intact if its variable and its parents are the ones that fill their roles.
    """
    inputs = {role: unwrap(parent) for role, parent in parents_of(measured).items()}
    if "scatter" in inputs:
        m = distribution_of(measured).likelihood.spec.table.m
        inputs["scatter_cov"] = _scatter_cov(inputs, rvs, m)

    def fills(role: str, variable: Array) -> bool:
        """Give the role to the variable if it is still open. Say whether the variable has it."""
        return inputs.setdefault(role, variable) is variable

    def count_ancestors(role: str) -> int:
        return len(list(ancestors([rvs[role]])))

    intact = {}
    # Children, which have more ancestors, come before their parents. So a role goes first to what a
    # child really uses. If that is a replacement, the original variable then finds its role taken.
    for role in sorted(rvs, key=count_ancestors, reverse=True):
        rv = rvs[role]
        if rv is measured or not fills(role, rv):
            continue
        if all(fills(name, unwrap(parent)) for name, parent in parents_of(rv).items()):
            intact[role] = rv
    return inputs, intact


def _scatter_cov(inputs: Parameters, rvs: Parameters, m: int) -> Array:
    """Give the variable ``scatter_cov``, or rebuild it if what is derived from it was edited."""
    cov = rvs.get("scatter_cov")
    derivations = {"scatter": scatter_of, "scatter_corr": correlations_of}
    is_intact = cov is not None and all(
        equal_computations([inputs[role]], [derive(cov, m)])
        for role, derive in derivations.items()
        if role in inputs
    )
    return cov if is_intact else scatter_cov_from(inputs, m)


def _outside_dependents(
    model: pm.Model, measured: Array, inputs: Parameters, intact: Parameters
) -> dict[Array, str]:
    """Map each variable that has a child unknown to the Gibbs sampler to that child's name.

    A conjugate draw of the variable would omit that child's density. The child may be:

    1. a variable of the regression that depends on it through an expression, not directly in a
       role;
    2. any other random variable; or
    3. a potential.

    ``unknown_links`` are the expressions through which such a dependence could run.
    """
    rvs = set(model.basic_RVs)
    dependents: dict[Array, str] = {}
    for child in [*model.basic_RVs, *model.potentials]:
        if child is measured or child in intact.values():
            roles = [role for role in distribution_of(child).parents if role not in SCATTER_ROLES]
            if child is measured and "scatter_cov" in inputs:
                roles.append("scatter_cov")  # stands for all three
            unknown_links = [inputs[role] for role in roles if inputs[role] is not intact.get(role)]
        elif child in rvs:
            unknown_links = child.owner.inputs
        else:
            unknown_links = [child]
        for variable in ancestors(unknown_links, blockers=rvs):
            dependents.setdefault(variable, child.name)
    return dependents


def _obstacle(
    model: pm.Model,
    rv: Array,
    dependents: dict[Array, str],
    intact: Parameters,
    wanted: set[str] | None,
) -> str | None:
    """Say why a variable cannot use its conjugate draw, or give None if it can."""
    prior = distribution_of(rv)
    if rv in dependents:
        return f"{dependents[rv]} depends on it"
    if model.rvs_to_transforms[rv] is not prior.transform:
        return "its transform was changed"
    if prior.needs and prior.needs not in intact:  # the draw relies on that variable's prior
        return f"{prior.needs} was replaced"
    if wanted is not None and rv.name not in wanted:
        return "it was not asked for"
    return None


def _inputs_at_nodes(likelihood: Likelihood, parents: Parameters) -> dict[str, Array]:
    """Give what the population's kernels need of a curve that they cannot compute themselves.

    The likelihood is a sum over the nodes of a quadrature in the true covariate.
    ``node_log_likelihood`` is the log of each node's term, without the population's density. If
    random effects move the nodes, ``node_covariates`` says where that density is to be taken. If
    they change its widths, ``point_widths`` has each point's factors.
    """
    of_population = _of_population(parents)
    others = one_draw({role: value for role, value in parents.items() if role not in of_population})
    used = likelihood.used(others)
    by_marginal = [
        pt.logsumexp(marginal.log_terms(used)[0], axis=1)  # over the scatter components
        for marginal in likelihood.marginals
    ]
    inputs = {"node_log_likelihood": pt.concatenate(by_marginal, axis=1)}
    effects = likelihood.spec.effects
    if effects.shared or effects.groupings:
        curve_marginal: Any = likelihood.marginal
        inputs["node_covariates"] = pt.as_tensor(curve_marginal.population_values(others)[0])
    if effects.covariates_with_widths:
        additions = likelihood.densities.additions(others, np.arange(likelihood.spec.table.n))
        inputs["point_widths"] = pt.as_tensor(additions.width[0])
    return inputs
