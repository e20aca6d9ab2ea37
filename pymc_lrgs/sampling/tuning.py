"""Tuning, which fits the elliptical slice move to the posterior and chooses the sweeps per draw.

The move needs a reference distribution, a Student-t that resembles the posterior. The schedule is:

1. One draw is made without the move, and the first reference is centred on it. If any updates
   have an `Approximation` there are several, before each of which those are fitted anew, and the
   reference's widths are measured. A curve, or any traced variables, first climb to a mode.
2. Windows end after 25, 50, 100, 200, ... draws. At the end of each, the reference is fitted to
   the last two thirds of all draws so far, and those approximations are fitted again.
3. Autocorrelation times are then estimated, if there are 75 draws since the sweeps per draw last
   changed, not counting the first fifth of the chain. `CostModel` turns them into sweeps per draw.
4. When tuning stops, it is made up to 200 draws, and steps 2 and 3 are taken once more.
"""

import math
import threading
from dataclasses import dataclass, field

import numpy as np

from pymc_lrgs.mcmc.moves.ellipse import EllipticalMove
from pymc_lrgs.parameters import Values
from pymc_lrgs.sampling.chain import Chain
from pymc_lrgs.sampling.climb import climb
from pymc_lrgs.sampling.costs import CostModel
from pymc_lrgs.sampling.coupled_block import CoupledBlock
from pymc_lrgs.sampling.parameter_map import ParameterMap

_FIRST_WINDOW, _FEWEST_FOR_AUTOCORRELATION, LEAST_TUNING = 25, 75, 200
_SETTLING_DRAWS = 4  # in which random effects come to agree with the starting line
_MOST_MONITORED = 200
_ASSUMED_DRAWS = 1000  # a chain is taken to be at least this long
_BATCH_COST = 5e7  # a few hundredths of a second in compiled code, so that Ctrl-C is soon seen


@dataclass
class TuningState:
    """What tuning has learnt. The fitted reference is in the chain, where the kernels read it."""

    regression_sweeps: int  # the sweeps per draw that the regression needs
    population_tau: float = 1.0  # the population's autocorrelation time, in sweeps
    active: bool = True  # whether tuning is still going on
    history: list[np.ndarray] = field(default_factory=list)  # the tuning draws, in batches
    # For each elliptical move, the shape towards which its reference is shrunk.
    expected_chols: list[np.ndarray] = field(default_factory=list)
    n_tuned: int = 0  # draws made while tuning
    n_drawn: int = 0  # draws made after it
    window_end: int = _FIRST_WINDOW  # the ``n_tuned`` at which to adapt next
    sweeps_changed_at: int = 0  # the ``n_tuned`` at which ``regression_sweeps`` last changed


def covariance_chol(draws: np.ndarray, expected_chol: np.ndarray) -> np.ndarray | None:
    """Estimate the Cholesky factor of the covariance of draws. Give None if one column is stuck.

    With few draws the estimate is shrunk towards the shape that ``expected_chol`` gives.
    """
    count, size = draws.shape
    deviation = np.linalg.solve(expected_chol, (draws - draws.mean(axis=0)).T).T
    sd = deviation.std(axis=0)
    if not (sd > 0).all():
        return None
    standard = deviation / sd
    shrinkage = min(1.0, (2 * size / count) ** 2)
    corr = (1 - shrinkage) * standard.T @ standard / count + shrinkage * np.eye(size)
    return np.tril(expected_chol @ (sd[:, None] * np.linalg.cholesky(corr)))


def _autocorrelation_time(series: np.ndarray) -> float:
    """Estimate the longest time of any column, by Geyer's (1992) initial positive sequence."""
    series = series[:, np.ptp(series, axis=0) > 0]
    count = len(series) // 2 * 2
    spectrum = np.fft.rfft(series - series.mean(axis=0), 2 * count, axis=0)
    covariance = np.fft.irfft(abs(spectrum) ** 2, axis=0)[:count]
    pairs = (covariance[0::2] + covariance[1::2]) / covariance[0]
    # The sum stops at the level of noise. ArviZ sums on to zero, which inflates the longest time.
    significant = np.minimum.accumulate(pairs, axis=0) > 1.5 / math.sqrt(count)
    return float(np.max(2 * (pairs * significant).sum(axis=0) - 1, initial=1.0))


class Stopped(Exception):
    """Another thread has asked this one to stop."""


def _monitored(mapping: ParameterMap, chain: Chain) -> list[str]:
    """Name the variables whose draws tuning keeps. Those with very many entries are left out."""
    long = [name for updates in chain.updates for name in updates.long_parameters]
    many = [name for name in long if np.size(chain.values.get(name, 0)) > _MOST_MONITORED]
    return [
        name for name in mapping.priors if not (mapping.parameters[name].per_point or name in many)
    ]


def unconstrained_columns(mapping: ParameterMap, values: Values, count: int) -> np.ndarray:
    """Give ``count`` draws of these variables as columns. Slopes stay as they are reported."""
    values = values | mapping.unconstrain({n: v for n, v in values.items() if n != "slope"})
    return np.hstack([np.zeros((count, 0)), *(v.reshape(count, -1) for v in values.values())])


class AdaptiveSampler:
    """Runs one chain: ``tune`` any number of times, ``stop_tuning``, and then ``draw``.

    A coupled block has a `Chain` for each of its regressions. The first, ``chain``, steps them all.
    """

    def __init__(
        self,
        coupled: CoupledBlock,
        rng: np.random.Generator,
        stop: threading.Event | None = None,
        **options: bool,
    ) -> None:
        self.coupled, self._stop = coupled, stop
        self.chains, self.joint = coupled.new_chains(rng, **options)
        self.chain, self.costs = self.chains[0], CostModel(self.chains)
        self.jitter = True  # whether traced variables may climb from other starts too
        self._moves: list[tuple[EllipticalMove, slice]] = [
            (move, chain.columns[f"position {k}"])
            for chain in self.chains
            for k, move in enumerate(chain.moves)
        ]
        self._moves += [(self.joint, self.chain.columns["joint position"])] if self.joint else []
        self._approximations = [a for chain in self.chains for a in chain.approximations]
        self.tuning = TuningState(regression_sweeps=self.costs.fewest_sweeps)
        self.tuning.expected_chols = [move.expected_chol() for move, _ in self._moves]
        self.chain.sweep.per_draw = self.tuning.regression_sweeps
        kept = [columns for _, columns in self._moves]
        for mapping, chain in zip(coupled.maps, self.chains, strict=True):
            kept += [chain.layout[name][0] for name in _monitored(mapping, chain)]
        self._history_columns = np.unique(np.r_[*kept]).astype(int)

    def load(self, coordinates: np.ndarray, values: list[Values]) -> None:
        """Set any traced variables, and each regression's parameters in the user's units."""
        if self.joint:
            self.joint.coordinates[:] = coordinates
        for chain, own in zip(self.chains, values, strict=True):
            chain.load(own)

    def memory(self) -> list[np.ndarray]:
        """Return views of all that the next draws depend on."""
        return [view for chain in self.chains for view in chain.memory()]

    def _batch(self, count: int) -> np.ndarray:
        if self._stop and self._stop.is_set():
            raise Stopped
        most = int(_BATCH_COST / (self.costs.sweep_cost * self.chain.sweep.per_draw))
        return self.chain.step(min(count, max(1, most)))

    def tune(self, count: int = 1) -> np.ndarray:
        """Make between one and ``count`` tuning draws, and adapt if they end a window."""
        tuning = self.tuning
        if not tuning.history:
            self._place_first_reference()
        rows = self._batch(min(count, tuning.window_end - tuning.n_tuned))
        tuning.history.append(rows[:, self._history_columns])
        tuning.n_tuned += len(rows)
        if tuning.n_tuned == tuning.window_end:
            self._adapt(last=False)
            tuning.window_end *= 2
        return rows

    def tune_until(self, total: int) -> None:
        while self.tuning.n_tuned < total:
            self.tune(total - self.tuning.n_tuned)

    def stop_tuning(self) -> None:
        self.tune_until(LEAST_TUNING)
        self._adapt(last=True)
        self.tuning.active, self.tuning.history = False, []

    def draw(self, count: int, planned: int, strict: bool) -> np.ndarray:
        """Make between one and ``count`` of the ``planned`` draws, which is zero if unknown.

        With ``strict``, the population gets the sweeps that it needs to pass PyMC's R-hat check.
        """
        tuning, length = self.tuning, max(planned, self.tuning.n_drawn, _ASSUMED_DRAWS)
        for_population = self.costs.sweeps_for_population(tuning.population_tau, length, strict)
        self.chain.sweep.per_draw = max(tuning.regression_sweeps, for_population)
        rows = self._batch(count)
        tuning.n_drawn += len(rows)
        return rows

    def _kept(self, history: np.ndarray, columns: slice) -> np.ndarray:
        """Give the part of the history that these columns of the rows became."""
        first = np.searchsorted(self._history_columns, columns.start)
        return history[:, first : first + columns.stop - columns.start]

    def _series(self, history: np.ndarray, of_relation: bool) -> np.ndarray:
        """Give as columns what is reported of the relations, or else the other variables."""
        found = []
        for mapping, chain in zip(self.coupled.maps, self.chains, strict=True):
            reported = [name for updates in chain.updates for name in updates.relation_parameters]
            names = [n for n in _monitored(mapping, chain) if (n in reported) == of_relation]
            values = {
                name: self._kept(history, chain.layout[name][0]).reshape(-1, *chain.layout[name][1])
                for name in names
            }
            found.append(unconstrained_columns(mapping, values, len(history)))
        if self.joint and of_relation:
            found.append(self._kept(history, self._moves[-1][1])[:, : self.joint.n_traced])
        return np.hstack(found)

    def _climb(self, move: EllipticalMove) -> np.ndarray:
        for approximation in self._approximations:
            approximation.retune()
        for chain in self.chains:
            chain.draw_auxiliaries()
        reach = self.joint.prior_widths() if self.joint else np.zeros(0)
        chol = climb(move, self.chain.rng, reach, self.jitter and self.joint is not None)
        for approximation in self._approximations:
            approximation.bring_up_to_date()
        return chol

    def _place_first_reference(self) -> None:
        counts = [move.ellipse.moves_per_sweep for move, _ in self._moves]
        for move, _ in self._moves:
            move.ellipse.moves_per_sweep = 0
        climber = self.joint or (self.chain.move if self.chain.move.starts_at_mode else None)
        climber = (
            climber if climber and climber.enabled and len(climber.optimised_coordinates) else None
        )
        for k in (k for k, (move, _) in enumerate(self._moves) if move is climber):
            self.tuning.expected_chols[k] = self._climb(self._moves[k][0])
        for _ in range(_SETTLING_DRAWS if self._approximations else 1):
            for approximation in self._approximations:
                approximation.retune()
            row = self._batch(1)[0]
        for chain in (chain for chain in self.chains if chain.approximations):
            chain.draw_auxiliaries()  # a draw ends by shuffling the components, but not the labels
        parts = zip(self._moves, counts, self.tuning.expected_chols, strict=True)
        for (move, columns), count, expected in parts:
            ellipse = move.ellipse
            ellipse.center[:], ellipse.moves_per_sweep = row[columns], count
            ellipse.chol[:] = expected * 2 / np.sqrt(self.chain.state.points.n)
            if move is climber:
                ellipse.chol[:] = expected
            elif self._approximations and move.enabled:
                # Some coordinates are as sure as the points make them, and some as the effects do.
                ellipse.chol[:] *= move.conditional_widths(ellipse.chol)
                for approximation in self._approximations:
                    approximation.bring_up_to_date()

    def _adapt(self, last: bool) -> None:
        """Fit the references again and, if there are enough draws, choose the sweeps again."""
        history = np.concatenate(self.tuning.history)
        self.tuning.history = [history]
        for (move, columns), expected in zip(self._moves, self.tuning.expected_chols, strict=True):
            positions = self._kept(history[len(history) // 3 :], columns)
            if move.enabled and (chol := covariance_chol(positions, expected)) is not None:
                move.ellipse.center[:], move.ellipse.chol[:] = positions.mean(axis=0), chol
            move.retune()
        for approximation in self._approximations:
            approximation.retune()
        recent = history[max(self.tuning.sweeps_changed_at, len(history) // 5) :]
        if len(recent) >= _FEWEST_FOR_AUTOCORRELATION:
            self._choose_sweeps(recent, last)

    def _choose_sweeps(self, rows: np.ndarray, last: bool) -> None:
        tuning, before = self.tuning, self.tuning.regression_sweeps
        regression = self._series(rows, of_relation=True)
        # The longest of several noisy times is too long by about this share.
        bias = 2 * math.sqrt(2 * math.log(1 + regression.shape[1]) / len(rows))
        tau = max(_autocorrelation_time(regression) / (1 + bias), 1.01)
        sweeps = self.costs.sweeps_for_regression(tau, before)
        # Only the last estimate counts, but a change of sweeps may leave too few draws for another.
        if last or sweeps != before:
            # A time near one draw says only that the true one is no longer. This errs long.
            tau = _autocorrelation_time(self._series(rows, of_relation=False)) - 0.5
            tuning.population_tau = before * tau * (1 + 2 * math.sqrt(tau / len(rows)))
        if sweeps != before:
            self.chain.sweep.per_draw = tuning.regression_sweeps = sweeps
            tuning.sweeps_changed_at = tuning.n_tuned
