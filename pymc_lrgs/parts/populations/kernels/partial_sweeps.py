"""Sweeps of a mixture alone, given the true covariates.

With several responses or many points, most of a sweep's time goes to the relation, although it is
the mixture that mixes slowly. Given the true covariates xi, the mixture does not depend on the
relation. So after one draw of xi, its Gibbs sampler can be run many times at little cost:

1. Draw xi given the labels and the measurements.
2. Repeat the draws of the labels given xi, of the components, and of the hyperparameters.

Step 2 keeps its labels to itself. The chain's own labels are then out of date, as they are after
the components have been sorted. The population must be conjugate.
"""

from pymc_lrgs.jit.records import Action
from pymc_lrgs.mcmc.density.true_values import TrueCovariates, draw_true_covariates
from pymc_lrgs.mcmc.records.points import EffectFields
from pymc_lrgs.mcmc.state import ChainState
from pymc_lrgs.parts.populations.kernels.exact_covariates import cost_of_labels, label_draw
from pymc_lrgs.parts.populations.kernels.hierarchy import Hierarchy, draw_components, draw_hierarchy

_COST_OF_PARAMETERS = 3000  # of the draws of the components and hyperparameters: roughly, in ns


def partial_sweeps(state: ChainState, hierarchy: Hierarchy, budget: float) -> list[Action]:
    """List step 1 and as many of step 2 as ``budget`` nanoseconds allow, if they allow any."""
    count = int(budget / (cost_of_labels(state) + _COST_OF_PARAMETERS))
    if count < 1:
        return []
    # This state's points will hold xi. It shares the chain's components and random numbers.
    covariates = ChainState(state.problem.of_population(), state.generator, collapse=False)
    covariates.reserve_fields(EffectFields(width=state.effect_fields.width))
    covariates.components = state.components
    covariates.rng = state.rng

    rng = state.rng
    components = state.components
    sweep: list[Action] = [
        label_draw(covariates),
        draw_components.bind(
            rng, components, hierarchy, covariates.allocations, covariates.moments
        ),
        draw_hierarchy.bind(rng, hierarchy, components),
    ]
    out = TrueCovariates(blocks=covariates.points.blocks, width_field=covariates.points.width_field)
    return [draw_true_covariates.bind(rng, out, state.record), *count * sweep]
