"""Add the variables of the effects that points have in common: groups and shared errors.

A shared error moves the measurements by a sum of modes. Their amplitudes, ``shared_error``, are
standard normal. ``shared_size`` has a factor on the modes of each error whose size is fitted.

Groups are *pooled* if their effects have a fitted spread, and *free* if each has a wide prior of
its own. ``effects.plain_means`` names whichever of "intercept", "slope" and "scatter" differ
between free groups. The variable of that name has no prior: it is the mean of the groups' values.

Each step returns the names of its new variables that are inputs of the likelihood.
"""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_lrgs.graph.builder import Builder, Stage
from pymc_lrgs.graph.distributions.base import ReadOnly
from pymc_lrgs.graph.distributions.matrices import HalfT
from pymc_lrgs.graph.distributions.vectors import PyMCPrior
from pymc_lrgs.graph.priors.positive import add_positive
from pymc_lrgs.graph.priors.pymc_distributions import split_lkj
from pymc_lrgs.likelihood.algebra import one_draw
from pymc_lrgs.likelihood.scatter import scatter_cov_from
from pymc_lrgs.matrices import outer
from pymc_lrgs.parts.effects.covariate_modes import CovariateModes
from pymc_lrgs.parts.effects.group_effects import GroupEffects
from pymc_lrgs.parts.effects.group_variables import add_group_effects, rough_means
from pymc_lrgs.parts.effects.starts import offer_starts
from pymc_lrgs.parts.effects.statements import set_printed_terms
from pymc_lrgs.parts.scatter.variables import add_correlations
from pymc_lrgs.priors import HALF_T_SCALE

_STARTING_SIZE = 0.2  # of a shared error, in standard units: a convention


def add_effects_variables(builder: Builder) -> None:
    """Register the steps that this model's effects need."""
    effects = builder.spec.effects
    # The relation and the scatter must not add these, but a result still lists them.
    builder.replaced |= effects.plain_means
    if "scatter" in effects.plain_means:
        builder.at(Stage.SCATTER, _add_common_correlations)
        builder.also_listed.append("scatter_corr")
    builder.also_listed.extend(sorted(effects.plain_means))

    if effects.groupings:
        builder.at(Stage.ADJUST_START, _adjust_start)
        builder.at(Stage.RANDOM_EFFECTS, add_group_effects)
    if effects.groups is not None:
        builder.at(Stage.BEFORE_LIKELIHOOD, _add_group_values)
        builder.at(Stage.BEFORE_LIKELIHOOD, offer_starts)
    if effects.shared is not None:
        builder.at(Stage.SHARED_ERRORS, _add_shared_errors)
    builder.at(Stage.BEFORE_LIKELIHOOD, set_printed_terms)


def _adjust_start(builder: Builder) -> None:
    """Start the population at the covariates less their groups' means.

    The covariates in ``effects.once`` are measured once for each group. The population does not
    describe them, so they are dropped.

    Only the first grouping is used, which is that of ``groups=`` if there is one. Its ``codes``
    (n,) give each point's group. `rough_means` gives (group, p) means in standard units, which are
    zero for a covariate whose mean does not differ between groups.
    """
    effects = builder.spec.effects
    start = builder.start
    means = rough_means(builder.spec, start.x)[effects.groupings[0].codes] * builder.scaling.x_scale
    builder.start = replace(start, population_x=np.delete(start.x - means, effects.once, axis=1))


def _add_common_correlations(builder: Builder) -> tuple[str, ...]:
    """Add the correlations that free groups' scatters have in common.

    The likelihood still takes a ``scatter_cov``. Its standard deviations are 1 in standard units,
    and each group's scatter is a factor on them.
    """
    m = builder.spec.table.m
    unit = builder.scaling.y_scale
    if m == 1:
        cov = pt.constant(outer(unit))
    else:
        _, eta = split_lkj(None, builder.spec.priors.scatter_corr, m)
        correlations = add_correlations(builder, eta)
        cov = scatter_cov_from({"scatter": pt.constant(unit), "scatter_corr": correlations}, m)
    builder.unnamed_input("scatter_cov", cov)
    return ("scatter_cov",)


def _add_group_values(builder: Builder) -> None:
    """Add each group's own relation, and the spreads between groups, which users read."""
    if "group_effect" not in builder.variables:
        return
    names = builder.present(*builder.likelihood_inputs, "intercept", "slope")
    parameters = one_draw({name: builder.variables[name] for name in names})
    for name, value in GroupEffects(builder.spec).reported(parameters).items():
        builder.derived(name, value[0])
        builder.read_only[name] = ReadOnly(
            source="group_cov" if name.endswith("spread") else "group_effect",
            subject="the groups",
            remedy="A known offset or spread is a SharedError(by=...).",
        )


def _add_shared_errors(builder: Builder) -> tuple[str, ...]:
    """Add the modes' amplitudes, and any fitted sizes, which have the user's priors."""
    effects = builder.spec.effects
    shared = effects.shared
    assert shared is not None
    if effects.size_priors:
        builder.dimension("size", shared.size_names)
        guess = _STARTING_SIZE * builder.scaling.scale[shared.variables].min()
        priors = list(effects.size_priors)
        # The Gibbs sampler takes the sizes only while ``shared_error`` keeps its own prior.
        add_positive(builder, "shared_size", priors, guess, needs="shared_error")
    start = np.zeros(len(shared.labels))
    builder.parameter(PyMCPrior, "shared_error", start, family=pm.Normal, arguments=(0, 1))
    if shared.covariate_modes:
        _add_covariate_modes(builder, shared.covariate_modes)
    return builder.present("shared_size", "shared_error", "shared_x_cov", "shared_x_effect")


def _add_covariate_modes(builder: Builder, modes: CovariateModes) -> None:
    """Add the true covariates' whitened amplitudes along the matrices, and their covariances."""
    names = [builder.spec.table.covariates[j] for j in modes.covariates]
    builder.dimension("x_matrix", range(modes.n_matrices))
    builder.dimension("matrix_covariate_bis", names)
    cov = np.tile(_STARTING_SIZE**2 * np.eye(len(names)), (modes.n_matrices, 1, 1))
    builder.parameter(
        HalfT, "shared_x_cov", cov, half_t_scale=HALF_T_SCALE, needs="shared_x_effect"
    )
    start = np.zeros((len(modes.patterns), len(names)))
    builder.parameter(PyMCPrior, "shared_x_effect", start, family=pm.Normal, arguments=(0, 1))
