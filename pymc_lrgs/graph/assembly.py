"""Put a regression together: its data, its relation and population, and its likelihood."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_lrgs.graph.builder import Builder
from pymc_lrgs.graph.distributions.base import distribution_of, parents_of
from pymc_lrgs.graph.distributions.measurements import Measurements
from pymc_lrgs.graph.distributions.vectors import Gamma, PyMCPrior
from pymc_lrgs.inputs.table import Dataset
from pymc_lrgs.likelihood.algebra import one_draw
from pymc_lrgs.likelihood.total import Likelihood
from pymc_lrgs.matrices import Array
from pymc_lrgs.parameters import COMPONENTS, OUTLIERS, PARAMETERS, Space
from pymc_lrgs.parts.effects.variables import add_group_values
from pymc_lrgs.parts.errors.rows import report_misfit
from pymc_lrgs.parts.errors.variables import add_error_parameters, add_shared_sizes
from pymc_lrgs.parts.populations.variables.base import PopulationBuilder
from pymc_lrgs.parts.relations.variables.base import RelationBuilder
from pymc_lrgs.storage.format import (
    PARAMETER_DIM,
    description,
    linking_dimensions,
    pair_labels,
    stored_arrays,
    stored_dims,
)


def _add_data(build: Builder, dataset: Dataset) -> None:
    """Add the dimensions, and the constants from which a result restores the dataset."""
    build.dimension("point", range(dataset.n))
    columns = (dataset.names, dataset.covariates, dataset.responses)
    for dim, names in zip(("variable", "covariate", "response"), columns, strict=True):
        for each in (dim, f"{dim}_bis") * bool(names):
            build.dimension(each, names)
    if dataset.m > 1:
        build.dimension("pair", pair_labels(dataset.responses))
    for dim, labels in linking_dimensions(dataset).items():
        build.dimension(dim, labels)
    for dim in ("row_covariate", "row_covariate_bis") * bool(dataset.once):
        build.dimension(dim, dataset.row_by_row.covariates)
    if dataset.raw and dataset.raw.samples:
        build.dimension("samples_term", range(dataset.raw.samples.weight.shape[1]))
    if dataset.metadata.objects is not None:
        build.dimension("object", dataset.metadata.objects.tolist())
    for name, value in stored_arrays(dataset).items():
        dims = stored_dims(name, np.ndim(value) == 2) or None
        (build.data if name == "error_cov" else build.record)(name, value, dims)


def _add_nuisances(build: Builder, likelihood: Likelihood, sizes: list[Array]) -> None:
    """Add shared errors' amplitudes and fitted ``sizes``, and the depths beyond further limits."""
    conjugate = build.conjugate
    build.conjugate &= likelihood.relation.linear
    if sizes:
        add_shared_sizes(build, likelihood.dataset, sizes)
    if shared := likelihood.dataset.shared:
        start = np.zeros(len(shared.labels))
        build.parameter(PyMCPrior, "shared_error", start, family=pm.Normal, arguments=(0, 1))
    build.conjugate = conjugate
    if count := int(likelihood.marginal.further_limits.sum()):
        build.dimension("further_limit", range(count))
        build.parameter(Gamma, "limit_depth", np.full(count, 0.5), shape=1.0, rate=1.0)


def _check_enough_points(build: Builder, dataset: Dataset) -> None:
    """Check that there are enough detections to make the posterior proper under improper priors."""
    distributions = filter(None, map(distribution_of, build.variables.values()))
    priors = {dist.name: dist for dist in distributions if not dist.proper}
    needed = flat = ("intercept" in priors) + dataset.p * ("slope" in priors)
    if "scatter_cov" in priors:
        needed = max(needed, int(np.floor(flat + dataset.m - 1 - priors["scatter_cov"].dof)) + 1)
    improper_covs = [dist for name, dist in priors.items() if PARAMETERS[name].space is Space.X_COV]
    for_x = max((dist.detections_needed for dist in improper_covs), default=0) * (dataset.p + 1)
    counts = dataset.detected.sum(axis=0)
    for j, least in enumerate([for_x] * dataset.p + [needed] * dataset.m):
        if counts[j] < least:
            raise ValueError(
                f"priors: {counts[j]} detections of {dataset.names[j]!r} are too few points for "
                f"these improper priors, which need {least}. Use the default Priors()."
            )


def build_regression(
    model: pm.Model,
    dataset: Dataset,
    population: PopulationBuilder,
    relation: RelationBuilder,
    sizes: list[Array],
) -> None:
    """Add all of one regression's variables to the model. ``sizes`` are shared errors' priors."""
    build = Builder(model, relation.scaling, population.gibbs_only)
    _add_data(build, dataset)
    own = relation.add(build, population)
    likelihood = Likelihood(dataset, relation.relation)
    _add_nuisances(build, likelihood, sizes)
    own += add_error_parameters(build, dataset, relation.priors)
    _check_enough_points(build, dataset)
    own += build.present("shared_size", "shared_error", "limit_depth", *OUTLIERS)
    parents = own + (build.present("x_true") or build.present(*COMPONENTS))
    derived_names = dict.fromkeys(relation.derived_names, "curve_coefficients")
    derived_names |= add_group_values(build, dataset, parents)
    if "scatter" in (free := dataset.plain_means):
        own = tuple(name for name in (*own, "scatter_corr") if name != "scatter_cov")
    # A result lists all that the likelihood and the true values depend on.
    listed = build.present("cluster", *COMPONENTS, "x_true", *own, *sorted(free))
    listed = tuple(name for name in listed if not name.startswith("curve_input"))
    build.dimension(PARAMETER_DIM, listed)
    build.record("in_model", np.ones(len(listed), np.int8), (PARAMETER_DIM,))
    described = description(
        dataset, relation.relation.described(), relation.per_point, build.labels
    )
    build.dimension("description", [described])
    build.record("described", np.ones(1, np.int8), ("description",))
    distribution = Measurements(
        name="measured",
        dims=("point", "variable"),
        start=dataset.table,
        parents=(*parents, "error_cov"),
        records=dict(build.records),
        derived_names=derived_names,
        likelihood=likelihood,
        population=population.updates,
        n_components=len(build.labels.get("component", [0])),
        other_starts=relation.other_starts,
    )
    measured = build.add(distribution, observed=dataset.table)
    measured.owner.op.check(measured, measured.owner.inputs[2:])
    report_misfit(likelihood.error_mixture)
    parameters = one_draw(parents_of(measured) | {"measured": pt.constant(dataset.table)})
    for name, value in likelihood.reports(parameters).items():
        build.derived(name, value[0], ("point",) * (value.ndim - 1))
    population.add_derived(likelihood, parameters)
