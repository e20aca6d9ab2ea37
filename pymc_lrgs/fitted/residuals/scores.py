"""Normal scores: each measurement's quantile in its predictive distribution, as a normal deviate.

If the model is right, then at the true parameters, and so at a posterior draw, the scores are
independent standard normals, whatever the errors, limits and selection (Dunn and Smyth 1996).
Replicated data therefore need no simulation.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import linalg, special

from pymc_lrgs.fitted.fit import Fit, batches, thinned
from pymc_lrgs.fitted.fixed import fixed_labels
from pymc_lrgs.fitted.relation import FittedFunction, FittedRelation, fitted_relation
from pymc_lrgs.fitted.residuals import expected
from pymc_lrgs.fitted.residuals.drawn import unscored_variables
from pymc_lrgs.inputs.table import evenly
from pymc_lrgs.likelihood.line import LinearRelation
from pymc_lrgs.likelihood.relation import Relation
from pymc_lrgs.parameters import BETWEEN_POINTS, OF_ERRORS, Values
from pymc_lrgs.parts.errors.rows import mixture_with_limit
from pymc_lrgs.spec import Spec

_MOST_ROWS = 200_000
# A large spec fixes the parameters well, so a few draws serve.
_LEAST_DRAWS, _MOST_DRAWS, _MOST_SCORES = 8, 48, 200_000
_LEAST_LOG = -1e30  # of a chance, so that no score is infinite


class Scores(NamedTuple):
    """The normal scores of one variable, in the rows that have a value or a limit."""

    name: str
    spec: Spec  # of those rows
    rows: np.ndarray  # their places in the table
    z: np.ndarray  # (draw, row)
    variance: np.ndarray  # (draw, row): of the predictive distribution, before selection
    values: Values  # the draws


@dataclass(frozen=True, eq=False)
class Residuals:
    """A response's scores, as the residuals of a weighted regression with normal errors."""

    name: str
    spec: Spec
    rows: np.ndarray
    z: np.ndarray
    variance: np.ndarray  # (draw, row): the scatter's, plus what the errors of x and y add
    intrinsic: np.ndarray  # (draw, row): the scatter's
    own_errors: np.ndarray  # (row,): the variances of the response's own errors
    x: np.ndarray  # (row, p): the covariates, shrunk and then standardised
    mean: np.ndarray  # (row,): the fitted relation there
    design: np.ndarray  # (row, k): the changes that the fit was free to make to it
    origin: np.ndarray  # (p,): where the covariates are zero, on the scale of ``x``
    fixed: frozenset[str | int]  # "scatter", "intercept", and the covariates whose slopes are
    # The mean intercept and slopes, if the errors are all that lies between a line and the table.
    line: np.ndarray | None = None

    @property
    def values(self) -> np.ndarray:
        """The (draw, row) residuals, in the units of the fit."""
        return self.z * np.sqrt(self.variance)

    @property
    def fixed_slopes(self) -> list[int]:
        return [j for j in range(self.spec.table.p) if j in self.fixed]

    @cached_property
    def weight(self) -> np.ndarray:
        """One over each row's standard deviation."""
        return self.variance.mean(axis=0) ** -0.5

    @cached_property
    def from_errors(self) -> np.ndarray:
        """The (row,) variances that there would be with no scatter."""
        return np.median(self.variance - self.intrinsic, axis=0).clip(0)

    def basis(self, *columns: np.ndarray) -> np.ndarray:
        """Give orthonormal scores that span the design and these further columns."""
        return span(self.weight[:, None] * np.column_stack([self.design, *columns]))


def span(columns: np.ndarray) -> np.ndarray:
    """Give an orthonormal basis of the columns, whatever their sizes."""
    lengths = np.linalg.norm(columns, axis=0)
    columns = columns[:, lengths > 0] / lengths[lengths > 0]
    return linalg.orth(columns, 1e-6) if columns.size else columns


def _tails(
    spec: Spec, relation: Relation, values: Values, known: list[int], j: int, at: np.ndarray
) -> tuple[np.ndarray, Values]:
    """Give variable j's log chances above and below ``at``, and its variance, as (3, draw, row).

    Also give the draws that were used.
    """
    marginal = relation.marginal(mixture_with_limit(spec, j, at, -1, known), spec)
    values = thinned(values, int(np.clip(_MOST_SCORES / marginal.size, _LEAST_DRAWS, _MOST_DRAWS)))
    tails = np.hstack([marginal.tails(batch) for batch in batches(values, marginal)])
    tails[2] *= relation.scaling.scale[j] ** 2
    return tails, values


def _score(
    rng: Generator,
    spec: Spec,
    rows: np.ndarray,
    relation: Relation,
    values: Values,
    known: list[int],
    j: int,
) -> Scores:
    """Score variable j, given the ``known`` ones."""
    spec, objects = spec.of_points(rows), spec.table.metadata.objects
    if objects is not None:
        spec = replace(
            spec,
            table=replace(spec.table, metadata=replace(spec.table.metadata, objects=objects[rows])),
        )
    tails, values = _tails(spec, relation, values, known, j, spec.table.stated_values[:, j])
    (above, below), selection = tails[:2], spec.selection
    if selection is not None and selection.variable == j:
        # A soft cut is a sharp one at a random place, which the measurement is known to pass.
        passed, kept = (
            selection.draw_passed_limits(rng, spec.table.stated_values[:, j]),
            int(selection.side < 0),
        )
        at_cut, same = _tails(spec, relation, values, known, j, passed)
        used = evenly(len(above), len(at_cut[0]))
        tails, values, beyond = tails[:, used], same, tails[kept, used] - at_cut[kept]
        # A rounded value may equal its limit.
        within = np.log((-np.expm1(beyond.clip(max=0))).clip(0.25 / spec.table.n))
        above, below = (beyond, within)[:: selection.side]
    elif (limit := spec.table.limits[:, j]).any():
        # A limit gets a uniformly random quantile within the tail that it allows.
        share = np.log(rng.uniform(1e-12, 1 - 1e-12, above.shape))
        above, below = (
            np.select(
                [limit == -sign, limit == sign],
                [share + tail, np.log(-np.expm1(share + other.clip(max=0)))],
                tail,
            )
            for sign, tail, other in ((1, above, below), (-1, below, above))
        )
    z = np.sign(below - above) * -special.ndtri_exp(np.minimum(above, below).clip(_LEAST_LOG, -0.5))
    return Scores(spec.table.names[j], spec, rows, z, tails[2], values)


def _scores(
    spec: Spec, relation: Relation, values: Values, wanted: list[tuple[list[int], int]]
) -> list[Scores]:
    """Score variables. Each entry of ``wanted`` is those that are known, and the one to score."""
    # The seed is fixed, so that a result always gets the same verdict.
    rng, scores = np.random.default_rng(0), []
    unscored = unscored_variables(spec.table)
    for known, j in wanted:
        if j in unscored:
            continue
        # A limit says something of the rest that these predictions cannot use.
        rows = np.flatnonzero(~spec.table.missing[:, j] & ~spec.table.limits[:, known].any(axis=1))
        if len(rows := rows[evenly(len(rows), _MOST_ROWS // (1 if relation.linear else 20))]):
            part = {name: a[:, rows] if name == "x_true" else a for name, a in values.items()}
            scores.append(_score(rng, spec, rows, relation, part, known, j))
    return scores


def _known_beside(spec: Spec, j: int) -> list[int]:
    """List what response j is predicted from: the covariates, and any other that was cut."""
    selected = {spec.selection.variable} if spec.selection else set()
    return sorted((set(range(spec.table.p)) | selected) - {j})


def _standardised(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give (n, p) covariates with a mean of 0 and a spread of 1, and where zero then lies."""
    mean, spread = x.mean(axis=0), np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), np.inf)
    return (x - mean) / spread, -mean / spread


def _fixed_in(fit: Fit, y: str) -> frozenset[str | int]:
    labels, spec = fixed_labels(fit), fit.spec
    found: list[str | int] = ["scatter"] * (f"scatter[{y}]" in labels)
    if fit.relation.linear:
        found += ["intercept"] * (f"intercept[{y}]" in labels or "intercept" not in fit.parameters)
        named = (
            f"slope[{y}, {x}]" in labels or f"offset[{y}, {x}]" in labels
            for x in spec.table.covariates
        )
        found += [j for j, is_fixed in enumerate(named) if is_fixed]
    return frozenset(found)


def _plain_line(fit: Fit, spec: Spec, r: int) -> np.ndarray | None:
    used = [*range(spec.table.p), spec.table.p + r]
    further = spec.selection or spec.effects.groupings or spec.effects.shared or spec.table.raw
    if further or not (fit.relation.linear and spec.table.detected[:, used].all()):
        return None
    if fit.draws_by_prefix("outlier", *OF_ERRORS):
        return None
    line = fit.line_draws()
    return np.r_[line["intercept"][:, r].mean(), line["slope"][:, r].mean(axis=0)]


def _as_residuals(fitted: FittedRelation, scores: Scores) -> Residuals:
    name, spec, rows, z, variance, values = scores
    j, x = spec.table.names.index(name), expected.shrunk_covariates(spec.table)
    r, errors = j - spec.table.p, spec.table.error_sd[:, j]
    mean, design = expected.mean_and_design(fitted, x, r)
    offset, intrinsic = expected.offsets_and_scatter(spec, fitted.relation, values, x, r)
    if not expected.errors_are_normal(spec.table, j):
        normal = expected.with_expected_errors(spec, j, mean + offset)
        own = normal, fitted.relation, values, _known_beside(spec, j), j, mean + offset
        errors, rough = normal.table.error_sd[:, j], _tails(*own)[0][2]
        variance = rough[np.arange(len(z)) * len(rough) // len(z)]
    x, origin = _standardised(x)
    parts = z, variance, np.minimum(intrinsic, variance), errors**2, x, mean, design, origin
    return Residuals(
        name,
        spec,
        rows,
        *parts,
        _fixed_in(fitted.fit, name),
        _plain_line(fitted.fit, spec, r),
    )


def _of_true_responses(fitted: FittedFunction) -> list[Residuals]:
    if (quantiles := fitted.quantiles(_MOST_DRAWS)) is None:
        return []
    spec, z = fitted.fit.spec, special.ndtri(quantiles.clip(1e-300, 1 - 1e-16))
    x, origin = _standardised(expected.shrunk_covariates(spec.table))
    one, zero = np.ones(z.shape[:2]), np.zeros(spec.table.n)
    parts = one, one, zero, x, zero, np.column_stack([one[0], x]), origin, frozenset[str | int]()
    rows = np.arange(spec.table.n)
    return [Residuals(y, spec, rows, z[..., r], *parts) for r, y in enumerate(spec.table.responses)]


def response_scores(fit: Fit) -> list[Residuals]:
    """Score each response, given the measured covariates and any other that was selected on.

    Under a bare function the true responses are scored, given the true covariates.
    """
    spec, fitted = fit.spec, fitted_relation(fit)
    if isinstance(fitted, FittedFunction):
        return _of_true_responses(fitted)
    wanted = [(_known_beside(spec, j), j) for j in range(spec.table.p, spec.table.p + spec.table.m)]
    values = fitted.values | fit.draws_by_prefix(
        "population", *BETWEEN_POINTS, "x_true", *OF_ERRORS
    )
    return [_as_residuals(fitted, own) for own in _scores(spec, fitted.relation, values, wanted)]


def covariate_scores(fit: Fit) -> list[Scores]:
    """Score each covariate whose distribution matters to the fit, given those before it."""
    spec, selection = fit.spec, fit.spec.selection
    given = set(range(spec.table.p) if selection is None else selection.given)
    exact = [j for j in sorted(given) if spec.exact[:, j].all()]
    # Once the variable that was selected on is known, selection says nothing more.
    order = exact + sorted(given - set(exact)) + ([selection.variable] if selection else [])
    order += [j for j in range(spec.table.p) if j not in order]
    wanted = [(order[:i], j) for i, j in enumerate(order) if j < spec.table.p and j not in exact]
    wanted = [(known, j) for known, j in wanted if j not in spec.effects.once]
    values = fit.draws_by_prefix("population", *BETWEEN_POINTS, *OF_ERRORS)
    if fit.relation.linear:
        values |= fit.relation_draws() | fit.draws_by_prefix("x_true")
        return _scores(spec, fit.relation, values, wanted)
    # A curve's grid cannot hold a covariate given a response.
    wanted = [(known, j) for known, j in wanted if max(known, default=0) < spec.table.p]
    line = LinearRelation(fit.relation.scaling.of_covariates())
    return _scores(spec.without_responses(), line, values, wanted)
