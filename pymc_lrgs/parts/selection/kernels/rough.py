"""A rough chance of selection Z~, from a few typical cuts, for the moves of a large table.

A sweep evaluates Z some hundred times. If the points' cuts all differ, that takes most of its time.
So similar cuts are put in cells, and each cell's mean stands for them. The moves use that Z~, and
one test with the exact Z then corrects them all (mcmc/moves/delayed.py). The cells thus affect only
the speed. If the test fails often, tuning makes them finer.
"""

import math

import numpy as np

from pymc_lrgs.jit.compiler import kernel
from pymc_lrgs.jit.pointers import Writes
from pymc_lrgs.mcmc.density.likelihood import LogLikelihood
from pymc_lrgs.mcmc.moves.delayed import DelayedAcceptance
from pymc_lrgs.parts.selection.kernels.cells import cell_means, cells_of
from pymc_lrgs.parts.selection.kernels.chance import update_chances
from pymc_lrgs.parts.selection.kernels.cuts import COUNT, Cuts, measured_fields, set_cuts

FIRST_HALVINGS = 6  # so 64 cells, which are then a small part of a sweep's time
# Tuning quadruples the cells if fewer than this share of the tests pass, in at least so many.
_LEAST_ACCEPTANCE = 0.8
_FEWEST_TESTS = 20
_FURTHER_HALVINGS = 2


@kernel
def refresh(cuts: Writes[Cuts], in_moves: LogLikelihood) -> float:
    """Recompute all that is kept from call to call, and return log Z."""
    update_chances(cuts, 0, len(cuts.chance))
    return in_moves(0, 0)  # an empty range sets any shares from the weights


class RoughCuts:
    """Keeps the cells' means in the record ``rough``, which has room for all the ``exact`` cuts."""

    def __init__(self, exact: np.ndarray, rough: Cuts, test: DelayedAcceptance) -> None:
        """``exact`` is the (cut, row, field) array of distinct cuts."""
        self._exact = exact
        self._rough = rough
        self._test = test
        self._set_cells(FIRST_HALVINGS)

    def _set_cells(self, n_halvings: int) -> None:
        counts = self._exact[:, 0, COUNT]
        is_all = 2**n_halvings >= len(counts)
        set_cuts(self._rough, self._exact if is_all else self._typical_cuts(counts, n_halvings))
        self._rough.n_halvings = n_halvings
        self._test.last_rough = math.nan

    def _typical_cuts(self, counts: np.ndarray, n_halvings: int) -> np.ndarray:
        """Give the cells' means. All fields are in standard units, so their scales compare."""
        n_cuts, n_rows, n_fields = self._exact.shape
        features = self._exact.copy()
        features[..., COUNT] = 0.0
        features = features.reshape(n_cuts, -1)
        cells = cells_of(features, counts, n_halvings)

        typical = cell_means(features, counts, cells).reshape(-1, n_rows, n_fields)
        typical[..., COUNT] = np.bincount(cells, counts)[:, None]
        flags = measured_fields(self._rough)
        typical[..., flags] = np.floor(typical[..., flags] + 0.5)
        return typical

    def retune(self) -> None:
        """Make the cells finer, if too many tests have failed since the last call."""
        test = self._test
        if test.n_tried < _FEWEST_TESTS:
            return
        if test.n_accepted < _LEAST_ACCEPTANCE * test.n_tried:
            self._set_cells(self._rough.n_halvings + _FURTHER_HALVINGS)
        test.n_tried = 0
        test.n_accepted = 0

    def bring_up_to_date(self) -> None:
        """Nothing follows from the parameters: each test begins by refreshing both records."""
