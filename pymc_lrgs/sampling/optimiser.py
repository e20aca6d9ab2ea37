"""Find the peaks of a curve's or traced variables' posterior, and how wide it is there.

A user's parameters may be in any units, and may start far from the answer. So they are first taken
to a peak of f(x), the log density of their elliptical move as a function of the coordinates x that
are optimised. The Laplace approximation there, with covariance (-f'')^-1, gives the move's first
reference distribution. `find_peaks` has three stages:

1. Climb f from the chain's start.
2. Evaluate f at random across the priors of the traced variables, and climb from the best.
3. Scan each traced variable in turn across its prior, and climb from any other peaks.

Stages 2 and 3 are the *wide* search. All of this sets only a start and a proposal, so the numbers
below, which are conventions, trade time against the chance of missing a mode.

The highest place may hold nothing: in a hierarchy, f grows without bound as the spread falls to
zero. So a climb ends at the place on its path with the most mass, as in Pathfinder (Zhang et al.
2022). With s_k the conditional standard deviation of x_k, the *rough mass* about x is

    log mass = f(x) + sum_k log s_k.

A move's *position* is the vector of all that it moves. x is the part of that which
``move.optimised_coordinates`` lists.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from pymc_lrgs.mcmc.moves.ellipse import TRIES_IN_ANY_UNITS, EllipticalMove, widths_along
from pymc_lrgs.mcmc.moves.joint import JointMove

_RANDOM_STARTS = 256  # values of x that stage 2 tries
_SCAN_LENGTH = 512  # values in a scan, which so resolves about a five-hundredth of the prior
_MOST_SCANNED = 2048  # values in all the scans together, unless that leaves each too few
_LEAST_SCAN_LENGTH = 128
_BEST_STARTS = 4  # of those values, the number from which to climb
_MOST_SCANS = 3  # repeats of stage 3
_CLEAR_GAIN = 1.0  # in f or in log mass; a search or scan that gains less is not repeated
# A place so far below the best in rough log mass is given up. The margin is wide, since that mass
# leaves out the correlations, and the parameters that are not optimised.
_HOPELESS = 20.0
_VALLEY_CHECKS = 7  # values of f between two peaks, which show whether they are one

_MOST_RESTARTS = 4  # of one method of maximisation
_MOST_ITERATIONS = 60  # of BFGS; Nelder-Mead gets two evaluations for each, for each coordinate
_FAR_FROM_DATA = -1e9  # below this f, rounding begins to hide a finite-difference gradient
_IMPOSSIBLE_LOSS = 1e30  # stands for f = -inf, since BFGS needs finite numbers
# BFGS works in standard deviations, so it stops about this many of them from the mode.
_GRADIENT_TOLERANCE = 0.02
_DIFFERENCE_STEP = 1e-5  # for its gradient, also in standard deviations
_SIMPLEX_SHARE = 0.1  # the first simplex has sides 0.1 |x| + 1, which are not 0 even at x = 0

_CURVATURE_PASSES = 2  # the first set of axes may lie across a ridge, and the second is along it
_LEAST_EIGENVALUE = 1e-6  # of -f'' on those axes, since a direction may be flat or convex
_MOST_CURVATURE = 1e6  # on those axes, which are scaled so that it should be about 1
_FIRST_WIDTH = 0.1  # in standard units; a first guess at the width of a coordinate outside x
_RIDGE = 1e-14  # added to the correlations' diagonal, so that rounding leaves a Cholesky factor

_IMPOSSIBLE = (
    "The model is impossible where your variables start, and at every place that was tried near "
    "there. Give them an initval, or check their priors. A Curve's function must be defined at or "
    "near each measured x."
)


class _Peak(NamedTuple):
    x: np.ndarray
    logp: float  # f(x)
    log_mass: float  # the rough one
    top: np.ndarray  # where the climb ended, which is x unless that place holds less


def _heaviest(peaks: list[_Peak]) -> _Peak:
    return max(peaks, key=lambda peak: peak.log_mass)


class _LogDensity:
    """The function f. Each call also leaves the chain's state at that x."""

    def __init__(self, move: EllipticalMove) -> None:
        # The first action readies the move at the chain's present state. The second gives the log
        # density at ``ellipse.position``, which is changed in place.
        read_state, self._logp = move.target
        read_state()
        self._position = move.ellipse.position
        self._optimised = move.optimised_coordinates
        self.start = self._position[self._optimised].copy()

    def __call__(self, x: np.ndarray) -> float:
        self._position[self._optimised] = x
        return self._logp()

    def at_rows(self, candidates: np.ndarray) -> np.ndarray:
        """Give f at each row of a (candidate, coordinate) array, with -inf for NaN."""
        return np.nan_to_num([self(x) for x in candidates], nan=-np.inf, neginf=-np.inf)

    def scaled_axes(self, x: np.ndarray, axes: np.ndarray) -> np.ndarray:
        """Scale each column of ``axes`` to about one conditional standard deviation at x."""
        return axes * widths_along(self, x, axes, TRIES_IN_ANY_UNITS)


def _nelder_mead(f: _LogDensity, start: np.ndarray) -> np.ndarray:
    """Raise f by the simplex method (Nelder and Mead 1965), which only compares its values."""
    sides = _SIMPLEX_SHARE * abs(start) + 1
    simplex = np.vstack([start, start + np.diag(sides)])
    result = optimize.minimize(
        lambda x: np.nan_to_num(-f(x), nan=np.inf),
        start,
        method="Nelder-Mead",
        options={"initial_simplex": simplex, "maxfev": 2 * _MOST_ITERATIONS * len(start)},
    )
    return result.x


def _bfgs(f: _LogDensity, start: np.ndarray) -> list[np.ndarray]:
    """Raise f from ``start``, and list the places on the way.

    It minimises f(start) - f(start + A z) over z. The diagonal matrix A holds the conditional
    standard deviations at the start, so that the tolerances do not depend on the user's units.
    """
    logp = f(start)
    axes = f.scaled_axes(start, np.eye(len(start)))
    path = []

    def loss(z: np.ndarray) -> float:
        return min(logp - f(start + axes @ z), _IMPOSSIBLE_LOSS)

    def note(z: np.ndarray) -> None:
        path.append(start + axes @ z)

    options = {"gtol": _GRADIENT_TOLERANCE, "eps": _DIFFERENCE_STEP, "maxiter": _MOST_ITERATIONS}
    zero = np.zeros(len(start))
    result = optimize.minimize(loss, zero, method="BFGS", callback=note, options=options)
    return path if result.fun < 0 else []


def _heaviest_on_path(f: _LogDensity, path: list[np.ndarray]) -> _Peak:
    """Give the end of a climb, unless an earlier place has clearly more rough mass."""
    axes = np.eye(len(path[0]))

    def weigh(x: np.ndarray, logp: float) -> _Peak:
        axes[:] = f.scaled_axes(x, axes)  # the last widths are the best guess at these
        return _Peak(x, logp, logp + np.log(np.diag(axes)).sum(), top=path[-1])

    best = last = weigh(path[-1], f(path[-1]))
    for x in reversed(path[:-1]):
        logp = f(x)
        if logp > last.logp - _CLEAR_GAIN:  # too near the last place to be worth weighing
            continue
        last = weigh(x, logp)
        if last.log_mass > best.log_mass + _CLEAR_GAIN:
            best = last
        elif last.log_mass < best.log_mass - _HOPELESS:
            break
    return best


def _climb(f: _LogDensity, x: np.ndarray) -> _Peak:
    """Go from x to a local peak. BFGS is restarted because the widths change on the way.

    While f is below _FAR_FROM_DATA, Nelder-Mead is used first, since gradients are unreliable
    there.
    """
    for _ in range(_MOST_RESTARTS):
        if f(x) < _FAR_FROM_DATA:
            x = _nelder_mead(f, x)
    path = [x]
    for _ in range(_MOST_RESTARTS):
        before = f(path[-1])
        path += _bfgs(f, path[-1])
        if not f(path[-1]) > before + _CLEAR_GAIN:
            break
    return _heaviest_on_path(f, path)


def _climb_from_best(f: _LogDensity, candidates: np.ndarray, logps: np.ndarray) -> list[_Peak]:
    """Climb from the _BEST_STARTS candidates of highest f, skipping any that are impossible."""
    best = np.argsort(-logps)[:_BEST_STARTS]
    return [_climb(f, candidates[k]) for k in best if np.isfinite(logps[k])]


def _prior_quantiles(probabilities: np.ndarray) -> np.ndarray:
    """Give rough quantiles of a prior of unit width: logit(q) / sqrt(2).

    They are exact for a uniform prior. In PyMC's unconstrained space that is a logistic
    distribution, whose curvature at its centre gives it the width sqrt(2).
    The callers centre these quantiles on the chain's start.
    """
    return special.logit(probabilities) / np.sqrt(2)


def _peaks_from_random_starts(
    f: _LogDensity, prior_widths: np.ndarray, rng: np.random.Generator
) -> list[_Peak]:
    """Take stage 2. ``prior_widths`` has the width of each traced variable's prior."""
    n_traced = len(prior_widths)
    probabilities = rng.uniform(size=(_RANDOM_STARTS, n_traced))
    candidates = np.tile(f.start, (_RANDOM_STARTS, 1))
    candidates[:, :n_traced] += prior_widths * _prior_quantiles(probabilities)
    return _climb_from_best(f, candidates, f.at_rows(candidates))


def _peaks_from_scans(
    f: _LogDensity, top: np.ndarray, prior_widths: np.ndarray, rng: np.random.Generator
) -> list[_Peak]:
    """Take stage 3, with the other coordinates held at ``top``.

    That finds a narrow feature, such as an emission line, once the rest is about right.
    """
    n_traced = len(prior_widths)
    # Each variable gets evenly spaced quantiles, with a random offset: (variable, value).
    length = np.clip(_MOST_SCANNED // n_traced, _LEAST_SCAN_LENGTH, _SCAN_LENGTH)
    probabilities = (np.arange(length) + rng.uniform(size=(n_traced, 1))) / length
    scans = f.start[:n_traced, None] + prior_widths[:, None] * _prior_quantiles(probabilities)

    peaks = []
    peak_logps = []
    for k, scan in enumerate(scans):
        # The known peak joins the scan, so that the values beside it are not taken for peaks.
        at_peak = np.searchsorted(scan, top[k])
        candidates = np.tile(top, (len(scan) + 1, 1))
        candidates[:, k] = np.insert(scan, at_peak, top[k])
        logps = f.at_rows(candidates)
        is_peak = np.zeros(len(logps), bool)
        is_peak[1:-1] = (logps[1:-1] > logps[:-2]) & (logps[1:-1] > logps[2:])
        is_peak[at_peak] = False
        peaks.append(candidates[is_peak])
        peak_logps.append(logps[is_peak])
    return _climb_from_best(f, np.concatenate(peaks), np.concatenate(peak_logps))


def _search(
    f: _LogDensity, prior_widths: np.ndarray, rng: np.random.Generator, widely: bool
) -> list[_Peak]:
    """Take the three stages, and give every peak that they find.

    1. Stage 1 is taken if the start is possible.
    2. Stage 2 is taken if the search is made ``widely``, or if stage 1 was not.
    3. Stage 3 is taken only ``widely``. It is repeated while it gains _CLEAR_GAIN, up to
       _MOST_SCANS times.
    """
    peaks = []
    if np.isfinite(f(f.start)):
        peaks.append(_climb(f, f.start))
    if widely or not peaks:
        peaks += _peaks_from_random_starts(f, prior_widths, rng)
    if not peaks:
        raise ValueError(_IMPOSSIBLE)
    for _ in range(_MOST_SCANS if widely else 0):
        best = _heaviest(peaks)
        # Where a feature has no amplitude, its position has much mass, but a scan of it is blind.
        highest = max((peak.top for peak in peaks), key=f)
        peaks += _peaks_from_scans(f, highest, prior_widths, rng)
        if not np.array_equal(highest, best.x):
            peaks += _peaks_from_scans(f, best.x, prior_widths, rng)
        if _heaviest(peaks).log_mass < best.log_mass + _CLEAR_GAIN:
            break
    return peaks


def _are_one_peak(f: _LogDensity, first: _Peak, second: _Peak) -> bool:
    """Say whether f has no valley on the straight line between them."""
    # The steps are uneven, so that they cannot all fall on the peaks of a periodic f.
    shares = np.linspace(0, 1, _VALLEY_CHECKS + 2)[1:-1, None] ** np.sqrt(2)
    between = f.at_rows(first.x + shares * (second.x - first.x))
    return bool(between.min() > min(first.logp, second.logp) - _CLEAR_GAIN)


def _check_near_data(peak: _Peak) -> None:
    if peak.logp < _FAR_FROM_DATA:
        raise ValueError(
            "The relation stays far from the data wherever it was tried. Give your variables an "
            "initval near the answer, or priors that are centred there."
        )


def find_peaks(move: JointMove, rng: np.random.Generator, widely: bool) -> list[np.ndarray]:
    """Give the traced variables at each distinct peak that may hold mass, the heaviest first."""
    prior_widths = move.prior_widths()
    f = _LogDensity(move)
    kept: list[_Peak] = []
    with np.errstate(all="ignore"):
        peaks = sorted(_search(f, prior_widths, rng, widely), key=lambda peak: -peak.log_mass)
        _check_near_data(peaks[0])
        for peak in peaks:
            if peak.log_mass < peaks[0].log_mass - _HOPELESS:
                break
            if not any(_are_one_peak(f, peak, other) for other in kept):
                kept.append(peak)
    return [peak.x[: move.n_traced] for peak in kept]


def _curvature(f: _LogDensity, x: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Give C = -A' f''(x) A by central differences, where A has the ``axes`` as its columns a_i.

    For a direction v, let Q(v) = 4 [2 f(x) - f(x + v/2) - f(x - v/2)], which is -v' f'' v if f is
    quadratic. Then C_ii = Q(a_i), and C_ij = [Q(a_i + a_j) - Q(a_i) - Q(a_j)] / 2.
    """
    half_axes = axes.T / 2
    logp = f(x)
    differences = np.zeros(axes.shape)  # Q(a_i) on the diagonal, and Q(a_i + a_j) off it
    for i in range(len(x)):
        for j in range(i + 1):
            step = half_axes[i] if i == j else half_axes[i] + half_axes[j]
            differences[i, j] = differences[j, i] = 4 * (2 * logp - f(x + step) - f(x - step))
    diagonal = np.diag(differences)
    curvature = (differences - diagonal - diagonal[:, None]) / 2
    np.fill_diagonal(curvature, diagonal)
    return curvature


def _laplace_covariance(f: _LogDensity, mode: np.ndarray) -> np.ndarray:
    """Give (-f'')^-1 as A A', by finding axes A along which the curvature C is the identity.

    If C = V diag(lambda) V', such axes are A V diag(lambda)^-1/2.
    """
    axes = np.eye(len(mode))
    for _ in range(_CURVATURE_PASSES):
        axes = f.scaled_axes(mode, axes)
        curvature = _curvature(f, mode, axes)
        if not (abs(curvature) < _MOST_CURVATURE).all():  # a step left the support, or met a cliff
            break
        eigenvalues, eigenvectors = np.linalg.eigh(curvature)
        axes = axes @ eigenvectors / np.sqrt(eigenvalues.clip(_LEAST_EIGENVALUE))
    axes = f.scaled_axes(mode, axes)  # corrects the width of any whose eigenvalue was raised
    return axes @ axes.T


def move_to_mode(move: EllipticalMove) -> np.ndarray:
    """Take the chain to the nearest peak, and give a Cholesky factor of the covariance there."""
    f = _LogDensity(move)
    with np.errstate(all="ignore"):
        if not np.isfinite(f(f.start)):
            raise ValueError(_IMPOSSIBLE)
        peak = _climb(f, f.start)
        _check_near_data(peak)
        laplace_cov = _laplace_covariance(f, peak.x)
    f(peak.x)  # leaves the chain there

    # The other coordinates keep the shape that the move expects, with their widths measured.
    # ``conditional_widths`` gives the standard deviation along each column, as a multiple of that
    # column. These coordinates are taken to be uncorrelated with x.
    optimised = move.optimised_coordinates
    axes = move.expected_chol()
    others = np.setdiff1d(range(len(axes)), optimised)
    axes[:, others] *= move.conditional_widths(_FIRST_WIDTH * axes[:, others]) * _FIRST_WIDTH
    among_others = np.ix_(others, others)

    cov = np.zeros(axes.shape)
    cov[among_others] = axes[among_others] @ axes[among_others].T
    cov[np.ix_(optimised, optimised)] = laplace_cov

    # The correlations are factorised, since the coordinates' units may differ vastly.
    sd = np.sqrt(np.diag(cov))
    corr = cov / sd / sd[:, None]
    return sd[:, None] * np.linalg.cholesky(corr + _RIDGE * np.eye(len(sd)))
