"""Put the moves of shared errors' amplitudes and sizes into the sweep, and tune them.

The modes V shift the measurements by V a. The amplitudes have the prior a ~ N(0, S^2), with S
diagonal. The residuals e are the measurements, less V a and less their expected values. Given the
labels, and with the true values integrated out, e ~ N(0, J^-1), where J has one (d, d) block for
each point. `amplitudes` and `shared_sizes` hold the kernels. An error with one mode for each group
is not here: it is one of that grouping's effects.

Tuning chooses two things, and any choice is valid. Each Gibbs draw moves a along one *axis*. The
axes are the eigenvectors of S^-2 + V' J V. And if a step dx of the elliptical move's position x
changes the expected measurements by D dx, the amplitudes change by K dx, where

    K = -(S^-2 + V' J V)^-1 V' J D

is the derivative of their conditional mean. The matrix is inverted as if diagonal on those axes.

A mode's *size*, its entry of the diagonal S, is the prior standard deviation of its amplitude. The
model's variable ``shared_error`` is a / size. The points hold their measurements less V a. The
*shear* is the change of a by K dx. Of a point's d variables, the *shifted* ones are those that some
mode moves.

The modes of the true covariates (covariate_modes.py) are drawn along the same axes, since the
responses constrain only the sum of the two kinds. They shift a point's *origins*, the means of its
true covariates, which are numbered after its d variables.
"""

from collections.abc import Callable, Mapping

import numpy as np

from pymc_lrgs.jit.lanes import WIDTH
from pymc_lrgs.jit.pointers import lane_array
from pymc_lrgs.jit.records import Action
from pymc_lrgs.mcmc.density.likelihood import LogLikelihood, with_steps
from pymc_lrgs.mcmc.moves.covariance import covariance_prior
from pymc_lrgs.mcmc.moves.ellipse import Ellipse
from pymc_lrgs.mcmc.moves.scalars import positive_scalars
from pymc_lrgs.mcmc.state import ChainState
from pymc_lrgs.mcmc.updates import Order, RandomEffect, Updates
from pymc_lrgs.parts.effects.kernels.amplitudes import (
    Amplitudes,
    CovariateAmplitudes,
    Directions,
    begin_shear,
    draw_amplitudes,
    record_amplitudes,
    set_weights,
    sheared_likelihood,
)
from pymc_lrgs.parts.effects.kernels.covariate_amplitudes import (
    CovarianceMove,
    Origins,
    move_covariance,
    scale_logp,
)
from pymc_lrgs.parts.effects.kernels.shared_sizes import SizeMove, move_size, size_logp

# With more modes than this the axes are found only once, since the cost goes as the number cubed.
_FEW_MODES = 300
_POINT_COST = 200  # rough nanoseconds, for each entry of a point's covariance


def _new_covariate_amplitudes(state: ChainState, first: int) -> CovariateAmplitudes:
    """Make the record of the true covariates' modes, whose amplitudes begin at ``first``."""
    basis = state.problem.spec.effects.shared
    assert basis is not None
    modes = basis.covariate_modes
    q = len(modes.covariates) if modes else 0
    identities = np.tile(np.eye(q), (modes.n_matrices if modes else 0, 1, 1))
    matrix_of = modes.matrix_of.astype(np.int64) if modes else np.zeros(0, np.int64)
    return CovariateAmplitudes(
        n_following=q,
        first=first,
        matrix_of=matrix_of,
        covs=identities,
        precisions=identities.copy(),
        recorded=np.zeros((len(matrix_of), q)),
        origins=lane_array(state.points.n_blocks, state.points.p),
    )


def _all_modes(state: ChainState) -> tuple[np.ndarray, np.ndarray]:
    """Give the shifted quantities, and V as (amplitude, n, shifted), in standard units."""
    basis = state.problem.spec.effects.shared
    assert basis is not None
    variables = basis.variables
    scale = state.problem.scaling.scale[variables]
    of_measurements = basis.shifts[: basis.n_additive, :, variables] / scale
    modes = basis.covariate_modes
    if modes is None:
        return variables, of_measurements
    q = len(modes.covariates)
    first, n, n_variables = of_measurements.shape
    both = np.zeros((first + q * len(modes.patterns), n, n_variables + q))
    both[:first, :, :n_variables] = of_measurements
    for j in range(q):
        both[first + j :: q, :, n_variables + j] = modes.patterns
    return np.concatenate([variables, state.points.d + modes.covariates]), both


class SharedUpdates(Updates, RandomEffect):
    """Moves the modes that add to the measurements or true covariates, but not factors on them."""

    order = Order.EFFECTS

    def __init__(self, state: ChainState, recorded: np.ndarray, sizes: np.ndarray) -> None:
        """``recorded`` is ``shared_error``. ``sizes`` has the fitted sizes, and then a 1."""
        super().__init__(state)
        points = state.points
        basis = state.problem.spec.effects.shared
        assert basis is not None
        mode_indices = basis.dense[: basis.n_additive]  # where these modes are in ``shared_error``
        self._variables, self._modes = _all_modes(state)
        of_covariates = _new_covariate_amplitudes(state, first=len(mode_indices))
        n_amplitudes = len(self._modes)
        is_free = np.full(n_amplitudes, state.is_free("shared_x_effect"))
        is_free[: of_covariates.first] = state.is_free("shared_error")
        self._sampled = np.flatnonzero(is_free)
        n_quantities = points.d + points.p if basis.covariate_modes else points.d
        # A mode whose size is not fitted has ``size_of`` -1, which % turns into the index of the 1.
        self.record = Amplitudes(
            points=points,
            n_shifted=len(self._variables),
            n_quantities=n_quantities,
            variables=self._variables,
            values=np.zeros(n_amplitudes),
            of_covariates=of_covariates,
            sizes=sizes,
            size_of=basis.size_of[mode_indices].astype(np.int64) % len(sizes),
            recorded=recorded,
            recorded_index=mode_indices.astype(np.int64),
            sort=state.sort(),
            axes=self._new_directions(np.eye(n_amplitudes)[self._sampled]),
            weights=lane_array(points.n_blocks, n_quantities * (n_quantities + 3) // 2),
        )
        self.values = {"shared_error": recorded, "shared_size": sizes[:-1]}
        if basis.covariate_modes:
            self.values["shared_x_effect"] = of_covariates.recorded
            self.values["shared_x_cov"] = of_covariates.covs

    def origins(self) -> Origins | None:
        """Give what the modes add to the true covariates, for updates that rewrite those fields."""
        of_covariates = self.record.of_covariates
        if not of_covariates.n_following:
            return None
        return Origins(added=of_covariates.origins, origin_field=self.state.points.origin_field)

    def cost(self) -> float:
        """Estimate the nanoseconds that these moves add to a sweep."""
        points = self.state.points
        return self._modes.size + len(self._modes) ** 2 + _POINT_COST * points.n * points.d**2

    def _shifts_in_blocks(self, shifts: np.ndarray) -> np.ndarray:
        """Reshape (direction, point, variable) to (direction, block, variable, lane)."""
        n_directions, n, n_shifted = shifts.shape
        n_blocks = self.state.points.n_blocks
        padded = np.pad(shifts, ((0, 0), (0, n_blocks * WIDTH - n), (0, 0)))
        return padded.reshape(n_directions, n_blocks, WIDTH, n_shifted).swapaxes(2, 3)

    def _shifts_by_point(self, directions: Directions) -> np.ndarray:
        """Give the directions' shifts as (direction, point, variable)."""
        n_directions = len(directions.amplitudes)
        n_shifted = len(self._variables)
        in_blocks = directions.shifts.reshape(n_directions, -1, n_shifted, WIDTH)
        padded = in_blocks.swapaxes(2, 3).reshape(n_directions, -1, n_shifted)
        return padded[:, : self.state.points.n]

    def _new_directions(self, amplitudes: np.ndarray) -> Directions:
        """Make a record of these (direction, mode) changes u, with their shifts V u."""
        shifts = lane_array(len(amplitudes), self.state.points.n_blocks * len(self._variables))
        directions = Directions(amplitudes=np.zeros(amplitudes.shape), shifts=shifts)
        self.set_directions(directions, amplitudes)
        return directions

    def set_directions(self, directions: Directions, amplitudes: np.ndarray) -> None:
        """Set these (direction, mode) changes u of the amplitudes, and their shifts V u."""
        directions.amplitudes[...] = amplitudes
        shifts = self._shifts_in_blocks(np.tensordot(amplitudes, self._modes, 1))
        directions.shifts[...] = shifts.reshape(directions.shifts.shape)

    def loaded(self, given: Mapping[str, np.ndarray]) -> None:
        """Set the amplitudes from their whitened variables, and shift the points by the change."""
        shared = self.record
        of_covariates = shared.of_covariates
        points = self.state.points
        of_covariates.precisions[...] = np.linalg.inv(of_covariates.covs)
        roots = np.linalg.cholesky(of_covariates.covs)[of_covariates.matrix_of]
        amplitudes = np.concatenate(
            [
                shared.recorded[shared.recorded_index] * shared.sizes[shared.size_of],
                (roots @ of_covariates.recorded[..., None]).ravel(),
            ]
        )
        change = np.tensordot(amplitudes - shared.values, self._modes, 1)  # (n, shifted)
        shift = self._shifts_in_blocks(change[None])[0]
        is_origin = self._variables >= points.d
        variables = self._variables[~is_origin]
        points.blocks[: points.n_blocks, variables] -= shift[:, ~is_origin]
        if points.has_limits:
            points.blocks[: points.n_blocks, points.limit_field + variables] -= shift[:, ~is_origin]
        covariates = self._variables[is_origin] - points.d
        points.blocks[: points.n_blocks, points.origin_field + covariates] += shift[:, is_origin]
        of_covariates.origins[:, covariates] += shift[:, is_origin]
        shared.values[:] = amplitudes

    def given_labels(self) -> list[Action]:
        """Draw the amplitudes, and then move each fitted size and each Omega."""
        if not len(self._sampled):
            return []
        state = self.state
        shared = self.record
        actions = [set_weights.bind(shared, state.record), draw_amplitudes.bind(state.rng, shared)]
        return [*actions, *self._size_moves(), *self._covariance_moves(), *state.sort()]

    def _one_direction(self) -> Directions:
        return self._new_directions(np.zeros((1, len(self._modes))))

    def _size_moves(self) -> list[Action]:
        state = self.state
        shared = self.record
        if not state.is_free("shared_error"):
            return []
        actions: list[Action] = []
        size_indices, mode_counts = np.unique(shared.size_of, return_counts=True)
        for index, n_modes in zip(size_indices, mode_counts, strict=True):
            size = positive_scalars(state.problem, "shared_size", shared.sizes, [index])
            if len(size.free):
                move = SizeMove(size=size, scaling=self._one_direction(), n_modes=n_modes)
                actions.append(move_size.bind(state.rng, shared, move, size_logp.bind(move)))
        return actions

    def _covariance_moves(self) -> list[Action]:
        state = self.state
        of_covariates = self.record.of_covariates
        if not (state.is_free("shared_x_cov") and state.is_free("shared_x_effect")):
            return []
        q = of_covariates.n_following
        actions: list[Action] = []
        for k, cov in enumerate(of_covariates.covs):
            modes = np.flatnonzero(of_covariates.matrix_of == k)
            move = CovarianceMove(
                n_following=q,
                cov=cov,
                precision=of_covariates.precisions[k],
                prior=covariance_prior(state.problem, "shared_x_cov", q),
                first=of_covariates.first + q * modes[0],
                n_modes=len(modes),
                scaling=self._one_direction(),
            )
            actions.append(
                move_covariance.bind(state.rng, self.record, move, scale_logp.bind(move))
            )
        return actions

    def before_record(self) -> list[Action]:
        """Give the action that writes the whitened amplitudes, once for each draw."""
        return [record_amplitudes.bind(self.record)] if len(self._sampled) else []

    # The elliptical move.

    def random_effects(self) -> list[RandomEffect]:
        """Ask for an elliptical move of the line in which the amplitudes follow it."""
        return [self] if len(self._sampled) else []

    def move_with(
        self, ellipse: Ellipse, begin: Action, points_move: bool
    ) -> tuple[Action, LogLikelihood]:
        """Give that move's first step and its likelihood.

        The first step calls ``begin``, which sets the position x, and notes that x. The likelihood
        adds K dx to the amplitudes, and includes their log prior. K is zero until `retune_move`. It
        does not depend on the points' values, so ``points_move`` is not needed.
        """
        likelihood = with_steps(self.state.follow_line(), self.state.target.in_line_moves)
        shared = self.record
        n_coordinates = len(ellipse.position)
        shared.shear = self._new_directions(np.zeros((n_coordinates, len(shared.values))))
        shared.position = np.zeros(n_coordinates)
        sheared = sheared_likelihood.bind(shared, ellipse, likelihood)
        return begin_shear.bind(shared, ellipse, begin), sheared

    def standardised(self) -> np.ndarray:
        """Give (a - K x) / size, along the axes, on which its entries are nearly independent."""
        shared = self.record
        held = shared.values - shared.position @ shared.shear.amplitudes
        of_covariates = shared.of_covariates
        of_sizes, rows = np.split(held, [of_covariates.first])
        roots = np.linalg.cholesky(of_covariates.covs)[of_covariates.matrix_of]
        rows = np.linalg.solve(roots, rows.reshape(*of_covariates.recorded.shape, 1))
        whitened = np.concatenate([of_sizes / shared.sizes[shared.size_of], rows.ravel()])
        return shared.axes.amplitudes @ whitened

    def _precision_rows(self) -> np.ndarray:
        """Give the shifted quantities' rows of J, as (n, shifted, quantity), at the last draw."""
        weights = self.record.weights
        n_quantities = self.record.n_quantities
        # A point's ``weights`` are the entries of J e, and then J's lower triangle, row by row.
        by_point = weights.swapaxes(1, 2).reshape(-1, weights.shape[1])
        triangles = by_point[: self.state.points.n, n_quantities:]
        row, column = np.ix_(self._variables, np.arange(n_quantities))
        high = np.maximum(row, column)
        low = np.minimum(row, column)
        return triangles[:, high * (high + 1) // 2 + low]

    def _times_prior_precision(self, directions: np.ndarray) -> np.ndarray:
        """Multiply (direction, amplitude) changes by S^-2."""
        shared = self.record
        of_covariates = shared.of_covariates
        of_sizes, rows = np.hsplit(directions, [of_covariates.first])
        rows = rows.reshape(len(directions), *of_covariates.recorded.shape)
        rows = np.einsum("kij,akj->aki", of_covariates.precisions[of_covariates.matrix_of], rows)
        of_sizes = of_sizes / shared.sizes[shared.size_of] ** 2
        return np.hstack([of_sizes, rows.reshape(len(directions), -1)])

    def retune_move(self, design: Callable[[], np.ndarray]) -> None:
        """Refit the axes and K. ``design()`` gives D, as (n, d, coordinate)."""
        shared = self.record
        n_axes = len(self._sampled)
        precision = self._precision_rows()

        def times_precision(shifts: np.ndarray) -> np.ndarray:
            """Multiply (direction, n, shifted) by J, and flatten each direction."""
            product = np.einsum("nij,knj->kni", precision[..., self._variables], shifts)
            return product.reshape(len(shifts), -1)

        axes = shared.axes.amplitudes  # a view, which `set_directions` changes
        # They begin as rows of the identity.
        has_been_tuned = np.count_nonzero(axes) > n_axes
        if n_axes <= _FEW_MODES or not has_been_tuned:
            modes = self._modes[self._sampled]
            units = np.eye(len(self._modes))[self._sampled]
            information = times_precision(modes) @ modes.reshape(n_axes, -1).T
            information += self._times_prior_precision(units)[:, self._sampled]
            units[:, self._sampled] = np.linalg.eigh(information)[1].T
            self.set_directions(shared.axes, units)

        # For each axis u, the curvature u' (S^-2 + V' J V) u, and the cross term D' J V u.
        shifts = self._shifts_by_point(shared.axes)
        curvature = (self._times_prior_precision(axes) * axes).sum(axis=1)
        curvature += (times_precision(shifts) * shifts.reshape(n_axes, -1)).sum(axis=1)
        of_measurements = precision[..., : self.state.points.d] @ design()
        cross = np.tensordot(of_measurements, shifts, ([0, 1], [1, 2]))  # (coordinate, axis)
        self.set_directions(shared.shear, -(cross / curvature) @ axes)
