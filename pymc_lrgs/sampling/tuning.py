"""What a chain learns while tuning. It depends on the draws alone, so a seed fixes the result."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..kernels.chain import Chain
from ..parameters import LINE, PARAMETERS
from .parameter_map import ParameterMap

_FIRST_WINDOW, _LEAST_TUNING, _USUAL_DRAWS = 25, 200, 1000
_SETTLING_DRAWS, _SCORED_DRAWS = 25, 75
_MOST_SWEEPS, _FEWEST_SWEEPS_IF_HELD_BACK = 64, 6
# The regression's autocorrelation from draw to draw that is good enough, by the most work to spend
# on a draw for it, in operations of about a nanosecond.
_REGRESSION_GOALS = {3e5: 0.17, 1e7: 0.5}
# Effective draws of the population in each chain, which are enough to describe it.
_POPULATION_GOAL = 100
# With fewer than this, PyMC may warn about its R-hat. Tuning can miss rare excursions, so a chain
# shorter than the second number aims higher, which costs it little.
_STRICT_GOAL, _LONG_CHAIN = 700, 5000
_POPULATION_BUDGET, _POPULATION_BUDGET_IF_HELD_BACK = 1e6, 4e6
# What a snapshot holds beside the kernels' memory.
_PROGRESS = (
    "tuning",
    "_history",
    "_tuned",
    "_window_end",
    "_drawn",
    "_sweeps_changed",
    "_line_sweeps",
    "_population_time",
)


class Basin(NamedTuple):
    centre: np.ndarray  # of the line's coordinates
    root: np.ndarray  # of their covariance
    log_mass: float  # up to a constant


def reference_root(coordinates: np.ndarray, expected: np.ndarray) -> np.ndarray | None:
    """A lower factor of the covariance of draws, or None if they have not moved.

    With few draws it is shrunk towards the shape whose lower factor is ``expected``.
    """
    count, size = coordinates.shape
    deviation = np.linalg.solve(expected, (coordinates - coordinates.mean(axis=0)).T).T
    spread = deviation.std(axis=0)
    if not (spread > 0).all():
        return None
    standard = deviation / spread
    shrinkage = min(1.0, (2 * size / count) ** 2)
    corr = (1 - shrinkage) * standard.T @ standard / count + shrinkage * np.eye(size)
    return np.tril(expected @ (spread[:, None] * np.linalg.cholesky(corr)))


def _autocorrelation_time(series: np.ndarray) -> float:
    """The longest of any column, by Geyer's (1992) initial positive sequence."""
    series = series[:, np.ptp(series, axis=0) > 0]
    count = len(series) // 2 * 2
    spectrum = np.fft.rfft(series - series.mean(axis=0), 2 * count, axis=0)
    covariance = np.fft.irfft(abs(spectrum) ** 2, axis=0)[:count]
    pairs = (covariance[0::2] + covariance[1::2]) / covariance[0]
    # Noise alone reaches this, and would lengthen the longest of many columns.
    significant = np.minimum.accumulate(pairs, axis=0) > 1.5 / math.sqrt(count)
    return float(np.max(2 * (pairs * significant).sum(axis=0) - 1, initial=1.0))


def _work_per_sweep(chain: Chain) -> float:
    state = chain.state
    groups, points = state.line.n_widths * chain.population.components_per_point, state.points
    per_point = points.d**2 * (10 + 3 * groups) * (1 if state.plain else 2)
    per_threshold = (
        400 * groups * points.p if state.population_selected else 10 * state.line.n_widths
    )
    # A few thresholds take as long as 32, since each move waits for their logarithms.
    thresholds = max(chain.selection.thresholds.blocks[:, 0].size, 32) if chain.selection else 0
    return (
        4000
        + points.n * per_point
        + thresholds * per_threshold
        + sum(f.work for f in chain.features)
    )


class TunedChain(Chain):
    """Fits the elliptical move to its own draws, and chooses how many sweeps make one draw."""

    def __init__(self, mapping: ParameterMap, rng: np.random.Generator, **options: bool) -> None:
        super().__init__(mapping.problem, rng, **options)
        self.tuning, self._bridge = True, mapping
        self._work, self._expected_root = _work_per_sweep(self), self.move.expected_root()
        self._watched = [name for name in mapping.priors if not PARAMETERS[name].per_point]
        sizes = [self.columns[name].stop for name in self._watched]
        self._kept = np.r_[: max(sizes, default=0), self.columns["position"]]
        # Components that hide beyond a cut would take most of the time, and describe nothing seen.
        self._describes_population = (
            self.problem.dataset.population_matters and not self.state.has_hidden_components
        )
        self._history: list[np.ndarray] = []
        self._tuned, self._window_end = 0, _FIRST_WINDOW
        self._drawn, self._sweeps_changed, self._population_time = 0, 0, 1.0
        # Hidden components wander too slowly for tuning to see all that they do to the line.
        fewest = _FEWEST_SWEEPS_IF_HELD_BACK if self.state.has_hidden_components else 1
        self._fewest_sweeps = self._within(fewest, max(_REGRESSION_GOALS))
        self.sweep.per_draw = self._line_sweeps = self._fewest_sweeps

    @property
    def _batch_size(self) -> int:
        """Draws that take a few hundredths of a second, so that Ctrl-C is soon seen."""
        return max(1, int(5e7 / (self._work * self.sweep.per_draw)))

    def snapshot(self) -> tuple[Any, ...]:
        return [view.copy() for view in self.memory()], [getattr(self, n) for n in _PROGRESS]

    def restore(self, memory: list[np.ndarray], progress: list[Any]) -> None:
        """To a snapshot of a chain of the same problem."""
        for view, saved in zip(self.memory(), memory, strict=True):
            view[...] = saved
        vars(self).update(zip(_PROGRESS, progress, strict=True))

    def _within(self, sweeps: float, budget: float) -> int:
        return max(1, min(round(sweeps), int(budget / self._work), _MOST_SWEEPS))

    def tune(self, count: int = 1) -> np.ndarray:
        """Make up to ``count`` draws and learn from them, at the ends of doubling windows."""
        if not self._history:
            self._place_first_reference()
        rows = self.step(min(count, self._window_end - self._tuned, self._batch_size))
        self._history.append(rows[:, self._kept])
        self._tuned += len(rows)
        if self._tuned == self._window_end:
            self._learn()
            self._window_end *= 2
        return rows

    def _tune_to(self, total: int) -> None:
        for _ in range(total):
            if self._tuned >= total:
                break
            self.tune(total - self._tuned)

    def _place_first_reference(self) -> None:
        ellipse = self.move.ellipse
        moves, ellipse.moves_per_sweep = ellipse.moves_per_sweep, 0
        ellipse.centre[:] = self.step()[0, self.columns["position"]]
        ellipse.root[:] = self._expected_root * 2 / np.sqrt(self.state.points.n)
        ellipse.moves_per_sweep = moves

    def _series(self, history: np.ndarray, names: list[str]) -> np.ndarray:
        """Unconstrained, as (draw, quantity). Slopes stay as they are reported, unwhitened."""
        values = self.split(history, names)
        values |= self._bridge.unconstrain({n: values[n] for n in names if n != "slope"})
        return np.hstack(
            [history[:, :0], *(each.reshape(len(history), -1) for each in values.values())]
        )

    def _learn(self, last: bool = False) -> None:
        history, ellipse = np.concatenate(self._history), self.move.ellipse
        self._history, sweeps = [history], self.sweep.per_draw
        recent = history[len(history) // 3 :, history.shape[1] - len(ellipse.position) :]
        if self.move.wanted and (root := reference_root(recent, self._expected_root)) is not None:
            ellipse.centre[:], ellipse.root[:] = recent.mean(axis=0), root
        self.move.retune()
        window = history[max(self._sweeps_changed, len(history) // 5) :]
        if len(window) < 3 * _FIRST_WINDOW:
            return
        regression = self._series(window, [name for name in self._watched if name in LINE])
        # The longest of several noisy times is too long by about this share.
        noise = 2 * math.sqrt(2 * math.log(1 + regression.shape[1]) / len(window))
        time = max(_autocorrelation_time(regression) / (1 + noise), 1.01)
        decay = math.log((time - 1) / (time + 1))
        wanted = (
            self._within(sweeps * min(math.log(goal) / decay, 4), budget)
            for budget, goal in _REGRESSION_GOALS.items()
        )
        self._line_sweeps = max(self._fewest_sweeps, *wanted)
        # Only the last estimate counts, but a change of sweeps may leave too few draws for another.
        if last or self._line_sweeps != sweeps:
            population = self._series(window, [name for name in self._watched if name not in LINE])
            # A time near one draw says only that the true one is no longer. This errs long.
            time = _autocorrelation_time(population) - 0.5
            self._population_time = sweeps * time * (1 + 2 * math.sqrt(time / len(window)))
        if self._line_sweeps != sweeps:
            self.sweep.per_draw, self._sweeps_changed = self._line_sweeps, len(history)

    def survey(self) -> Basin:
        """Tune briefly, and describe the mode that the chain is in.

        Its log mass is the mean log density, plus the entropy of a normal like the draws.
        """
        self._tune_to(_SETTLING_DRAWS)
        rows, heights = np.empty((_SCORED_DRAWS, len(self.sweep.recorded))), []
        for i in range(_SCORED_DRAWS):
            rows[i] = self.tune()[0]
            heights.append(self.log_posterior())
        size = self.move.n_line
        line = rows[:, self.columns["position"]][:, :size]
        root = reference_root(line, self._expected_root[:size, :size])
        root = np.eye(size) if root is None else root
        others = self._series(rows, [name for name in self._watched if name.startswith("outlier")])
        entropy = np.log(np.r_[abs(np.diag(root)), others.std(axis=0)]).sum()
        return Basin(line.mean(axis=0), root, float(np.mean(heights) + entropy))

    def stop_tuning(self) -> None:
        """Freeze the moves. If tuning was too short to fit them, make the missing draws first."""
        self._tune_to(_LEAST_TUNING)
        self._learn(last=True)
        self.tuning, self._history = False, []

    def draw(self, count: int, planned: int, strict: bool) -> np.ndarray:
        """After tuning, make up to ``count`` draws. ``planned`` is all there will be, or zero.

        ``strict`` holds the population to the R-hat that PyMC asks of every variable.
        """
        length = max(planned, self._drawn, _USUAL_DRAWS)
        goal: float = _POPULATION_GOAL if self._describes_population else 0
        if strict:
            goal = _STRICT_GOAL * math.sqrt(max(_LONG_CHAIN / length, 1.0))
        budget = (
            _POPULATION_BUDGET_IF_HELD_BACK
            if self.state.has_hidden_components
            else _POPULATION_BUDGET
        )
        for_population = self._within(self._population_time * goal / length, budget)
        self.sweep.per_draw = max(self._line_sweeps, for_population)
        rows = self.step(min(count, self._batch_size))
        self._drawn += len(rows)
        return rows
