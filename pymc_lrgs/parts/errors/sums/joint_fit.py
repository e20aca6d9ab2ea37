"""Fit a sum of normals to each of many positive functions of several variables.

Every function is first fitted with a few terms, by least squares (``joint_least_squares.py``).
Those that are still followed poorly are also fitted with many, by moments (``joint_moments.py``).
Each keeps the sum with the least misfit, which ``joint_functions.py`` defines.
"""

from collections.abc import Callable

import numpy as np

from pymc_lrgs.inputs.error_form import NormalSums
from pymc_lrgs.parts.errors.sums.joint_functions import FittedTerms, Functions, worst_fitted
from pymc_lrgs.parts.errors.sums.joint_least_squares import fit_by_least_squares
from pymc_lrgs.parts.errors.sums.joint_moments import MOST_TERMS, fit_by_moments

# A relative error of about 6%, just under that of which the user is told. A sum that is this good
# is not worth replacing with one of dozens of terms.
_FAIR_MISFIT = 4e-3
# The most numbers in the centres of all the terms that are fitted by moments. It bounds the memory.
_MOST_NUMBERS = 4e6


def _best_fits(fits: list[FittedTerms], n: int) -> tuple[np.ndarray, np.ndarray]:
    """Give each point's best fit, as an index into ``fits``, and its misfit."""
    best = np.zeros(n, int)
    misfit = np.full(n, np.inf)
    for i, fit in enumerate(fits):
        better = fit.misfit < misfit[fit.points]
        best[fit.points[better]] = i
        misfit[fit.points[better]] = fit.misfit[better]
    return best, misfit


def fit_joint(
    functions: Functions, marginal_sums: Callable[[np.ndarray], list[NormalSums]], n: int, k: int
) -> tuple[list[FittedTerms], np.ndarray]:
    """Fit n functions of k variables. Give fits that hold each point once, and the (n,) misfits.

    ``marginal_sums`` takes some points' indices, and gives their sums for each variable alone.
    """
    fits = list(fit_by_least_squares(functions, n, k))
    _, misfit = _best_fits(fits, n)
    affordable = _MOST_NUMBERS / MOST_TERMS / k
    poorly_fitted = np.sort(worst_fitted(misfit, above=_FAIR_MISFIT, most=affordable))
    if len(poorly_fitted):
        fits.extend(fit_by_moments(functions, poorly_fitted, marginal_sums(poorly_fitted)))

    best, misfit = _best_fits(fits, n)
    kept = []
    for i, fit in enumerate(fits):
        wins = best[fit.points] == i
        if wins.any():
            kept.append(FittedTerms(fit.points[wins], fit.terms.of_points(wins), fit.misfit[wins]))
    return kept, misfit
