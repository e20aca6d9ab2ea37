"""Normal scores: each measurement's quantile in its predictive distribution, as a normal deviate.

If the model is right, then at the true parameters, and so at a posterior draw, the scores are
independent standard normals, whatever the errors, limits and selection (Dunn and Smyth 1996).
Replicated data therefore need no simulation.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ...data.dataset import Dataset, evenly
from ...graph.predictive import Groups, measurements_given
from ...likelihood.errors.mixture import threshold_options
from ...likelihood.relations.curve import CurveForm
from ...parameters import Values
from ..at_nodes import AtNodes
from ..fit import Fit, each_draw
from ..relation import Explicit, relation_of

_MOST_ROWS = 200_000
# A large sample fixes the parameters well, so a few draws serve.
_LEAST_DRAWS, _MOST_DRAWS, _MOST_SCORES = 8, 48, 200_000


@dataclass(frozen=True, eq=False)
class Scores:
    """Of one variable, in the rows that have a value or a limit."""

    name: str
    dataset: Dataset
    z: np.ndarray  # (draw, row)
    variance: np.ndarray  # (row,): of the predictive distribution, before selection


class _Thresholds:
    """A value of variable j for each point, to place in its distribution given the ``known``."""

    def __init__(
        self, dataset: Dataset, form: CurveForm | None, known: list[int], j: int, places: np.ndarray
    ) -> None:
        self.dataset, self.known, self.j = dataset, known, j
        self.options = threshold_options(dataset, j, places, np.zeros(dataset.n), known)
        self.nodes = AtNodes(form, dataset, self.options) if form else None
        self.size = len((self.nodes or self.options).point)

    def _groups(self, draw: Values) -> tuple[Groups, int]:
        """Also where the variable is in them."""
        dataset, options, p = self.dataset, self.options, self.dataset.p
        if self.nodes:
            groups, rows = self.nodes.groups(draw)[0], self.nodes.rows
            for r in (k - p for k in self.known if k >= p):
                groups = groups.given(r, rows.values[:, r], rows.detected[:, r])
            return groups, self.j - p
        rows = options.rows
        if dataset.shared:
            shift = np.tensordot(draw["shared_error"], dataset.shared.shifts, 1)
            rows = replace(rows, values=rows.values - shift[options.point])
        if "x_true" in draw:
            draw = draw | {"x_true": draw["x_true"][options.point]}
        groups = measurements_given(rows, draw, self.known)
        mean = groups.mean
        if dataset.shared:
            mean = mean + shift[options.point].T[: len(mean), None]
        return Groups(groups.log_weight + options.log_weight, mean, groups.cov), self.j

    def tails(self, draw: Values) -> np.ndarray:
        """(3, n): the chances of a measurement above and below, and its variance."""
        (groups, j), own = self._groups(draw), self.nodes or self.options
        values, point, first = own.rows.values[:, j], own.point, own.first[: self.dataset.n]
        log_weight = groups.log_weight
        weight = np.exp(log_weight - np.maximum.reduceat(log_weight.max(axis=0), first)[point])
        variance = groups.cov[j, j].clip(1e-300)
        z = (groups.mean[j] - values) / np.sqrt(variance)
        outer = special.ndtr(-abs(z))
        # Averaging precisions keeps wide outliers from setting the weights.
        parts = np.where(z < 0, outer, 1 - outer), np.where(z < 0, 1 - outer, outer), 1 / variance
        offset = groups.mean[j] - groups.mean[j, 0, first][point]
        above, below, precision, shift, square, whole = (
            np.add.reduceat((weight * part).sum(axis=0), first)
            for part in (*parts, offset, offset**2, 1.0)
        )
        between = (square / whole - (shift / whole) ** 2).clip(0) * bool(self.nodes)
        return np.array([above / whole, below / whole, whole / precision + between])


def _score(
    rng: np.random.Generator,
    dataset: Dataset,
    form: CurveForm | None,
    values: Values,
    known: list[int],
    j: int,
) -> Scores:
    """Of variable j, given the ``known`` ones."""
    cut, n = dataset.cut, dataset.n
    places = [dataset.table[:, j]]
    if cut is not None and cut.variable == j:
        # A soft cut is a sharp one at a random place, which the measurement is known to pass.
        passed = special.log_ndtr(cut.side * (places[0] - cut.limit) / (cut.width + 1e-150))
        shift = special.ndtri_exp(passed - rng.exponential(size=n))
        places.append(cut.limit + cut.side * cut.width * shift)
    thresholds = [_Thresholds(dataset, form, known, j, at) for at in places]
    count = int(np.clip(_MOST_SCORES / thresholds[0].size, _LEAST_DRAWS, _MOST_DRAWS))
    found = np.array([[own.tails(draw) for own in thresholds] for draw in each_draw(values, count)])
    above, below, variance = found[:, 0].swapaxes(0, 1)
    if cut is not None and cut.variable == j:
        kept = int(cut.side < 0)
        outer = found[:, 0, kept] / found[:, 1, kept].clip(1e-300)
        # A rounded value may equal its limit.
        above, below = (outer, (1 - outer).clip(0.25 / n))[:: int(cut.side)]
    elif (limit := dataset.limits[:, j]).any():
        share = rng.random(above.shape)
        above, below = (
            np.select([limit == -sign, limit == sign], [share * own, 1 - share * other], own)
            for sign, own, other in ((1, above, below), (-1, below, above))
        )
    z = np.sign(below - above) * -special.ndtri(np.minimum(above, below).clip(1e-300))
    return Scores(dataset.names[j], dataset, z, variance.mean(axis=0))


def _scores(
    fit: Fit, wanted: list[tuple[list[int], int]], values: Values, form: CurveForm | None = None
) -> list[Scores]:
    """Each entry of ``wanted`` is the variables that are known, and one to score given them."""
    # The seed is fixed, so that a result always gets the same verdict.
    dataset, rng, found = fit.dataset, np.random.default_rng(0), []
    values = values | fit.others("population", "shared_error")
    for known, j in wanted:
        # A limit says something of the rest that these predictions cannot use.
        rows = np.flatnonzero(~dataset.missing[:, j] & ~dataset.limits[:, known].any(axis=1))
        if len(rows := rows[evenly(len(rows), _MOST_ROWS // (20 if form else 1))]):
            own = {name: a[:, rows] if name == "x_true" else a for name, a in values.items()}
            found.append(_score(rng, dataset.rows(rows), form, own, known, j))
    return found


def response_scores(fit: Fit) -> list[Scores]:
    """Given the measured covariates, and given the selected response, if that is another.

    Under a bare function they are those of the true responses, given the true covariates.
    """
    dataset, cut, relation = fit.dataset, fit.dataset.cut, relation_of(fit)
    if isinstance(relation, Explicit):
        if (quantiles := relation.quantiles(_MOST_DRAWS)) is None:
            return []
        z = special.ndtri(quantiles.clip(1e-300, 1 - 1e-16))
        return [
            Scores(name, dataset, z[..., r], np.ones(dataset.n))
            for r, name in enumerate(dataset.responses)
        ]
    selected = {cut.variable} if cut else set()
    covariates, responses = set(range(dataset.p)), range(dataset.p, dataset.p + dataset.m)
    wanted = [(sorted((covariates | selected) - {j}), j) for j in responses]
    return _scores(fit, wanted, relation.values | fit.others("x_true"), relation.form)


def covariate_scores(fit: Fit) -> list[Scores]:
    """Of each covariate whose distribution matters to the regression, given those before it."""
    dataset, cut = fit.dataset, fit.dataset.cut
    given = set(range(dataset.p) if cut is None else cut.given)
    idle = [j for j in sorted(given) if dataset.exact[:, j].all()]
    # Once the variable that was cut on is known, selection says nothing more.
    order = idle + sorted(given - set(idle)) + ([cut.variable] if cut else [])
    order += [j for j in range(dataset.p) if j not in order]
    wanted = [(order[:i], j) for i, j in enumerate(order) if j < dataset.p and j not in idle]
    if fit.linear:
        return _scores(fit, wanted, fit.line() | fit.others("outlier", "x_true"))
    return _scores(
        fit, [(known, j) for known, j in wanted if max(known, default=0) < dataset.p], {}
    )
