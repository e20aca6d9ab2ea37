"""What the plots take out of the points: fitted shared errors, and the groups' departures."""

import numpy as np

from pymc_lrgs.fitted.fit import Fit, batches, thinned
from pymc_lrgs.fitted.markup import protected
from pymc_lrgs.fitted.relation import FittedRelation
from pymc_lrgs.parts.effects.grouping import Grouping
from pymc_lrgs.parts.effects.new_groups import departures, group_draws
from pymc_lrgs.parts.effects.shared_effects import log_gains, shared_shifts
from pymc_lrgs.spec import Spec

_MOST_STYLES = 8


def draws_for_means(relation: FittedRelation) -> int:
    """Say over how many draws the relation is averaged at the points."""
    return 1000 if relation.relation.linear and relation.fit.spec.table.n < 2000 else 40


def few_groups(spec: Spec) -> Grouping | None:
    """Give the groups, if their relations differ and they are few enough for a style each."""
    groups = spec.effects.groups
    return groups if groups and any(groups.parts[:2]) and groups.count <= _MOST_STYLES else None


def scatter_label(spec: Spec) -> str:
    if spec.effects.groups is None:
        return "intrinsic scatter"
    return "mean " * bool(spec.effects.groups.scatters) + "scatter within a group"


def _shared_errors(fit: Fit, most: int) -> np.ndarray:
    """Give the posterior mean (n, d) of what shared errors add to the measurements."""
    spec, total = fit.spec, np.zeros(fit.spec.table.values.shape)
    if spec.effects.shared is None:
        return total
    draws = list(batches(thinned(fit.draws_by_prefix("shared_"), most)))
    for draw in draws:
        if (shifts := shared_shifts(spec.effects.shared, spec.effects.groupings, draw)) is not None:
            total += shifts[0]
        if (gains := log_gains(spec.effects.shared, draw)) is not None:
            total -= np.nan_to_num(spec.table.values) * np.expm1(-gains[0])
    return total / len(draws)


class Offsets:
    """Posterior means for each point, over at most so many draws, in the units of the fit.

    Unless they are to be ``subtracted``, the shared errors are zero and ``x`` is as measured. The
    departures are there either way, since a point is slid along its own group's relation.
    """

    def __init__(self, fit: Fit, most: int, subtracted: bool) -> None:
        spec, groups, p = fit.spec, fit.spec.effects.groups, fit.spec.table.p
        self.subtracted, self._groups, self._p = subtracted, groups, p
        self._centre = fit.relation.scaling.x_center
        self.shared = _shared_errors(fit, most) if subtracted else np.zeros(spec.table.values.shape)
        # The covariates at which each point is set against the relation, and which of them it has.
        self.x, self.known = (spec.table.values - self.shared)[:, :p], spec.table.detected[:, :p]
        self.as_measured = np.ones(p, bool)
        self._height = np.zeros((spec.table.n, spec.table.m))
        self.slope = np.zeros((spec.table.n, spec.table.m, p))
        if groups is None:
            return
        own = departures(fit, most)
        for mean, draws in ((self._height, own.height), (self.slope, own.slope)):
            mean += 0.0 if draws is None else draws.mean(axis=0)[groups.codes]
        if subtracted and (once := list(groups.once)):
            # The error of such a covariate is one that the group shares.
            true = fit.effects.true_once(group_draws(fit, most)).mean(axis=0)
            self.x[:, once], self.known[:, once] = true[groups.codes], True
            self.as_measured[once] = False

    def at(self, x: np.ndarray) -> np.ndarray:
        """Give the (n, m) departures of the points' groups at (n, p) covariates, gaps and all."""
        steps = np.where(self.slope != 0, (x - self._centre)[:, None], 0.0)
        return self._height + (self.slope * steps).sum(axis=-1)

    def moves(self, variable: int, levelled: bool = False) -> bool:
        return bool(self.remark(variable, levelled))

    def remark(self, variables: int | list[int], levelled: bool = False) -> str:
        """Say what was taken out of these variables, as a further line of an axis's title.

        The groups' departures were, if the points are ``levelled``.
        """
        groups, taken = self._groups, []
        if levelled and groups and groups.coefficients:
            parts = ["offsets"] * groups.intercept_varies + ["slopes"] * bool(groups.slopes)
            taken.append(f"{' and '.join(parts)} by {protected(groups.name)}")
        if self.shared[:, variables].any():
            taken.append("shared errors")
        return f"\nless fitted {', and '.join(taken)}" * bool(taken)
