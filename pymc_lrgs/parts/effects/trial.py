"""Groups and shared errors in the quick fits behind the warnings of a misread table.

A trial fit has no groups, and its line is straight. What that leaves out would count as scatter.
So it is put back as modes of a shared error, each a fixed pattern times a fitted amplitude: the
bends of a curve, the groups' rough offsets, and the largest of the model's own modes.
"""

from dataclasses import replace

import numpy as np

from pymc_lrgs.likelihood.algebra import Parameters
from pymc_lrgs.parts.effects.pilot import rough_offsets
from pymc_lrgs.parts.effects.shared_basis import SharedBasis
from pymc_lrgs.parts.errors.misreadings.trial import Trial
from pymc_lrgs.parts.errors.misreadings.trial_line import LeastSquares
from pymc_lrgs.parts.errors.misreadings.trial_part import Nuisance, TrialPart
from pymc_lrgs.spec import Spec

# Only the largest modes of the shared errors are used, since each one adds to the cost.
MOST_MODES = 12


def _patterns(trial: Trial, start: LeastSquares) -> np.ndarray:
    """Give the (pattern, point) shapes that a response may have besides its line."""
    table = trial.stated.table
    patterns = [np.zeros((0, table.n))]
    if trial.sample_is_distorted:
        return patterns[0]  # a cut itself bends what is seen, and raises the offsets
    if not trial.spec.relation.linear:
        x = start.x[:, table.numeric]
        line = np.column_stack([np.ones(table.n), x])
        powers = np.hstack([x**2, x**3])
        bends = powers - line @ np.linalg.lstsq(line, powers, rcond=1e-8)[0]
        patterns.append(bends.T)
    if trial.response_offsets is not None:
        spread = np.nanstd(trial.spec.table.values[:, table.p :], axis=0).clip(1e-300)
        patterns.append((trial.response_offsets / spread).T)
    return np.vstack(patterns)


def _largest_modes(spec: Spec, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the (mode, n, d) shifts and shares of the modes that are largest in standard units."""
    if spec.effects.shared is None:
        none = np.zeros((0, *spec.table.values.shape))
        return none, none
    basis = spec.effects.shared.as_dense(spec.effects.groupings, MOST_MODES)
    shares = np.zeros_like(basis.shifts) if basis.shares is None else basis.shares
    moves = (basis.shifts + shares * spec.table.values) / scale
    sizes = np.nansum(moves**2, axis=(1, 2))
    kept = np.sort(np.argsort(-sizes)[:MOST_MODES])
    return basis.shifts[kept], shares[kept]


class _Amplitudes(Nuisance):
    """The amplitude of each pattern in each response, and then those of the model's own modes."""

    def __init__(self, trial: Trial, start: LeastSquares) -> None:
        table = trial.stated.table
        scale = start.scaling.scale
        along_responses = np.diag(scale)[table.p :, None]  # (m, 1, d)
        free = _patterns(trial, start)[:, None, :, None] * along_responses  # (pattern, m, n, d)
        free = np.where(table.missing, 0.0, free).reshape(-1, *table.values.shape)
        shifts, shares = _largest_modes(trial.stated, scale)

        # The patterns have flat priors. That of a shared error is weakened as the data are, by
        # the share of the points in use.
        self.prior_precision = np.repeat([0.0, trial.share], [len(free), len(shifts)])
        shifts = np.vstack([free, shifts])
        shares = np.vstack([np.zeros_like(free), shares])
        self._basis = None
        if len(shifts):
            labels = [""] * len(shifts)
            self._basis = SharedBasis.of_dense(shifts, labels, shares if shares.any() else None)

    def parameters(self, coordinates: np.ndarray) -> Parameters:
        return {"shared_error": coordinates}

    def applied_to(self, spec: Spec) -> Spec:
        return replace(spec, effects=replace(spec.effects, shared=self._basis, groupings=()))


class EffectsTrial(TrialPart):
    def response_offsets(self) -> np.ndarray | None:
        groups = self.spec.effects.groups
        if groups is None or not groups.intercept_varies:
            return None
        return rough_offsets(self.spec)[groups.codes]

    def held_fixed(self, j: int) -> list[np.ndarray]:
        """Hold a response's offset fixed, since a bright group may have large errors throughout."""
        response = j - self.spec.table.p
        offsets = self.response_offsets() if response >= 0 else None
        return [] if offsets is None else [offsets[:, response]]

    def nuisance(self, trial: Trial, start: LeastSquares) -> Nuisance:
        return _Amplitudes(trial, start)
