"""Fit sums of normals to the likelihoods of errors that do not depend on the true value.

    t, y    the true and the measured value
    s       the mean length of the error bar's two sides, ``rough_sd``
    e, f    the standardised error (t - y) / s and its density, so that p(y | t) = f(e) / s
    z       the z-score of e. It rises with e, and is -1, 0, 1 at the bar's bottom, y and its top
    λ       log(plus / minus), the bar's asymmetry
    r       y / s, the signal-to-noise ratio (``snr``)

Each likelihood is fitted as a function (a *curve*) of a coordinate u, in which it peaks near 0 with
a width near 1. Here log is the natural logarithm:

    in table units:  u = e,                          curve(u) = f(e);
    under ``log=``:  log(t / s) = origin + unit u,   curve(u) ∝ f(t / s - r).

Under ``log=``, a value with r below a few is *faint*. Its curve has a *plateau*: it tends to the
constant f(-r) as t → 0.

If y is a limit, the curve is the density of the *effective limit* c = y + s e, where e is drawn
from f. A measurement is t - s e, so P(c < t) = P(measurement > y | t). Here c takes the place of t
in the definition of u. In table units the density of u is then f too. Under ``log=`` it has a
further Jacobian dc/du ∝ exp(unit u).

A curve's shape thus depends only on λ and, under ``log=``, on r. Points are binned by those, one
curve is fitted for each bin, and its sums are then moved and stretched to each point. A *sum* is

    curve(u) ≈ sum over j of weight_j N(u | centre_j, width_j²).

Each curve gets several *candidate* sums, with increasing numbers of terms. To *move and stretch* a
sum to the variable origin + unit u is to replace centre_j by origin + unit centre_j, and width_j by
unit width_j.
"""

from __future__ import annotations

from dataclasses import fields
from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pymc_lrgs.inputs.error_form import NormalSums
from pymc_lrgs.parts.errors.forms.normal_sums import Curves, bin_shapes, fit_candidates, sinh_grid

if TYPE_CHECKING:
    from pymc_lrgs.parts.errors.forms.additive import AdditiveError

# Curves are tabulated out to this z, beyond which a normal has under 1e-7 of its mass.
_TABULATED_SIGMAS = 5.5
# If f has a long tail, the wide terms that fit it could exceed f beyond the last node on the other
# side, where the fit would not notice. So the nodes on that side are extended, by up to this
# fraction of their whole range. The fraction is heuristic.
_SPILL = 0.2
# The nodes are densest at the mode of f, or at z = ±2 if the mode is further out, where little mass
# is.
_FURTHEST_MODE = 2
# Under log=, a faint value's likelihood is flat as t → 0. It is tabulated down to this many e-folds
# below s, or about 11 dex, which is further than a population is expected to reach.
_PLATEAU_E_FOLDS = 25.0
# A negative r is raised until t = 0 has a z of at most this. The likelihood of any positive t is
# then still below exp(-300), but does not underflow.
_MOST_SIGMAS_BELOW_ZERO = 25.0
# These two keep exp(-z² / 2), and the curves, clear of underflow.
_MOST_Z = 30
_LEAST_LOG_CURVE = -400
# The bins' widths in λ and in r. Within a bin, curves differ by only a few percent.
_BIN_WIDTHS = [0.02, 0.04]
# Above this r the plateau is negligible, and the shape changes only as 1 / r.
_BRIGHT = 5


class _LogCoordinate(NamedTuple):
    """The coordinate u for which log(t / s) = origin + unit u."""

    origin: np.ndarray
    unit: np.ndarray
    log_peak: np.ndarray  # -z² / 2 at the likeliest t ≥ 0. It is 0 unless y is negative


def _log_coordinate(form: AdditiveError, snr: np.ndarray) -> _LogCoordinate:
    """Choose the origin and unit of u.

    Let z₀ be the least |z| over t ≥ 0, which is 0 unless y < 0. Let b = e(√(z₀² + 1)) - e(z₀), the
    distance over which z² then rises by 1. For y ≥ 0, b is the upper side of the bar, divided by s.

        u = 1 is at t / s = max(r, 0) + b.
        u = 0 is at t / s = r if r ≥ b, and otherwise at half of the t for which u = 1.
    """
    least_z = form.z_of_error(-snr).clip(0, _MOST_Z)
    upper_bar = form.error_at_z(np.hypot(least_z, 1)) - form.error_at_z(least_z)
    unit = np.log1p(upper_bar / np.maximum(snr, upper_bar))
    origin = np.log(snr.clip(0) + upper_bar) - unit
    return _LogCoordinate(origin, unit, log_peak=-(least_z**2) / 2)


def signal_to_noise(form: AdditiveError, values: np.ndarray) -> np.ndarray:
    """Give r = y / s, but no less than the r at which t = 0 has z = ``_MOST_SIGMAS_BELOW_ZERO``."""
    return np.maximum(values / form.rough_sd, -form.error_at_z(_MOST_SIGMAS_BELOW_ZERO))


def tabulate(form: AdditiveError, snr: np.ndarray, *, log: bool, limit: bool) -> Curves:
    """Tabulate the curves in u. The form's arrays and ``snr`` are (curve, 1).

    The nodes span |z| ≤ ``_TABULATED_SIGMAS`` and a margin. Their placement is heuristic, and
    affects only how well the sums fit. Under ``log=``, the curve is f(t / s - r) / exp(log_peak),
    times exp(unit u) for a limit. A node's weight is its quadrature weight in the fit's misfit.
    """
    mode_z = form.z_at_mode.clip(-_FURTHEST_MODE, _FURTHEST_MODE)
    mode = form.error_at_z(mode_z)
    # The curve is sharpest on the short side of its mode, which sets the spacing of the nodes.
    side_above = form.error_at_z(mode_z + 1) - mode
    side_below = mode - form.error_at_z(mode_z - 1)
    scale = np.minimum(1.0, np.minimum(side_above, side_below))

    low = form.error_at_z(-_TABULATED_SIGMAS) - scale
    high = form.error_at_z(_TABULATED_SIGMAS) + scale
    # ``tail_asymmetry`` is λ if f has a long tail (the upper one if λ > 0), and otherwise 0.
    spill = _SPILL * (high - low) * np.tanh(form.tail_asymmetry)
    spill_below = spill.clip(min=0)
    spill_above = -spill.clip(max=0)
    if not log:
        nodes, weight = sinh_grid(low - spill_below, high + spill_above, mode, scale)
        return Curves(nodes, np.exp(form.log_density(nodes)), weight)

    # The ends and the mode, as values of log(t / s).
    origin, unit, log_peak = _log_coordinate(form, snr)
    highest_z = np.hypot(np.sqrt(-2 * log_peak), _TABULATED_SIGMAS)
    log_high = np.log(snr + spill_above + form.error_at_z(highest_z)) + unit * scale / 2
    log_low = np.log((snr + low - spill_below).clip(np.exp(-_PLATEAU_E_FOLDS)))
    log_mode = np.log(np.maximum(snr + mode, np.exp(origin - 2 * unit)))
    nodes, weight = sinh_grid(
        low=(log_low - origin) / unit,
        high=(log_high - origin) / unit,
        # A value below its error has no peak to speak of, but a plateau that ends near u = 0.
        peak=np.where(snr > 1, (log_mode - origin) / unit, 0.0),
        scale=scale,
    )

    log_truth = origin + unit * nodes
    log_curve = form.log_density(np.exp(log_truth) - snr) - log_peak
    if limit:
        log_curve = log_curve + unit * nodes
    else:
        # The plateau is endless, so its nodes are given less weight the smaller their t is.
        e_folds_down = (np.minimum(origin, 0) - log_truth).clip(0)
        weight = weight / np.hypot(1.0, e_folds_down)
    return Curves(nodes, np.exp(log_curve.clip(_LEAST_LOG_CURVE)), weight)


def in_fit_units(
    sums: NormalSums, form: AdditiveError, values: np.ndarray, *, log: bool, limit: bool
) -> NormalSums:
    """Turn each point's sums in u, as fitted to `tabulate`, into sums in t or in log10 t.

    `NormalSums.transformed` treats a sum as a density: it gives mass · (the sum in u) / unit. A
    detection's result is p(y | t), a density of y in table units, with no Jacobian for ``log=``.
    """
    if limit or not log:
        # These curves are densities, whose integrals are known exactly.
        sums = sums._replace(weight=sums.weight / sums.weight.sum(axis=-1, keepdims=True))
    if not log:
        return sums.transformed(origin=values, unit=form.rough_sd, mass=np.ones(len(values)))

    snr = signal_to_noise(form, values)
    coordinate = _log_coordinate(form, snr)
    origin = (coordinate.origin + np.log(form.rough_sd)) / np.log(10)
    unit = coordinate.unit / np.log(10)
    if limit:
        # Only a positive effective limit has a logarithm, and P(c > 0) = P(e > -r).
        mass = form.tail_probability(-snr, 1)
    else:
        # p(y | t) = exp(log_peak) curve(u) / s, and N(u | ...) = unit · N(log10 t | ...).
        mass = np.exp(coordinate.log_peak) * unit / form.rough_sd
    return sums.transformed(origin=origin, unit=unit, mass=mass)


def _bin(log_asymmetry: np.ndarray, snr: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Bin the points by shape. Give each bin's mean λ and r, as (2, bin), and each point's bin.

    With R = ``_BRIGHT``, the bins are even in r up to R, and beyond that in 2 R - R² / r.
    """
    bounded = np.where(snr > _BRIGHT, 2 * _BRIGHT - _BRIGHT**2 / snr.clip(_BRIGHT), snr)
    means, bin_of_point = bin_shapes(np.array([log_asymmetry, bounded]), _BIN_WIDTHS)
    mean_log_asymmetry, mean_bounded = means
    bright_snr = _BRIGHT**2 / (2 * _BRIGHT - mean_bounded).clip(1e-4)
    mean_snr = np.where(mean_bounded > _BRIGHT, bright_snr, mean_bounded)
    return np.array([mean_log_asymmetry, mean_snr]), bin_of_point


@lru_cache(32)
def _fit_shapes(
    form_class: type[AdditiveError],
    further_fields: tuple[tuple[str, Any], ...],
    shapes: bytes,
    log: bool,
    limit: bool,
) -> NormalSums:
    """Fit the curves of some λ and r. Those come as bytes, since the cache must hash them."""
    log_asymmetry, snr = np.frombuffer(shapes).reshape(2, -1, 1)
    form = form_class(minus=np.ones(snr.shape), plus=np.exp(log_asymmetry), **dict(further_fields))
    return fit_candidates(tabulate(form, snr, log=log, limit=limit))


def additive_sums(form: AdditiveError, values: np.ndarray, *, log: bool, limit: bool) -> NormalSums:
    """Give each point's candidate sums of normals in t, or with ``log`` in log10 t.

    They approximate p(y | t), or with ``limit`` the density of the effective limit.
    """
    snr = signal_to_noise(form, values) if log else np.zeros(len(values))
    shapes, bin_of_point = _bin(form.log_asymmetry, snr)
    further_names = [field.name for field in fields(form) if field.name not in ("minus", "plus")]
    by_bin = _fit_shapes(
        type(form),
        further_fields=tuple((name, getattr(form, name)) for name in further_names),
        # Rounding lets shapes that differ only in their last digits share an entry of the cache.
        shapes=shapes.round(9).tobytes(),
        log=log,
        limit=limit and log,  # in table units, a limit has the same curve as a detection
    )
    return in_fit_units(by_bin.of_points(bin_of_point), form, values, log=log, limit=limit)
