"""Which values were fixed, in a result that does not record what its variables depend on.

All that such a result has is its draws and some of its priors. A value that does not move is taken
to be fixed, unless there are signs that the sampler was stuck.
"""

from pymc_lrgs.fitted.fit import Fit, Series
from pymc_lrgs.fitted.reported import split_label

# How the names of each parameter's stored priors begin.
_STORED_PRIORS = {
    "intercept": "prior_intercept_",
    "slope": "prior_slope_",
    "curve_coefficients": "prior_curve_",
    "scatter": "prior_scatter_",
    "scatter_cov": "prior_scatter_",
}


def _has_free_parameter(fit: Fit) -> bool:
    """Say whether the model leaves any of the relation free, as a stored prior shows."""
    if not fit.relation.built_in:
        return True
    sampled = [name for name in fit.parameters if name in fit.posterior]
    beginnings = tuple(_STORED_PRIORS[name] for name in sampled if name in _STORED_PRIORS)
    return any(str(name).startswith(beginnings) for name in fit.constants)


def fixed_without_dependence(fit: Fit, series: Series, constant: set[str]) -> set[str]:
    """Choose among the labels of the series that are ``constant``."""
    if fit.n_draws == 1:
        return set()
    nothing_moves = len(constant) == len(series)
    if not (fit.diverged or (nothing_moves and _has_free_parameter(fit))):
        return constant
    # The sampler may be stuck. Constants are still fixed, as are entries of a variable whose others
    # move, and variables for which something was stated that left no prior.
    names = {str(name) for name in fit.constants}
    names |= {split_label(label)[0] for label in series if label not in constant}
    if "prior_log_density" not in fit.posterior:
        stated = fit.spec.priors._stated
        names |= {name for name in stated if f"prior_{name}_mean" not in fit.constants}
    return {label for label in constant if split_label(label)[0] in names}
