"""Each point's chance of selection, as the likelihood of a censored point.

    P(selected | z) = p(measurement beyond the cut, z) / p(z)

The numerator is the likelihood of a point that has a limit at the cut, and only z measured. Here
z is the given covariates. The denominator is the likelihood of a point that has z alone. The whole
sample's chance Z is the product of the points' chances, and divides the likelihood. So

    -log Z = -(sum of the censored points' log likelihoods) + (sum of log p(z)).

As ordinary points, both sets take random effects just as the real ones do.

The *cut* is the threshold of selection. A `PointSet` multiplies its log likelihood by its
``power``, which is -1 for the first sum and +1 (or `given_power`) for the second.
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
def log_chance_by_point(minus_log_chance: Action, first: int, last: int) -> float:
    """Return log Z, from an action that returns -log Z.

    The caller passes the range(first, last) of labels whose components have changed. The range is
    ignored, and Z is recomputed in full.
    """
    minus_log_z = minus_log_chance()
    if not minus_log_z > -math.inf:
        return math.inf  # a chance that cannot be evaluated rules the parameters out
    return -minus_log_z


def censored_points(state: ChainState, by_component: bool) -> list[PointSet]:
    """Make the points whose log likelihoods, times their powers, add up to -log Z.

    ``by_component`` says whether the chance depends on the population. If it does not, the
    population is taken as flat, so that p(z) is a constant and needs no points.
    """
    spec = state.problem.spec
    assert spec.selection is not None
    components = state.components if by_component else new_components(1, spec.table.p)

    def point_set(rows: Rows, power: float) -> PointSet:
        return PointSet.of_rows(
            rows,
            state.problem.scaling,
            state.effect_fields,
            state.line,
            components,
            flat_population=not by_component,
            power=power,
        )

    (censored,), _ = censored_rows(spec)  # groups are refused with several cuts
    point_sets = [point_set(censored, power=-1.0)]
    given = list(spec.selection.given)
    if by_component and given:
        covariates = spec.table.only(spec.table.detections_of(given))
        point_sets.append(
            point_set(Rows.of_normal(covariates), spec.selection.power_of_given(spec))
        )
    return point_sets
