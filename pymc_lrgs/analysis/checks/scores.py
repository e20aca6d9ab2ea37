"""Normal scores: each measurement's quantile in its predictive distribution, as a normal deviate.

If the model is right, then at the true parameters, and so at a posterior draw, the scores are
independent standard normals, whatever the errors, limits and selection (Dunn and Smyth 1996).
Replicated data therefore need no simulation.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ...data.sample import Sample, evenly
from ...graph.predictive import Groups, measurements_given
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


def _tail(groups: Groups, j: int, values: np.ndarray, side: float) -> np.ndarray:
    """The chance of a measurement above these values if ``side`` is 1, or below if it is -1."""
    sigma = np.sqrt(groups.cov[j, j].clip(1e-300))
    return (groups.weight * special.ndtr(side * (groups.mean[j] - values) / sigma)).sum(axis=0)


def _score(rng: np.random.Generator, sample: Sample, groups: Groups, j: int) -> np.ndarray:
    cut, values = sample.cut, sample.values[:, j]
    acts = cut is not None and j == sample.p + cut.response
    side = cut.side if cut is not None and acts else 1.0
    outer, inner = _tail(groups, j, values, side), _tail(groups, j, values, -side)
    if cut is not None and acts:
        # A soft cut is a sharp one at a random place, which the measurement is known to pass.
        passed = special.log_ndtr(side * (values - cut.limit) / (cut.width + 1e-150))
        shift = special.ndtri_exp(passed - rng.exponential(size=sample.n))
        outer = outer / _tail(groups, j, cut.limit + side * cut.width * shift, side).clip(1e-300)
        # A rounded value may equal its limit.
        inner = (1 - outer).clip(0.25 / sample.n)
    elif (limit := sample.limits[:, j]).any():
        share = rng.random(sample.n)
        outer, inner = (
            np.select([limit == -sign, limit == sign], [share * own, 1 - share * other], own)
            for sign, own, other in ((1, outer, inner), (-1, inner, outer))
        )
    return side * np.sign(inner - outer) * -special.ndtri(np.minimum(outer, inner).clip(1e-300))


def _thinned(fit: Fit) -> tuple[Sample, list[Values]]:
    rows = evenly(fit.sample.n, _MOST_ROWS)
    count = int(np.clip(_MOST_SCORES / len(rows), _LEAST_DRAWS, _MOST_DRAWS))
    values = fit.others("population")
    if fit.linear:
        values |= fit.line() | fit.others("outlier", "x_true")
    draws = each_draw(values, count)
    for draw in draws:
        if "x_true" in draw:
            draw["x_true"] = draw["x_true"][rows]
    return fit.sample.rows(rows), draws


def _scores(fit: Fit, wanted: list[tuple[list[int], list[int]]]) -> list[Scores]:
    """Each entry of ``wanted`` is the variables that are known, and those scored given them."""
    if not wanted:
        return []
    # The seed is fixed, so that a result always gets the same verdict.
    (sample, draws), rng = _thinned(fit), np.random.default_rng(0)
    found = []
    for known, scored in wanted:
        z, variance = (
            np.empty((len(scored), len(draws), sample.n)),
            np.zeros((len(scored), sample.n)),
        )
        for i, draw in enumerate(draws):
            groups = measurements_given(sample, draw, known)
            for a, j in enumerate(scored):
                z[a, i] = _score(rng, sample, groups, j)
                # Averaging precisions keeps wide outliers from setting the weights.
                variance[a] += 1 / (groups.weight / groups.cov[j, j].clip(1e-300)).sum(axis=0)
        for a, j in enumerate(scored):
            rows = np.flatnonzero(~sample.missing[:, j])
            own = z[a][:, rows], variance[a, rows] / len(draws)
            found.append(Scores(sample.names[j], sample.rows(rows), *own))
    return found


def response_scores(fit: Fit) -> list[Scores]:
    """Given the measured covariates, and given the selected response, if that is another."""
    sample, cut = fit.sample, fit.sample.cut
    covariates, responses = list(range(sample.p)), list(range(sample.p, sample.p + sample.m))
    if cut is None:
        return _scores(fit, [(covariates, responses)])
    selected = [responses.pop(cut.response)]
    return _scores(
        fit, [(covariates, selected)] + [(covariates + selected, responses)] * bool(responses)
    )


def covariate_scores(fit: Fit) -> list[Scores]:
    """Of each covariate whose distribution matters to the regression, given those before it."""
    sample, cut = fit.sample, fit.sample.cut
    given = set(range(sample.p) if cut is None else cut.given)
    idle = [j for j in sorted(given) if sample.exact[:, j].all()]
    order = idle + sorted(given - set(idle)) + sorted(set(range(sample.p)) - given)
    # At a known response, selection says nothing more.
    selected = [] if cut is None else [sample.p + cut.response]
    wanted = [(order[:i] + selected * (j not in given), [j]) for i, j in enumerate(order)]
    return _scores(fit, wanted[len(idle) :])
