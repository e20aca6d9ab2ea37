"""Move the parameters that change the errors: their scale, the scatter of x, and relative errors.

    error_scale  a factor on each of the d variables' errors
    x_scatter    a further normal scatter of each covariate
    amplitudes   of the shared errors that multiply the true values; each is N(0, 1) a priori

No parameter has a conjugate draw. For each value that is tried, `rescale_points` rewrites the
points as ones whose errors have no parameters. A point with the stated values y and the error
covariance M gets

    values = G^-1 y - sum over k of a_k shift_k,    covariance = G^-1 (S M S + X^2) G^-1.

S is diag(error_scale) and X is diag(x_scatter). Mode k has the amplitude a_k, and at each point a
fractional error share_k and an additive error shift_k. G is diag(exp(sum over k of a_k share_k)).
Under ``log=``, error_scale instead changes each row's centre, width and weight, by interpolation.

With the true values integrated out, the full conditional of one parameter, v, is

    p(v | the rest) is proportional to p(v) f(v) product over i of p(rescaled point i | label_i),

where `rescale_points` returns log f. That holds the rewriting's Jacobian, any change in the rows'
weights, and the amplitudes' prior, so p(v) = 1 for an amplitude.

Each parameter has a slice move of its own (Neal 2003). They also join the line's elliptical move,
since they trade off against the line and its scatter.
"""

import math
from collections.abc import Mapping

import numpy as np

from pymc_lrgs.jit.compiler import inline, kernel
from pymc_lrgs.jit.lanes import WIDTH
from pymc_lrgs.jit.linalg import copy
from pymc_lrgs.jit.pointers import Vector, Writes
from pymc_lrgs.jit.random import Stream
from pymc_lrgs.jit.records import Action, Record
from pymc_lrgs.mcmc.density.likelihood import LogLikelihood
from pymc_lrgs.mcmc.moves.coordinates import Coordinates
from pymc_lrgs.mcmc.moves.scalars import Scalars, log_scalar_prior
from pymc_lrgs.mcmc.moves.slices import LogDensity, slice_sample
from pymc_lrgs.mcmc.moves.steps import in_turn
from pymc_lrgs.mcmc.records.state import State, count_labels
from pymc_lrgs.mcmc.state import ChainState
from pymc_lrgs.mcmc.target import Depends, Factor
from pymc_lrgs.mcmc.updates import Order, Updates
from pymc_lrgs.parts.errors.kernels.rescaled_points import (
    Rescaling,
    StatedRows,
    adopt_chosen_rows,
    lay_out_stated,
    new_rescaling,
    rescale_points,
    rescale_rows,
)
from pymc_lrgs.parts.errors.kernels.row_choice import RowChoiceUpdates

# A slice move's first width, in log v or in an amplitude's prior sigmas. It affects only speed.
_BRACKET = 2.0
_NANOSECONDS_PER_ENTRY = 60  # roughly, of one point's covariance in one parameter's move


@kernel
def likelihood_of_all_points(state: State, likelihood: LogLikelihood) -> float:
    """Return the sum over i of log p(point i | label_i)."""
    return likelihood(0, count_labels(state))


@inline
def _is_positive(parameters: Scalars, a: int) -> bool:
    """Say whether free parameter a is a scale or a scatter, and not an amplitude."""
    return a < len(parameters.log_prior)


@kernel
def parameter_logp(
    parameters: Writes[Scalars], rescale: Action, likelihood: Action, a: int, coordinate: float
) -> float:
    """Set free parameter a from its coordinate u, and return the log full conditional of u.

    positive:   v = exp(u), so the log Jacobian is u
    amplitude:  v = u, and its prior is in the factor that ``rescale`` returns
    """
    if _is_positive(parameters, a):
        value = math.exp(coordinate)
        log_jacobian = coordinate
    else:
        value = coordinate
        log_jacobian = 0.0
    parameters.values[parameters.free[a]] = value
    log_prior = log_scalar_prior(parameters) + log_jacobian
    if not log_prior > -math.inf:
        return -math.inf
    log_factor = rescale()  # first, since it rewrites the points that the likelihood reads
    return log_prior + log_factor + likelihood()


@kernel
def move_parameter(rng: Writes[Stream], parameters: Scalars, logp: LogDensity, a: int) -> None:
    """Slice-sample free parameter a: in log v if it is positive, and else in v."""
    value = parameters.values[parameters.free[a]]
    coordinate = math.log(value) if _is_positive(parameters, a) else value
    slice_sample(rng, logp, coordinate, _BRACKET)


class RecordedAmplitudes(Record):
    values: Vector  # (relative mode,): a view of the end of ``shared_error``


@kernel
def record_amplitudes(recorded: Writes[RecordedAmplitudes], rescaling: Rescaling) -> None:
    """Copy the amplitudes into the model's variable ``shared_error``."""
    copy(rescaling.amplitudes, recorded.values, len(rescaling.amplitudes))


def _free_parameters(state: ChainState, values: np.ndarray) -> Scalars:
    """Describe the sampled entries of ``values``: d scales, d scatters, then the amplitudes.

    A positive parameter's log prior is a table, ``log_prior``, on a grid that is even in log v
    between ``log_ends``. A change of units shifts those ends, and changes the log prior only by a
    constant.
    """
    problem = state.problem
    d = state.points.d
    first_entry = {"error_scale": 0, "x_scatter": d}
    # The priors are tabulated in fit units, and the kernels work in standard units.
    unit = {"error_scale": np.ones(d), "x_scatter": problem.scaling.scale}

    free: list[int] = []
    log_ends: list[np.ndarray] = []
    log_prior: list[np.ndarray] = []
    for name in first_entry:
        if state.is_free(name):
            variables = np.flatnonzero(problem.setting(name, "free"))
            free.extend(first_entry[name] + variables)
            log_ends.extend(problem.setting(name, "log_ends") - np.log(unit[name][variables, None]))
            log_prior.extend(problem.setting(name, "log_prior"))
    if state.is_free("shared_error"):
        free.extend(range(2 * d, len(values)))
    return Scalars(
        values=values,
        free=np.array(free, np.int64),
        log_ends=np.reshape(log_ends, (-1, 2)),
        log_prior=np.array(log_prior) if log_prior else np.zeros((0, 2)),
        precision=0.0,  # the amplitudes' prior is in the target's factor
    )


class RescalingUpdates(Updates):
    """Moves the errors' parameters.

    It also makes any ``row_choice``, the draw of one row for each point, since the rows must be
    rescaled before they are weighed.
    """

    order = Order.MEASUREMENTS
    relation_parameters = ("error_scale", "x_scatter")

    def __init__(
        self, state: ChainState, all_amplitudes: np.ndarray, row_choice: RowChoiceUpdates | None
    ) -> None:
        """``all_amplitudes`` is the chain's ``shared_error``. The relative modes come last."""
        super().__init__(state)
        spec = state.problem.spec
        self.row_choice = row_choice
        self.record, parameter_values = new_rescaling(state)
        self._parameters = _free_parameters(state, parameter_values)
        self._n_free = len(self._parameters.free)

        views = {
            "error_scale": self.record.scale,
            "x_scatter": self.record.x_scatter[: state.points.p],
        }
        self.values = {name: views[name] for name in spec.errors.fitted}
        if spec.effects.shared is not None:
            self.values["shared_error"] = all_amplitudes
        first_relative = len(all_amplitudes) - len(self.record.amplitudes)
        self._recorded = RecordedAmplitudes(values=all_amplitudes[first_relative:])

        self._rescale = rescale_points.bind(self.record)
        state.target.multiply(Factor("Jacobian of the rescaling", Depends.ERRORS, self._rescale))

    def cost(self) -> float:
        """Estimate the nanoseconds that these moves add to a sweep."""
        points = self.state.points
        of_rows = self.row_choice.cost() if self.row_choice else 0
        return of_rows + _NANOSECONDS_PER_ENTRY * self._n_free * points.n * points.d**2

    def coordinates(self) -> Coordinates:
        """Give the sampled parameters, which join the line's elliptical move."""
        coordinates = Coordinates()
        coordinates.add_scalars(self._parameters)
        return coordinates

    def loaded(self, given: Mapping[str, np.ndarray]) -> None:
        """Rewrite the points, after the parameters have been set from Python."""
        self.record.amplitudes[:] = self._recorded.values
        self._rescale()

    def labels(self) -> list[Action]:
        """Before the labels' draw: rescale all rows, draw one for each point, and note which."""
        choice = self.row_choice
        if choice is None:
            return []
        problem = self.state.problem
        point_index = problem.likelihood.rows.point[choice.rows]
        n_spare_lanes = -len(point_index) % WIDTH
        stated = StatedRows(
            blocks=lay_out_stated(problem, choice.rows),
            point_index=np.pad(point_index, (0, n_spare_lanes), mode="edge"),
        )
        return [
            rescale_rows.bind(choice.record, stated, self.record),
            *choice.labels(),
            adopt_chosen_rows.bind(self.record, choice.record, stated),
        ]

    def collapsed_moves(self) -> list[Action]:
        """Move each parameter, with the true values integrated out.

        A *normaliser* is a factor 1 / Z of the whole table's likelihood. No normaliser depends on
        these parameters, so ``target.of_points``, which has none, is enough.
        """
        state = self.state
        rescale = in_turn(state.target.factors_of(Depends.ERRORS))
        likelihood = likelihood_of_all_points.bind(state.record, state.target.of_points)
        moves: list[Action] = []
        for a in range(self._n_free):
            logp = parameter_logp.bind(self._parameters, rescale, likelihood, a)
            moves.append(move_parameter.bind(state.rng, self._parameters, logp, a))
        return moves

    def before_record(self) -> list[Action]:
        """Give the action that copies the amplitudes out, once for each draw."""
        return [record_amplitudes.bind(self._recorded, self.record)]
