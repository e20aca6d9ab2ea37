"""Where a ``Curve``'s function is defined, as against where the points lie.

A true x at which the function is NaN is impossible, and so is one at which it overflows.
So the function's *domain* multiplies each point's likelihood by about

    P_i = P(the true x is in the domain | the measured x).

That is harmless if P_i is near 1, or at least does not depend on the parameters. It is estimated
from *probes*: a fixed sample of true values about each measurement.
"""

import numpy as np
from scipy import special

from pymc_lrgs.parameters import Values
from pymc_lrgs.spec import Spec

# The probes are quantiles of a normal that is so much wider than the errors, and are weighted to
# undo that. They reach 4.6 errors, and are 0.1 errors apart near the measurement.
_N_PROBES = 48
_WIDENING = 2.0
_MOST_AT_ONCE = 2_000_000  # evaluations of the function, which bounds the memory that they take


def _normal_sample(n_uncertain: int) -> tuple[np.ndarray, np.ndarray]:
    """Give a (probe, covariate) Latin hypercube, and the weights that make it standard normal."""
    if not n_uncertain:
        return np.zeros((1, 0)), np.ones(1)
    quantiles = _WIDENING * special.ndtri((np.arange(_N_PROBES) + 0.5) / _N_PROBES)
    rng = np.random.default_rng(0)
    z = np.column_stack([rng.permutation(quantiles) for _ in range(n_uncertain)])
    weights = np.exp(-0.5 * (1 - _WIDENING**-2) * (z**2).sum(axis=1))
    return z, weights / weights.sum()


class Domain:
    """Evaluates P_i. The spec's relation must hold its function.

    A limit's probes lie beyond it, spread as the covariate is. A point with a missing covariate
    could lie anywhere, and has P_i = 1.
    """

    def __init__(self, spec: Spec) -> None:
        table = spec.table
        p = table.p
        self._relation = spec.relation
        self._n = table.n
        self._points = np.flatnonzero(~table.missing[:, :p].any(axis=1))
        self.is_detected = table.detected[:, :p].all(axis=1)  # (n,)

        uncertain = list(table.uncertain_covariates)
        of_uncertain, self._weights = _normal_sample(len(uncertain))
        z = np.zeros((len(self._weights), 1, p))
        z[:, 0, uncertain] = of_uncertain
        side = table.limits[self._points, :p]
        beyond_limit = -side * abs(z) * spec.scaling.x_scale
        offsets = np.where(side != 0, beyond_limit, z * table.error_sd[self._points, :p])
        self._probes = table.values[self._points, :p] + offsets  # (probe, point, p)
        self._outermost = np.union1d(z.argmin(axis=0), z.argmax(axis=0))

    def _is_defined(self, x: np.ndarray, inputs: Values) -> np.ndarray:
        """Say whether the function is defined at (probe, point, p) values, for each draw."""
        means = self._relation.mean(x.reshape(1, -1, x.shape[-1]), inputs)
        return np.isfinite(means).all(axis=-1).reshape(len(means), *x.shape[:2])

    def chances(self, inputs: Values) -> np.ndarray:
        """Give P_i as (draw, n), for draws of the function's inputs."""
        n_draws = max(map(len, inputs.values()), default=1)
        chances = np.ones((n_draws, self._n))
        size = max(1, _MOST_AT_ONCE // (n_draws * len(self._weights)))
        for start in range(0, len(self._points), size):
            points = self._points[start : start + size]
            probes = self._probes[:, start : start + size]
            # Most points are far from any edge of the domain, as their outermost probes show.
            is_near = ~self._is_defined(probes[self._outermost], inputs).all(axis=(0, 1))
            if is_near.any():
                is_defined = self._is_defined(probes[:, is_near], inputs)
                chances[:, points[is_near]] = self._weights @ is_defined
        return chances
