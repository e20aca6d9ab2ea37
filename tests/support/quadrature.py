"""The posterior of one line, from exact likelihoods on grids. It uses none of the package."""

import numpy as np
from scipy import special, stats

LEVELS = (0.16, 0.5, 0.84)
POSITIVE = ("scatter", "intercept_spread", "shared_size")


def two_sided(minus, plus, center):
    """The density and the distribution function of the true value less the measured one."""
    if center != "split":
        scale = plus * minus / abs(plus - minus)
        sign = np.sign(plus - minus)
        width = abs(np.log(plus / minus))
        # The log-normal's median is at the value, or else its mode is.
        law = stats.lognorm(width, -scale, scale * (np.exp(width**2) if center == "peak" else 1))
        return (lambda e: law.pdf(sign * e)), (lambda e: law.cdf(e) if sign > 0 else law.sf(-e))

    def density(e):
        return 2 * stats.norm.pdf(e / np.where(e > 0, plus, minus)) / (minus + plus)

    def below(e):
        tails = 2 * minus * stats.norm.cdf(e / minus), 2 * plus * stats.norm.sf(e / plus)
        return np.where(e < 0, tails[0], minus + plus - tails[1]) / (minus + plus)

    return density, below


def evidence(heights, scatters, true_y, likelihood):
    """At each node. ``heights`` is (..., scatter, point, node), and ``likelihood`` (point, y)."""
    found = np.empty(heights.shape)
    for k, scatter in enumerate(scatters):
        blur = stats.norm.pdf(true_y[:, None], true_y, max(scatter, 1e-9))
        for i, smoothed in enumerate(likelihood @ (blur / blur.sum(axis=0))):
            found[..., k, i, :] = np.interp(heights[..., k, i, :], true_y, smoothed)
    return found + 1e-300


def assert_percentiles(draws, log_posterior, size=25):
    """To 0.03 in probability. ``log_posterior`` takes an axis for each of the named draws."""
    edges = []
    for name, values in draws.items():
        low, high = values.mean() + 5.5 * values.std() * np.array([-1, 1])
        edges.append(np.linspace(max(low, 0) if name in POSITIVE else low, high, size + 1))
    mass = special.softmax(log_posterior(*((axis[1:] + axis[:-1]) / 2 for axis in edges)))
    for axis, (name, values) in enumerate(draws.items()):
        total = np.r_[0, np.moveaxis(mass, axis, 0).reshape(size, -1).sum(axis=1).cumsum()]
        found = np.interp(np.quantile(values, LEVELS), edges[axis], total)
        np.testing.assert_allclose(found, LEVELS, atol=0.03, err_msg=name)


def assert_line(idata, true_x, x_weight, true_y, y_likelihood, pivot=0.0, y_chance=None):
    """Under flat priors. ``true_x`` and ``x_weight`` are (point, node), the population included.

    ``y_chance`` (point, y) is that of being selected.
    """
    a, b, s = (idata.posterior[name].values.ravel() for name in ("intercept", "slope", "scatter"))

    def log_posterior(a, b, s):
        heights = a[:, None, None, None, None] + b[:, None, None, None] * (true_x - pivot)
        heights = np.broadcast_to(heights, (len(a), len(b), len(s), *true_x.shape))
        each = np.log((evidence(heights, s, true_y, y_likelihood) * x_weight).sum(axis=-1))
        if y_chance is not None:
            each -= np.log(evidence(heights, s, true_y, y_chance)[..., 0])
        return each.sum(axis=-1)

    assert_percentiles({"height": a + pivot * b, "slope": b, "scatter": s}, log_posterior)
