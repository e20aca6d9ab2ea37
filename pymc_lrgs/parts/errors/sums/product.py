"""Multiply the likelihoods of a point's independent measurements, each of them a sum of normals.

For the true values t_1, ..., t_d of one point,

    Π_j Σ_k f_j(k) = Σ_(k_1, ..., k_d) Π_j f_j(k_j),    f_j(k) = w_jk N(t_j | a_jk, s_jk²).

Term k of variable j has the ``weight`` w_jk, the ``centre`` a_jk and the ``width`` s_jk.

Each combination of terms is a *row*: a weight times an ordinary, d-variate normal error. A joint
sum, from correlated errors or from joint draws, is one factor that *covers* several variables.
It has zero centres and covariances in the variables that it does not cover.

The t_j are in fit units. But a detection's sum approximates p(y | t) as a density of the measured
value y in table units, even under ``log=``, so its weights need not add up to 1.

Each value comes with several *candidate* sums, one for each number of terms in ``TERM_COUNTS``. The
*misfit* of a sum g to a likelihood h is approximately the mean of (g / h - 1)² under h. The
sampler's work grows with the number of rows, so `_choose_candidates` trades misfit against rows.

For a limit L, the sum is instead the density of the *effective limit* c, the random variable with
P(c < t) = P(measurement > L | t). Its weights add up to 1, or under ``log=`` to P(c > 0). So a
lower limit's likelihood is P(c < t), and an upper limit's is P(c > t). For a normal error of
standard deviation s, c ~ N(L, s²). Under ``log=``, the terms are normal in log10 c.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pymc_lrgs.inputs.error_form import JointSums, NormalSums
from pymc_lrgs.matrices import outer
from pymc_lrgs.parts.errors.forms.normal_sums import TERM_COUNTS
from pymc_lrgs.parts.errors.forms.scaled_normal import LOG_FACTORS, ScaledNormal
from pymc_lrgs.parts.errors.sums.joint_terms import TINY
from pymc_lrgs.parts.errors.sums.measured import FAR_BELOW, Measured

# The most rows of one point. It allows two variables their largest sums, of 12 terms each: 11
# fitted terms, and one more for the tail of a limit.
_MOST_ROWS = 144
# The most numbers in the centres and covariances of all rows, or 64 MB.
_MOST_NUMBERS = 8e6
# The fall in misfit that is worth one more row. The first is heuristic. The others are tried in
# turn, for as long as the table's rows hold too many numbers.
_PRICES = 2e-4 * 2.0 ** np.arange(6)
# If a limit's weights fall short of 1 by less than this, that is rounding error.
_LEAST_CHANCE = 1e-12


class TermsByScale(NamedTuple):
    """How one variable's terms change when its errors are multiplied by a fitted ``error_scale``.

    The changes are tabulated at the scales exp(``LOG_FACTORS``), for the likelihood to
    interpolate. Such a variable's form is `ScaledNormal`, whose ``factor`` is the scale.
    """

    # (3, scale, term): the log weight, the centre and the log width, each less its value at a
    # scale of 1. The last axis runs over the terms of all points.
    changes: np.ndarray
    term: np.ndarray  # (row,): each row's index into that last axis


class Product(NamedTuple):
    """The rows of all points, in fit units. Those of one point are consecutive."""

    point: np.ndarray  # (row,)
    log_weight: np.ndarray  # (row,)
    centre: np.ndarray  # (row, d)
    cov: np.ndarray  # (row, d, d)
    misfit: np.ndarray  # (n,)
    by_scale: dict[int, TermsByScale]  # for each variable whose form is `ScaledNormal`


class _Terms(NamedTuple):
    """One variable's chosen sums. The arrays are (n, term), and unused terms have no weight."""

    weight: np.ndarray
    centre: np.ndarray
    width: np.ndarray


@dataclass(frozen=True, eq=False)
class _Column:
    """One variable's likelihoods: a single normal for each point, unless it has candidate sums."""

    weight: np.ndarray  # (n,)
    centre: np.ndarray  # (n,)
    width: np.ndarray  # (n,)
    candidates: list[tuple[np.ndarray, NormalSums]]  # some points, and their sums

    def term_counts(self) -> np.ndarray:
        """Count the terms of each (n, candidate) sum."""
        counts = np.ones((len(self.centre), len(TERM_COUNTS)))
        for points, sums in self.candidates:
            counts[points] = _count_terms(sums.weight)
        return counts

    def misfits(self) -> np.ndarray:
        """Give the misfit of each (n, candidate) sum."""
        misfits = np.zeros((len(self.centre), len(TERM_COUNTS)))
        for points, sums in self.candidates:
            misfits[points] = sums.misfit
        return misfits

    def terms(self, candidate: np.ndarray) -> _Terms:
        """Give the terms of these (n,) candidates."""
        most_terms = max((sums.weight.shape[-1] for _, sums in self.candidates), default=1)
        weight, centre, width = np.zeros((3, len(candidate), most_terms))
        weight[:, 0] = self.weight
        centre[:, 0] = self.centre
        width[:, 0] = self.width
        for points, sums in self.candidates:
            chosen = np.arange(len(points)), candidate[points]
            count = sums.weight.shape[-1]
            weight[points, :count] = sums.weight[chosen]
            centre[points, :count] = sums.centre[chosen]
            width[points, :count] = sums.width[chosen]
        return _Terms(weight, centre, width)


def _count_terms(weight: np.ndarray) -> np.ndarray:
    """Count the terms that are used, along the last axis. Even a sum with no weight has one."""
    return (weight > 0).sum(axis=-1).clip(1)


def _with_term_below_zero(sums: NormalSums) -> NormalSums:
    """Give a lower limit under ``log=`` a term of weight P(c < 0), which its sums leave out.

    Every true value exceeds such a c, so the term is put far below any log10 t. Its width is
    arbitrary. An upper limit needs no such term, since it requires t < c.
    """
    chance = 1 - sums.weight.sum(axis=-1, keepdims=True)
    chance = np.where(chance > _LEAST_CHANCE, chance, 0.0)
    return sums.with_term(chance, centre=-FAR_BELOW, width=1.0)


def _column(variable: Measured, covered: np.ndarray) -> _Column:
    """Find a variable's likelihoods, apart from the (n,) that a joint sum has ``covered``.

    A value gets candidate sums unless it is exact, or has a normal error and is not under ``log=``.
    A covered value gets a weight of 1, and a centre and width of 0, which leave the joint sum as it
    is.
    """
    form = variable.form
    values = variable.values
    independent = ~np.isnan(values) & ~covered
    normal_in_fit_units = form.is_normal & ~(variable.log & (form.rough_sd > 0))

    candidates = []
    for side in (0, 1, -1):  # detections, upper limits and lower limits
        points = np.flatnonzero(independent & ~normal_in_fit_units & (variable.side == side))
        if not len(points):
            continue
        sums = form.of_points(points).normal_sums(values[points], variable.log, limit=side != 0)
        if variable.log and side < 0:
            sums = _with_term_below_zero(sums)
        candidates.append((points, sums))

    # Under log=, an exact value's density is put in table units like the others', by the Jacobian
    # d log10 y / dy.
    needs_jacobian = variable.log & independent & (variable.side == 0) & (values > 0)
    centre = np.log10(values.clip(TINY)) if variable.log else values
    return _Column(
        weight=1 / np.where(needs_jacobian, np.log(10) * values, 1.0),
        centre=np.where(covered, 0.0, centre),
        width=np.where(independent, form.rough_sd, 0.0),
        candidates=candidates,
    )


def _changes_with_scale(variable: Measured) -> np.ndarray:
    """Give the ``changes`` of `TermsByScale`."""
    form = variable.form
    assert isinstance(form, ScaledNormal)
    n = len(variable.values)

    def at_factor(factor: float) -> np.ndarray:
        scaled = replace(variable, form=replace(form, factor=factor))
        # All the candidates of this form are the same, so take the first.
        terms = _column(scaled, covered=np.zeros(n, bool)).terms(candidate=np.zeros(n, int))
        log_weight = np.log(terms.weight + TINY)
        log_width = np.log(terms.width + TINY)
        return np.array([log_weight, np.nan_to_num(terms.centre), log_width]).reshape(3, -1)

    unscaled = at_factor(1.0)
    changes = np.array([at_factor(factor) - unscaled for factor in np.exp(LOG_FACTORS)])
    return changes.swapaxes(0, 1)


def _pick(by_candidate: np.ndarray, candidate: np.ndarray) -> np.ndarray:
    """Take the entries of an (n, d, candidate) array at these (n, d) candidates."""
    return np.take_along_axis(by_candidate, candidate[..., None], -1)[..., 0]


def _choose_candidates(
    columns: list[_Column], joint_rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Choose each value's sum, as an (n, d) index into ``TERM_COUNTS``. Also give (n,) misfits.

    This is greedy backward elimination. Each value starts with its best candidate. A point has R =
    joint_rows · Π_j K_j rows, where K_j counts variable j's terms, and ``joint_rows`` (n,) counts
    the combinations of the joint sums. Moving j to its next smaller candidate, of K'_j terms, has

        cost_j = (rise in misfit) / ((K_j - K'_j) (R / K_j - 1)).

    The denominator is the rows saved, less the K_j - K'_j that j would save if it were alone. So a
    point's only sum keeps its accuracy. The cheapest move is made for as long as its cost is below
    the price, or R > ``_MOST_ROWS``. If the whole table is still too large, the price is doubled.
    """
    term_counts = np.stack([column.term_counts() for column in columns], axis=1)
    misfits = np.stack([column.misfits() for column in columns], axis=1)
    n, d, _ = misfits.shape
    chosen = misfits.argmin(axis=-1)
    for price in _PRICES:
        active = np.arange(n)  # the points that may still shrink
        while len(active):
            current = chosen[active]
            smaller = (current - 1).clip(0)
            count = _pick(term_counts[active], current)
            smaller_count = _pick(term_counts[active], smaller)
            rows = joint_rows[active] * count.prod(axis=1)
            rows_saved = (count - smaller_count) * (rows[:, None] / count - 1)
            misfit_added = _pick(misfits[active], smaller) - _pick(misfits[active], current)
            cost = np.where(current > 0, misfit_added / rows_saved.clip(1e-9), np.inf)

            least_cost = cost.min(axis=1)
            must_shrink = (rows > _MOST_ROWS) & (least_cost < np.inf)
            shrinks = (least_cost < price) | must_shrink
            active = active[shrinks]
            chosen[active, cost[shrinks].argmin(axis=1)] -= 1
        all_rows = joint_rows @ _pick(term_counts, chosen).prod(axis=1)
        if all_rows * d * (d + 1) <= _MOST_NUMBERS:
            break
    return chosen, _pick(misfits, chosen).sum(axis=1)


def _combinations(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """List all combinations of terms, from the (factor, n) numbers of terms in each factor.

    The results are each row's point, and its (factor, row) terms. Those are the digits of the
    row's number within its point, in the mixed radix ``counts``. For counts of 2 and 3, the six
    rows have the terms (0, 0), (1, 0), (0, 1), (1, 1), (0, 2) and (1, 2).
    """
    rows_per_point = counts.prod(axis=0)
    point = np.repeat(np.arange(len(rows_per_point)), rows_per_point)
    first_row = rows_per_point.cumsum() - rows_per_point
    number = np.arange(len(point)) - first_row[point]
    strides = counts.cumprod(axis=0) // counts
    return point, number // strides[:, point] % counts[:, point]


def multiply(variables: list[Measured], corr: np.ndarray, joint: list[JointSums]) -> Product:
    """Make a row of each combination of the terms of the joint sums and of the other values.

    ``corr`` (n, d, d) applies within each row, between the values that no joint sum covers. That is
    exact only for errors that are normal in fit units, so other correlated values should be
    covered. No two of the ``joint`` sums may cover one value. The misfits omit the joint sums'.
    """
    n, d, _ = corr.shape
    covered = np.zeros((n, d), bool)
    joint_rows = np.ones(n)
    for sums in joint:
        covered |= sums.covered
        joint_rows *= _count_terms(sums.weight)

    columns = [_column(variable, covered[:, j]) for j, variable in enumerate(variables)]
    candidates, misfit = _choose_candidates(columns, joint_rows)
    column_terms = [column.terms(candidates[:, j]) for j, column in enumerate(columns)]
    counts = [_count_terms(terms.weight) for terms in column_terms]
    counts += [_count_terms(sums.weight) for sums in joint]
    point, digits = _combinations(np.array(counts))

    weight = np.empty((len(point), d))
    centre = np.empty((len(point), d))
    width = np.empty((len(point), d))
    by_scale = {}
    for j, terms in enumerate(column_terms):
        heaviest_first = np.argsort(-terms.weight, kind="stable")  # so the unused terms come last
        term = heaviest_first[point, digits[j]]
        weight[:, j] = terms.weight[point, term]
        centre[:, j] = terms.centre[point, term]
        width[:, j] = terms.width[point, term]
        if isinstance(variables[j].form, ScaledNormal):
            among_all_terms = point * terms.weight.shape[1] + term
            by_scale[j] = TermsByScale(_changes_with_scale(variables[j]), among_all_terms)

    log_weight = np.log(weight + TINY).sum(axis=1)
    cov = np.where(np.eye(d), 1.0, corr)[point]
    cov *= outer(width)
    # The factors cover different variables, and are zero in the others, so they can be added.
    for sums, term in zip(joint, digits[d:], strict=True):
        log_weight += np.log(sums.weight[point, term])
        centre += sums.centre[point, term]
        cov += sums.cov[point, term]
    return Product(point, log_weight, centre, cov, misfit, by_scale)
