"""Groups and shared errors in the quick fits behind the warnings of a misread table.

A trial fit is a maximum-likelihood straight line through n of the table's points, with no groups.
Curvature and the groups' offsets would then count as scatter. So they are put back in the form of
shared errors. To first order in its amplitude, mode k moves a value by

    amplitude_k (shift_k + share_k value).

The shifts and shares are (n, d) arrays. A *share* is a fractional change, as from an error of
calibration. The amplitudes are fitted along with the line. There are two kinds of mode:

1. A "pattern" over the points, which shifts one response and has a flat prior. The patterns are the
   quadratic and cubic terms of a curve, and rough estimates of the groups' offsets.
2. The largest modes of the model's own shared errors, with their normal priors.

``trial.spec`` is the model of the whole table, and ``trial.stated`` is that of the n points.
``trial.share`` is not a mode's share, but n over the number of points in the whole table. ``start``
is the least-squares line from which the fit begins. ``start.x`` is (n, p), in standard units.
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
    """Give the (pattern, n) patterns, in standard units.

    A curve's are x^2 and x^3 for each numeric covariate, less their least-squares lines. The
    groups' offsets give one pattern for each response.
    """
    table = trial.stated.table
    patterns = [np.zeros((0, table.n))]
    if trial.sample_is_distorted:
        # A cut itself bends the points that are seen, and raises the groups' apparent offsets.
        # Patterns would absorb those signs of the cut, so there are none.
        return patterns[0]
    if not trial.spec.relation.linear:
        x = start.x[:, table.numeric]
        line = np.column_stack([np.ones(table.n), start.x])
        products = [start.x[:, i] * start.x[:, j] for i, j in trial.spec.relation.products]
        powers = np.column_stack([x**2, x**3, *products])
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
    """The amplitude of each pattern in each response, and then of each of the model's modes."""

    def __init__(self, trial: Trial, start: LeastSquares) -> None:
        table = trial.stated.table
        scale = start.scaling.scale
        along_responses = np.diag(scale)[table.p :, None]  # (m, 1, d)
        # Each pattern gives m modes. Mode r shifts only response r, by the pattern times its scale.
        free = _patterns(trial, start)[:, None, :, None] * along_responses  # (pattern, m, n, d)
        free = np.where(table.missing, 0.0, free).reshape(-1, *table.values.shape)
        shifts, shares = _largest_modes(trial.stated, scale)

        # A shared error's prior precision is 1. It is multiplied by the fraction of the table that
        # is in the trial, so that prior and data keep the balance they have in the whole table.
        self.prior_precision = np.repeat([0.0, trial.share], [len(free), len(shifts)])
        shifts = np.vstack([free, shifts])
        shares = np.vstack([np.zeros_like(free), shares])
        self._basis = None
        if len(shifts):
            labels = [""] * len(shifts)
            self._basis = SharedBasis.of_dense(shifts, labels, shares if shares.any() else None)

    def parameters(self, coordinates: np.ndarray) -> Parameters:
        """Name the (draw, mode) amplitudes as the likelihood expects them."""
        return {"shared_error": coordinates}

    def applied_to(self, spec: Spec) -> Spec:
        """Give the model with these modes in place of its groups and shared errors."""
        return replace(spec, effects=replace(spec.effects, shared=self._basis, groupings=()))


class EffectsTrial(TrialPart):
    """What the groups and shared errors of ``spec``, the whole table's model, add to a trial."""

    def response_offsets(self) -> np.ndarray | None:
        """Estimate each point's (point, m) group offset, or give None if intercepts do not vary."""
        groups = self.spec.effects.groups
        if groups is None or not groups.intercept_varies:
            return None
        return rough_offsets(self.spec)[groups.codes]

    def held_fixed(self, j: int) -> list[np.ndarray]:
        """List the columns that tests on variable j must control for: its group offsets, if any.

        The tests ask whether the errors were computed from the measured values. A bright group may
        have both large values and large errors, and so would give a false alarm.
        """
        response = j - self.spec.table.p
        offsets = self.response_offsets() if response >= 0 else None
        return [] if offsets is None else [offsets[:, response]]

    def nuisance(self, trial: Trial, start: LeastSquares) -> Nuisance:
        """Give the amplitudes, to be fitted along with the line that begins at ``start``."""
        return _Amplitudes(trial, start)
