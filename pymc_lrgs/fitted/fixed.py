"""Which of the reported values the model fixes."""

import numpy as np

from pymc_lrgs.arguments import AS_BEFORE, Call
from pymc_lrgs.fitted.fit import Fit
from pymc_lrgs.fitted.reported import reported_series, split_label


def _has_free_parameter(fit: Fit) -> bool:
    """Say whether the model leaves any of the relation free, as a prior in the result shows."""
    priors = {"intercept": "intercept", "slope": "slope", "curve_coefficients": "curve"}
    priors |= dict.fromkeys(("scatter", "scatter_cov"), "scatter")
    sampled = [name for name in fit.parameters if name in fit.posterior and name in priors]
    beginnings = tuple(f"prior_{priors[name]}_" for name in sampled)
    return not fit.relation.built_in or any(
        str(name).startswith(beginnings) for name in fit.constants
    )


def fixed_labels(fit: Fit, series: dict[str, np.ndarray] | None = None) -> set[str]:
    """Give the labels of the values that the model fixes, unlike those whose chain is stuck."""
    series = reported_series(fit) if series is None else series
    still = {label for label, draws in series.items() if draws.size > 1 and np.ptp(draws) == 0}
    stuck = fit.diverged or (len(still) == len(series) and _has_free_parameter(fit))
    if not stuck:
        return still
    # Of those that a sampler may have failed to move, some have no prior and so are no variables.
    given = Call(*fit.spec.arguments.get("priors", ("", {}))).fields
    numbers = {name for name, source in given.items() if AS_BEFORE not in source}
    moving = {split_label(label)[0] for label in set(series) - still}
    known = {
        *map(str, fit.constants),
        *moving,
        *(name for name in numbers if f"prior_{name}_mean" not in fit.constants),
    }
    return {label for label in still if split_label(label)[0] in known}
