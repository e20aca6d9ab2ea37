"""A curve in the sweep.

Each point draws a node for its true covariates, which the population then sees as an exact sample.
Last, with those summed over again, the curve and its scatter move on ellipses.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from ...data.dataset import exact_dataset
from ...data.standardization import Standardization
from ...likelihood.relations.nodes import NEVER, CovariateErrors
from ...parameters import CURVE, OF_POPULATION
from ...simd.jit import kernel
from ...simd.lanes import WIDTH, repeat, total
from ...simd.pointers import Integers, LaneVector, Vector, Writes, lane_array
from ...simd.random import Stream
from ...simd.records import Action, Record
from ..density.likelihood import Likelihood
from ..moves.covariance import covariance_prior
from ..moves.ellipse import move_on_ellipses
from ..moves.slices import LogDensity, slice_sample
from ..problem import Problem
from ..records.line import Components, Line
from ..records.points import Points, entry, set_entry
from ..selection.updates import after_selection
from ..state import ChainState
from .line_move import LineMove, line_logp
from .outliers import OutlierUpdates, fraction_logp, move_fraction
from .quadrature import (
    CurveParameters,
    Grid,
    draw_covariates,
    log_peak,
    node_weights,
    sum_nodes,
    total_weight,
    weigh_population,
    weigh_responses,
)
from .regression import LinePrior


class CurveDepths(Record):
    """How far the measurement lies beyond each limit after a point's first."""

    point: Integers
    response: Integers
    values: Vector


class Reports(Record):
    """What is recorded beside a draw. ``parity`` and ``edge`` are as in ``Nodes``."""

    parity: LaneVector
    edge: LaneVector
    error: float
    outlier_probability: Vector


@kernel
def curve_likelihood(grid: Writes[Grid], curve: CurveParameters, line: Line, rows: Points) -> float:
    """Return the log likelihood, or minus infinity if a break is out of its range."""
    for r in range(line.m * curve.broken):
        if not curve.low < curve.coefficients[r, 2 + curve.n_terms] < curve.high:
            return -math.inf
    weigh_responses(grid, curve, line, rows, 0, len(grid.powers))
    return sum_nodes(grid, 0, len(grid.powers))


@kernel
def depth_logp(
    depths: Writes[CurveDepths],
    grid: Writes[Grid],
    rows: Writes[Points],
    curve: CurveParameters,
    line: Line,
    a: int,
    log_depth: float,
) -> float:
    """Set how far the measurement lies beyond limit a, and return its point's log density."""
    i, r = depths.point[a], depths.response[a]
    depths.values[a] = math.exp(log_depth)
    for row in range(grid.row[grid.first[i]], grid.row[grid.first[i + 1] - 1] + 1):
        side = 1.0 if entry(rows.blocks, row, rows.status_row + r) > 0.0 else -1.0
        limit = entry(rows.blocks, row, rows.limit_row + r)
        set_entry(rows.blocks, row, r, limit - side * depths.values[a])
    weigh_responses(grid, curve, line, rows, i, i + 1)
    return log_depth + sum_nodes(grid, i, i + 1)


@kernel
def move_depth(rng: Writes[Stream], depths: CurveDepths, logp: LogDensity, a: int) -> None:
    slice_sample(rng, logp, math.log(depths.values[a]), 4.0)


@kernel
def log_chances(grid: Writes[Grid], components: Components, first: int, last: int) -> float:
    """Return the sample's log chance of selection, whichever components have changed."""
    weigh_population(grid, components, grid.n_real, len(grid.powers))
    return -sum_nodes(grid, grid.n_real, len(grid.powers))


@kernel
def report(reports: Writes[Reports], grid: Grid) -> None:
    """Estimate the error as ``quadrature_error`` does, and each point's outlier probability."""
    squares = 0.0
    for i in range(len(grid.powers)):
        peak = log_peak(grid, i)
        alternating, at_edges, outlying = repeat(0.0), repeat(0.0), repeat(0.0)
        for b in range(grid.first[i], grid.first[i + 1]):
            for kind in range(len(grid.log_response[b])):
                part = node_weights(grid, b, kind, peak)
                alternating += part * reports.parity[b]
                at_edges += part * reports.edge[b]
                outlying += part * kind
        mass = total_weight(grid, i, peak)
        square = (total(alternating) / mass) * (total(alternating) / mass)
        error = square * square / 8.0 + total(at_edges) / mass
        squares += error * error
        if i < grid.n_real:
            reports.outlier_probability[i] = total(outlying) / mass
    reports.error = math.sqrt(squares)


def population_problem(problem: Problem) -> Problem:
    """Return the problem of fitting the population alone, to covariates that are exact."""
    dataset, p = problem.dataset, problem.dataset.p
    x = np.zeros((dataset.n, p)) + problem.scaling.x_center
    exact = exact_dataset(x, dataset.covariates)
    free = tuple(name for name in problem.free if name.startswith(OF_POPULATION))
    return replace(problem, dataset=exact, free=free, outliers=False, loose=())


def _in_lanes(array: np.ndarray, padding: float | None = None) -> np.ndarray:
    """Reshape (block, node, ...) to (block, ..., lane). A lone node is repeated, or padded."""
    found = lane_array(len(array), *array.shape[2:])
    found[...] = np.moveaxis(array, 1, -1)
    if padding is not None:
        found[..., array.shape[1] :] = padding
    return found


class CurveMove(LineMove):
    """Draws the true covariates and moves the curve. ``state`` holds the population's problem."""

    def __init__(self, state: ChainState, problem: Problem, rng: np.random.Generator) -> None:
        form, nodes = problem.curve, problem.nodes
        dataset, scaling = problem.dataset, problem.scaling
        assert form is not None and nodes is not None
        self._form, self._problem, errors = form, problem, CovariateErrors(nodes.rows)
        # A function of the user's, and shared errors, reach the nodes only through the graph.
        self._compiled = form.built_in and dataset.shared is None
        y_scaling = Standardization(scaling.y_center, scaling.y_scale, 0)
        outliers = problem.outliers and self._compiled
        own = Problem(
            errors.responses, y_scaling, "flat", 1, outliers, problem.free, problem.priors
        )
        self._responses = y = ChainState(own, rng, collapse=True)
        log_x, expected_error = errors.at(nodes.row, nodes.places)
        places = nodes.places
        terms = np.stack(form.terms(places), -1) if form.built_in else form.standard(places)
        n_blocks, p = len(nodes.row), dataset.p
        self._grid = Grid(
            row=nodes.row,
            first=nodes.first,
            powers=nodes.powers,
            n_real=dataset.n,
            terms=_in_lanes(terms),
            expected_error=_in_lanes(expected_error / scaling.y_scale),
            log_step=_in_lanes(log_x + nodes.log_step, NEVER),
            log_population=lane_array(n_blocks),
            log_response=lane_array(n_blocks, y.line.n_widths),
            factor=_in_lanes(np.ones((n_blocks, 1, y.line.n_widths))),
            precisions=np.zeros((state.components.count, p, p)),
        )
        self.reports = Reports(
            parity=_in_lanes(nodes.parity),
            edge=_in_lanes(nodes.edge),
            outlier_probability=np.zeros(dataset.n),
        )
        sizes = [1 + len(form.powers) + bool(form.breaks), int(bool(form.breaks)), p * form.trend]
        coefficients = np.zeros((dataset.m, sum(sizes)))
        low, high = (np.array(form.breaks or (0, 0)) - scaling.x_center[0]) / scaling.x_scale[0]
        self._parameters = CurveParameters(
            coefficients=coefficients,
            n_terms=len(form.powers),
            broken=sizes[1],
            n_trends=sizes[2],
            low=low,
            high=high,
        )
        # To the move, these are just the coefficients of a line with many covariates.
        line = Line(p=sum(sizes) - 1, m=y.line.m, coefficients=coefficients, scatter=y.line.scatter)
        super().__init__(state, line, self._line_prior(sizes))
        self.ellipse.moves_per_sweep, self.wanted = 2, self.n_line > 0
        parts = np.split(coefficients, np.cumsum(sizes)[:-1], axis=1)
        for name, columns in zip(CURVE, parts, strict=True):
            if columns.size:
                self.values[name] = columns[:, 0] if name == "break_point" else columns
        point, response = np.array(np.nonzero(dataset.responses_alone().further_limits))
        self._depths = CurveDepths(point=point, response=response, values=np.ones(len(point)))
        self._outliers = OutlierUpdates(y)
        self.values |= {"scatter_cov": y.line.scatter, "limit_depth": self._depths.values}
        self.values |= self._outliers.values if outliers else {}
        self.work = n_blocks * WIDTH * (60 + 400 * outliers + 500 * state.population_selected)

    def _line_prior(self, sizes: list[int]) -> LinePrior:
        problem, m, width = self._problem, self._problem.dataset.m, sum(sizes)
        names = np.tile(np.repeat(CURVE, sizes), m)
        precision = np.zeros((m * width, m * width))
        for name in set(CURVE) & set(problem.free):
            precision[np.ix_(names == name, names == name)] = problem.setting(name, "precision")
        return LinePrior(
            free=np.flatnonzero(np.isin(names, problem.free)),
            mean=np.zeros(m * width),
            precision=precision,
            scatter=covariance_prior(problem, "scatter_cov", m),
            scatter_is_free="scatter_cov" in problem.free,
        )

    def design_factor(self) -> np.ndarray:
        terms = self._form.terms(self._problem.dataset.values[:, : self._problem.dataset.p])
        design = np.nan_to_num(np.column_stack([np.ones(self._problem.dataset.n), *terms]))
        factor = np.linalg.qr(design / np.sqrt(len(design)), mode="r")
        return block_diag(factor, np.eye(self.line.p + 1 - len(factor)))

    def _depth_logp(self, a: int) -> LogDensity:
        y = self._responses
        return depth_logp.bind(self._depths, self._grid, y.points, self._parameters, y.line, a)

    def _weigh_population(self) -> list[Action]:
        grid, s = self._grid, self.state
        if s.problem.flat:
            return []
        return [weigh_population.bind(grid, s.components, 0, len(grid.powers))]

    def loaded(self, given: Mapping[str, np.ndarray]) -> None:
        grid = self._grid
        if "node_places" in given:
            places = self._form.standard(given["node_places"])
            grid.terms[:, : places.shape[-1]] = np.moveaxis(places, 1, -1)
        if not self._compiled:
            grid.log_response[:, 0] = _in_lanes(given["node_terms"].T, NEVER)
        self._weigh()

    def disperse(self, names: Collection[str], rng: np.random.Generator) -> None:
        if "curve_coefficients" in names:
            noise = rng.normal(0, np.sqrt(np.diag(self.line.scatter)))
            self.values["curve_coefficients"][:, 0] += 0.3 * noise
        if "break_point" in names:
            anywhere = rng.uniform(self._parameters.low, self._parameters.high, self.line.m)
            self.values["break_point"] += 0.2 * (anywhere - self.values["break_point"])
        self._weigh()

    def _weigh(self) -> None:
        """Bring the grid up to date, as whatever moves a parameter outside a sweep must."""
        grid, y = self._grid, self._responses
        if self._compiled:
            for a, depth in enumerate(self._depths.values.tolist()):
                self._depth_logp(a)(math.log(depth))
            weigh_responses.bind(grid, self._parameters, y.line, y.points, 0, len(grid.powers))()
        for update in self._weigh_population():
            update()

    def divide(self, likelihood: Likelihood) -> Likelihood:
        """Divide the population's likelihood by the chance of selection."""
        return after_selection.bind(likelihood, log_chances.bind(self._grid, self.state.components))

    def labels(self) -> list[Action]:
        return [draw_covariates.bind(self.state.rng, self.state.points, self._grid)]

    def given_components(self) -> list[Action]:
        updates, y, rng = self._weigh_population(), self._responses, self.state.rng
        if not self._compiled:
            return updates
        likelihood = curve_likelihood.bind(self._grid, self._parameters, y.line, y.points)
        if self.wanted:
            logp = line_logp.bind(self.line, self.ellipse, self.prior, likelihood)
            updates.append(move_on_ellipses.bind(rng, self.ellipse, self._begin(), logp))
        if y.is_free("outlier_fraction"):
            updates.append(move_fraction.bind(rng, y.line, fraction_logp.bind(y.line, likelihood)))
        for a in range(len(self._depths.values) * y.is_free("limit_depth")):
            updates.append(move_depth.bind(rng, self._depths, self._depth_logp(a), a))
        return updates + self._outliers.shape_moves(likelihood)

    def before_record(self) -> list[Action]:
        return [*super().before_record(), report.bind(self.reports, self._grid)]
