"""How far the priors of the relation move each of its parameters.

Raising the prior to a power changes a posterior mean at the rate Cov(parameter, log prior), and a
variance likewise (Kallioinen et al. 2024). Under a normal approximation, those two rates give the
posterior for a power of zero, which is a flat prior.
"""

import numpy as np
from scipy import special, stats

from pymc_lrgs.diagnostics import ONE_SIGMA
from pymc_lrgs.fitted.fit import Fit
from pymc_lrgs.matrices import outer
from pymc_lrgs.parameters import OF_ERRORS, Values
from pymc_lrgs.parts.effects.grouping import effect_places
from pymc_lrgs.parts.effects.new_groups import group_draws
from pymc_lrgs.parts.scatter.density import scatter_of
from pymc_lrgs.priors import HALF_T_DOF, HALF_T_SCALE, SCATTER_SPREAD_SCALE, TREND_WIDTH

NOTABLE_INFLUENCE = 0.5  # in posterior standard deviations
_RIDGE = 0.85  # a rank correlation
_MOST_DRAWS = 4000
_CHAIN_PARTS = 10


def _quadratic(deviation: np.ndarray, precision: np.ndarray) -> np.ndarray:
    rows = deviation.reshape(len(deviation), -1)
    return ((rows @ precision.reshape(rows.shape[1], -1)) * rows).sum(axis=1)


def _log_half_t(widths: np.ndarray, scale: float) -> np.ndarray:
    return stats.t.logpdf(widths / scale, HALF_T_DOF).reshape(len(widths), -1).sum(axis=1)


def _log_scatter_prior(stored: Values, cov: np.ndarray) -> np.ndarray:
    """Give the scatter's log prior, as a density of standard deviations and correlations."""
    m = cov.shape[-1]
    scatter = scatter_of(cov, m)
    if "scatter_half_t" in stored:
        # Each correlation's own prior is flat.
        return _log_half_t(scatter, stored["scatter_half_t"].item())
    if "scatter_scale" not in stored and not (scatter.all() and "corr_eta" in stored):
        return np.zeros(len(cov))
    log_det = np.linalg.slogdet(cov / outer(scatter))[1]
    if "scatter_scale" not in stored:
        return (stored["corr_eta"].item() - 1) * log_det
    dof, scale = stored["scatter_dof"].item(), stored["scatter_scale"]
    trace = (np.linalg.inv(cov) * scale).sum(axis=(1, 2)) if scale.any() else 0.0
    return -((dof + m + 1) * log_det + trace) / 2 - (dof + 1) * np.log(scatter).sum(axis=1)


def _log_relation_prior(fit: Fit, stored: Values) -> np.ndarray:
    """Sum the normal priors of the coefficients and of any trend in the scatter."""
    scaling, line, squares = fit.relation.scaling, fit.line_draws(), np.zeros(fit.n_draws)
    # The priors are in standard units, where the intercept is taken at the covariates' centre.
    slope = line["slope"] / scaling.slope_scale
    at_centre = line["intercept"] + line["slope"] @ scaling.x_center
    intercept = (at_centre - scaling.y_center) / scaling.y_scale
    # pm.do cuts a variable off from its prior.
    if "slope_mean" in stored and "slope" in fit.posterior:
        squares += _quadratic(slope - stored["slope_mean"], stored["slope_precision"])
    if "intercept_mean" in stored and "intercept" in fit.posterior:
        if "intercept_coupling" in stored:
            intercept -= np.tensordot(slope, stored["intercept_coupling"], ([1, 2], [1, 2]))
        squares += _quadratic(intercept - stored["intercept_mean"], stored["intercept_precision"])
    if "curve_precision" in stored and "curve_coefficients" in fit.posterior:
        precision = np.kron(np.eye(fit.spec.table.m), stored["curve_precision"])
        squares += _quadratic(line["curve_coefficients"], precision)
    if "scatter_trend" in fit.parameters:
        squares += ((line["scatter_trend"] * scaling.x_scale / TREND_WIDTH) ** 2).sum(axis=(1, 2))
    return -squares / 2


def _log_group_prior(fit: Fit) -> np.ndarray:
    """Sum the priors of pooled groups' spreads, or of free groups' own values."""
    groups, total = fit.spec.effects.groups, np.zeros(fit.n_draws)
    if groups is None:
        return total
    if "group_cov" in fit.posterior:
        total += _log_half_t(scatter_of(fit.draws_of("group_cov"), groups.parts[0]), HALF_T_SCALE)
    if "scatter_spread" in fit.posterior:
        total += _log_half_t(fit.draws_of("scatter_spread"), SCATTER_SPREAD_SCALE)
    if not groups.pooled:
        values, places = group_draws(fit), effect_places([groups])[0][:, : groups.parts[0]]
        total -= (values["group_effect"][:, places] ** 2).sum(axis=(1, 2)) / 2
        if groups.scatters:
            own = fit.effects.reported(values)["group_scatter"]
            total += _log_half_t(own / fit.relation.scaling.y_scale, HALF_T_SCALE)
    return total


def log_prior(fit: Fit) -> np.ndarray | None:
    """Give each draw's log prior up to a constant, or None if the result lacks its priors."""
    names = [name for name in fit.constants if name.startswith("prior_")]
    if not (stored := {name.removeprefix("prior_"): fit.constants[name].values for name in names}):
        return None
    total, cov = _log_relation_prior(fit, stored), fit.relation_draws()["scatter_cov"]
    if "scatter" in fit.posterior and np.ptp(cov, axis=0).any():
        total += _log_scatter_prior(stored, cov / outer(fit.relation.scaling.y_scale))
    if "prior_log_density" in fit.posterior:
        total += fit.draws_of("prior_log_density")
    return total + _log_group_prior(fit)


def _shrunk_mean(products: np.ndarray) -> float:
    """Take the mean over draws, and shrink it towards zero by twice its Monte Carlo error."""
    means = np.array([part.mean() for part in np.array_split(products, _CHAIN_PARTS)])
    size = abs(means.mean()) - 2 * means.std(ddof=1) / np.sqrt(_CHAIN_PARTS)
    return np.sign(means.mean()) * max(size, 0.0)


def influence(draws: np.ndarray, prior: np.ndarray) -> float:
    """Estimate how far flat priors would move an end of the 68% interval, in posterior sigma."""
    draws, prior = (each.ravel()[:: max(1, each.size // _MOST_DRAWS)] for each in (draws, prior))
    if len(draws) < 2 * _CHAIN_PARTS or np.ptp(draws) == 0:
        return 0.0
    z = special.ndtri((stats.rankdata(draws) - 0.5) / len(draws))
    prior = prior - prior.mean()
    # The prior's share of the posterior's precision.
    share = min(-_shrunk_mean((z * z - 1) * prior), 0.99)
    return abs(_shrunk_mean(z * prior)) / (1 - share) + abs((1 - share) ** -0.5 - 1)


def _reweighted_influence(draws: np.ndarray, prior: np.ndarray) -> float:
    """Give the `influence` by weighting the draws, which serves where a prior cuts a long tail."""
    weights = np.exp(prior.min() - prior)[np.argsort(draws.ravel())]
    if len(weights) < 2 * _CHAIN_PARTS or np.ptp(draws) == 0:
        return 0.0
    # One far draw must not decide it.
    weights = weights.clip(max=np.quantile(weights, 0.998))
    ranks = np.searchsorted(weights.cumsum() / weights.sum(), ONE_SIGMA)
    return abs(special.ndtri((ranks + 0.5) / len(weights)) - [-1, 1]).max()


def _priors_of_spreads(fit: Fit) -> Values:
    """Give the log prior of the spreads behind each label: a spread, or the mean beside it.

    With very few groups, only that prior keeps either from being as wide as one likes.
    """
    spec, found = fit.spec, dict[tuple[str, str], np.ndarray]()
    if spec.effects.groups and "group_cov" in fit.posterior:
        spreads = scatter_of(fit.draws_of("group_cov"), spec.effects.groups.parts[0])
        for (r, term), draws in zip(spec.effects.groups.coefficients, spreads.T, strict=True):
            y, prior = spec.table.responses[r], _log_half_t(draws, HALF_T_SCALE)
            found["intercept", y] = found.get(("intercept", y), 0.0) + prior
            if term:
                found["slope", f"{y}, {spec.table.covariates[term - 1]}"] = prior
    if spec.effects.groups and "scatter_spread" in fit.posterior:
        for y, draws in zip(spec.table.responses, fit.draws_of("scatter_spread").T, strict=True):
            found["scatter", y] = _log_half_t(draws, SCATTER_SPREAD_SCALE)
    endings = ("", "_spread")
    return {f"{name}{end}[{of}]": own for (name, of), own in found.items() for end in endings}


def _against_bounds(fit: Fit, name: str) -> np.ndarray:
    """Mark the entries that pile up at an end of a bounded prior, which its density misses."""
    draws = fit.draws_of(name).reshape(fit.n_draws, -1)
    piled = np.zeros(draws.shape[1], bool)
    ends = [fit.constants.get(f"prior_{name}_{end}") for end in ("lower", "upper")]
    for bound in (np.ravel(e) for e in fit.relation.bounds().get(name, ends) if e is not None):
        near = abs(draws - bound) < 0.25 * draws.std(axis=0)
        piled |= (near.mean(axis=0) > 0.05) & ~((name == "scatter") & (abs(bound) < 1e-100))
    return piled


def influences(fit: Fit, series: dict[str, np.ndarray]) -> dict[str, float]:
    """Give the `influence` on each labelled series, or nothing if the priors are not known."""
    if fit.bare_function or not fit.complete or (prior := log_prior(fit)) is None:
        return {}
    shifts = {label: influence(draws, prior) for label, draws in series.items()}
    for label, own in _priors_of_spreads(fit).items():
        if label in shifts:
            shifts[label] = max(shifts[label], _reweighted_influence(series[label], own))
    for name in {"intercept", "slope", "scatter", "break_point"} & set(fit.posterior.data_vars):
        for label, piled in zip(fit.series([name]), _against_bounds(fit, name), strict=True):
            if piled and label in shifts:
                shifts[label] = np.inf
    return shifts


def confounded(fit: Fit, series: dict[str, np.ndarray]) -> dict[str, list[str]]:
    """Give each fitted parameter of the errors, with what the data cannot tell it from.

    The data then fix only a combination of the two, and the priors set each along that ridge.
    """
    moving = {label: stats.rankdata(a.ravel()) for label, a in series.items() if np.ptp(a) > 0}
    found = {}
    for label in (label for label in moving if label.startswith(OF_ERRORS)):
        others = [each for each in moving if each.startswith(("scatter[", "slope[", *OF_ERRORS))]
        found[label] = [
            other
            for other in others
            if other != label and abs(np.corrcoef(moving[label], moving[other])[0, 1]) > _RIDGE
        ]
    return {label: others for label, others in found.items() if others}
