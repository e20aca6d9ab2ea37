"""The schedule of tuning, which fits the elliptical moves and chooses the sweeps per draw.

1. Before the first draw, each move gets a rough reference distribution (references.py).
2. Windows end after 25, 50, 100, 200, ... draws, doubling as in Stan's warm-up. At the end of
   each, the references are fitted to the last two thirds of all draws so far.
3. Autocorrelation times are then estimated (estimators.py), if there are 75 draws since the sweeps
   per draw last changed, not counting the first fifth of the chain. `CostModel` turns them into
   sweeps per draw.
4. When tuning is to stop, it first goes on to 200 draws if it has fewer. Steps 2 and 3 are then
   taken once more.

After that nothing depends on the draws any more, so those that are kept form a Markov chain. The
lengths and shares in this schedule are conventions.

The *regression* is the relation's and the scatter's parameters, and the *population* is the rest.
Each asks for a number of sweeps per draw, and a kept draw gets the larger. The *history* holds the
entries of the tuning draws that these steps need.
"""

import threading
from dataclasses import dataclass, field

import numpy as np

from pymc_lrgs.parameters import Values
from pymc_lrgs.sampling.costs import CostModel
from pymc_lrgs.sampling.coupled_block import CoupledBlock
from pymc_lrgs.sampling.estimators import cautious_time_in_sweeps, debiased_longest_time
from pymc_lrgs.sampling.history import HistoryLayout
from pymc_lrgs.sampling.references import References

_FIRST_WINDOW = 25  # short, since the first reference is only a guess
_FEWEST_FOR_AUTOCORRELATION = 75  # few enough for an estimate when the window of 100 ends
LEAST_TUNING = 200  # enough for a second estimate, after the first has changed the sweeps
# The history's length is divided by these to give the burn-in: its first third, and first fifth.
_REFERENCE_BURN_IN = 3
_AUTOCORRELATION_BURN_IN = 5
_SHORTEST_TIME = 1.01  # in draws; at 1 the autocorrelation is zero, and has no logarithm
# The population needs a total of sweeps, which is divided among the draws. At least this many are
# assumed (PyMC's default), or else a short trial run would take as long as a full one.
_ASSUMED_DRAWS = 1000
_BATCH_COST = 5e7  # a few hundredths of a second in compiled code, so that Ctrl-C is soon seen


@dataclass
class TuningState:
    """What tuning has learnt. The fitted references are in the chain, where kernels read them."""

    regression_sweeps: int  # the sweeps per draw that the regression needs
    expected_chols: list[np.ndarray]  # the shape towards which each move's reference is shrunk
    population_tau: float = 1.0  # the population's autocorrelation time, in sweeps
    active: bool = True  # whether tuning is still going on
    history: list[np.ndarray] = field(default_factory=list)  # batches, each (draw, kept column)
    n_tuned: int = 0  # draws made while tuning
    n_drawn: int = 0  # draws made after it
    window_end: int = _FIRST_WINDOW  # the ``n_tuned`` at which to adapt next
    sweeps_changed_at: int = 0  # the ``n_tuned`` at which ``regression_sweeps`` last changed


class Stopped(Exception):
    """Another thread has asked this one to stop."""


class AdaptiveSampler:
    """Runs one Markov chain: ``tune`` any number of times, ``stop_tuning``, and then ``draw``.

    A coupled block has a `Chain` for each of its regressions. The first, ``chain``, steps them all.
    Draws are (draw, column) arrays, as `Chain.step` gives them, and the next call overwrites them.
    """

    def __init__(
        self,
        coupled: CoupledBlock,
        rng: np.random.Generator,
        *,
        collapse: bool = True,
        by_point: bool = False,
        stop: threading.Event | None = None,
    ) -> None:
        """Make the chains, untuned.

        ``collapse`` allows the moves that integrate out the true values, and ``by_point`` records
        arrays for each point. Once ``stop`` is set, the next batch raises `Stopped`.
        """
        self.coupled = coupled
        self._stop = stop
        self.chains, self.joint = coupled.new_chains(rng, collapse=collapse, by_point=by_point)
        self.chain = self.chains[0]
        self._costs = CostModel(self.chains)
        self._partial_budget = 0.0  # what the chain's present partial sweeps may cost
        self._references = References(self.chains, self.joint)
        self._history_layout = HistoryLayout(
            coupled.parameter_maps, self.chains, self.joint, self._references.columns
        )
        self.tuning = TuningState(
            regression_sweeps=self._costs.fewest_sweeps,
            expected_chols=[move.expected_chol() for move in self._references.moves],
        )
        self.chain.sweep.per_draw = self.tuning.regression_sweeps

    def load(self, coordinates: np.ndarray, values: list[Values]) -> None:
        """Set any traced variables, and each regression's parameters in the units of the fit."""
        if self.joint:
            self.joint.coordinates[:] = coordinates
        for chain, parameters in zip(self.chains, values, strict=True):
            chain.load(parameters)

    def memory(self) -> list[np.ndarray]:
        """Return views of all that the next draws depend on, apart from ``tuning``."""
        return [view for chain in self.chains for view in chain.memory()]

    def prepare_target(self) -> None:
        """Ready the moves' targets for an optimiser, before any draw has been made."""
        self._references.prepare_target()

    def tune(self, count: int = 1) -> np.ndarray:
        """Make between one and ``count`` tuning draws, and adapt if they end a window."""
        tuning = self.tuning
        if not tuning.history:
            self._references.place_first(tuning.expected_chols, self._one_draw)
        left_in_window = tuning.window_end - tuning.n_tuned
        draws = self._batch(min(count, left_in_window))
        tuning.history.append(draws[:, self._history_layout.kept_columns])
        tuning.n_tuned += len(draws)
        if tuning.n_tuned == tuning.window_end:
            self._adapt(is_last=False)
            tuning.window_end *= 2
        return draws

    def tune_until(self, n_tuned: int) -> None:
        """Tune until there have been ``n_tuned`` tuning draws in all."""
        while self.tuning.n_tuned < n_tuned:
            self.tune(n_tuned - self.tuning.n_tuned)

    def stop_tuning(self) -> None:
        """Take step 4 of the schedule."""
        self.tune_until(LEAST_TUNING)
        self._adapt(is_last=True)
        self.tuning.active = False
        self.tuning.history = []

    def draw(self, count: int, planned: int, strict: bool) -> np.ndarray:
        """Make between one and ``count`` of the ``planned`` draws, which is zero if unknown.

        With ``strict``, the population gets the sweeps that it needs to pass PyMC's R-hat check.
        """
        tuning = self.tuning
        length = max(planned, tuning.n_drawn, _ASSUMED_DRAWS)
        for_population = self._costs.sweeps_for_population(tuning.population_tau, length, strict)
        sweeps = max(tuning.regression_sweeps, for_population)
        self.chain.sweep.per_draw = sweeps
        if strict:
            budget = self._costs.budget_for_partial_sweeps(tuning.population_tau, length, sweeps)
            self._set_partial_sweeps(budget)
        draws = self._batch(count)
        tuning.n_drawn += len(draws)
        return draws

    def _set_partial_sweeps(self, budget: float) -> None:
        """End each draw with sweeps of the population alone. Regressions share the budget."""
        if budget == self._partial_budget:
            return
        self._partial_budget = budget
        share = budget / len(self.chains)
        actions = [action for chain in self.chains for action in chain.partial_sweeps(share)]
        self.chain.sweep.after_sweeps = actions

    def _batch(self, count: int) -> np.ndarray:
        """Make ``count`` draws, or fewer if they would take long, but at least one."""
        if self._stop and self._stop.is_set():
            raise Stopped
        draw_cost = self._costs.sweep_cost * self.chain.sweep.per_draw
        most = max(1, int(_BATCH_COST / draw_cost))
        return self.chain.step(min(count, most))

    def _one_draw(self) -> np.ndarray:
        return self._batch(1)[0]

    def _adapt(self, is_last: bool) -> None:
        """Take steps 2 and 3 of the schedule."""
        tuning = self.tuning
        history = np.concatenate(tuning.history)
        tuning.history = [history]

        settled = history[len(history) // _REFERENCE_BURN_IN :]
        positions = [
            self._history_layout.cut(settled, columns) for columns in self._references.columns
        ]
        self._references.refit(positions, tuning.expected_chols)

        first = max(tuning.sweeps_changed_at, len(history) // _AUTOCORRELATION_BURN_IN)
        recent = history[first:]
        if len(recent) >= _FEWEST_FOR_AUTOCORRELATION:
            self._choose_sweeps(recent, is_last)

    def _choose_sweeps(self, history: np.ndarray, is_last: bool) -> None:
        """Choose the sweeps per draw, from draws that were all made with the present number."""
        tuning = self.tuning
        old_sweeps = tuning.regression_sweeps
        tau = debiased_longest_time(self._history_layout.regression_series(history))
        new_sweeps = self._costs.sweeps_for_regression(max(tau, _SHORTEST_TIME), old_sweeps)
        has_changed = new_sweeps != old_sweeps

        # Only the last estimate counts, but a change of sweeps may leave too few draws for another.
        if is_last or has_changed:
            population = self._history_layout.population_series(history)
            tuning.population_tau = cautious_time_in_sweeps(population, old_sweeps)
        if has_changed:
            tuning.regression_sweeps = new_sweeps
            tuning.sweeps_changed_at = tuning.n_tuned
            self.chain.sweep.per_draw = new_sweeps
