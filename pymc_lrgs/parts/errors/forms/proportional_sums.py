"""Fit sums of normals to the likelihoods of proportional errors.

For a measured value y and a true value t,

    y ~ N(t, sigma(t)²),   sigma(t)² = floor² + constant · t^(2 power),   z = (t - y) / sigma(t).

Each point has a positive scale a, which is |y| unless that is lost in the noise (see `_scale`). Let
S = sigma(a). Each likelihood is fitted as a *curve* of a coordinate u, in which it peaks near 0
with a width near 1:

    in table units:  t = y + S u;
    under ``log=``:  t = a (1 + S / a)^u.

For a detection, the curve is S p(y | t). Under ``log=``, if y is near zero, that tends to a
constant as t → 0, which is called its *plateau*.

If y is a limit, P(measurement > y | t) = Φ(z). That is the distribution function, at t, of a random
variable called the *effective limit*. The curve is its density, φ(z) dz/du.

A `ProportionalError`, ``form``, gives sigma(t) by the error s at a positive ``reference`` value:

    sigma(t)² = floor² + (s² - floor²) (t / reference)^(2 power).

s is ``form.rough_sd``, and ``form.growing_sd(t)`` is √(sigma(t)² - floor²). A true value below zero
has the floor alone. A local variable ``sigma`` is S.

A *sum* is Σ_k weight_k N(u | centre_k, width_k²). Each curve gets several *candidate* sums, with
more and more terms, of which one is later picked.

A curve's shape depends on three numbers: y / a, log(1 + S / a), and 1 - floor² / S². Points are
binned by those, and one curve is fitted for each bin. Each point then turns its bin's sums from u
to fit units, by t = y + S u, or under ``log=`` by log10 t = log10 a + u log10(1 + S / a).
"""

from __future__ import annotations

from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import special

from pymc_lrgs.inputs.error_form import NormalSums
from pymc_lrgs.likelihood.algebra import LOG_2_PI
from pymc_lrgs.parts.errors.forms.normal_sums import Curves, bin_shapes, fit_candidates, sinh_grid

if TYPE_CHECKING:
    from pymc_lrgs.parts.errors.forms.proportional import ProportionalError

# The bins' widths in the three numbers. Within a bin, curves differ by only a few percent.
_BIN_WIDTHS = [0.02, 0.004, 0.02]

# `_scale` iterates t = sigma(t). For a count (power 1/2, no floor), each iteration halves the error
# in log t. This many are ample.
_ITERATIONS = 30
# If t = sigma(t) has no positive root, the iteration falls towards zero. These two are fractions of
# ``rough_sd``. The iterate is kept above the first, and a result below the second means no root.
_LEAST_ITERATE = 1e-9
_LEAST_ROOT = 1e-6

# A curve is first scanned over a generous range, to find its peak and its ends. Under log=, that
# is in e-folds from a, and reaches far down a faint value's plateau.
_SCAN_E_FOLDS = (-25.0, 8.0)
# In table units it is in u, and reaches far up, since an error that grows gives a long tail.
_SCAN_SIGMAS = (-8.0, 60.0)
# The scan's nodes, and the scale of their `sinh_grid`, resolve a peak of the narrowest width.
_SCAN_NODES = 500
_SCAN_SCALE = 0.3
_NARROWEST_PEAK = 0.05
# The peak is sought above this u. Further down, the likelihood of a count of zero diverges as t →
# 0.
_LOWEST_PEAK = -2
# The curve is fitted where its logarithm is at most this far below the peak, as at 5.5 sigma,
_MOST_FALL = 15.0
# and at most this far above it, which cuts off that endless rise.
_MOST_RISE = 5.0
# A node's weight is divided by √(1 + (D / length)²), where D = log(1 + S / a) (u - peak). The
# length is 1 in table units, and this under log=, where a plateau spans many e-folds. Both are
# heuristic.
_LOG_TAPER_LENGTH = 3
# It keeps the curves clear of underflow.
_LEAST_LOG_CURVE = -400

# The step in u of the central difference for dz/du. It is small beside the narrowest peak.
_DIFFERENCE_STEP = 1e-3
# An effective limit that lies beyond the nodes gets a term, if it is more likely than this.
_LEAST_CHANCE = 1e-6
# The term above is put this far out in u, where it is beyond any true value.
_FAR_ABOVE = 1e3
# The term below stands for a point mass, so its width in u is next to nothing.
_POINT_WIDTH = 1e-3


class _Shapes(NamedTuple):
    """The curves, in units in which a = 1. Their arrays are (curve, 1), and u is (curve, node)."""

    form: ProportionalError  # its reference is 1, so its ``rough_sd`` is S
    value: np.ndarray  # y
    log: bool
    limit: bool

    def truth(self, u: np.ndarray) -> np.ndarray:
        if self.log:
            return (1 + self.form.rough_sd) ** u
        return self.value + self.form.rough_sd * u

    def z_score(self, u: np.ndarray) -> np.ndarray:
        return self.form.z_score(self.truth(u), self.value)

    def log_curve(self, u: np.ndarray) -> np.ndarray:
        if not self.limit:
            return self.form.log_likelihood(self.truth(u), self.value) + np.log(self.form.rough_sd)
        rise = self.z_score(u + _DIFFERENCE_STEP) - self.z_score(u - _DIFFERENCE_STEP)
        derivative = rise / (2 * _DIFFERENCE_STEP)
        return np.log(derivative.clip(1e-30)) - (self.z_score(u) ** 2 + LOG_2_PI) / 2

    def scan_range(self) -> tuple[np.ndarray, np.ndarray]:
        """Give the lowest and highest u to scan."""
        sigma = self.form.rough_sd
        if self.log:
            return _SCAN_E_FOLDS[0] / np.log1p(sigma), _SCAN_E_FOLDS[1] / np.log1p(sigma)
        # With no floor, only a positive true value can give a measurement that differs from it.
        just_above_zero = 2 * _DIFFERENCE_STEP - self.value / sigma
        least_possible = np.where(self.form.floor > 0, -np.inf, just_above_zero)
        low = np.maximum(_SCAN_SIGMAS[0], least_possible)
        return low, low.clip(0) + _SCAN_SIGMAS[1]


class _Outline(NamedTuple):
    """What a scan tells of each curve, as (curve, 1). All but the height are in u."""

    peak: np.ndarray
    log_height: np.ndarray  # at the peak
    width: np.ndarray  # of the peak, like a normal's sigma
    low: np.ndarray  # the ends of the range that is to be fitted
    high: np.ndarray


def _extent(u: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give each curve's lowest and highest u among the chosen nodes."""
    lowest = np.where(chosen, u, np.inf).argmin(axis=1, keepdims=True)
    highest = np.where(chosen, u, -np.inf).argmax(axis=1, keepdims=True)
    return np.take_along_axis(u, lowest, 1), np.take_along_axis(u, highest, 1)


def _scan(shapes: _Shapes) -> _Outline:
    """Find the curves' peaks and ends on a fine grid."""
    low, high = shapes.scan_range()
    scale = np.full(low.shape, _SCAN_SCALE)
    u, _ = sinh_grid(low, high, peak=np.zeros(low.shape), scale=scale, count=_SCAN_NODES)
    log_curve = shapes.log_curve(u)

    upper_curve = np.where(u > _LOWEST_PEAK, log_curve, -np.inf)
    log_height = upper_curve.max(axis=1, keepdims=True)
    peak = np.take_along_axis(u, upper_curve.argmax(axis=1, keepdims=True), 1)
    # A normal's logarithm falls by 1/2 at one sigma.
    left, right = _extent(u, upper_curve > log_height - 0.5)
    width = ((right - left) / 2).clip(_NARROWEST_PEAK, 1)

    fitted = (log_curve > log_height - _MOST_FALL) & (log_curve < log_height + _MOST_RISE)
    low, high = _extent(u, fitted)
    if shapes.log:  # in table units, this margin could cross t = 0
        low = low - width
    return _Outline(peak=peak, log_height=log_height, width=width, low=low, high=high + width)


def _with_mass_beyond_nodes(sums: NormalSums, shapes: _Shapes, nodes: np.ndarray) -> NormalSums:
    """Make a limit's sums account for the whole distribution of the effective limit.

    The chance below the nodes is Φ(least z), and that above them is Φ(-z at the last node). The
    fitted terms are scaled to the rest, and each of those two chances gets a term of its own.

    The chance above need not be small. For a power of 1, z tends to the finite t / sigma(t) as t →
    ∞, so even an enormous true value may be measured below the limit.
    """
    z = shapes.z_score(nodes)[..., None]
    below = special.ndtr(z.min(axis=1, keepdims=True))
    below = np.where(below > _LEAST_CHANCE, below, 0.0)
    above = special.ndtr(-z[:, -1:])
    above = np.where(above > _LEAST_CHANCE, above, 0.0)
    within = (1 - below - above).clip(0)
    sums = sums._replace(weight=sums.weight * within / sums.weight.sum(axis=-1, keepdims=True))
    sums = sums.with_term(above, centre=nodes[:, -1:, None] + _FAR_ABOVE, width=1.0)
    if shapes.log:
        return sums  # the caller treats the chance below as that of an effective limit < 0
    return sums.with_term(below, centre=nodes[:, :1, None].clip(max=0), width=_POINT_WIDTH)


@lru_cache(32)
def _fit_shapes(
    form_class: type[ProportionalError], power: float, numbers: bytes, log: bool, limit: bool
) -> NormalSums:
    """Fit the curves in u. Their three numbers come as bytes, since the cache must hash them."""
    value, e_folds_per_u, growing_share = np.frombuffer(numbers).reshape(3, -1, 1)
    sigma = np.expm1(e_folds_per_u).clip(1e-12)
    floor = sigma * np.sqrt((1 - growing_share).clip(0))
    form = form_class(sigma, sigma, floor=floor, reference=np.ones(value.shape), power=power)
    shapes = _Shapes(form, value, log=log, limit=limit)

    outline = _scan(shapes)
    nodes, weight = sinh_grid(outline.low, outline.high, outline.peak, scale=outline.width)
    curve = np.exp((shapes.log_curve(nodes) - outline.log_height).clip(_LEAST_LOG_CURVE))
    if not limit:
        # Far from the peak, a plateau or a long tail matters ever less.
        distance = (nodes - outline.peak) * e_folds_per_u
        weight = weight / np.hypot(1.0, distance / _LOG_TAPER_LENGTH if log else distance)
    # Where the curve rises above its peak, it counts for no more than the peak does.
    weight = weight / curve.clip(1)

    sums = fit_candidates(Curves(nodes, curve, weight))
    if limit:
        return _with_mass_beyond_nodes(sums, shapes, nodes)
    return sums._replace(weight=sums.weight * np.exp(outline.log_height)[..., None])


def _scale(form: ProportionalError, values: np.ndarray) -> np.ndarray:
    """Give a = max(|y|, t₁), or ``rough_sd`` if both are zero.

    t₁ is the value that equals its own error, t₁ = sigma(t₁), capped at ``rough_sd``. It is found
    by fixed-point iteration, and is 0 if there is no such value.
    """
    s = form.rough_sd
    emergence = s
    for _ in range(_ITERATIONS):
        emergence = form.sigma(emergence).clip(_LEAST_ITERATE * s, s)
    emergence = np.where(emergence > _LEAST_ROOT * s, emergence, 0.0)
    scale = np.maximum(abs(values), emergence)
    return np.where(scale > 0, scale, s)


def proportional_sums(
    form: ProportionalError, values: np.ndarray, *, log: bool, limit: bool
) -> NormalSums:
    """Give each point's candidate sums of normals in t, or with ``log`` in log10 t.

    They approximate p(y | t), or with ``limit`` the density of the effective limit.
    """
    scale = _scale(form, values)
    sigma = form.sigma(scale)
    e_folds_per_u = np.log1p(sigma / scale)
    growing_share = (form.growing_sd(scale) / sigma) ** 2
    numbers = np.array([values / scale, e_folds_per_u, growing_share])
    bin_numbers, bin_of_point = bin_shapes(numbers, _BIN_WIDTHS)
    # Rounding lets shapes that differ only in their last digits share an entry of the cache.
    by_bin = _fit_shapes(type(form), form.power, bin_numbers.round(12).tobytes(), log, limit)

    origin = np.log10(scale) if log else values
    unit = e_folds_per_u / np.log(10) if log else sigma
    # `transformed` gives mass · curve(u) / unit. For a limit that is the density in fit units.
    # For a detection it must be p(y | t) = curve(u) / S.
    mass = np.ones(len(values)) if limit else unit / sigma
    return by_bin.of_points(bin_of_point).transformed(origin=origin, unit=unit, mass=mass)
