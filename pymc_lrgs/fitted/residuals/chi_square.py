"""The chi-square of a response's residuals, minimised over the relation's free coefficients.

With residuals e_i of variance V_i it is sum e_i^2 / V_i. If the model is right, it has the
chi-square distribution with n - k degrees of freedom, for n points and k free coefficients.

``with_scatter`` says whether V includes the intrinsic variance, or only the measurement errors.
These fields of the `Residuals` are used:

    variance      (draw, n)  V, with the scatter
    intrinsic     (draw, n)  the scatter's part of V
    from_errors   (n,)       V without the scatter, at its posterior median
    values        (draw, n)  e = sqrt(V) Phi^-1(the measured response's predictive quantile)
    weight        (n,)       1 / sqrt(the posterior mean of V)
    design        (n, k)     columns that span the changes that the fit could make to the relation
    york_line     (1 + p,)   the posterior mean of the intercept and slopes

``york_line`` is None unless the relation is a line, the errors are normal, the points are
independent, and no value is a limit or missing.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_lrgs.fitted.residuals.residuals import Residuals
from pymc_lrgs.fitted.residuals.statistics import TINY, orthonormal_basis

_YORK_STEPS = 5  # few are needed, since they start from the posterior mean
# Without the scatter, an exact point's V is only rounding error. A point is left out if its V is
# less than this fraction of its V with the scatter.
_LEAST_SHARE_OF_VARIANCE = 1e-9


class ChiSquare(NamedTuple):
    value: float
    dof: float

    @property
    def reduced(self) -> float:
        """The mean square weighted deviation, or MSWD."""
        return self.value / self.dof

    @property
    def p_value(self) -> float:
        """The chance of a larger one."""
        return float(special.chdtrc(self.dof, self.value))


def chi_square(residuals: Residuals, with_scatter: bool = True) -> ChiSquare | None:
    """Give the least chi-square, or None if it has less than one degree of freedom."""
    if residuals.york_line is not None:
        intrinsic = float(residuals.intrinsic.mean()) if with_scatter else 0.0
        york = _york_chi_square(residuals, residuals.york_line, intrinsic)
        if york is not None:
            return york
    return _projected_chi_square(residuals, with_scatter)


def mswd_text(residuals: Residuals) -> str:
    """Give the reduced chi-square and the chance of a larger one, if there is any freedom left."""
    statistic = chi_square(residuals)
    if statistic is None:
        return ""
    chance = f"p = {statistic.p_value:.2g}" if statistic.p_value > TINY else "p < 1e-300"
    reduced = f"{statistic.reduced:.0f}" if statistic.reduced >= 100 else f"{statistic.reduced:.3g}"
    return f"MSWD {reduced}, {chance}"


def _projected_chi_square(residuals: Residuals, with_scatter: bool) -> ChiSquare | None:
    """Minimise the chi-square with V held fixed at its posterior median.

    Let d be e / sqrt(V), less its least-squares fit by design / sqrt(V). Then

        chi-square = sum over i of (posterior mean of d_i)^2.

    With limits or random effects (``has_latent_terms``), d_i still varies between draws, with some
    variance q_i. Over draws and data sets together, d_i has a variance of about 1. By the law of
    total variance, its posterior mean has only 1 - q_i. The degrees of freedom are then
    n - k - sum of min(q_i, 1).
    """
    variance = np.median(residuals.variance, axis=0) if with_scatter else residuals.from_errors
    used = variance * residuals.weight**2 > _LEAST_SHARE_OF_VARIANCE
    weight = variance[used] ** -0.5
    basis = orthonormal_basis(weight[:, None] * residuals.design[used])
    deviates = residuals.values[:, used] * weight  # (draw, point)
    deviates -= deviates @ basis @ basis.T
    dof = float(used.sum() - basis.shape[1])
    if residuals.has_latent_terms:
        dof -= deviates.var(axis=0).clip(max=1).sum()
    if dof >= 1:
        return ChiSquare(float((deviates.mean(axis=0) ** 2).sum()), dof)
    return None


def _york_chi_square(residuals: Residuals, start: np.ndarray, intrinsic: float) -> ChiSquare | None:
    """Minimise the chi-square of York (1966), which is the one that other programs quote.

    For the line y = a + b . x, and the covariance C_i of the errors of (x_i, y_i),

        e_i = y_i - a - b . x_i,    V_i = v' C_i v + intrinsic,    v = (-b, 1).

    The minimum is found by Gauss-Newton steps on e_i / sqrt(V_i). Its derivative is
    -(1, X_i) / sqrt(V_i), where X_i = x_i - (C_i v)_x e_i / V_i is York's adjusted point, and
    ( )_x takes the covariates' entries. ``start`` is the first (a, *b).

    Give None if no degree of freedom is left, or if some V_i is not positive.
    """
    table = residuals.table
    p = table.p
    variables = [*range(p), table.names.index(residuals.name)]
    measured = table.values[:, variables]
    cov = table.cov[:, variables][:, :, variables]
    free = [1 + j for j in range(p) if j not in residuals.fixed_slopes]  # indices into (a, *b)
    origin = np.zeros(p)
    if not residuals.fixed_intercept:
        free = [0, *free]
        origin = measured[:, :p].mean(axis=0)  # which keeps the steps well conditioned
    if table.n <= len(free):
        return None
    x = measured[:, :p] - origin
    y = measured[:, p]
    line = np.r_[start[0] + start[1:] @ origin, start[1:]]

    least = np.inf
    for _ in range(_YORK_STEPS):
        v = np.r_[-line[1:], 1.0]
        cov_v = cov @ v
        variance = cov_v @ v + intrinsic
        if not (variance > 0).all():
            return None
        e = y - line[0] - x @ line[1:]
        least = min(least, (e**2 / variance).sum())
        adjusted = x - cov_v[:, :p] * (e / variance)[:, None]
        design = np.column_stack([np.ones(table.n), adjusted])[:, free] / variance[:, None] ** 0.5
        lengths = np.linalg.norm(design, axis=0).clip(TINY)
        line[free] += np.linalg.lstsq(design / lengths, e / variance**0.5)[0] / lengths
    return ChiSquare(float(least), float(table.n - len(free)))
