"""Each point's posterior draws, with their weights and the interim prior that they were made under.

The user gives them as a ``Samples``: joint draws of k variables, for each of n points.
The *interim prior* is the prior of the analysis that made the draws. Dividing it out of their
density leaves the likelihood. Messages call a point an object, as the manual does.

Throughout, ``log`` (k,) marks which of the k variables are fitted as their logarithms.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pymc_lrgs.inputs.messages import refuse_rows, row_name, warn
from pymc_lrgs.inputs.units import convert_difference, convert_value

# Effective draws for each variable, below which the user is warned. With 30, a standard deviation
# is known to 1 / √(2 · 30), or 13%.
_FEW_DRAWS = 30
# Φ(-1), Φ(0) and Φ(1): the median, and the ends of a 1-sigma interval.
_QUANTILES = (0.158655, 0.5, 0.841345)


def _effective_count(weights: np.ndarray) -> float:
    """Give Kish's effective sample size, (Σ w)² / Σ w²."""
    return weights.sum() ** 2 / (weights**2).sum() if weights.any() else 0.0


class PointDraws(NamedTuple):
    """One point's distinct draws of k variables."""

    values: np.ndarray  # (k, draw), in table units
    weights: np.ndarray  # (draw,): they add up to 1, until `usable` drops some
    log_prior: np.ndarray  # (draw,): the log of the interim prior's density in table units

    def usable(self, log: np.ndarray) -> "PointDraws":
        """Drop the draws that are ≤ 0 in a variable under ``log=``, where no true value can lie."""
        kept = (self.values[log] > 0).all(axis=0)
        return PointDraws(self.values[:, kept], self.weights[kept], self.log_prior[kept])

    def effective_count(self) -> float:
        """Give the smaller effective sample size: of the weights, or of weights / prior."""
        # The prior is taken relative to its least value, so that its reciprocal cannot overflow.
        over_prior = self.weights * np.exp(self.log_prior.min(initial=np.inf) - self.log_prior)
        return min(_effective_count(self.weights), _effective_count(over_prior))


class PaddedDraws(NamedTuple):
    """The draws of n points as arrays. Points with fewer draws are padded with counts of zero."""

    values: np.ndarray  # (n, k, draw)
    counts: np.ndarray  # (n, draw): the weights, scaled to add up to the effective sample size
    log_prior: np.ndarray  # (n, draw)

    def of_points(self, index: np.ndarray) -> "PaddedDraws":
        return PaddedDraws(self.values[index], self.counts[index], self.log_prior[index])


@dataclass(frozen=True, eq=False)
class Draws:
    """The checked contents of one `Samples`: joint draws of k variables, for each of n points."""

    names: tuple[str, ...]
    units: tuple[Any, ...]
    points: list[PointDraws | None]  # None for one that has no draws
    columns: tuple[int, ...] = ()  # the variables' indices in the table, once those are known

    def converted(self, units: list[Any]) -> "Draws":
        """Convert the draws to their columns' units, which changes the prior only by a factor."""
        for unit, target in zip(self.units, units, strict=True):
            zero_points_differ = convert_value(0.0, unit, target, "samples")
            if zero_points_differ:
                raise ValueError(f"samples: are in {unit}. Convert them to {target} first.")

        def convert(point: PointDraws) -> PointDraws:
            values = [
                convert_difference(variable, unit, target, "samples")
                for variable, unit, target in zip(point.values, self.units, units, strict=True)
            ]
            return point._replace(values=np.array(values))

        points = [None if point is None else convert(point) for point in self.points]
        return replace(self, units=tuple(units), points=points)

    def percentiles(self) -> np.ndarray:
        """Give the weighted 16th, 50th and 84th percentiles, as (k, 3, n). NaN means no draws."""
        percentiles = np.full((len(self.names), len(_QUANTILES), len(self.points)), np.nan)
        for i, point in enumerate(self.points):
            if point is None:
                continue
            for j, values in enumerate(point.values):
                order = values.argsort()
                weights = point.weights[order]
                midpoints = weights.cumsum() - weights / 2  # the weights add up to 1
                percentiles[j, :, i] = np.interp(_QUANTILES, midpoints, values[order])
        return percentiles

    def check(self, log: np.ndarray) -> None:
        """Refuse points whose usable draws cannot give a covariance, and warn if they are few.

        A point is refused if it has under k + 2 distinct draws, or if a variable is constant in
        them.
        """
        k = len(self.names)
        fewest_distinct = k + 2  # one more than a covariance of full rank needs
        degenerate = np.zeros(len(self.points), bool)
        effective = np.full(len(self.points), np.inf)
        for i, point in enumerate(self.points):
            if point is None:
                continue
            usable = point.usable(log)
            too_few = len(usable.weights) < fewest_distinct
            degenerate[i] = too_few or (np.ptp(usable.values, axis=1) == 0).any()
            effective[i] = usable.effective_count()

        argument = f"samples: {', '.join(map(repr, self.names))}"
        needed = "distinct and positive" if log.any() else "distinct"
        refuse_rows(
            degenerate,
            argument,
            f"under {fewest_distinct} draws are {needed}",
            "Give more draws, or none if it is missing.",
        )
        few = effective < _FEW_DRAWS * k
        if few.any():
            warn(
                f"{argument}: {few.sum()} of {len(few)} objects have under {_FEW_DRAWS * k} "
                f"effective draws once the prior is divided out. The fewest is "
                f"{effective.min():.0f}, in {row_name(effective.argmin())}. Their likelihoods are "
                "poorly known: make more draws, or make them under a wider prior."
            )

    def in_fit_units(self, index: np.ndarray, log: np.ndarray) -> PaddedDraws:
        """Give the draws of these points, which must have some. ``log`` is (k,).

        For a true value t, a prior's density in log10 t is that in t times the Jacobian t ln 10.
        """
        chosen = [self.points[i] for i in index]
        points = [point.usable(log) for point in chosen if point is not None]
        longest = max(len(point.weights) for point in points)
        values = np.empty((len(points), len(log), longest))
        counts = np.zeros((len(points), longest))
        log_prior = np.zeros((len(points), longest))
        for i, point in enumerate(points):
            length = len(point.weights)
            values[i] = point.values[:, np.arange(longest) % length]  # pad by repeating the draws
            shares = point.weights / point.weights.sum()
            counts[i, :length] = shares * _effective_count(point.weights)
            log_jacobian = np.log(np.log(10) * point.values[log]).sum(axis=0)
            # A likelihood's scale is arbitrary, so the prior's is too.
            log_prior[i, :length] = point.log_prior - point.log_prior.mean() + log_jacobian
        values[:, log] = np.log10(values[:, log])
        return PaddedDraws(values, counts, log_prior)
