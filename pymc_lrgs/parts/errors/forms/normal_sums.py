"""Fit sums of a few normals to many positive curves of one variable at once.

A curve f(u) is tabulated at nodes u_i, which have quadrature weights q_i. Its approximation is

    g(u) = Σ_k exp(a_k - z_k² / 2),   z_k = (u - m_k) / s_k,

with log heights a_k, centres m_k and widths s_k. These minimise the *misfit*

    4 Σ_i q_i (√g(u_i) - √f(u_i))² / Σ_i q_i f(u_i).

That is a squared Hellinger distance, scaled so that it is close to the mean of (g / f - 1)² under
f. At its minimum, the relative error g / f - 1 is nearly orthogonal to the derivatives of log g by
a shift or a stretch of u. So to first order, the approximation biases neither a location nor a
scale that is estimated from many points.

The q_i are needed only up to a factor, which cancels. g is not normalised: it follows f's height.

An array of ``parameters`` is (curve, 3, term), with a, m and log s along its middle axis.
"""

from typing import NamedTuple

import numpy as np

from pymc_lrgs.inputs.error_form import NormalSums

# The numbers of terms in the candidate sums. Each is about 1.4 times the last, to keep fits few.
TERM_COUNTS = (1, 2, 3, 4, 6, 8, 11)
# A relative error of 1%. No more terms are tried once a sum is this good.
_GOOD_MISFIT = 1e-4
# Nearly three nodes for each of the 33 parameters of the largest sum.
_NODES = 90
# The most curves that are fitted for one variable. It bounds the time to build a large model.
_MOST_SHAPES = 1500

# Levenberg-Marquardt's settings. They are conventional, and affect only how fast it converges.
_MOST_STEPS = 50
_FIRST_DAMPING = 1e-2
_LEAST_DAMPING = 1e-7
_DAMPING_AFTER_SUCCESS = 0.3
_DAMPING_AFTER_FAILURE = 5.0
# Added to the diagonal, so that a term which has no weight is damped too.
_DIAGONAL_FLOOR = 1e-5
# A fit ends when a step changes its misfit by less than this share.
_STALLED_GAIN = 1e-3
# It also ends when a step gains less than this share, if the misfit is below _GOOD_MISFIT / 3.
_SLOW_GAIN = 0.1

# The least log of a term. It keeps g from underflowing to 0, since the Jacobian divides by √g.
_LEAST_LOG_TERM = -200

# The first guess, whose numbers are heuristic. Terms are spaced evenly in the running sum of this
# power of the curve. It is low, so that the tails get terms too.
_SPREADING_POWER = 0.15
# Neighbouring terms overlap, so each starts at this share of the curve's height.
_FIRST_HEIGHT = 0.75
# A term's first width, as a fraction of the length of its interval. A single term's interval is the
# whole tabulated range, about ten sigma, so its fraction is smaller.
_FIRST_WIDTH = 0.7
_FIRST_WIDTH_ALONE = 0.12


class Curves(NamedTuple):
    """Positive functions to be fitted. The arrays are (curve, node)."""

    nodes: np.ndarray  # u
    value: np.ndarray  # f(u)
    quadrature_weight: np.ndarray  # q, made smaller where the fit matters less

    def subset(self, index: np.ndarray | slice) -> "Curves":
        return Curves(self.nodes[index], self.value[index], self.quadrature_weight[index])


def bin_shapes(shapes: np.ndarray, bin_widths: list[float]) -> tuple[np.ndarray, np.ndarray]:
    """Bin points by the (k, n) numbers that set their curves' shapes, so that each is fitted once.

    The widths are doubled until there are few enough bins. The results are each bin's mean shape,
    as (k, bin), and each point's bin.
    """
    for coarsening in 2.0 ** np.arange(40):
        in_widths = shapes.T / (coarsening * np.array(bin_widths))
        # The first rounding keeps shapes that differ only in their last digits in one bin.
        cells = np.floor(in_widths.round(6) + 0.5)
        _, bin_of_point, count = np.unique(cells, axis=0, return_inverse=True, return_counts=True)
        if len(count) <= _MOST_SHAPES:
            break
    means = np.array([np.bincount(bin_of_point, numbers) / count for numbers in shapes])
    return means, bin_of_point


def sinh_grid(
    low: np.ndarray, high: np.ndarray, peak: np.ndarray, scale: np.ndarray, count: int = _NODES
) -> tuple[np.ndarray, np.ndarray]:
    """Lay out nodes u = peak + scale sinh(v) from low to high, evenly in v.

    The arguments are (curve, 1). The results are the (curve, node) nodes, which are closest about
    the peak, and their quadrature weights du/dv up to a factor.
    """
    first = np.arcsinh((low - peak) / scale)
    last = np.arcsinh((high - peak) / scale)
    v = np.linspace(first, last, count, axis=1)[..., 0]
    return peak + scale * np.sinh(v), np.cosh(v)


def solve_damped(gram: np.ndarray, gradient: np.ndarray, damping: np.ndarray) -> np.ndarray:
    """Solve (J'J + damping diag(J'J)) step = J'r, for a Levenberg-Marquardt step (Marquardt 1963).

    ``gram`` is J'J, as (n, parameter, parameter), and ``gradient`` is J'r, as (n, parameter, 1).
    """
    ridge = damping[:, None] * (np.diagonal(gram, axis1=1, axis2=2) + _DIAGONAL_FLOOR)
    return np.linalg.solve(gram + ridge[:, None] * np.eye(ridge.shape[1]), gradient)


def term_integrals(log_height: np.ndarray, log_width: np.ndarray) -> np.ndarray:
    """Give the terms' weights, ∫ exp(a - z² / 2) du = √(2π) exp(a) s."""
    return np.sqrt(2 * np.pi) * np.exp(log_height + log_width)


def _interpolate_each(x: np.ndarray, known_x: np.ndarray, known_y: np.ndarray) -> np.ndarray:
    """Apply ``np.interp`` to each curve."""
    return np.array([np.interp(x[i], known_x[i], known_y[i]) for i in range(len(x))])


def _first_guess(curves: Curves, term_count: int) -> np.ndarray:
    """Divide each curve into intervals, and put one term in the middle of each."""
    relative = curves.value / curves.value.max(axis=1, keepdims=True)
    running_sum = np.cumsum(relative**_SPREADING_POWER + 1e-9, axis=1)
    # The intervals' ends and middles alternate.
    levels = np.linspace(0.005, 0.995, 2 * term_count + 1) * running_sum[:, -1:]
    quantiles = _interpolate_each(levels, running_sum, curves.nodes)
    centre = quantiles[:, 1::2]
    length = np.diff(quantiles[:, ::2], axis=1)
    width = length * (_FIRST_WIDTH if term_count > 1 else _FIRST_WIDTH_ALONE)
    height = _FIRST_HEIGHT * _interpolate_each(centre, curves.nodes, curves.value)
    return np.stack([np.log(height + 1e-9), centre, np.log(width)], axis=1)


def _evaluate(parameters: np.ndarray, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give each term's value and its z, as (curve, term, node)."""
    log_height, centre, log_width = parameters.swapaxes(0, 1)[..., None]
    z = (nodes[:, None] - centre) * np.exp(-log_width)
    return np.exp((log_height - z * z / 2).clip(_LEAST_LOG_TERM)), z


def sum_at(parameters: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Give g at the (curve, node) nodes."""
    terms, _ = _evaluate(parameters, nodes)
    return terms.sum(axis=1)


class _LeastSquares(NamedTuple):
    """The misfit as a sum of squares of r_i = 2 w_i (√f - √g). The arrays are (curve, node)."""

    nodes: np.ndarray
    root_curve: np.ndarray  # √f
    weight: np.ndarray  # w = √(q / Σ q f)

    @classmethod
    def of(cls, curves: Curves) -> "_LeastSquares":
        integral = (curves.quadrature_weight * curves.value).sum(axis=1, keepdims=True)
        weight = np.sqrt(curves.quadrature_weight / integral)
        return cls(curves.nodes, np.sqrt(curves.value), weight)

    def subset(self, index: np.ndarray) -> "_LeastSquares":
        return _LeastSquares(self.nodes[index], self.root_curve[index], self.weight[index])

    def residuals(self, root_sum: np.ndarray) -> np.ndarray:
        return 2 * self.weight * (self.root_curve - root_sum)

    def misfit(self, parameters: np.ndarray) -> np.ndarray:
        return (self.residuals(np.sqrt(sum_at(parameters, self.nodes))) ** 2).sum(axis=1)

    def step(self, parameters: np.ndarray, damping: np.ndarray) -> np.ndarray:
        """Propose a change to the parameters.

        The derivatives of 2 w √g by a_k, by m_k in units of s_k, and by log s_k are

            (w g_k / √g) (1, z_k, z_k²),   where g_k is term k.
        """
        terms, z = _evaluate(parameters, self.nodes)
        root_sum = np.sqrt(terms.sum(axis=1))
        by_log_height = terms * (self.weight / root_sum)[:, None]
        by_centre = by_log_height * z
        by_log_width = by_centre * z
        jacobian = np.concatenate([by_log_height, by_centre, by_log_width], axis=1)
        gram = jacobian @ jacobian.swapaxes(1, 2)
        gradient = jacobian @ self.residuals(root_sum)[..., None]
        step = solve_damped(gram, gradient, damping).reshape(parameters.shape)
        # The linearisation holds for about one e-fold, or one width.
        step = step.clip(-1, 1)
        centre = parameters[:, 1]
        centre_step = step[:, 1] * np.exp(parameters[:, 2])
        # Keep centres within the nodes. Outside them, a term could grow without raising the misfit.
        step[:, 1] = centre_step.clip(self.nodes[:, :1] - centre, self.nodes[:, -1:] - centre)
        return step


def fit_terms(
    curves: Curves,
    term_count: int,
    start: np.ndarray | None = None,
    steps: int = _MOST_STEPS,
    good_misfit: float = _GOOD_MISFIT,
) -> tuple[np.ndarray, np.ndarray]:
    """Fit sums of ``term_count`` terms by Levenberg-Marquardt. Give parameters and misfits."""
    problem = _LeastSquares.of(curves)
    parameters = _first_guess(curves, term_count) if start is None else start.copy()
    misfit = problem.misfit(parameters)
    damping = np.full(len(misfit), _FIRST_DAMPING)
    active = np.arange(len(misfit))  # the curves whose fits have not ended
    for _ in range(steps):
        remaining = problem.subset(active)
        trial = parameters[active] + remaining.step(parameters[active], damping[active])
        trial_misfit = remaining.misfit(trial)
        with np.errstate(divide="ignore", invalid="ignore"):  # a normal curve has no misfit at all
            gain = 1 - trial_misfit / misfit[active]

        better = gain > 0
        parameters[active[better]] = trial[better]
        misfit[active[better]] = trial_misfit[better]
        factor = np.where(better, _DAMPING_AFTER_SUCCESS, _DAMPING_AFTER_FAILURE)
        damping[active] = (damping[active] * factor).clip(_LEAST_DAMPING)

        stalled = abs(gain) < _STALLED_GAIN
        good_enough = better & (gain < _SLOW_GAIN) & (trial_misfit < good_misfit / 3)
        active = active[~(stalled | good_enough)]
        if not len(active):
            break
    return parameters, misfit


def fit_candidates(curves: Curves) -> NormalSums:
    """Fit each curve with a candidate sum for each of ``TERM_COUNTS``.

    A candidate repeats the one before it if that was good already, or if more terms do no better.
    """
    shape = len(curves.nodes), len(TERM_COUNTS), TERM_COUNTS[-1]
    weight = np.zeros(shape)
    centre = np.zeros(shape)
    width = np.ones(shape)
    misfit = np.full(shape[:2], np.inf)
    active = np.arange(len(curves.nodes))  # the curves that have no good sum yet
    for candidate, term_count in enumerate(TERM_COUNTS):
        parameters, new_misfit = fit_terms(curves.subset(active), term_count)
        better = new_misfit < misfit[active, candidate]
        improved = active[better]
        log_height, new_centre, log_width = parameters[better].swapaxes(0, 1)
        weight[improved, candidate:, :term_count] = term_integrals(log_height, log_width)[:, None]
        centre[improved, candidate:, :term_count] = new_centre[:, None]
        width[improved, candidate:, :term_count] = np.exp(log_width)[:, None]
        misfit[improved, candidate:] = new_misfit[better, None]
        active = active[misfit[active, candidate] > _GOOD_MISFIT]
        if not len(active):
            break
    used = weight.any(axis=(0, 1))
    return NormalSums(weight[..., used], centre[..., used], width[..., used], misfit)
