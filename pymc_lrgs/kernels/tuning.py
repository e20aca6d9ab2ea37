"""What a chain learns while tuning. It depends on the draws alone, so a seed fixes the result."""

import math

import numpy as np

from .state import PROCESS, State

_MOST_SWEEPS = 64
# The regression's autocorrelation from draw to draw that is good enough.
_REGRESSION_GOAL = 0.17
# Effective draws of the population in each chain. With fewer, PyMC may warn about its R-hat.
_POPULATION_GOAL = 700
# Tuning can miss rare excursions. Chains shorter than this aim higher, which costs them little.
_LONG_CHAIN = 5000
# The most work to spend on a draw for each goal: operations of about a nanosecond.
_REGRESSION_BUDGET, _POPULATION_BUDGET = 1e7, 1e6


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


def work_per_sweep(s: State) -> float:
    groups = s.n_widths * (8 if s.population == PROCESS else s.n_components)
    per_point = s.d**2 * (10 + 3 * groups) * (1 if s.plain_line else 2)
    per_threshold = 400 * groups * s.p if s.population_selected else 10 * s.n_widths
    return 4000 + s.n * per_point + 8 * s.n_threshold_blocks * per_threshold


def _within(s: State, sweeps: float, budget: float) -> int:
    return max(1, min(round(sweeps), int(budget / work_per_sweep(s)), _MOST_SWEEPS))


def sweeps_for_regression(s: State, series: np.ndarray) -> int:
    """Sweeps for each draw, from draws that were ``s.sweeps`` apart."""
    # The longest of several noisy times is too long by about this share.
    noise = 2 * math.sqrt(2 * math.log(1 + series.shape[1]) / len(series))
    time = max(_autocorrelation_time(series) / (1 + noise), 1.01)
    factor = math.log(_REGRESSION_GOAL) / math.log((time - 1) / (time + 1))
    return _within(s, s.sweeps * min(factor, 4), _REGRESSION_BUDGET)


def population_time(s: State, series: np.ndarray) -> float:
    """A cautious autocorrelation time, in sweeps."""
    # A time near one draw says only that the true one is no longer.
    time = _autocorrelation_time(series) - 0.5
    return s.sweeps * time * (1 + 2 * math.sqrt(time / len(series)))


def sweeps_for_population(s: State, time: float, draws: int) -> int:
    """Sweeps for each draw, from ``population_time``. A longer chain needs fewer."""
    goal = _POPULATION_GOAL * math.sqrt(max(_LONG_CHAIN / draws, 1.0))
    return _within(s, time * goal / draws, _POPULATION_BUDGET)
