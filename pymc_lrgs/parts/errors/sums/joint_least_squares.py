"""Fit sums of a few normals to nearly normal functions of k variables, by least squares.

Each of n points has a function f(u), known at nodes u_i with quadrature weights q_i. Here i counts
the nodes of one point, and m counts terms. f peaks near u = 0, with a width near 1. It is
approximated by g = Σ_m g_m, whose terms are

    g_m(u) = height_m exp(-|w_m|² / 2),   w_m = W_m (u - centre_m).

The matrix W_m whitens the term, whose precision is W_m' W_m. The weights q (``misfit_weights``) are
the nodes' volumes, tapered in the far tails and scaled so that Σ q f = 1. The *misfit* is Σ_i r_i²,
which for g near f is the mean of (g / f - 1)² under f. Its residuals are

    r_i = 2 √q_i (√f(u_i) - √g(u_i)).

It is minimised by Levenberg-Marquardt. A step multiplies each term g_m by exp(θ_m' b(w_m)), where
the quadratic basis b(w) lists 1, the entries of w and their products. The result is again a normal
term. At θ = 0, the derivative of 2 √q √g by θ_m is

    (√q g_m / √g) b(w_m).

The fit starts with one term. Then, up to ``_MOST_SPLITS`` times, the points that `_worth_splitting`
chooses have every term split in two, and are fitted again.

``functions`` evaluates the points' f at nodes. A `Tabulated` holds the result: ``nodes`` is u, of
shape (n, k, node), and ``value`` is f, of shape (n, node).
"""

from collections.abc import Iterator

import numpy as np

from pymc_lrgs.parts.errors.forms.normal_sums import solve_damped
from pymc_lrgs.parts.errors.sums.joint_functions import (
    FittedTerms,
    Functions,
    Tabulated,
    at_sobol_nodes,
    batches,
    worst_fitted,
)
from pymc_lrgs.parts.errors.sums.joint_terms import (
    JITTER,
    TINY,
    JointTerms,
    gradient_and_hessian,
    parameters_per_term,
    quadratic_basis,
)

# That makes 8 terms. The cost of a step grows as the cube of their number.
_MOST_SPLITS = 3
# A relative error of about 2%. No more terms are tried once a sum is this good.
_GOOD_MISFIT = 5e-4
# A single term goes on to rounding error, so that a normal function is followed exactly.
_EXACT_MISFIT = 1e-22
# A sum of M terms is split only if its misfit is below this divided by M, which is heuristic. A
# function that is fitted worse is too far from normal, and is left to the caller's fit by moments.
_NEARLY_NORMAL = 0.08
# With more variables than this, the fit by moments can afford few terms for each, so splitting goes
# on whatever the misfit.
_MOST_VARIABLES_FOR_MOMENTS = 3
# Enough nodes that the fit cannot simply pass through them. Both numbers are heuristic.
_NODES_PER_PARAMETER = 5
_FEWEST_NODES = 128
# These bound the time to build a model. One step over n points may take _OPERATIONS + n ·
# _OPERATIONS_PER_POINT floating-point operations. The first is of the order of a second's work.
_OPERATIONS = 3e9
_OPERATIONS_PER_POINT = 2e5
# Roughly the operations for one entry of the Jacobian, apart from those of forming J'J.
_OPERATIONS_PER_ENTRY = 60
# How far the halves of a split term start from its centre, in its sigma. It is heuristic.
_SPLIT_OFFSET = 0.55
# |w|² is capped at this (10 sigma) in a term's skewness, so that a few far nodes cannot decide it.
_MOST_SQUARED_DISTANCE = 100

# Levenberg-Marquardt's settings. They are conventional, and affect only how fast it converges.
_MOST_STEPS = 20
_FIRST_DAMPING = 1e-2
_FIRST_DAMPING_ALONE = 1e-4  # a single term starts close to its best
_LEAST_DAMPING = 1e-6
_MOST_DAMPING = 1e3
_DAMPING_AFTER_SUCCESS = 0.3
_DAMPING_AFTER_FAILURE = 6.0
# A fit ends when a step changes its misfit by less than this share.
_STALLED_GAIN = 0.02
# The largest norm of a step's Hessian H. It is below 1, so that the precision I - H stays positive.
_MOST_HESSIAN = 0.6
# The Jacobian is in single precision, which is faster unless numbers are tiny. So smaller factors
# are set to zero, and w is bounded where its term has vanished anyway.
_LEAST_FACTOR = 1e-10
_MOST_W = 30


def _step(terms: JointTerms, function: Tabulated, damping: np.ndarray) -> JointTerms:
    """Propose new terms, by one Levenberg-Marquardt step."""
    n, term_count, k = terms.centre.shape
    term_values, w = terms.evaluate(function.nodes)  # (n, term, node) and (n, term, k, node)
    root_weights = np.sqrt(function.misfit_weights)
    root_sum = np.sqrt(term_values.sum(axis=1))
    residuals = 2 * root_weights * (np.sqrt(function.value) - root_sum)

    factor = term_values * (root_weights / root_sum)[:, None]
    factor = np.where(factor > _LEAST_FACTOR, factor, 0.0).astype(np.float32)
    basis = quadratic_basis(w.clip(-_MOST_W, _MOST_W).astype(np.float32))
    jacobian = (basis * factor[:, :, None]).reshape(n, -1, factor.shape[-1])  # (n, parameter, node)
    gram = (jacobian @ jacobian.swapaxes(1, 2)).astype(float)
    projection = jacobian @ residuals[..., None].astype(np.float32)
    theta = solve_damped(gram, projection, damping).reshape(n, term_count, -1)

    # Write θ' b(w) = θ_0 + gradient' w + w' H w / 2. The linearisation holds only nearby, so shrink
    # each term's θ until |θ_0| ≤ 1, |gradient| ≤ 1 and |H| ≤ _MOST_HESSIAN.
    gradient, hessian = gradient_and_hessian(theta, k)
    change_of_shape = np.linalg.norm(hessian, axis=(2, 3)) / _MOST_HESSIAN
    change_of_centre = np.linalg.norm(gradient, axis=2)
    change_of_height = abs(theta[..., 0])
    length = np.maximum(change_of_shape, np.maximum(change_of_centre, change_of_height))
    theta = theta / length.clip(1)[..., None]

    gradient, hessian = gradient_and_hessian(theta, k)
    return terms.times_exp_quadratic(theta[..., 0], gradient, hessian)


def _minimise_misfit(terms: JointTerms, function: Tabulated) -> None:
    """Move the terms, in place, until each point's misfit settles."""
    n, term_count, _ = terms.centre.shape
    wanted_misfit = _EXACT_MISFIT if term_count == 1 else _GOOD_MISFIT / 2
    damping = np.full(n, _FIRST_DAMPING_ALONE if term_count == 1 else _FIRST_DAMPING)
    misfit = function.misfit(terms)
    active = np.arange(n)  # the points whose fits have not ended
    for _ in range(_MOST_STEPS):
        remaining = function.of_points(active)
        trial = _step(terms.of_points(active), remaining, damping[active])
        trial_misfit = remaining.misfit(trial)
        gain = 1 - trial_misfit / (misfit[active] + TINY)

        better = gain > 0
        terms.set_points(active[better], trial.of_points(better))
        misfit[active[better]] = trial_misfit[better]
        factor = np.where(better, _DAMPING_AFTER_SUCCESS, _DAMPING_AFTER_FAILURE)
        damping[active] = (damping[active] * factor).clip(_LEAST_DAMPING)

        good_enough = misfit[active] < wanted_misfit
        stalled = (abs(gain) < _STALLED_GAIN) | (damping[active] > _MOST_DAMPING)
        active = active[~(good_enough | stalled)]
        if not len(active):
            break


def _single_term(function: Tabulated) -> JointTerms:
    """Start one term at the mean and covariance of q f, with the height for which Σ q g = Σ q f."""
    weights = function.misfit_weights
    masses = weights * function.value + TINY
    terms = JointTerms.from_moments(function.nodes, masses[:, None], JITTER)
    term_values, _ = terms.evaluate(function.nodes)
    ratio = masses.sum(axis=1) / (weights * term_values[:, 0]).sum(axis=1)
    return terms._replace(log_height=terms.log_height + np.log(ratio)[:, None])


def _split_terms(terms: JointTerms, function: Tabulated) -> JointTerms:
    """Split each term along the skewness that it fails to follow.

    The halves lie on either side of the centre, and keep the term's mass, mean and covariance.
    Their direction in w is the projection of the term's share of f - g on the third-order Hermite
    polynomial:

        Σ_i q_i g_m (f / g - 1) · w (|w|² - k - 2).
    """
    k = terms.centre.shape[-1]
    term_values, w = terms.evaluate(function.nodes)
    relative_error = function.value / term_values.sum(axis=1) - 1
    unexplained = term_values * (function.misfit_weights * relative_error)[:, None]
    squared_distance = (w * w).sum(axis=2, keepdims=True).clip(max=_MOST_SQUARED_DISTANCE)
    hermite = w * (squared_distance - k - 2)
    skewness = (hermite * unexplained[:, :, None]).sum(axis=-1)
    return terms.split(skewness, _SPLIT_OFFSET)


def _node_count(parameters: int) -> int:
    """Give enough nodes for a fit. Sobol points are balanced only in powers of 2."""
    needed = max(_FEWEST_NODES, _NODES_PER_PARAMETER * parameters)
    return 2 ** int(np.ceil(np.log2(needed)))


def _fit(
    functions: Functions, points: np.ndarray, k: int, to_split: JointTerms | None
) -> FittedTerms:
    """Fit these points with twice the terms of ``to_split``, or if that is None with one term."""
    term_count = 1 if to_split is None else 2 * to_split.centre.shape[1]
    parameters = term_count * parameters_per_term(k)
    count = _node_count(parameters)
    fitted = []
    misfit = np.empty(len(points))
    for batch in batches(len(points), numbers_per_point=count * parameters):
        # The misfit is judged at nodes that the fit has not seen.
        function = at_sobol_nodes(functions, points[batch], 2 * count, k)
        training = function.at_nodes(np.s_[:count])
        held_out = function.at_nodes(np.s_[count:])
        if to_split is None:
            terms = _single_term(training)
        else:
            terms = _split_terms(to_split.of_points(batch), training)
        _minimise_misfit(terms, training)
        fitted.append(terms)
        misfit[batch] = held_out.misfit(terms)
    return FittedTerms(points, JointTerms.concatenate(fitted), misfit)


def _worth_splitting(fit: FittedTerms, n: int) -> np.ndarray:
    """Choose the points to fit with twice the terms, as indices into ``fit.points``.

    A point whose sum has M terms is chosen if:

    1. its misfit is above ``_GOOD_MISFIT``;
    2. its misfit is below ``_NEARLY_NORMAL`` / M, or k > ``_MOST_VARIABLES_FOR_MOMENTS``; and
    3. the budget of operations reaches to it, taking the worst fitted points first.
    """
    _, term_count, k = fit.terms.centre.shape
    parameters = 2 * term_count * parameters_per_term(k)
    operations = _node_count(parameters) * parameters * (parameters + _OPERATIONS_PER_ENTRY)
    affordable = (_OPERATIONS + _OPERATIONS_PER_POINT * n) / operations
    promising = (fit.misfit < _NEARLY_NORMAL / term_count) | (k > _MOST_VARIABLES_FOR_MOMENTS)
    return worst_fitted(np.where(promising, fit.misfit, 0.0), above=_GOOD_MISFIT, most=affordable)


def fit_by_least_squares(functions: Functions, n: int, k: int) -> Iterator[FittedTerms]:
    """Fit all n points with one term, and then ever fewer of them with ever more terms."""
    fit = _fit(functions, np.arange(n), k, to_split=None)
    yield fit
    for _ in range(_MOST_SPLITS):
        chosen = _worth_splitting(fit, n)
        if not len(chosen):
            return
        fit = _fit(functions, fit.points[chosen], k, to_split=fit.terms.of_points(chosen))
        yield fit
