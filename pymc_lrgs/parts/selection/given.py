"""Decide which covariates the chance of selection is conditioned on, and tell the user.

The likelihood divides by P(selected | given covariates). That is right if each point's limit
depends only on the given covariates, as a limit in luminosity depends on distance. But a given
covariate's error is then corrected towards the selected objects, which steepens its slope. So by
default they are the covariates whose errors are too small for that to matter, and any other that
the limit "tracks". The limit tracks a covariate if the two are correlated when the given covariates
and the variable cut on are fixed.

Here the *limit* is each point's threshold of selection, ``cut.limit``, in the table's units. It is
not an upper or lower limit on a measurement.
"""

from __future__ import annotations

import logging
from collections.abc import Sequence
from itertools import product
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from pymc_lrgs.inputs.messages import warn
from pymc_lrgs.inputs.spread import centre_and_spread, error_shares
from pymc_lrgs.inputs.table import Table, evenly
from pymc_lrgs.parts.errors.misreadings.partial_regression import spline_basis
from pymc_lrgs.parts.selection.cut import Cut
from pymc_lrgs.spec import Spec

if TYPE_CHECKING:
    from pymc_lrgs.parts.selection.part import Selection

_log = logging.getLogger("pymc.lrgs")

# A covariate is precise if errors make up no more than this share of its variance. That is also
# about the share by which ignoring them would flatten a slope.
_PRECISE = 0.05
_NEARLY_EXACT = 0.01  # likewise. A rough population of such a covariate moves its slope by 0.1%
_AS_GOOD_AS_EXACT = 1e-4  # likewise. A cut on it hardly matters to the correction for its errors
_WORTH_OF_GIVEN = 50  # points: enough to place the components in g, and too few to shape them
# Of `_bias_if_given`. A cut that kept half of the objects gave a tenth of that bound, and a deeper
# one gives more.
_NEGLIGIBLE_BIAS = 0.5
# With fewer points, the test could miss that a limit which varies tracks a precise covariate.
_FEWEST_TO_RULE_OUT = 50
_FALSE_ALARM = 1e-3  # the chance of finding that the limit tracks a covariate when it does not
_LEAST_CORRELATION = 0.1  # a weaker one explains 1% of the limit's variance, and does not matter
_LEAST_POINTS = 8  # fewer leave no degree of freedom beside the splines
_MOST_POINTS = 5000  # these detect the least correlation at 7 sigma, so more only cost time
_POINTS_PER_INTERVAL = 15  # of a spline, so that the splines take few of the degrees of freedom
_MOST_INTERVALS = 8  # enough for a smooth function, such as a distance modulus
# Splines follow a smooth function to about this fraction of its spread. A smaller residual of the
# limit is their own error, and is not tested.
_SPLINE_ERROR = 0.05
_TRIMMED = 0.02  # the share of x at each end that is pulled in, so that no one point decides


def _precise_covariates(spec: Spec, most_share: float = _PRECISE) -> list[int]:
    """List the covariates whose errors, with shared ones, are a small part of their variance."""
    table = spec.table
    # A covariate with no values, or with one, has no spread. It is refused later on.
    spread = np.full(table.p, np.nan)
    for j in range(table.p):
        if len(np.unique(table.values[~table.missing[:, j], j])) > 1:
            _, spread[j] = centre_and_spread(table, j)
    shares = error_shares(table, spread, spec.effects.added_variance(table))
    return np.flatnonzero(shares <= most_share).tolist()


def covariates_as_good_as_exact(spec: Spec) -> list[int]:
    """List the covariates on which a cut cancels from the likelihood, if they are given."""
    return _precise_covariates(spec, _AS_GOOD_AS_EXACT)


def _bias_if_given(table: Table, cut_variables: set[int], j: int) -> float:
    """Give a rough upper bound on the bias, in sigma, from conditioning on covariate j.

    Let a variable have the least-squares slope b on the covariate, and the residual variance V. By
    Tweedie's formula, an error e moves the variable's expected value by b e^2 d ln p(x) / dx. The
    selected objects' p(x) has the further factor P(selected | x), so the move is wrong by

        b e^2 d ln P(selected | x) / dx,    which is of order sqrt(V) r,    r = b^2 e^2 / V.

    Over n points that is sum(r) / sqrt(n) sigma. A gap or a limit counts as r = 1. The result is
    the largest for any response, or for any variable that was cut on.
    """
    largest = 0.0
    for k in {*cut_variables, *range(table.p, table.p + table.m)}:
        others = [i for i in range(table.p) if i not in (j, k)]
        values = table.values[:, [k, j, *others]]
        values = values[~np.isnan(values).any(axis=1)]
        if len(values) <= values.shape[1]:  # too few to fit, or to be biased
            continue
        values -= values.mean(axis=0)
        units = values[:, 1:].std(axis=0)
        units[units == 0] = 1.0
        slopes = np.linalg.lstsq(values[:, 1:] / units, values[:, 0])[0] / units
        variance = np.var(values[:, 0] - values[:, 1:] @ slopes)
        from_error = (slopes[0] * table.error_sd[:, j]) ** 2
        shares = from_error / np.maximum(from_error, variance).clip(np.finfo(float).tiny)
        shares[~table.detected[:, j]] = 1.0
        largest = max(largest, shares.sum() / np.sqrt(table.n))
    return largest


def _is_correlated(limit: np.ndarray, x: np.ndarray, controls: np.ndarray) -> bool:
    """Test the partial correlation r of the limit and x, given smooth functions of the controls.

    If there is none, Fisher's z = arctanh(r) is normal with variance 1 / (n - rank - 2), where the
    rank is that of the splines. The answer is yes if |z| is significant, and is above the least
    correlation that matters. The last of the (n, k) controls is the variable that was cut on.

    The answer is no, with no test, if the splines explain the limit. That is so if the limit's
    residual is within _SPLINE_ERROR of both its own spread and that of the variable cut on.
    """
    n, k = controls.shape
    intervals = int(np.clip(n / (_POINTS_PER_INTERVAL * k), 1, _MOST_INTERVALS))
    design = np.hstack([spline_basis(column, intervals) for column in controls.T])
    pair = np.column_stack([limit, x])
    pair -= np.median(pair, axis=0)
    coefficients, _, rank, _ = np.linalg.lstsq(design, pair, rcond=1e-10)
    limit_residual, x_residual = (pair - design @ coefficients).T
    dof = n - rank - 2
    is_explained = limit_residual.std() <= _SPLINE_ERROR * min(controls[:, -1].std(), limit.std())
    if dof < 1 or is_explained:
        return False
    x_residual = x_residual.clip(*np.quantile(x_residual, [_TRIMMED, 1 - _TRIMMED]))
    if np.ptp(x_residual) == 0:
        return False
    r = np.corrcoef(limit_residual, x_residual)[0, 1]
    fisher_z = abs(np.arctanh(0.999 * r))  # the factor keeps it finite
    significant = -special.ndtri(_FALSE_ALARM / 2) / np.sqrt(dof)
    return bool(fisher_z > max(significant, _LEAST_CORRELATION))


def _limit_in_fit_units(table: Table, cut: Cut) -> np.ndarray:
    limit = table.in_fit_units(cut.limit, cut.variable)
    if table.log[cut.variable]:
        # A limit of zero has no logarithm. Raise any limit to 1 dex below the least value.
        return limit.clip(table.values[:, cut.variable].min() - 1)
    return limit


def _stated_errors(table: Table, variables: list[int]) -> list[np.ndarray]:
    """Give the logarithms of these variables' errors in the table's units. Zero is the least."""
    variances = [table.stated_cov[:, j, j] for j in variables]
    return [np.log(v.clip(v[v > 0].min())) / 2 for v in variances if (v > 0).any()]


def tracked_but_never_given(table: Table, selection: Selection) -> list[tuple[int, int]]:
    """List the pairs (i, j) such that the limit on variable i tracks j, which cannot be given.

    That j is a response, or was itself cut on. The test holds fixed the covariates, the other
    variables that were cut on, and their limits, which may share a depth with this one. It also
    holds the two variables' errors fixed, since a limit in signal to noise follows those.
    """
    varying = [cut for cut in selection.active if cut.varies]
    candidates = {*selection.variables, *range(table.p, table.p + table.m)}
    pairs = []
    for cut, j in product(varying, sorted(candidates)):
        if j == cut.variable:
            continue
        held = sorted({*range(table.p), *selection.variables} - {cut.variable, j})
        limits = [_limit_in_fit_units(table, c) for c in varying if c.variable != cut.variable]
        errors = [sd for sd in _stated_errors(table, [cut.variable, j]) if np.ptp(sd) > 0]
        controls = np.column_stack(
            [table.values[:, held], *limits, *errors, table.values[:, cut.variable]]
        )
        points = np.flatnonzero(table.detected[:, [j, *held]].all(axis=1))
        if len(points) < _LEAST_POINTS:
            continue
        points = points[evenly(len(points), _MOST_POINTS)]
        limit = _limit_in_fit_units(table, cut)
        if _is_correlated(limit[points], table.values[points, j], controls[points]):
            pairs.append((cut.variable, j))
    return list(dict.fromkeys(pairs))


def _tracked_by(table: Table, cut: Cut, given: list[int], cut_variables: set[int]) -> set[int]:
    """Find the covariates, other than the given ones, that this cut's limit depends on.

    Selection itself ties any limit to the covariates, since only bright objects pass a high one.
    That tie runs through the variables that were cut on, so they are among the controls.
    """
    if not cut.varies:
        return set()
    limit = _limit_in_fit_units(table, cut)
    controls = [*given, *sorted(cut_variables - {cut.variable}), cut.variable]
    tracked = set()
    for j in set(range(table.p)) - set(controls):
        points = np.flatnonzero(table.detected[:, j])
        if len(points) < _LEAST_POINTS:
            continue
        points = points[evenly(len(points), _MOST_POINTS)]
        values = table.values[points]
        if _is_correlated(limit[points], values[:, j], values[:, controls]):
            tracked.add(j)
    return tracked


def _tracked(table: Table, cuts: Sequence[Cut], given: list[int]) -> list[int]:
    """List the covariates that any of these cuts' limits depends on."""
    cut_variables = {cut.variable for cut in cuts}
    return sorted(set().union(*(_tracked_by(table, cut, given, cut_variables) for cut in cuts)))


def choose_given(spec: Spec, cuts: Sequence[Cut]) -> set[int]:
    """Choose the covariates to condition on, if the user named none.

    A precise covariate is given, unless that could bias the fit and no limit tracks it. A noisy one
    is given only if a limit tracks it. A covariate that was cut on is given only if it is exact,
    and some other kind of variable was cut on too.
    """
    table = spec.table
    exact = covariates_as_good_as_exact(spec)
    active = [cut for cut in cuts if cut.variable not in exact] or cuts
    cut_variables = {cut.variable for cut in active}
    precise = [j for j in _precise_covariates(spec) if j not in cut_variables]
    # Conditioning on a noisy covariate errs far less than ignoring that the limit tracks it.
    noisy = _tracked(table, active, precise)
    if any(cut.varies for cut in active) and table.n < _FEWEST_TO_RULE_OUT:
        return {*precise, *noisy}

    # Drop one at a time, since a limit that tracks two close covariates needs one of them.
    biases = {j: _bias_if_given(table, cut_variables, j) for j in precise}
    for j in sorted(biases, key=biases.__getitem__, reverse=True):
        others = [k for k in precise if k != j]
        if biases[j] > _NEGLIGIBLE_BIAS and j not in _tracked(table, active, others):
            precise = others
    return {*precise, *noisy}


def given_power(spec: Spec, selection: Selection) -> float:
    """Give the power alpha in each point's likelihood, p(g)^alpha p(data | selected, g).

    The chance of selection needs the other covariates' distribution at fixed g, most of all near
    the cut. With alpha = 1, a large table would spend the mixture's components on the shape of p(g)
    instead, which biases the slopes and splits the posterior into modes. So all of p(g) counts as
    at most _WORTH_OF_GIVEN points. If g is exact, that is merely a choice of the population's
    prior. If g is noisy, p(g) is needed to correct for its errors, and counts in full.
    """
    table = spec.table
    if not selection.unconditioned(table):
        return 1.0
    nearly_exact = _precise_covariates(spec, _NEARLY_EXACT)
    if not selection.given or not set(selection.given) <= set(nearly_exact):
        return 1.0
    return min(1.0, _WORTH_OF_GIVEN / table.n)


def report_selection(spec: Spec, selection: Selection) -> None:
    """Log what the chance of selection is conditioned on, and warn where that is not enough.

    There is a warning if the limit tracks a given covariate that is noisy, or one that is not
    given. A noisy given covariate that it does not track gets only a line in the log.
    """
    table = spec.table
    if table.p == 0:
        return
    names = np.array(table.covariates)
    given = list(selection.given)
    _log.info(
        f"The chance of selection is conditioned on {', '.join(names[given]) or 'no covariate'}. "
        "Threshold(given=...) chooses otherwise."
    )
    precise = [j for j in _precise_covariates(spec) if j in given]
    noisy = [j for j in given if j not in precise]
    tracked = [j for j in _tracked(table, selection.active, precise) if j in noisy]
    if tracked:
        warn(
            f"selection: the limit tracks the noisy {names[tracked].tolist()}. The chance of "
            "selection is conditioned on the measured values, which is only approximate. If it "
            "depends on something precise, such as distance, add that as a covariate."
        )
    elif noisy:
        _log.warning(
            f"selection: conditioning on the noisy {names[noisy].tolist()} can bias the slopes."
        )
    ignored = _tracked(table, selection.active, given)
    if ignored:
        warn(
            f"selection: the limit tracks {names[ignored].tolist()}, but the chance of selection "
            "is not conditioned on that, so the slopes may be far off. Leave given out of "
            "Threshold."
        )
