"""What a chain learns while tuning. It depends on the draws alone, so a seed fixes the result."""

import math

import numpy as np

from .state import PROCESS, State

_MOST_SWEEPS = 64
# The autocorrelation from draw to draw that is good enough, and the most work to spend on it.
# Work is a count of operations that comes to about a nanosecond each.
_REGRESSION_GOAL = (0.15, 1e7)
_POPULATION_GOAL = (0.3, 1e6)


def fit_reference(s: State, coordinates: np.ndarray) -> None:
    """Centre and shape the elliptical move on recent draws."""
    count, size = coordinates.shape
    centre = coordinates.mean(axis=0)
    spread = coordinates.std(axis=0)
    if not (spread > 0).all():
        return
    standard = (coordinates - centre) / spread
    shrinkage = min(1.0, (2 * size / count) ** 2)
    corr = (1 - shrinkage) * standard.T @ standard / count + shrinkage * np.eye(size)
    s.reference_centre[:] = centre
    s.reference_root[:] = spread[:, None] * np.linalg.cholesky(corr)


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
    per_threshold = 400 * groups * s.p if s.n_threshold_blocks else 0
    return 4000 + s.n * per_point + 8 * s.n_threshold_blocks * per_threshold


def choose_sweeps(s: State, regression: np.ndarray, population: np.ndarray) -> int:
    """How many sweeps to make for each draw, from draws that were ``s.sweeps`` apart."""
    sweeps, work = 1, work_per_sweep(s)
    for series, (goal, budget) in ((regression, _REGRESSION_GOAL), (population, _POPULATION_GOAL)):
        time = max(_autocorrelation_time(series), 1.05)
        needed = s.sweeps * math.log(goal) / math.log((time - 1) / (time + 1))
        sweeps = max(sweeps, min(round(needed), int(budget / work), 4 * s.sweeps, _MOST_SWEEPS))
    return sweeps
