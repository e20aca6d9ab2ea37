"""Outliers in the quick fits behind the warnings of a misread table.

Without them, a few wild points would count as scatter, and would distort every shift in sigma.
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

# A weak prior, which holds the outliers near their start in a table that has hardly any.
_PRIOR_PRECISION = 0.5
# A cubic stands for any curve, as it does in the trial fit itself.
_DEGREE = 3


class _Outliers(Nuisance):
    """The coordinates a, b and (m,) c, about a robust line's fraction f and scale s:

    logit(fraction) = logit(f) + a,  scale = least + (s - least) exp(b),  offset = scale floor c.
    """

    def __init__(self, robust: Mode, start: LeastSquares) -> None:
        self._floor = start.scaling.y_scale * np.exp(start.log_scatter)
        self._logit_fraction = special.logit(robust.fraction)
        self._excess_scale = max((robust.width / self._floor).max() - OUTLIER_LEAST_SCALE, 1)
        self.prior_precision = np.full(2 + len(self._floor), _PRIOR_PRECISION)

    def parameters(self, coordinates: np.ndarray) -> Parameters:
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
    _robust: Mode | None = None  # set by `typical_points`, which a trial calls first

    def typical_points(self, trial: Trial) -> np.ndarray | None:
        if self.spec.scatter.outliers:
            self._robust = _robust_line(trial)
        return None if self._robust is None else self._robust.core

    def nuisance(self, trial: Trial, start: LeastSquares) -> Nuisance | None:
        if self._robust is None:
            # With no robust line to start from, the trial is fitted without outliers.
            return _NoOutliers()
        return _Outliers(self._robust, start)


class _NoOutliers(Nuisance):
    prior_precision = np.zeros(0)

    def parameters(self, coordinates: np.ndarray) -> Parameters:
        return {}

    def applied_to(self, spec: Spec) -> Spec:
        return replace(spec, scatter=replace(spec.scatter, outliers=False))
