"""Which objects would move a reported value by over a sigma, if they were left out.

Without object i, the posterior is the fitted one times 1 / p(y_i | x_i, theta). So the draws give
the mean of any value f without a new fit (importance sampling; Gelfand, Dey and Chang 1992):

    E[f | all but i] = sum over draws of w f / sum of w,      w = 1 / p(y_i | x_i, theta).

An *object* is all the rows that share a name. Its *shift* is the change of that mean, in standard
deviations of the fitted posterior. The draws reach only so far, so a large shift is understated.
The object's x stays in the fit of the population.

With groups or shared errors, theta includes effects that a few points pin down. The weights then
rest on a few draws, and the estimate would be noise. So it is taken only to first order in log w:

    E[f | all but i] - E[f] = -Cov(f, log p(y_i | x_i, theta)).
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from pymc_lrgs.fitted.checks import Verdict
from pymc_lrgs.fitted.fit import Fit, Series
from pymc_lrgs.fitted.fixed import fixed_labels
from pymc_lrgs.fitted.names import split_label
from pymc_lrgs.fitted.pointwise import log_likelihood_given_x, why_no_score
from pymc_lrgs.fitted.relation import NEEDS_MODEL
from pymc_lrgs.inputs.cells import is_no_label
from pymc_lrgs.inputs.table import evenly

_NOTABLE_SHIFT = 1.0  # in sigma
# The draws times the points, which bounds the time. Only a large table gets few draws, and there a
# shift of a sigma is far beyond any that chance gives.
_MOST_SCORES = 2_000_000
_FEWEST_DRAWS = 100
_MOST_POINTS = 200_000  # the scores of more would take about a gigabyte
_MOST_NAMED = 5


def _has_effects(fit: Fit) -> bool:
    return bool(fit.spec.effects.groupings or fit.spec.effects.shared)


def _names(fit: Fit) -> np.ndarray:
    """Call each point by its object's name, or else by its row."""
    objects = fit.table.metadata.objects
    names = [""] * fit.table.n if objects is None else objects.tolist()
    return np.array(
        [
            f"row {i}" if name == i or is_no_label(name) else f"object {name}"
            for i, name in enumerate(names)
        ]
    )


def shifts_without_each(fit: Fit, series: Series) -> pd.DataFrame:
    """Give the shifts, with a row for each object and a column for each value that is not fixed."""
    n_chains, length = fit.shape
    n_draws = max(_MOST_SCORES // fit.table.n, _FEWEST_DRAWS)
    kept = evenly(length, max(n_draws // n_chains, 1))
    thinned = replace(fit, posterior=fit.posterior.isel(draw=kept))

    by_point = pd.DataFrame(log_likelihood_given_x(thinned).T)
    by_object = by_point.groupby(_names(fit), sort=False).sum()
    scores = by_object.to_numpy()  # (object, draw)
    if _has_effects(fit):
        weights = (scores.mean(axis=1, keepdims=True) - scores) / scores.shape[1]
    else:
        weights = special.softmax(-scores, axis=1)

    fixed = fixed_labels(fit, series)
    shifts = {}
    for label, draws in series.items():
        values = draws[:, kept].ravel()
        if label not in fixed and np.ptp(values) > 0:
            shifts[label] = weights @ (values - values.mean()) / draws.std()
    return pd.DataFrame(shifts, by_object.index)


def _largest_by_chance(n_objects: int) -> float:
    """Give the shift at which the check fails: 1.45 sigma for 30 objects, and 1 from 200 on.

    In simulated sound tables of 30 to 100 rows, the largest shift was above this in under 5%.
    """
    return max(_NOTABLE_SHIFT, 1.45 * (30 / n_objects) ** 0.2)


def check_points(fit: Fit, series: Series) -> Verdict:
    """Name each object whose shift is notable, and fail if chance would seldom give that."""
    if fit.needs_model:
        return Verdict.not_checked(NEEDS_MODEL)
    if fit.samples_true_responses or why_no_score(fit):
        return Verdict.not_checked("the true values cannot be integrated out of this relation")
    if not fit.complete or fit.has_lost_points():
        return Verdict.not_checked("points or parameters have been cut from this result")
    if fit.table.n > _MOST_POINTS:
        return Verdict.not_checked(f"the table has over {_MOST_POINTS:,} points")
    # The parameters of the scatter's shape are there to follow odd points.
    derived = fit.spec.scatter.report(fit).extra_series(False)
    of_shape = {*fit.spec.scatter.parameters, *(split_label(label)[0] for label in derived)}
    of_shape -= {"scatter", "scatter_corr"}
    series = {label: series[label] for label in series if split_label(label)[0] not in of_shape}
    shifts = shifts_without_each(fit, series)
    if shifts.empty:
        return Verdict.not_checked("no value varies")

    largest = shifts.abs().max(axis=1).sort_values(ascending=False)
    notable = largest.index[largest > _NOTABLE_SHIFT]
    sentences = []
    for name in notable[:_MOST_NAMED]:
        label = shifts.loc[name].abs().idxmax()
        shift = shifts.loc[name, label]
        direction = "raise" if shift > 0 else "lower"
        size = f"about {abs(shift):.1f} sigma or more"
        sentences.append(f"Leaving out {name} would {direction} {label} by {size}.")
    if len(notable) > _MOST_NAMED:
        sentences.append(f"{len(notable) - _MOST_NAMED} more would each move a value as well.")
    passed = bool(largest.iloc[0] <= _largest_by_chance(len(shifts)))
    if not passed:
        sentences.append("Check the measurements, and give the fit both with and without.")
    elif sentences:
        sentences.append("That is common by chance in a table of this size.")
    if fit.spec.effects.groupings:
        sentences.append("Checked only in part: the influence of a whole group is not seen.")
    return Verdict(passed, float(largest.iloc[0]), "shift in sigma", " ".join(sentences))
