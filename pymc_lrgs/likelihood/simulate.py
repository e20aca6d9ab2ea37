"""Draw new measurements for one draw of the parameters, in NumPy."""

from dataclasses import replace

import numpy as np
from scipy import special

from ..data.dataset import Dataset
from ..graph.distributions.vectors import draw_normal_rows
from ..graph.predictive import Groups, measurements_given, scatter_by_width
from ..matrices import outer
from .algebra import Parents
from .errors.additive import ErrorShape
from .relations.curve import CurveForm

_ROUNDS, _TRIES_A_ROUND = 200, 2000


def add_errors(
    rng: np.random.Generator, dataset: Dataset, truth: np.ndarray, parents: Parents
) -> np.ndarray:
    """From true values (n, d) in the units of the fit, measurements in those of the table."""
    if dataset.shared:
        truth = truth + np.tensordot(parents["shared_error"], dataset.shared.shifts, 1)
    noise = draw_normal_rows(rng, dataset.cov, dataset.n)
    if (stated := dataset.raw) is None:
        return truth + noise
    noise /= np.where(dataset.errors > 0, dataset.errors, 1.0)
    for j, (minus, plus) in enumerate(zip(stated.minus.T, stated.plus.T, strict=True)):
        shape = ErrorShape.of(minus, plus, bool(stated.median[j]))
        noise[:, j] = shape.draw(noise[:, j]) * (minus + plus) / 2
    return dataset.in_table_units(truth) - noise


def draw_scatter(
    rng: np.random.Generator,
    parents: Parents,
    shape: tuple[int, int],
    widening: np.ndarray | None = None,
) -> np.ndarray:
    """True responses (k, m) less the relation. ``widening`` is as from a curve."""
    shares, offsets, covs = scatter_by_width(parents, shape[1], widening)
    wide = 0 if len(covs) == 1 else 1 * (rng.random(shape[0]) < shares[1])
    cov = covs[wide] if widening is None else covs[wide, np.arange(shape[0])]
    return offsets[wide] + draw_normal_rows(rng, cov, shape[0])


def _draw_from(
    rng: np.random.Generator, groups: Groups, kept: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Each point's group, and its mean, covariance and deviation from that mean."""
    group = np.argmax(groups.log_weight + rng.gumbel(size=groups.log_weight.shape), axis=0)
    rows = np.arange(len(group))
    cov = groups.cov[..., group, rows].transpose(2, 0, 1) * outer(~kept)
    return group, groups.mean[:, group, rows].T, cov, draw_normal_rows(rng, cov, len(rows))


def _kept(dataset: Dataset) -> np.ndarray:
    """(n, d): the covariates that the selection is given, on which the limits depend."""
    return (
        np.isin(np.arange(len(dataset.names)), dataset.cut.given if dataset.cut else ())
        & dataset.detected
    )


def _draw_unselected(
    rng: np.random.Generator, dataset: Dataset, parents: Parents, curve: CurveForm | None
) -> np.ndarray:
    kept = _kept(dataset)
    bare = replace(dataset, cov=dataset.cov * outer(kept))
    known, p = np.flatnonzero(kept.any(axis=0)).tolist(), dataset.p
    if curve is None:
        _, mean, _, deviation = _draw_from(rng, measurements_given(bare, parents, known), kept)
        truth = mean + deviation
    else:
        groups = measurements_given(bare.without_responses(), parents, known)
        _, mean, _, deviation = _draw_from(rng, groups, kept[:, :p])
        x = mean + deviation + draw_normal_rows(rng, bare.cov[:, :p, :p], dataset.n)
        widening = curve.widening(x, parents) if curve.trend else None
        truth = np.hstack(
            [
                x,
                curve.mean(x, parents)
                + draw_scatter(rng, parents, (dataset.n, dataset.m), widening),
            ]
        )
    return np.where(kept, dataset.table, add_errors(rng, dataset, truth, parents))


def _draw_until_selected(
    rng: np.random.Generator, dataset: Dataset, parents: Parents, curve: CurveForm | None = None
) -> np.ndarray:
    found, left = np.empty(dataset.values.shape), np.arange(dataset.n)
    for attempt in range(_ROUNDS):
        rows = np.resize(left, max(len(left), min(dataset.n << attempt, _TRIES_A_ROUND)))
        trial = dataset.rows(rows)
        drawn, cut = _draw_unselected(rng, trial, parents, curve), trial.cut
        assert cut is not None
        passed = cut.side * (drawn[:, cut.variable] - rng.normal(cut.limit, cut.width)) >= 0
        found[rows[passed]] = drawn[passed]
        if not len(left := np.setdiff1d(left, rows[passed])):
            return found
    raise RuntimeError(
        f"Cannot simulate row {left[0]}: under these parameters next to nothing passes its "
        "selection. Draw from the posterior, or use narrower priors."
    )


def _draw_selected(rng: np.random.Generator, dataset: Dataset, parents: Parents) -> np.ndarray:
    """With normal errors: draw the blurred value beyond its limit, and move the rest with it."""
    cut, kept, rows = dataset.cut, _kept(dataset), np.arange(dataset.n)
    assert cut is not None
    j, groups = cut.variable, measurements_given(dataset, parents, cut.given)
    spread = np.sqrt(groups.cov[j, j] + cut.width**2)
    log_chance = special.log_ndtr(cut.side * (groups.mean[j] - cut.limit) / spread)
    groups = replace(groups, log_weight=groups.log_weight + log_chance)
    group, mean, cov, deviation = _draw_from(rng, groups, kept)
    spread, log_chance = spread[group, rows], log_chance[group, rows]
    wanted = -cut.side * spread * special.ndtri_exp(log_chance - rng.exponential(size=dataset.n))
    blurred = rng.normal(deviation[:, j], cut.width)
    deviation += cov[:, j] * ((wanted - blurred) / spread**2)[:, None]
    return np.where(kept, dataset.values, mean + deviation)


def draw_measurements(
    rng: np.random.Generator, dataset: Dataset, parents: Parents, curve: CurveForm | None = None
) -> np.ndarray:
    """New values for every entry, gaps and limits included, in the table's units.

    They obey the selection, and the covariates that it is given keep their values.
    """
    if dataset.raw is None and "error_cov" in parents:
        dataset = replace(dataset, cov=parents["error_cov"])
    if dataset.cut is None:
        return _draw_unselected(rng, dataset, parents, curve)
    if dataset.raw or curve:
        return _draw_until_selected(rng, dataset, parents, curve)
    return _draw_selected(rng, dataset, parents)
