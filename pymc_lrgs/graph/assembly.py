"""Put a regression together: its data, its relation and population, and its likelihood."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_lrgs.graph.builder import Builder
from pymc_lrgs.graph.distributions.base import distribution_of, parents_of
from pymc_lrgs.graph.distributions.measurements import Measurements
from pymc_lrgs.graph.distributions.vectors import Gamma, PyMCPrior
from pymc_lrgs.graph.reusable import ReusableModel
from pymc_lrgs.graph.stored_data import add_description, add_stored_data
from pymc_lrgs.inputs.saved_names import check_name
from pymc_lrgs.inputs.table import Table
from pymc_lrgs.likelihood.algebra import one_draw
from pymc_lrgs.likelihood.total import Likelihood
from pymc_lrgs.matrices import Array
from pymc_lrgs.parameters import COMPONENTS, OUTLIERS, PARAMETERS, Space
from pymc_lrgs.parts.effects.variables import add_group_values
from pymc_lrgs.parts.errors.rows import report_misfit
from pymc_lrgs.parts.errors.variables import add_error_parameters, add_shared_sizes
from pymc_lrgs.parts.populations.description import Uniform
from pymc_lrgs.parts.populations.variables import POPULATIONS
from pymc_lrgs.parts.populations.variables.base import PopulationBuilder
from pymc_lrgs.parts.relations.variables import RELATIONS
from pymc_lrgs.parts.relations.variables.base import RelationBuilder
from pymc_lrgs.spec import Spec


def _add_nuisances(build: Builder, likelihood: Likelihood, sizes: list[Array]) -> None:
    """Add shared errors' amplitudes and fitted ``sizes``, and the depths beyond further limits."""
    conjugate = build.conjugate
    build.conjugate &= likelihood.relation.linear
    if sizes:
        add_shared_sizes(build, likelihood.spec, sizes)
    if shared := likelihood.spec.effects.shared:
        start = np.zeros(len(shared.labels))
        build.parameter(PyMCPrior, "shared_error", start, family=pm.Normal, arguments=(0, 1))
    build.conjugate = conjugate
    if count := int(likelihood.marginal.further_limits.sum()):
        build.dimension("further_limit", range(count))
        build.parameter(Gamma, "limit_depth", np.full(count, 0.5), shape=1.0, rate=1.0)


def _check_enough_points(build: Builder, table: Table) -> None:
    """Check that there are enough detections to make the posterior proper under improper priors."""
    distributions = filter(None, map(distribution_of, build.variables.values()))
    priors = {dist.name: dist for dist in distributions if not dist.proper}
    needed = flat = ("intercept" in priors) + table.p * ("slope" in priors)
    if "scatter_cov" in priors:
        needed = max(needed, int(np.floor(flat + table.m - 1 - priors["scatter_cov"].dof)) + 1)
    improper_covs = [dist for name, dist in priors.items() if PARAMETERS[name].space is Space.X_COV]
    for_x = max((dist.detections_needed for dist in improper_covs), default=0) * (table.p + 1)
    counts = table.detected.sum(axis=0)
    for j, least in enumerate([for_x] * table.p + [needed] * table.m):
        if counts[j] < least:
            raise ValueError(
                f"priors: {counts[j]} detections of {table.names[j]!r} are too few points for "
                f"these improper priors, which need {least}. Use the default Priors()."
            )


def _add_regression(
    model: pm.Model,
    spec: Spec,
    population: PopulationBuilder,
    relation: RelationBuilder,
    sizes: list[Array],
) -> None:
    """Add all of one regression's variables to the model. ``sizes`` are shared errors' priors."""
    build = Builder(model, relation.scaling, population.gibbs_only)
    add_stored_data(build, spec)
    own = relation.add(build, population)
    spec = replace(spec, relation=relation.relation)
    likelihood = Likelihood(spec)
    _add_nuisances(build, likelihood, sizes)
    own += add_error_parameters(build, spec.table, relation.priors)
    _check_enough_points(build, spec.table)
    own += build.present("shared_size", "shared_error", "limit_depth", *OUTLIERS)
    parents = own + (build.present("x_true") or build.present(*COMPONENTS))
    derived_names = dict.fromkeys(relation.derived_names, "curve_coefficients")
    derived_names |= add_group_values(build, spec, parents)
    if "scatter" in (free := spec.effects.plain_means):
        own = tuple(name for name in (*own, "scatter_corr") if name != "scatter_cov")
    # A result lists all that the likelihood and the true values depend on.
    listed = build.present("cluster", *COMPONENTS, "x_true", *own, *sorted(free))
    listed = tuple(name for name in listed if not name.startswith("curve_input"))
    add_description(build, spec, listed, relation.per_point)
    distribution = Measurements(
        name="measured",
        dims=("point", "variable"),
        start=spec.table.stated_values,
        parents=(*parents, "error_cov"),
        records=dict(build.records),
        derived_names=derived_names,
        likelihood=likelihood,
        population=population.updates,
        n_components=len(build.labels.get("component", [0])),
        other_starts=relation.other_starts,
    )
    measured = build.add(distribution, observed=spec.table.stated_values)
    measured.owner.op.check(measured, measured.owner.inputs[2:])
    report_misfit(likelihood.error_mixture)
    parameters = one_draw(
        parents_of(measured) | {"measured": pt.constant(spec.table.stated_values)}
    )
    for name, value in likelihood.reports(parameters).items():
        build.derived(name, value[0], ("point",) * (value.ndim - 1))
    population.add_derived(likelihood, parameters)


def _builder(table: Mapping[Any, Any], description: object) -> Any:
    return next(builder for kind, builder in table.items() if isinstance(description, kind))


def _new_model(name: str | None) -> pm.Model:
    if name is None:
        return ReusableModel(model=None)
    enclosing = pm.Model.get_context(error_if_none=False)
    check_name(name, within=enclosing.prefix if enclosing else "")
    result = pm.Model(name)
    if result.name_for("format_version") in result.root.named_vars:
        raise ValueError(
            f"name: the model already has a regression called {name!r}. Choose another."
        )
    return result


def build_regression(spec: Spec, name: str | None) -> pm.Model:
    """Make the PyMC model of a regression. With a name, it joins the enclosing model."""
    population = getattr(spec.population, "description", Uniform())
    relation = spec.relation.description
    of_population = _builder(POPULATIONS, population)(population, spec.per_point)
    of_population.check(not_a_line=relation is not None)
    flags = spec.scatter.outliers, spec.relation.intercept
    of_relation = _builder(RELATIONS, relation)(relation, spec, spec.priors, *flags)
    with _new_model(name) as result:
        _add_regression(result, spec, of_population, of_relation, list(spec.effects.size_priors))
    if relation is None and name is None:
        # With no function of the user's, all variables can share compiled code.
        result.own_names = frozenset(result.named_vars)
    return result
