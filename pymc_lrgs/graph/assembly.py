"""Make the PyMC model of a regression from its `Spec`.

Each part registers steps with the `Builder`, each for a named stage. This file runs the stages in
order, and then adds the one observed variable, ``measured``. Its density is the likelihood of the n
points, which have p covariates and m responses.
"""

import math

import pymc as pm

from pymc_lrgs.graph.builder import Builder, Stage
from pymc_lrgs.graph.distributions.base import distribution_of, inputs_of
from pymc_lrgs.graph.distributions.measurements import Measurements
from pymc_lrgs.graph.interpreter.rewrite import marked
from pymc_lrgs.graph.ordering import order_free_variables
from pymc_lrgs.graph.printing import set_up_printing
from pymc_lrgs.graph.reusable import ReusableModel
from pymc_lrgs.graph.stored_data import add_description, add_stored_data
from pymc_lrgs.inputs.saved_names import check_name
from pymc_lrgs.parameters import COMPONENTS, Space
from pymc_lrgs.spec import Spec

# The order in which the likelihood takes each stage's variables, and in which a result lists them.
_ORDER_OF_INPUTS = (
    Stage.RELATION,
    Stage.SCATTER,
    Stage.RANDOM_EFFECTS,
    Stage.ERRORS,
    Stage.SHARED_ERRORS,
    Stage.LIMITS,
    Stage.SCATTER_COMPONENTS,
)


def build_regression(spec: Spec, name: str | None) -> pm.Model:
    """Make the PyMC model of a regression. With a name, it joins the enclosing model."""
    builder = Builder(spec)
    for part in spec.parts:
        part.add_to(builder)
    builder.run([Stage.ROBUST_FIT, Stage.STANDARD_UNITS])

    with _new_model(name) as model:
        builder.model = model
        add_stored_data(builder, builder.spec)
        builder.run([Stage.START, Stage.ADJUST_START])
        builder.run(_stages_that_add_variables(spec))
        _check_enough_detections(builder)
        _add_likelihood(builder)
    order_free_variables(model)
    set_up_printing(model, [builder.prefix + record for record in builder.records])

    if spec.relation.linear and name is None:
        # No variable holds a function of the user's, so the code that PyMC compiles to record
        # these variables can be reused for another table.
        model.package_names = frozenset(model.named_vars)
    return model


def _stages_that_add_variables(spec: Spec) -> list[Stage]:
    """Order the stages so that each variable is added after its parents."""
    relation = [Stage.RELATION, Stage.SCATTER, Stage.RECORD_PRIORS]
    rest = [
        Stage.SCATTER_COMPONENTS,
        Stage.RANDOM_EFFECTS,
        Stage.SHARED_ERRORS,
        Stage.LIMITS,
        Stage.ERRORS,
    ]
    if spec.relation.linear:
        return [*relation, Stage.POPULATION, *rest]
    # Any other relation may have the true covariates as variables, drawn from the population.
    return [Stage.POPULATION, *relation, *rest]


def _new_model(name: str | None) -> pm.Model:
    """Make a model that stands alone, or else one with this name inside any enclosing model."""
    if name is None:
        return ReusableModel(model=None)
    enclosing = pm.Model.get_context(error_if_none=False)
    check_name(name, within=enclosing.prefix if enclosing else "")
    model = pm.Model(name)
    if model.name_for("error_cov") in model.root.named_vars:
        raise ValueError(
            f"name: the model already has a regression called {name!r}. Choose another."
        )
    return model


def _check_enough_detections(builder: Builder) -> None:
    """Refuse a table with too few detections for improper priors to give a proper posterior.

    Let N be a variable's number of detections, and k the number of each response's coefficients
    that have a flat prior. The conditions are:

    1. For a response, N >= k, so that the data determine those coefficients.
    2. For a response, if the scatter has an improper inverse-Wishart prior, dof + N - k > m - 1.
       With exact data the posterior is inverse-Wishart with dof + N - k degrees of freedom, and
       this is the condition for that to be proper.
    3. For a covariate, if a covariance of the population has an improper prior, N >= c (p + 1). It
       takes p + 1 points to span p dimensions, and c is the prior's ``detections_needed``. That is
       2 for a mixture's ``hyper_scale``, and 1 for any other covariance.
    """
    table = builder.spec.table
    distributions = [distribution_of(variable) for variable in builder.variables.values()]
    improper = {dist.name: dist for dist in distributions if dist and not dist.proper}

    n_flat = 0  # k
    if "intercept" in improper:
        n_flat += 1
    if "slope" in improper:
        n_flat += table.p
    per_response = n_flat
    if "scatter_cov" in improper:
        # The greatest N that fails condition 2.
        too_few = math.floor(n_flat + table.m - 1 - improper["scatter_cov"].dof)
        per_response = max(n_flat, too_few + 1)

    per_covariate = 0
    for name, dist in improper.items():
        if builder.spec.parameters[name].space is Space.X_COV:
            per_covariate = max(per_covariate, dist.detections_needed * (table.p + 1))

    for j, count in enumerate(table.detected.sum(axis=0)):
        needed = per_covariate if j < table.p else per_response
        if count < needed:
            raise ValueError(
                f"priors: {count} detections of {table.names[j]!r} are too few points for "
                f"these improper priors, which need {needed}. Use the default Priors()."
            )


def _add_likelihood(builder: Builder) -> None:
    """Add ``measured``, the deterministics around it, and the description that a result keeps."""
    inputs = [name for stage in _ORDER_OF_INPUTS for name in builder.inputs_by_stage[stage]]
    # The true covariates are either variables, or integrated out over the population. COMPONENTS
    # names the population's weights, means and covariances.
    of_covariates = builder.present("x_true") or builder.present(*COMPONENTS)
    builder.likelihood_inputs = (*inputs, *of_covariates)
    builder.run([Stage.BEFORE_LIKELIHOOD])

    # A result lists all that the likelihood and the true values depend on. ``present`` keeps the
    # names that the builder has. ``also_listed`` has parameters that the likelihood does not take
    # by name. An ``unnamed`` input is a tensor that is no variable of the model, so has no draws.
    needed = builder.present("cluster", *COMPONENTS, "x_true", *inputs, *builder.also_listed)
    listed = tuple(name for name in needed if name not in builder.unnamed)
    add_description(builder, builder.spec, listed, builder.per_point)

    _add_measured(builder)
    for name, value in builder.likelihood.reports(builder.likelihood_arguments).items():
        # After its axis of one draw, each is one number or has an entry for each point.
        builder.derived(name, marked(value[0]), ("point",) if value.ndim > 1 else ())
    builder.run([Stage.AFTER_LIKELIHOOD])


def _add_measured(builder: Builder) -> None:
    """Add the (n, d) observed variable, in table units, with the checks that the parts gave."""
    values = builder.spec.table.stated_values
    distribution = Measurements(
        name="measured",
        dims=("point", "variable"),
        start=values,
        parents=(*builder.likelihood_inputs, "error_cov"),
        records=dict(builder.records),
        read_only=builder.read_only,
        likelihood=builder.likelihood,
        other_starts=builder.other_starts,
        edit_checks=tuple(builder.edit_checks),
        assignment_checks=tuple(builder.assignment_checks),
    )
    measured = builder.add(distribution, observed=values)
    # The priors may have fixed a parameter at an impossible value.
    measured.owner.op.check(builder.model.rvs_to_values[measured], inputs_of(measured))
