"""Tell fixed values from stuck chains, in a result that an older release stored.

From version 5 of the stored format on, a result records what each variable is a function of, and so
which values are fixed. An older result has only its draws and these clues:

- ``fit.constants`` holds the variables that are constants of the model. It also holds the settings
  of the package's own priors, such as ``prior_slope_mean``. A fixed parameter has no such settings.
- The posterior has ``prior_log_density`` only if the user gave some parameter a PyMC distribution.
- ``priors._stated`` names the fields that the user set in ``Priors(...)``. Each was set to a fixed
  value, to settings of the package's own prior, or to a PyMC distribution.

A series is *constant* if all its draws are equal. The rule is:

1. With a single draw every series is constant, so none is called fixed.
2. The sampler *may be stuck* if it had divergences, or if every series is constant although the
   model has a free parameter. Otherwise every constant series is fixed.
3. If it may be stuck, a constant series is fixed only if its variable
   a. is a constant of the model; or
   b. has another entry that moves; or
   c. was set in ``Priors(...)`` and has no stored prior, in a model with no PyMC distribution
      of the user's. The setting is then taken to have been a fixed value.
"""

from pymc_lrgs.fitted.fit import Fit, Series
from pymc_lrgs.fitted.names import split_label

# For each parameter, how the names of its prior's settings in ``fit.constants`` begin.
_STORED_PRIORS = {
    "intercept": "prior_intercept_",
    "slope": "prior_slope_",
    "curve_coefficients": "prior_curve_",
    "scatter": "prior_scatter_",
    "scatter_cov": "prior_scatter_",
}


def _has_free_parameter(fit: Fit) -> bool:
    """Say whether a coefficient or the scatter is free: it is sampled, and has a stored prior.

    A relation that is the user's own function is assumed to have free parameters.
    """
    if not fit.relation.built_in:
        return True
    sampled = [name for name in fit.parameters if name in fit.posterior]
    beginnings = tuple(_STORED_PRIORS[name] for name in sampled if name in _STORED_PRIORS)
    return any(str(name).startswith(beginnings) for name in fit.constants)


def fixed_without_dependence(fit: Fit, series: Series, constant: set[str]) -> set[str]:
    """Give the labels of the fixed series, by the rule above.

    ``series`` holds the (chain, draw) arrays by label, such as ``slope[y, x]``, whose variable is
    ``slope``. ``constant`` holds the labels of the constant ones.
    """
    if fit.n_draws == 1:
        return set()
    nothing_moves = len(constant) == len(series)
    may_be_stuck = fit.diverged or (nothing_moves and _has_free_parameter(fit))
    if not may_be_stuck:
        return constant

    names = {str(name) for name in fit.constants}  # 3a
    names |= {split_label(label)[0] for label in series if label not in constant}  # 3b
    user_gave_distributions = "prior_log_density" in fit.posterior
    if not user_gave_distributions:  # 3c
        for name in fit.spec.priors._stated:
            if not any(str(stored).startswith(f"prior_{name}_") for stored in fit.constants):
                names.add(name)
    return {label for label in constant if split_label(label)[0] in names}
