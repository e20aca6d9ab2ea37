"""Outliers in the quick fits behind the warnings of a misread table.

A trial fit is a maximum-likelihood line through a sample of the points. If it had no outliers, a
few wild points would count as scatter, and would inflate its standard errors. So it fits them too.
With Sigma the core's covariance, the scatter has the density

    (1 - fraction) N(0, Sigma) + fraction N(offset, scale^2 (0.1 Sigma + diag(floor^2))).

The 0.1 is OUTLIER_CORE_SHARE. ``floor`` (m,) is the scatter of a typical residual, in fit units.
A `Nuisance` is a set of parameters that a trial fits along with the line. Their unconstrained
coordinates have independent normal priors, with mean 0 and the precisions ``prior_precision``.

The fit starts from a robust line, a `Mode`. That has the outliers' ``fraction``, their (m,)
standard deviations ``width``, and the mask ``core`` of the points that are not outliers.
"""

import warnings
from dataclasses import replace

import numpy as np
from scipy import special

from pymc_lrgs.likelihood.algebra import Parameters
from pymc_lrgs.parts.errors.misreadings.trial import Trial
from pymc_lrgs.parts.errors.misreadings.trial_line import LeastSquares
from pymc_lrgs.parts.errors.misreadings.trial_part import Nuisance, TrialPart
from pymc_lrgs.parts.scatter.priors import OUTLIER_LEAST_SCALE
from pymc_lrgs.parts.scatter.robust import Mode, find_curve_mode, find_modes
from pymc_lrgs.spec import Spec

# Of a, b and c below. It is weak (a standard deviation of 1.4), but holds them near 0 in a table
# that has hardly any outliers.
_PRIOR_PRECISION = 0.5
# A cubic stands for any curve, as it does in the trial fit itself.
_DEGREE = 3


class _Outliers(Nuisance):
    """The outliers' parameters, in terms of 2 + m coordinates (a, b, c) that start at 0.

        logit(fraction) = logit(robust.fraction) + a
        scale = OUTLIER_LEAST_SCALE + excess exp(b)
        offset = scale floor c

    ``floor`` is fixed at the least-squares scatter. ``excess`` makes the starting scale the largest
    of robust.width / floor, but is at least 1.
    """

    def __init__(self, robust: Mode, start: LeastSquares) -> None:
        self._floor = start.scaling.y_scale * np.exp(start.log_scatter)
        self._logit_fraction = special.logit(robust.fraction)
        self._excess_scale = max((robust.width / self._floor).max() - OUTLIER_LEAST_SCALE, 1)
        self.prior_precision = np.full(2 + len(self._floor), _PRIOR_PRECISION)

    def parameters(self, coordinates: np.ndarray) -> Parameters:
        """Turn (draw, 2 + m) coordinates into the likelihood's parameters."""
        scale = OUTLIER_LEAST_SCALE + self._excess_scale * np.exp(coordinates[:, 1])
        offsets = coordinates[:, 2:]
        return {
            "outlier_fraction": special.expit(self._logit_fraction + coordinates[:, 0]),
            "outlier_scale": scale,
            "outlier_floor": np.broadcast_to(self._floor, offsets.shape),
            "outlier_offset": scale[:, None] * self._floor * offsets,
        }


def _robust_line(trial: Trial) -> Mode | None:
    """Find the best line that outliers cannot pull away. A very small table may have none."""
    spec = trial.stated
    table = spec.table
    # First take out what other parts are estimated to add to each point's responses.
    if trial.response_offsets is not None:
        offsets = np.pad(trial.response_offsets, ((0, 0), (table.p, 0)))
        spec = spec.of_table(replace(table, values=table.values - offsets, raw=None))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the model's own pilot fit gives them
        if spec.relation.linear:
            modes = find_modes(spec.table, intercept=True)
        else:
            modes = find_curve_mode(spec, _DEGREE)
    return modes[0] if modes else None


class ScatterTrial(TrialPart):
    """What the scatter of ``spec``, the whole table's model, adds to a trial fit."""

    _robust: Mode | None = None  # set by `typical_points`, which a trial calls first

    def typical_points(self, trial: Trial) -> np.ndarray | None:
        """Mark the robust line's core, for the starting least squares. None means all points."""
        if self.spec.scatter.outliers:
            self._robust = _robust_line(trial)
        return None if self._robust is None else self._robust.core

    def nuisance(self, trial: Trial, start: LeastSquares) -> Nuisance | None:
        """Give the outliers' parameters, to be fitted along with the line."""
        if self._robust is None:
            # With no robust line to start from, and for a mixture, the trial has a normal scatter.
            return _NormalScatter()
        return _Outliers(self._robust, start)


class _NormalScatter(Nuisance):
    """No parameters: it only gives the trial's model a normal scatter."""

    prior_precision = np.zeros(0)

    def parameters(self, coordinates: np.ndarray) -> Parameters:
        return {}

    def applied_to(self, spec: Spec) -> Spec:
        return replace(spec, scatter=spec.scatter.as_normal())
