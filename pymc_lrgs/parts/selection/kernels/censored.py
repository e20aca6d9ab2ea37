"""Each point's own chance of selection, as the likelihood of a censored point.

    P(selected | z) = p(measurement beyond the cut, z) / p(z)

The numerator is the likelihood of a point that has a limit at the cut, and only z measured.
"""

import math

from pymc_lrgs.jit.compiler import kernel
from pymc_lrgs.jit.records import Action
from pymc_lrgs.likelihood.rows import Rows
from pymc_lrgs.mcmc.density.by_point import PointSet
from pymc_lrgs.mcmc.records.line import new_components
from pymc_lrgs.mcmc.state import ChainState
from pymc_lrgs.parts.selection.density import censored_rows


@kernel
def log_chance_by_point(weigh: Action, first: int, last: int) -> float:
    """Return the sample's log chance, from `censored_points`. All labels are recomputed."""
    log_inverse = weigh()
    # A chance that cannot be evaluated rules the parameters out.
    return -log_inverse if log_inverse > -math.inf else math.inf


def censored_points(state: ChainState, by_component: bool) -> list[PointSet]:
    """Make the points whose log likelihoods, times their powers, add up to minus the log chance.

    ``by_component`` says whether the chance depends on the population.
    """
    spec = state.problem.spec
    assert spec.selection is not None
    components = state.components if by_component else new_components(1, spec.table.p)

    def point_set(rows: Rows, power: float) -> PointSet:
        return PointSet.of_rows(
            rows,
            state.problem.scaling,
            state.effect_rows,
            state.line,
            components,
            flat_population=not by_component,
            power=power,
        )

    point_sets = [point_set(censored_rows(spec), power=-1.0)]
    given = list(spec.selection.given)
    if by_component and given:
        covariates = spec.table.only(spec.table.detections_of(given))
        point_sets.append(point_set(Rows.of_normal(covariates), power=1.0))
    return point_sets
