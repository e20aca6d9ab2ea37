"""How far the priors of the relation move each of its parameters.

Raising the prior to a power changes a posterior mean at the rate Cov(parameter, log prior), and a
variance likewise (Kallioinen et al. 2024). Under a normal approximation, those two rates give the
posterior for a power of zero, which is a flat prior.
"""

import numpy as np
from scipy import special, stats

from ...likelihood.scatter import scatter_of
from ...matrices import outer
from ...priors import HALF_T_DOF, TREND_WIDTH
from ..fit import Fit

# In posterior standard deviations.
NOTABLE_INFLUENCE = 0.5
_MOST_DRAWS = 4000
_CHAIN_PARTS = 10


def _form(deviation: np.ndarray, precision: np.ndarray) -> np.ndarray:
    rows = deviation.reshape(len(deviation), -1)
    return ((rows @ precision.reshape(rows.shape[1], -1)) * rows).sum(axis=1)


def _log_scatter_prior(stored: dict[str, np.ndarray], cov: np.ndarray) -> np.ndarray:
    """As a density of the standard deviations and correlations."""
    m = cov.shape[-1]
    scatter = scatter_of(cov, m)
    if "scatter_half_t" in stored:
        # Each correlation's own prior is flat.
        return stats.t.logpdf(scatter / stored["scatter_half_t"].item(), HALF_T_DOF).sum(axis=1)
    if "scatter_scale" not in stored and not (scatter.all() and "corr_eta" in stored):
        return np.zeros(len(cov))
    log_det = np.linalg.slogdet(cov / outer(scatter))[1]
    if "scatter_scale" not in stored:
        return (stored["corr_eta"].item() - 1) * log_det
    dof, scale = stored["scatter_dof"].item(), stored["scatter_scale"]
    trace = (np.linalg.inv(cov) * scale).sum(axis=(1, 2)) if scale.any() else 0.0
    return -((dof + m + 1) * log_det + trace) / 2 - (dof + 1) * np.log(scatter).sum(axis=1)


def log_prior(fit: Fit) -> np.ndarray | None:
    """For each draw, up to a constant. None if the result does not hold its priors."""
    names = [str(name) for name in fit.constants.data_vars if str(name).startswith("prior_")]
    stored = {name.removeprefix("prior_"): fit.constants[name].values for name in names}
    if not stored:
        return None
    total = _log_line_prior(fit, stored) + _log_curve_prior(fit, stored)
    y_scale, cov = stored["scale"][fit.dataset.p :], fit.scatter_cov()
    if "scatter" in fit.posterior and np.ptp(cov, axis=0).any():
        total += _log_scatter_prior(stored, cov / outer(y_scale))
    if "prior_log_density" in fit.posterior:
        total += fit.draws_of("prior_log_density")
    return total


def _log_curve_prior(fit: Fit, stored: dict[str, np.ndarray]) -> np.ndarray:
    total = np.zeros(fit.count)
    if "curve_coefficients" in fit.posterior:
        precision = np.kron(np.eye(fit.dataset.m), stored["curve_precision"])
        total -= _form(fit.draws_of("curve_coefficients"), precision) / 2
    if "scatter_trend" in fit.parameters:
        trend = fit.draws_of("scatter_trend") * fit.relation.scaling.x_scale / TREND_WIDTH
        total -= (trend**2).sum(axis=(1, 2)) / 2
    return total


def _log_line_prior(fit: Fit, stored: dict[str, np.ndarray]) -> np.ndarray:
    p, line, total = fit.dataset.p, fit.line(), np.zeros(fit.count)
    (x_center, y_center), (x_scale, y_scale) = (
        np.split(stored[k], [p]) for k in ("center", "scale")
    )
    slope = line["slope"] * x_scale / y_scale[:, None]
    height = (line["intercept"] + line["slope"] @ x_center - y_center) / y_scale
    # pm.do cuts a variable off from its prior.
    if "slope_mean" in stored and "slope" in fit.posterior:
        total -= _form(slope - stored["slope_mean"], stored["slope_precision"]) / 2
    if "intercept_mean" in stored and "intercept" in fit.posterior:
        if "intercept_coupling" in stored:
            height -= np.tensordot(slope, stored["intercept_coupling"], ([1, 2], [1, 2]))
        total -= _form(height - stored["intercept_mean"], stored["intercept_precision"]) / 2
    return total


def _beyond_chance(products: np.ndarray) -> float:
    """A mean, drawn towards zero by twice its Monte Carlo error."""
    means = np.array([part.mean() for part in np.array_split(products, _CHAIN_PARTS)])
    size = abs(means.mean()) - 2 * means.std(ddof=1) / np.sqrt(_CHAIN_PARTS)
    return np.sign(means.mean()) * max(size, 0.0)


def influence(draws: np.ndarray, prior: np.ndarray) -> float:
    """How far an end of the 68% interval would move under flat priors, in standard deviations."""
    draws, prior = (each.ravel()[:: max(1, each.size // _MOST_DRAWS)] for each in (draws, prior))
    if len(draws) < 2 * _CHAIN_PARTS or np.ptp(draws) == 0:
        return 0.0
    z = special.ndtri((stats.rankdata(draws) - 0.5) / len(draws))
    prior = prior - prior.mean()
    # The prior's share of the posterior's precision.
    share = min(-_beyond_chance((z * z - 1) * prior), 0.99)
    return abs(_beyond_chance(z * prior)) / (1 - share) + abs((1 - share) ** -0.5 - 1)


def _against_bounds(fit: Fit, name: str) -> np.ndarray:
    """Which entries pile up at an end of a bounded prior, where its density shows nothing."""
    draws = fit.draws_of(name).reshape(fit.count, -1)
    piled = np.zeros(draws.shape[1], bool)
    ends = [fit.constants.get(f"prior_{name}_{end}") for end in ("lower", "upper")]
    for bound in (
        np.ravel(end) for end in fit.relation.bounds().get(name, ends) if end is not None
    ):
        near = abs(draws - bound) < 0.25 * draws.std(axis=0)
        piled |= (near.mean(axis=0) > 0.05) & ~((name == "scatter") & (abs(bound) < 1e-100))
    return piled


def influences(fit: Fit, series: dict[str, np.ndarray]) -> dict[str, float]:
    """Of the (chain, draw) arrays of ``scalar_series``. Empty if the priors are not known."""
    if fit.explicit or not fit.whole or (prior := log_prior(fit)) is None:
        return {}
    found = {label: influence(draws, prior) for label, draws in series.items()}
    for name in {"intercept", "slope", "scatter", "break_point"} & set(fit.posterior.data_vars):
        for label, piled in zip(fit.series([name]), _against_bounds(fit, name), strict=True):
            found |= {label: np.inf} if piled and label in found else {}
    return found
