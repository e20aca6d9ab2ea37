"""The quantile of a count in its predictive distribution, for the checks of the residuals.

A count N covers all the quantiles from P(count < N) to P(count ≤ N). One that is drawn uniformly
from those is uniform if the model is right (Dunn and Smyth 1996). With U uniform on (0, 1),

    below = (1 - U) P(count < N) + U P(count ≤ N),

and likewise above. An upper limit covers the quantiles from 0, and a lower one those up to 1.

A point has one U for all posterior draws. It then acts as a further digit of the measurement, and
the checks can treat the count as they do any continuous value.
"""

from dataclasses import replace

import numpy as np

from pymc_lrgs.fitted.residuals.scores import Predictive, Tails
from pymc_lrgs.inputs.table import evenly

_LEAST_QUANTILE = 1e-12  # keeps U off 0 and 1, where a log is infinite


def tails_of_counts(rng: np.random.Generator, predictive: Predictive, at_least: Tails) -> Tails:
    """Give the tails on either side of a random quantile of each count.

    ``at_least`` has the tails at the stated values, so its upper one is P(count ≥ N).
    """
    table = predictive.spec.table
    j = predictive.variable
    sides = table.limits[:, j]
    # Both must come from the same draws. `tails_at` may thin them again, evenly.
    next_count = np.floor(table.stated_values[:, j]) + 1
    beyond = replace(predictive, values=at_least.values).tails_at(next_count)
    draws = evenly(len(at_least.log_above), len(beyond.log_above))
    start_below = np.where(sides > 0, -np.inf, at_least.log_below[draws])
    start_above = np.where(sides > 0, 0.0, at_least.log_above[draws])
    end_below = np.where(sides < 0, 0.0, beyond.log_below)
    end_above = np.where(sides < 0, -np.inf, beyond.log_above)

    # The checks' seed is a common one. Its own stream could be that which made simulated data.
    (independent,) = rng.spawn(1)
    u = independent.uniform(_LEAST_QUANTILE, 1 - _LEAST_QUANTILE, table.n)
    return Tails(
        log_above=np.logaddexp(np.log1p(-u) + start_above, np.log(u) + end_above),
        log_below=np.logaddexp(np.log1p(-u) + start_below, np.log(u) + end_below),
        variance=at_least.variance[draws],
        values=beyond.values,
    )
