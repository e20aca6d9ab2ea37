"""Normal scores: each measurement's quantile in its predictive distribution, as a normal deviate.

For the measurement w of one variable at one point, at a posterior draw theta,

    z = Phi^-1(P(W < w | the point's known measurements, theta)),

with the true values integrated out. If the model is right, then at the true parameters, and so at
a posterior draw, the scores are independent standard normals (Dunn and Smyth 1996). Replicated
data therefore need no simulation.

Phi is the standard normal CDF. The *known* variables are those that the prediction is conditioned
on. For a limit, w is not known, so its quantile is drawn uniformly from those that it allows.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import special

from pymc_lrgs.fitted.fit import Fit, at_points, batches, thinned
from pymc_lrgs.fitted.residuals.unscored import unscored_variables
from pymc_lrgs.inputs.table import evenly
from pymc_lrgs.likelihood.density import rows_of
from pymc_lrgs.likelihood.relation import marginal_of
from pymc_lrgs.likelihood.rows import Censoring, Limit
from pymc_lrgs.parameters import Values
from pymc_lrgs.spec import Spec

if TYPE_CHECKING:
    from pymc_lrgs.fitted.checks import Checks

# These bound the time and memory. A large table fixes the parameters well, so a few draws serve.
MOST_DRAWS = 48
_FEWEST_DRAWS = 8
_MOST_TERMS = 200_000  # of the likelihood, over all draws
_MOST_POINTS_OF_A_LINE = 200_000
_MOST_POINTS_OF_A_CURVE = 10_000  # each needs a quadrature
_SEED = 0  # fixed, so that a result always gets the same verdict
# The log of the smaller tail is clipped to this range, so that every score is finite. The upper end
# acts only on a numerical failure, since the smaller of two tails is at most ln(1/2) = -0.69.
_LEAST_LOG_TAIL = -1e30
_MOST_LOG_TAIL = -0.5
_LEAST_QUANTILE = 1e-12  # keeps a limit's uniform variate off 0 and 1, where a log is infinite

# The variables to score, in order, each with the variables that it is predicted from.
Predictors = dict[int, list[int]]


class Tails(NamedTuple):
    """Where some value falls in each point's predictive distribution. Arrays are (draw, point)."""

    log_above: np.ndarray  # the log probability of a measurement above it
    log_below: np.ndarray
    # In fit units. If the distribution is a mixture, this is the harmonic mean of its terms'.
    variance: np.ndarray
    values: Values  # the draws


@dataclass(frozen=True, eq=False)
class Predictive:
    """The distribution of one variable's measurement at each point, given the known ones."""

    spec: Spec
    values: Values  # the posterior draws
    variable: int
    known: list[int]

    def tails_at(self, at: np.ndarray) -> Tails:
        """Give the tails on either side of (n,) values in table units, for a subset of the draws.

        They come from the likelihood of a censored point, which has a lower limit at ``at``. The
        chance of passing that limit is the upper tail, and the chance of failing it is the lower.
        One draw costs ``marginal.size`` normal terms, and that sets how many draws are used.
        """
        censoring = Censoring(self.known, [Limit(self.variable, at, side=-1)])
        marginal = marginal_of(self.spec, rows_of(self.spec, censoring))
        n_draws = int(np.clip(_MOST_TERMS / marginal.size, _FEWEST_DRAWS, MOST_DRAWS))
        values = thinned(self.values, n_draws)
        by_batch = [marginal.tails(batch) for batch in batches(values, marginal)]
        # Each batch is (3, draw, point), so this joins the batches along the draws.
        log_above, log_below, standard_variance = np.hstack(by_batch)
        variance = standard_variance * self.spec.scaling.scale[self.variable] ** 2
        return Tails(log_above, log_below, variance, values)


class Scores(NamedTuple):
    """The normal scores of one variable, at the points that have a value or a limit for it."""

    name: str
    predictive: Predictive  # of those points
    points: np.ndarray  # their indices in the table
    z: np.ndarray  # (draw, point)
    variance: np.ndarray  # (draw, point): as in `Tails`
    values: Values  # the draws


def checks_of_parts(fit: Fit) -> list[Checks]:
    """Give what each part of the model contributes to ``diagnose``."""
    contributions = [part.checks(fit) for part in fit.spec.parts]
    return [checks for checks in contributions if checks is not None]


def predictors_of(fit: Fit) -> Predictors:
    """Say which variables are scored, and what each is predicted from.

    Exact covariates are taken as given. Each noisy one is predicted from the covariates before
    it, so that the scores are independent (Rosenblatt 1952), and each response from all of them.

    A part may then revise that order. A covariate whose one measurement is copied to several points
    is not scored.
    """
    table = fit.spec.table
    covariates = list(range(table.p))
    exact = [j for j in covariates if fit.spec.exact[:, j].all()]
    noisy = [j for j in covariates if j not in exact]
    predictors = in_sequence(exact, noisy)
    predictors |= dict.fromkeys(range(table.p, table.p + table.m), covariates)
    for checks in checks_of_parts(fit):
        predictors = checks.predictors(predictors)
    per_point = fit.spec.per_point_variables
    return {j: known for j, known in predictors.items() if j in per_point}


def in_sequence(given: list[int], scored: list[int]) -> Predictors:
    """Predict each variable from the ``given`` ones, and from those that are scored before it."""
    return {j: given + scored[:position] for position, j in enumerate(scored)}


def nuisance_draws(fit: Fit) -> Values:
    """Give the draws that a prediction needs beside those of the relation and its scatter."""
    spec = fit.spec
    return fit.draws_of_parts(spec.population, spec.effects, spec.errors)


def normal_scores(fit: Fit, spec: Spec, values: Values, predictors: Predictors) -> list[Scores]:
    """Score each variable of ``predictors``, at the posterior draws ``values``.

    ``spec`` is the fit's model, or the model of its covariates alone. A point is left out if the
    variable is missing there, or if one of its known variables is a limit.

    The `unscored_variables` are skipped. Those were given as posterior samples that are not normal,
    or were drawn jointly with such samples.
    """
    table = spec.table
    rng = np.random.default_rng(_SEED)
    unscored = unscored_variables(table)
    most_points = _MOST_POINTS_OF_A_LINE if spec.relation.closed_form else _MOST_POINTS_OF_A_CURVE
    scores = []
    for j, known in predictors.items():
        if j in unscored:
            continue
        # The prediction can be conditioned on a measured value, but not on a limit.
        points = np.flatnonzero(~table.missing[:, j] & ~table.limits[:, known].any(axis=1))
        points = points[evenly(len(points), most_points)]
        if len(points) == 0:
            continue
        predictive = Predictive(_of_points(spec, points), at_points(values, points), j, known)
        tails = _tails_of_measurements(rng, fit, predictive)
        z = _normal_deviates(tails)
        scores.append(Scores(table.names[j], predictive, points, z, tails.variance, tails.values))
    return scores


def _of_points(spec: Spec, points: np.ndarray) -> Spec:
    """Give the model of these points, with the names of their objects."""
    subset = spec.of_points(points)
    objects = spec.table.metadata.objects
    if objects is None:
        return subset
    metadata = replace(subset.table.metadata, objects=objects[points])
    return replace(subset, table=replace(subset.table, metadata=metadata))


def _tails_of_measurements(rng: np.random.Generator, fit: Fit, predictive: Predictive) -> Tails:
    """Give the tails on either side of each measurement (``stated_values``, in table units).

    If a part keeps some values out of the table, the predictive distribution is truncated. That
    part's ``observable_tails`` then gives the tails of the truncated distribution, and other parts
    give None. If all give None, any limits are given random quantiles.
    """
    table = predictive.spec.table
    tails = predictive.tails_at(table.stated_values[:, predictive.variable])
    for checks in checks_of_parts(fit):
        observable = checks.observable_tails(rng, predictive, tails)
        if observable is not None:
            return observable
    sides = table.limits[:, predictive.variable]
    return _randomised_at_limits(rng, tails, sides) if sides.any() else tails


def _randomised_at_limits(rng: np.random.Generator, tails: Tails, sides: np.ndarray) -> Tails:
    """Give each limit a uniformly random quantile within the tail that it allows.

    With U uniform on (0, 1), an upper limit (side +1) gets the lower tail U P(below), and a lower
    limit (side -1) the upper tail U P(above). The opposite tail is one minus that.
    """
    log_u = np.log(rng.uniform(_LEAST_QUANTILE, 1 - _LEAST_QUANTILE, tails.log_above.shape))

    def randomised(log_tail: np.ndarray, log_opposite: np.ndarray, side: int) -> np.ndarray:
        """Give the new log probability of one tail, in which a limit of this ``side`` lies.

        It is U P(tail) for such a limit, 1 - U P(opposite tail) for a limit of the other side,
        and P(tail) for a detection.
        """
        if_allowed = log_u + log_tail
        if_opposite = np.log(-np.expm1(log_u + log_opposite.clip(max=0)))
        return np.select([sides == side, sides == -side], [if_allowed, if_opposite], log_tail)

    return tails._replace(
        log_above=randomised(tails.log_above, tails.log_below, side=-1),
        log_below=randomised(tails.log_below, tails.log_above, side=1),
    )


def _normal_deviates(tails: Tails) -> np.ndarray:
    """Give z = Phi^-1(P(below)). It is found from the smaller tail, which has more digits."""
    log_smaller = np.minimum(tails.log_above, tails.log_below)
    size = -special.ndtri_exp(log_smaller.clip(_LEAST_LOG_TAIL, _MOST_LOG_TAIL))
    return np.sign(tails.log_below - tails.log_above) * size
