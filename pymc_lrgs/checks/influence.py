"""How far the priors move each reported value.

Let the prior be raised to a power a. The posterior mean of any f then changes at the rate

    d E[f] / da = Cov(f, log prior)

(power-scaling: Kallioinen et al. 2024). Under a normal approximation, the rates of the mean and the
variance give the posterior at a = 0, which is that under a flat prior. A value's *influence* is how
far that moves an end of its 68% interval, in posterior standard deviations.

Three estimates are made, and the largest is kept: `_influence` for every value;
`_reweighted_influence` where a hyperprior cuts off a long tail; and infinity for a value whose
draws pile up at a bound of its prior.

A part's ``log_hyperpriors`` gives, by label, each draw's log density of the hyperprior that bounds
that value's tails. A fit is ``complete`` if no parameter or variable has been cut from its result.
"""

import numpy as np
from scipy import special, stats

from pymc_lrgs.diagnostics import ONE_SIGMA
from pymc_lrgs.fitted.checks import Verdict
from pymc_lrgs.fitted.fit import Fit, Series
from pymc_lrgs.fitted.fixed import fixed_labels
from pymc_lrgs.fitted.residuals.scores import checks_of_parts

# The thresholds are conventions.
NOTABLE_INFLUENCE = 0.5  # a shift of half a sigma would change what a paper quotes
# At this rank correlation, to know one value would about halve the other's standard deviation.
_CONFOUNDING_CORRELATION = 0.85
# Draws pile up at a bound if 5% of them lie within a quarter of a standard deviation of it.
_NEAR_A_BOUND = 0.25
_SHARE_NEAR_A_BOUND = 0.05
_MOST_PRIOR_SHARE = 0.99  # the cap on s in `_influence`, which divides by 1 - s
_MOST_WEIGHT_QUANTILE = 0.998  # importance weights are clipped here, lest one far draw decide
_MOST_DRAWS = 4000  # longer series are thinned to about this, for a Monte Carlo error of about 0.02
_N_BATCHES = 10  # for a Monte Carlo error by batch means
_FEWEST_DRAWS = 2 * _N_BATCHES  # with fewer, the influence is reported as zero
_MAY_BE_BOUNDED = ("intercept", "slope", "scatter", "break_point")


def check_priors(fit: Fit, series: Series) -> Verdict:
    """Judge whether the priors, rather than the data, set any of these values.

    The check fails if an influence exceeds NOTABLE_INFLUENCE, or if anything is `confounded`.
    """
    shifts = influences(fit, series)
    if not shifts:
        return Verdict.not_checked("this result does not hold its priors")
    driven = [label for label, shift in shifts.items() if shift > NOTABLE_INFLUENCE]
    notes = [_advice_on_priors(fit, driven)] if driven else []
    for label, others in confounded(fit, series).items():
        notes.append(
            f"The data cannot tell {label} from {' and '.join(others)}, so its prior sets them. "
            "Give it a number or a prior that you can defend, and say so with the result."
        )
    return Verdict(not notes, max(shifts.values()), "shift in sigma", " ".join(notes))


def _advice_on_priors(fit: Fit, driven: list[str]) -> str:
    for part in checks_of_parts(fit):
        advice = part.prior_advice(driven)
        if advice is not None:
            return advice
    return (
        f"The priors set much of {', '.join(driven)}. If you meant that, say so with the result. "
        "Otherwise widen them, with your own distributions or a larger Priors(y_scale=...), and "
        "see what moves. If the answer keeps moving, the data do not measure it."
    )


def influences(fit: Fit, series: Series) -> dict[str, float]:
    """Give the influence on each series, or nothing if the result does not hold its priors."""
    # The first is true if a function of the user's gives the true responses' whole distribution.
    if fit.samples_true_responses or not fit.complete:
        return {}
    free = set(series) - fixed_labels(fit, series)
    log_prior = _log_prior(fit, free)
    if log_prior is None:
        return {}
    shifts = dict.fromkeys(series, 0.0)
    for label in free:
        shifts[label] = _influence(series[label], log_prior)
    for part in checks_of_parts(fit):
        for label, log_hyperprior in part.log_hyperpriors().items():
            if label in free:
                reweighted = _reweighted_influence(series[label], log_hyperprior)
                shifts[label] = max(shifts[label], reweighted)
    for label in _piled_at_bounds(fit):
        if label in shifts:
            shifts[label] = np.inf
    return shifts


def _log_prior(fit: Fit, free: set[str]) -> np.ndarray | None:
    """Give each draw's log prior up to a constant, or None if the result lacks its priors.

    ``free`` holds the labels that the model does not fix. The constants ``prior_*`` are the
    settings of the package's own priors, from which each part computes its term.
    """
    settings = {
        name.removeprefix("prior_"): fit.constants[name].values
        for name in map(str, fit.constants)
        if name.startswith("prior_")
    }
    if not settings:
        return None
    log_prior = np.zeros(fit.n_draws)
    for part in checks_of_parts(fit):
        log_prior += part.log_prior(settings, free)
    if "prior_log_density" in fit.posterior:  # of the distributions that the user gave
        log_prior += fit.draws_of("prior_log_density")
    return log_prior


def _influence(draws: np.ndarray, log_prior: np.ndarray) -> float:
    """Estimate the influence from the rates of change of the mean and the variance.

    The draws are first made standard normal by their ranks, as z. Let the prior be normal in z,
    with the mean z0 and the precision s, so that log prior = -s (z - z0)^2 / 2. The posterior's
    precision is 1, so s is the prior's ``share`` of it. Then

        Cov(z^2, log prior) = -s,    Cov(z, log prior) = s z0.

    Dividing the posterior N(0, 1) by that prior leaves a normal with the mean -s z0 / (1 - s) and
    the standard deviation 1 / sqrt(1 - s). One end of the 68% interval therefore moves by

        |s z0| / (1 - s) + |1 / sqrt(1 - s) - 1|.
    """
    step = max(1, draws.size // _MOST_DRAWS)
    draws = draws.ravel()[::step]
    if len(draws) < _FEWEST_DRAWS:
        return 0.0
    z = special.ndtri((stats.rankdata(draws) - 0.5) / len(draws))
    centred = log_prior[::step] - log_prior[::step].mean()
    share = min(-_cautious_mean((z * z - 1) * centred), _MOST_PRIOR_SHARE)
    change_of_mean = abs(_cautious_mean(z * centred)) / (1 - share)
    change_of_sd = abs((1 - share) ** -0.5 - 1)
    return change_of_mean + change_of_sd


def _cautious_mean(draws: np.ndarray) -> float:
    """Take the mean, and move it towards zero by twice its Monte Carlo error."""
    batch_means = np.array([batch.mean() for batch in np.array_split(draws, _N_BATCHES)])
    mean = batch_means.mean()
    error = batch_means.std(ddof=1) / np.sqrt(_N_BATCHES)
    return np.sign(mean) * max(abs(mean) - 2 * error, 0.0)


def _reweighted_influence(draws: np.ndarray, log_prior: np.ndarray) -> float:
    """Estimate the influence by importance sampling, which serves where a prior cuts a long tail.

    Weights of 1 / prior give the posterior under a flat prior. Let the ends of its 68% interval lie
    at the quantiles q1 and q2 of the unweighted draws. If nothing moved, those would be 16% and
    84%. So the influence is max(|Phi^-1(q1) + 1|, |Phi^-1(q2) - 1|).
    """
    if draws.size < _FEWEST_DRAWS:
        return 0.0
    weights = np.exp(log_prior.min() - log_prior)[np.argsort(draws.ravel())]
    weights = weights.clip(max=np.quantile(weights, _MOST_WEIGHT_QUANTILE))
    ranks = np.searchsorted(weights.cumsum() / weights.sum(), ONE_SIGMA)
    ends = special.ndtri((ranks + 0.5) / len(weights))
    return abs(ends - [-1, 1]).max()


def _piled_at_bounds(fit: Fit) -> list[str]:
    """List the labels of the values whose draws pile up at an end of a bounded prior.

    A uniform prior has a constant log density, so the other estimates cannot see its bounds. The
    bounds are the relation's own (the range of a broken line's ``break_point``), or else those
    stored with the result.
    """
    labels = []
    for name in _MAY_BE_BOUNDED:
        if name not in fit.posterior:
            continue
        stored = [fit.constants.get(f"prior_{name}_{end}") for end in ("lower", "upper")]
        bounds = [
            np.ravel(end) for end in fit.relation.bounds().get(name, stored) if end is not None
        ]
        if not bounds:
            continue
        draws = fit.draws_of(name).reshape(fit.n_draws, -1)
        is_piled = np.zeros(draws.shape[1], bool)
        for bound in bounds:
            is_near = abs(draws - bound) < _NEAR_A_BOUND * draws.std(axis=0)
            # No scatter can be negative, so a bound at zero, to rounding, is not the prior's doing.
            is_natural = (name == "scatter") & (abs(bound) < 1e-100)
            is_piled |= (is_near.mean(axis=0) > _SHARE_NEAR_A_BOUND) & ~is_natural
        labels += [
            label for label, piled in zip(fit.series([name]), is_piled, strict=True) if piled
        ]
    return labels


def confounded(fit: Fit, series: Series) -> dict[str, list[str]]:
    """Give each fitted parameter of the errors, with the values that the data cannot tell it from.

    The data then fix only a combination of the two, and the priors set each along that ridge. A
    parameter of the errors (``error_scale`` or ``x_scatter``) counts as confounded with a scatter,
    a slope or another such parameter if the Spearman correlation of their draws is large.
    """
    of_errors = fit.spec.errors.fitted  # a tuple of names, with which their labels begin
    if not of_errors:
        return {}
    fixed = fixed_labels(fit, series)
    ranks = {
        label: stats.rankdata(draws.ravel())
        for label, draws in series.items()
        if label not in fixed and label.startswith(("scatter[", "slope[", *of_errors))
    }

    def are_confounded(label: str, other: str) -> bool:
        with np.errstate(invalid="ignore"):  # a chain that is stuck has no correlation
            correlation = np.corrcoef(ranks[label], ranks[other])[0, 1]
        return other != label and abs(correlation) > _CONFOUNDING_CORRELATION

    partners = {
        label: [other for other in ranks if are_confounded(label, other)]
        for label in ranks
        if label.startswith(of_errors)
    }
    return {label: others for label, others in partners.items() if others}
