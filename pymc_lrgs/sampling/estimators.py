"""What tuning estimates from a short run: a covariance, and an autocorrelation time.

Draws are (N, k) arrays, of N successive draws of k coordinates. These estimates affect only how
well the chain mixes, and never its stationary distribution.
"""

import math

import numpy as np

# With at most this many draws for each coordinate, sample correlations are mostly noise and are
# ignored. It is a convention.
_FEWEST_DRAWS_PER_COORDINATE = 2
# The level of noise in a sum of two autocorrelations is this / sqrt(N). For independent draws the
# standard error of that sum is sqrt(2 / N), by Bartlett's formula.
_NOISE_LEVEL = 1.5


def shrunk_covariance_chol(draws: np.ndarray, expected_chol: np.ndarray) -> np.ndarray | None:
    """Estimate the Cholesky factor of the draws' covariance. Give None if a column is constant.

    The covariance is expected to have roughly the shape E E', where E is ``expected_chol``. Let
    z = E^-1 (x - mean) have the sample standard deviations D (diagonal) and correlations R. Then

        covariance = E D [(1 - lambda) R + lambda I] D E',    lambda = min(1, (2 k / N)^2).

    This is linear shrinkage of the correlations, as in Schäfer and Strimmer (2005), but its weight
    lambda is a rule of thumb.
    """
    count, size = draws.shape
    deviations = draws - draws.mean(axis=0)
    whitened = np.linalg.solve(expected_chol, deviations.T).T  # z
    sd = whitened.std(axis=0)
    if not (sd > 0).all():
        return None
    standardised = whitened / sd
    shrinkage = min(1.0, (_FEWEST_DRAWS_PER_COORDINATE * size / count) ** 2)
    corr = (1 - shrinkage) * standardised.T @ standardised / count + shrinkage * np.eye(size)
    whitened_chol = sd[:, None] * np.linalg.cholesky(corr)
    return np.tril(expected_chol @ whitened_chol)


def longest_autocorrelation_time(draws: np.ndarray) -> float:
    """Estimate the longest integrated autocorrelation time of any column, in draws.

    With rho_t the autocorrelation at lag t, Geyer's (1992) initial sequence estimator is

        tau = 2 sum_{m < M} Gamma_m - 1,    Gamma_m = rho_2m + rho_(2m + 1).

    Geyer's M is the first m at which Gamma_m is not positive. Here it is the first at which
    Gamma_m is down to the level of noise, since summing noise inflates the longest of several
    times. The result is at least 1.
    """
    draws = draws[:, np.ptp(draws, axis=0) > 0]
    n_lags = len(draws) // 2 * 2  # even, to make pairs

    # The autocovariance is the inverse transform of the power spectrum (Wiener-Khinchin). Padding
    # with zeros keeps the end of the series from wrapping round to its start.
    spectrum = np.fft.rfft(draws - draws.mean(axis=0), 2 * n_lags, axis=0)
    autocovariance = np.fft.irfft(abs(spectrum) ** 2, axis=0)[:n_lags]  # (lag, column)

    pairs = (autocovariance[0::2] + autocovariance[1::2]) / autocovariance[0]  # Gamma_m
    is_initial = np.minimum.accumulate(pairs, axis=0) > _NOISE_LEVEL / math.sqrt(n_lags)  # m < M
    times = 2 * np.where(is_initial, pairs, 0.0).sum(axis=0) - 1
    return float(np.max(times, initial=1.0))


def debiased_longest_time(draws: np.ndarray) -> float:
    """Give the `longest_autocorrelation_time`, corrected for the upward bias of a maximum.

    Each column's time has a relative error of roughly 2 / sqrt(N), and the largest of k standard
    normals is roughly sqrt(2 log(1 + k)). The time is divided by one plus their product.
    """
    count, size = draws.shape
    bias = 2 * math.sqrt(2 * math.log(1 + size) / count)
    return longest_autocorrelation_time(draws) / (1 + bias)


def cautious_time_in_sweeps(draws: np.ndarray, sweeps_per_draw: int) -> float:
    """Give the `longest_autocorrelation_time` in sweeps, by a rule of thumb that errs long.

    A time near one draw says only that the true time is no longer than that, so half a draw is
    taken off. The rest, tau, is raised by roughly its relative error, 2 sqrt(tau / N).
    """
    tau = longest_autocorrelation_time(draws) - 0.5
    relative_error = 2 * math.sqrt(tau / len(draws))
    return sweeps_per_draw * tau * (1 + relative_error)
