"""The Fisher information of each group's totals, as if its points' errors were normal.

It only guides the moves in ``conditional``, so it may be rough. All is in standard units.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_lrgs.inputs.standardization import Standardization
from pymc_lrgs.inputs.table import Table
from pymc_lrgs.matrices import outer
from pymc_lrgs.mcmc.records.line import Components
from pymc_lrgs.parts.effects.kernels.layout import Total

_LIMIT_WEIGHT = 0.4  # of a limit, beside a detection
_FLAT = 1e4  # a variance that stands in for a flat population
_LEAST_VARIANCE = 1e-24

# It takes covariates (n, p), and gives the relation's (n, m, term) terms and (n, m, p) gradient.
Linearisation = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class PointDeviations(NamedTuple):
    """What all groupings add to each point."""

    shift: np.ndarray  # (n, d)
    origin: np.ndarray  # (n, p)
    slope: np.ndarray  # (n, m, p)
    log_scatter: np.ndarray  # (n, m)


def population_moments(components: Components, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the population's mean, and the covariance of a normal that locates it about as well.

    That lies between the whole covariance and the components' own, given (p, p) typical errors.
    """
    weights, means, covs = components.weights, components.means, components.covs
    if not covs.any():
        return weights @ means, _FLAT * np.eye(len(errors))
    whole = np.tensordot(weights, covs + outer(means - weights @ means), 1)
    within = np.tensordot(weights, np.linalg.inv(covs + errors), 1)
    return weights @ means, np.linalg.inv((within + np.linalg.inv(whole + errors)) / 2) - errors


class PointInformation:
    """Each point's precision, and how its expected measurements move with each total."""

    def __init__(
        self,
        table: Table,
        scaling: Standardization,
        components: Components,
        scatter: np.ndarray,
        own: PointDeviations,
        linearise: Linearisation,
    ) -> None:
        p, n, d = table.p, table.n, len(table.names)
        errors = table.cov / outer(scaling.scale)
        mean, width = population_moments(components, np.median(errors[:, :p, :p], axis=0))
        origin, variances = mean + own.origin, np.diag(width).clip(_LEAST_VARIANCE)
        measured = scaling.standard_x(table.values[:, :p]) - own.shift[:, :p]
        trust = variances / (variances + np.diagonal(errors, axis1=1, axis2=2)[:, :p])
        self.x = origin + trust * np.nan_to_num(measured - origin)
        self.terms, gradient = linearise(self.x)
        self.lift = np.hstack([np.broadcast_to(np.eye(p), (n, p, p)), gradient + own.slope])
        cov = errors + self.lift @ width @ self.lift.swapaxes(1, 2)
        self.scatter = scatter * outer(np.exp(own.log_scatter))
        cov[:, p:, p:] += self.scatter
        # A limit counts as a detection with a larger error.
        seen, variances = ~table.missing, np.diagonal(cov, axis1=1, axis2=2).copy()
        extra = np.where(table.limits != 0, 1 / _LIMIT_WEIGHT - 1, 1e-13) * variances
        if (limited := table.limits[:, p:] != 0).any():
            extra[:, p:] -= limited * self._explained(cov, p) * (1 / _LIMIT_WEIGHT - 1)
        cov = cov * outer(seen) + np.eye(d) * np.where(seen, extra + _LEAST_VARIANCE, 1.0)[:, None]
        self.precision, self.p = np.linalg.inv(cov) * outer(seen), p

    @staticmethod
    def _explained(cov: np.ndarray, p: int) -> np.ndarray:
        """Give the (n, m) variances of the responses that the measured covariates account for."""
        across = cov[:, :p, p:]
        return (across * np.linalg.solve(cov[:, :p, :p] + _LEAST_VARIANCE * np.eye(p), across)).sum(
            1
        )

    def design(self, total: Total, sizes: np.ndarray) -> np.ndarray:
        """Give the (n, d) change in the expected measurements for a unit of one total."""
        kind, r, place = total
        if kind in ("origin", "amplitude"):
            return self.lift[..., place] if kind == "origin" else sizes[:, place]
        found = np.zeros(self.precision.shape[:2])
        if kind in ("height", "slope"):
            found[:, self.p + r] = 1.0 if kind == "height" else self.terms[:, r, place]
        return found

    def weighted(self, totals: list[Total], sizes: np.ndarray) -> np.ndarray:
        """Give the (n, total, d) weights of the measurements in these totals' scores."""
        return np.einsum("tnd,nde->nte", [self.design(t, sizes) for t in totals], self.precision)

    def by_group(
        self, codes: np.ndarray, n_own: int, totals: list[Total], sizes: np.ndarray
    ) -> np.ndarray:
        """Add up the information, as (group, own total, total)."""
        n, weights = len(codes), self.weighted(totals[:n_own], sizes)
        members = sparse.csc_array((np.ones(n), codes, np.arange(n + 1)))
        columns = (
            members @ np.einsum("ntd,nd->nt", weights, self.design(t, sizes)) for t in totals
        )
        found = np.stack(list(columns), axis=-1)
        for a, (kind, r, _) in enumerate(totals[:n_own]):
            if kind == "scatter":
                share = self.scatter[:, r, r] * self.precision[:, self.p + r, self.p + r]
                found[:, a, a] = members @ (2 * share.clip(max=1.0) ** 2)
        return found
