"""Refuse exact responses that the relation can fit perfectly, which force the scatter to zero.

The likelihood of such points grows without bound as the scatter goes to 0. Only the model's own
lines count. So y = x + 70 is no trouble to a line through the origin, or to one of slope 2.
"""

import numpy as np

from pymc_lrgs.graph.priors.elements import fixed_numbers
from pymc_lrgs.graph.priors.pymc_distributions import split_lkj
from pymc_lrgs.inputs.degeneracy import ROUNDING
from pymc_lrgs.inputs.messages import refuse_rows, row_name, warn
from pymc_lrgs.parts.relations.variables.line import fixed_coefficients
from pymc_lrgs.priors import InverseWishart
from pymc_lrgs.spec import Spec

_RANK_TOLERANCE = 1e-12  # a singular value this far below the largest is rounding, with a margin


def _lie_on_a_line(spec: Spec, points: np.ndarray, j: int, fixed: np.ndarray) -> bool:
    """Say whether variable j lies exactly on a line at more of the marked points than it must.

    ``fixed`` (1 + p,) has the line's intercept and slopes, with NaN for those that are free. The
    free ones are fitted by least squares, in the covariates that are exact at all the points. Then:

    1. The residuals must be zero, to rounding.
    2. The points must outnumber rank + q, where rank counts the independent fitted coefficients,
       and q counts the free slopes on the other, noisy, covariates.

    The reason for 2 is as follows. At a small scatter s, N such points have a likelihood of order
    s^-N. That needs the line's coefficients to be within about s of the fitted ones. It also needs
    the q other slopes to be within about s of 0, or the covariates' errors would add variance. So
    the integral over all coefficients goes as s^(rank + q - N), which is unbounded if N > rank + q.
    """
    if points.sum() < 2:
        return False
    table = spec.table
    is_free = np.isnan(fixed)
    is_exact = np.append(True, spec.exact[points, : table.p].all(axis=0))
    if fixed[~is_exact & ~is_free].any():  # that covariate's errors always add variance
        return False
    columns = np.column_stack([np.ones(table.n), table.values[:, : table.p]])[points]
    fixed_terms = columns[:, is_exact & ~is_free] * fixed[is_exact & ~is_free]
    y = table.values[points, j]
    remainder = y - fixed_terms.sum(axis=1)

    # Columns of one length keep the rank from depending on the units.
    design = columns[:, is_exact & is_free]
    lengths = np.linalg.norm(design, axis=0)
    design = design / np.where(lengths > 0, lengths, 1.0)
    solution, _, rank, _ = np.linalg.lstsq(design, remainder, rcond=_RANK_TOLERANCE)
    misfit = abs(remainder - design @ solution).max()
    largest_term = abs(np.column_stack([y, fixed_terms, design * solution])).max()
    overdetermined = len(y) - rank > (~is_exact & is_free).sum()
    return bool(overdetermined and misfit <= ROUNDING * largest_term)


def _has_fixed_positive_scatter(spec: Spec) -> np.ndarray:
    """Mark the (m,) responses whose scatter is fixed above zero."""
    if isinstance(spec.priors.scatter, InverseWishart):
        return np.zeros(spec.table.m, bool)
    prior, _ = split_lkj(spec.priors.scatter, spec.priors.scatter_corr, spec.table.m)
    return fixed_numbers(prior, [spec.table.responses], "scatter") > 0


def check_exact_responses(spec: Spec) -> None:
    """Refuse exact responses that lie on one of the model's lines.

    Equal responses lie on a line of slope 0, so this finds those too. Two sets of points are tried
    for each response: those at which it is exact, and those at which the covariates are too.

    This only warns if a scatter of zero may be ruled out otherwise: by the user's prior on it, by
    an exact limit that the line may violate, or by a function of the user's that is no such line.
    """
    table = spec.table
    exact = spec.exact
    has_exact_covariates = exact[:, : table.p].all(axis=1)
    has_exact_limit = ((table.limits != 0) & (table.error_sd == 0)).any(axis=0)
    zero_is_allowed = spec.priors.scatter is None and spec.relation.built_in
    fixed = fixed_coefficients(spec)
    for r in np.flatnonzero(~_has_fixed_positive_scatter(spec)).tolist():
        j = table.p + r
        for points in (exact[:, j], exact[:, j] & has_exact_covariates):
            if not _lie_on_a_line(spec, points, j, fixed[r]):
                continue
            problem = (
                f"{table.names[j]!r} has no error, and repeats or lies exactly on a line, which "
                "forces the scatter to zero,"
            )
            remedy = "Give those rows their errors, or use NaN if they are placeholders."
            if zero_is_allowed and not has_exact_limit[j]:
                refuse_rows(points, "y_err", problem, remedy)
            warn(f"y_err: {problem} in {row_name(points.argmax())} and others. {remedy}")
            break
