"""Tuning, which fits the elliptical slice move to the posterior and chooses the sweeps per draw.

The move needs a reference distribution, a Student-t that resembles the posterior. The schedule is:

1. One draw is made without the move, and the first reference is centred on it. With groups there
   are several, before each of which the groups' likelihoods are expanded anew, and the
   reference's widths are measured.
2. Windows end after 25, 50, 100, 200, ... draws. At the end of each, the reference is fitted to
   the last two thirds of all draws so far, and those expansions are made again.
3. Autocorrelation times are then estimated, if there are 75 draws since the sweeps per draw last
   changed, not counting the first fifth of the chain. `CostModel` turns them into sweeps per draw.
4. When tuning stops, it is made up to 200 draws, and steps 2 and 3 are taken once more.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from ..kernels.chain import Chain
from ..parameters import LINE, PARAMETERS
from .costs import CostModel
from .parameter_map import ParameterMap

_FIRST_WINDOW, _FEWEST_FOR_AUTOCORRELATION, _LEAST_TUNING = 25, 75, 200
_SETTLING_DRAWS = 4  # in which groups' effects come to agree with the starting line
_EFFECTS, _MOST_MONITORED = ("shared_error", "group_effect"), 200
_ASSUMED_DRAWS = 1000  # a chain is taken to be at least this long
_BATCH_COST = 5e7  # a few hundredths of a second in compiled code, so that Ctrl-C is soon seen


@dataclass
class TuningState:
    """What tuning has learnt. The fitted reference is in the chain, where the kernels read it."""

    regression_sweeps: int  # the sweeps per draw that the regression needs
    population_tau: float = 1.0  # the population's autocorrelation time, in sweeps
    active: bool = True  # whether tuning is still going on
    history: list[np.ndarray] = field(default_factory=list)  # the tuning draws, in batches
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


class AdaptiveSampler:
    """Runs one chain: ``tune`` any number of times, ``stop_tuning``, and then ``draw``."""

    def __init__(self, mapping: ParameterMap, rng: np.random.Generator, **options: bool) -> None:
        self.mapping = mapping
        self.chain = chain = Chain(mapping.problem, rng, **options)
        self.costs, self.expected_chols = CostModel(chain), [m.expected_chol() for m in chain.moves]
        self.tuning = TuningState(regression_sweeps=self.costs.fewest_sweeps)
        chain.sweep.per_draw = self.tuning.regression_sweeps
        # The history omits per-point variables. They come last among a row's parameters.
        self._monitored = [name for name in mapping.priors if not PARAMETERS[name].per_point]
        many = [name for name in _EFFECTS if np.size(chain.values.get(name, 0)) > _MOST_MONITORED]
        self._monitored = [name for name in self._monitored if name not in many]
        # Free groups' effects are what is reported of the line.
        self._reported = LINE + ("group_effect",) * bool(mapping.problem.dataset.plain_means)
        end = max((chain.columns[name].stop for name in self._monitored), default=0)
        self._positions = [chain.columns[f"position {k}"] for k in range(len(chain.moves))]
        self._history_columns = np.r_[:end, *self._positions]

    def _batch(self, count: int) -> np.ndarray:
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
        self.tune_until(_LEAST_TUNING)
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

    def series(self, rows: np.ndarray, names: list[str]) -> np.ndarray:
        """Give these variables as unconstrained columns. Slopes stay as they are reported."""
        values = self.chain.split(rows, names)
        values |= self.mapping.unconstrain({n: values[n] for n in names if n != "slope"})
        return np.hstack([rows[:, :0], *(each.reshape(len(rows), -1) for each in values.values())])

    def _place_first_reference(self) -> None:
        chain, ellipses = self.chain, [move.ellipse for move in self.chain.moves]
        counts = [ellipse.moves_per_sweep for ellipse in ellipses]
        for ellipse in ellipses:
            ellipse.moves_per_sweep = 0
        for _ in range(_SETTLING_DRAWS if chain.all_groups else 1):
            for groups in chain.all_groups:
                groups.retune()
            row = chain.step()[0]
        if chain.all_groups:
            chain.draw_auxiliaries()  # a draw ends by shuffling the components, but not the labels
        for k, ellipse in enumerate(ellipses):
            ellipse.centre[:], ellipse.moves_per_sweep = row[self._positions[k]], counts[k]
            ellipse.chol[:] = self.expected_chols[k] * 2 / np.sqrt(chain.state.points.n)
            if chain.all_groups and chain.moves[k].enabled:
                # Some coordinates are as sure as the points make them, and some as the groups do.
                ellipse.chol[:] *= chain.moves[k].conditional_widths(ellipse.chol)
                for groups in chain.all_groups:
                    groups.bring_up_to_date()

    def _adapt(self, last: bool) -> None:
        """Fit the references again and, if there are enough draws, choose the sweeps again."""
        history = np.concatenate(self.tuning.history)
        self.tuning.history = [history]
        parts = zip(self.chain.moves, self._positions, self.expected_chols, strict=True)
        for move, columns, expected in parts:
            kept = np.isin(self._history_columns, np.r_[columns])
            positions = history[len(history) // 3 :, kept]
            if move.enabled and (chol := covariance_chol(positions, expected)) is not None:
                move.ellipse.centre[:], move.ellipse.chol[:] = positions.mean(axis=0), chol
            move.retune()
        for groups in self.chain.all_groups:
            groups.retune()
        recent = history[max(self.tuning.sweeps_changed_at, len(history) // 5) :]
        if len(recent) >= _FEWEST_FOR_AUTOCORRELATION:
            self._choose_sweeps(recent, last)

    def _choose_sweeps(self, rows: np.ndarray, last: bool) -> None:
        tuning, before = self.tuning, self.tuning.regression_sweeps
        regression = self.series(rows, [name for name in self._monitored if name in self._reported])
        # The longest of several noisy times is too long by about this share.
        bias = 2 * math.sqrt(2 * math.log(1 + regression.shape[1]) / len(rows))
        tau = max(_autocorrelation_time(regression) / (1 + bias), 1.01)
        sweeps = self.costs.sweeps_for_regression(tau, before)
        # Only the last estimate counts, but a change of sweeps may leave too few draws for another.
        if last or sweeps != before:
            population = self.series(
                rows, [name for name in self._monitored if name not in self._reported]
            )
            # A time near one draw says only that the true one is no longer. This errs long.
            tau = _autocorrelation_time(population) - 0.5
            tuning.population_tau = before * tau * (1 + 2 * math.sqrt(tau / len(rows)))
        if sweeps != before:
            self.chain.sweep.per_draw = tuning.regression_sweeps = sweeps
            tuning.sweeps_changed_at = tuning.n_tuned
