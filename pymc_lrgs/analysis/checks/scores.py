"""Normal scores: each measurement's quantile in its predictive distribution, as a normal deviate.

If the model is right, then at the true parameters, and so at a posterior draw, the scores are
independent standard normals, whatever the errors, limits and selection (Dunn and Smyth 1996).
Replicated data therefore need no simulation.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ...data.options import Options, threshold_options
from ...data.sample import Sample, evenly
from ...graph.predictive import measurements_given
from ...parameters import Values
from ..fit import Fit, each_draw

_MOST_ROWS = 200_000
# A large sample fixes the parameters well, so a few draws serve.
_LEAST_DRAWS, _MOST_DRAWS, _MOST_SCORES = 8, 48, 200_000


@dataclass(frozen=True, eq=False)
class Scores:
    """Of one variable, in the rows that have a value or a limit."""

    name: str
    sample: Sample
    z: np.ndarray  # (draw, row)
    variance: np.ndarray  # (row,): of the predictive distribution, before selection


def _tails(sample: Sample, options: Options, draw: Values, known: list[int], j: int) -> np.ndarray:
    """(3, n): the chances of a measurement above and below its threshold, and its precision."""
    rows, point, first = options.rows, options.point, options.first[:-1]
    if sample.modes:
        shift = np.tensordot(draw["shared_error"], sample.modes.shifts, 1)
        rows = replace(rows, values=rows.values - shift[point])
    if "x_true" in draw:
        draw = draw | {"x_true": draw["x_true"][point]}
    groups = measurements_given(rows, draw, known)
    log_weight = groups.log_weight + options.log_weight
    weight = np.exp(log_weight - np.maximum.reduceat(log_weight.max(axis=0), first)[point])
    variance = groups.cov[j, j].clip(1e-300)
    z = (groups.mean[j] - rows.values[:, j]) / np.sqrt(variance)
    outer = special.ndtr(-abs(z))
    # Averaging precisions keeps wide outliers from setting the weights.
    parts = np.where(z < 0, outer, 1 - outer), np.where(z < 0, 1 - outer, outer), 1 / variance, 1.0
    *sums, whole = (np.add.reduceat((weight * part).sum(axis=0), first) for part in parts)
    return np.array(sums) / whole


def _score(
    rng: np.random.Generator, sample: Sample, values: Values, known: list[int], j: int
) -> Scores:
    """Of variable j, given the ``known`` ones."""
    cut, n, sharp = sample.cut, sample.n, np.zeros(sample.n)
    places = [sample.table[:, j]]
    if cut is not None and cut.variable == j:
        # A soft cut is a sharp one at a random place, which the measurement is known to pass.
        passed = special.log_ndtr(cut.side * (places[0] - cut.limit) / (cut.width + 1e-150))
        shift = special.ndtri_exp(passed - rng.exponential(size=n))
        places.append(cut.limit + cut.side * cut.width * shift)
    options = [threshold_options(sample, j, at, sharp, known) for at in places]
    count = int(np.clip(_MOST_SCORES / len(options[0].point), _LEAST_DRAWS, _MOST_DRAWS))
    found = np.array(
        [
            [_tails(sample, own, draw, known, j) for own in options]
            for draw in each_draw(values, count)
        ]
    )
    above, below, precision = found[:, 0].swapaxes(0, 1)
    if cut is not None and cut.variable == j:
        kept = int(cut.side < 0)
        outer = found[:, 0, kept] / found[:, 1, kept].clip(1e-300)
        # A rounded value may equal its limit.
        above, below = (outer, (1 - outer).clip(0.25 / n))[:: int(cut.side)]
    elif (limit := sample.limits[:, j]).any():
        share = rng.random(above.shape)
        above, below = (
            np.select([limit == -sign, limit == sign], [share * own, 1 - share * other], own)
            for sign, own, other in ((1, above, below), (-1, below, above))
        )
    z = np.sign(below - above) * -special.ndtri(np.minimum(above, below).clip(1e-300))
    return Scores(sample.names[j], sample, z, (1 / precision).mean(axis=0))


def _scores(fit: Fit, wanted: list[tuple[list[int], int]]) -> list[Scores]:
    """Each entry of ``wanted`` is the variables that are known, and one to score given them."""
    # The seed is fixed, so that a result always gets the same verdict.
    sample, rng, found = fit.sample, np.random.default_rng(0), []
    values = fit.others("population", "shared_error")
    if fit.linear:
        values |= fit.line() | fit.others("outlier", "x_true")
    for known, j in wanted:
        # A limit says something of the rest that these predictions cannot use.
        rows = np.flatnonzero(~sample.missing[:, j] & ~sample.limits[:, known].any(axis=1))
        if len(rows := rows[evenly(len(rows), _MOST_ROWS)]):
            own = {name: a[:, rows] if name == "x_true" else a for name, a in values.items()}
            found.append(_score(rng, sample.rows(rows), own, known, j))
    return found


def response_scores(fit: Fit) -> list[Scores]:
    """Given the measured covariates, and given the selected response, if that is another."""
    sample, cut = fit.sample, fit.sample.cut
    selected = {cut.variable} if cut else set()
    covariates, responses = set(range(sample.p)), range(sample.p, sample.p + sample.m)
    return _scores(fit, [(sorted((covariates | selected) - {j}), j) for j in responses])


def covariate_scores(fit: Fit) -> list[Scores]:
    """Of each covariate whose distribution matters to the regression, given those before it."""
    sample, cut = fit.sample, fit.sample.cut
    given = set(range(sample.p) if cut is None else cut.given)
    idle = [j for j in sorted(given) if sample.exact[:, j].all()]
    # Once the variable that was cut on is known, selection says nothing more.
    order = idle + sorted(given - set(idle)) + ([cut.variable] if cut else [])
    order += [j for j in range(sample.p) if j not in order]
    return _scores(
        fit, [(order[:i], j) for i, j in enumerate(order) if j < sample.p and j not in idle]
    )
