"""Put the moves of shared errors' amplitudes and sizes into the sweep, and tune them.

The modes V shift the measurements by V a. The amplitudes have the prior a ~ N(0, S^2), with S
diagonal. The residuals e are the measurements, less V a and less their expected values. Given the
labels, and with the true values integrated out, e ~ N(0, J^-1), where J has one (d, d) block for
each point. `amplitudes` and `shared_sizes` hold the kernels. An error with one mode for each group
is not here: it is one of that grouping's effects.

Tuning chooses two things, and any choice is valid. Each Gibbs draw moves a along one *axis*. The
axes are the eigenvectors of V' J V. And if a step dx of the elliptical move's position x changes
the expected measurements by D dx, the amplitudes change by K dx, where

    K = -(S^-2 + V' J V)^-1 V' J D

is the derivative of their conditional mean. The matrix is inverted as if diagonal on those axes.

A mode's *size*, its entry of the diagonal S, is the prior standard deviation of its amplitude. The
model's variable ``shared_error`` is a / size. The points hold their measurements less V a. The
*shear* is the change of a by K dx. Of a point's d variables, the *shifted* ones are those that some
mode moves.
"""

from collections.abc import Callable, Mapping

import numpy as np

from pymc_lrgs.jit.lanes import WIDTH
from pymc_lrgs.jit.pointers import lane_array
from pymc_lrgs.jit.records import Action
from pymc_lrgs.mcmc.density.likelihood import LogLikelihood, with_steps
from pymc_lrgs.mcmc.moves.ellipse import Ellipse
from pymc_lrgs.mcmc.moves.scalars import positive_scalars
from pymc_lrgs.mcmc.state import ChainState
from pymc_lrgs.mcmc.updates import Order, RandomEffect, Updates
from pymc_lrgs.parts.effects.kernels.amplitudes import (
    Amplitudes,
    Directions,
    begin_shear,
    draw_amplitudes,
    record_amplitudes,
    set_weights,
    sheared_likelihood,
)
from pymc_lrgs.parts.effects.kernels.shared_sizes import SizeMove, move_size, size_logp

# With more modes than this the axes are found only once, since the cost goes as the number cubed.
_FEW_MODES = 300
_POINT_COST = 200  # rough nanoseconds, for each entry of a point's covariance


class SharedUpdates(Updates, RandomEffect):
    """Moves the modes that add to the measurements, but not those that multiply them."""

    order = Order.EFFECTS

    def __init__(self, state: ChainState, recorded: np.ndarray, sizes: np.ndarray) -> None:
        """``recorded`` is ``shared_error``. ``sizes`` has the fitted sizes, and then a 1."""
        super().__init__(state)
        points = state.points
        basis = state.problem.spec.effects.shared
        assert basis is not None
        n_modes = basis.n_additive
        mode_indices = basis.dense[:n_modes]  # where these modes are in ``shared_error``
        self._variables = basis.variables  # those that are shifted
        scale = state.problem.scaling.scale[self._variables]
        self._modes = basis.shifts[:n_modes, :, self._variables] / scale  # (mode, n, shifted): V
        self._is_sampled = state.is_free("shared_error")
        n_axes = n_modes if self._is_sampled else 0
        # A mode whose size is not fitted has ``size_of`` -1, which % turns into the index of the 1.
        self.record = Amplitudes(
            points=points,
            n_shifted=len(self._variables),
            variables=self._variables,
            values=np.zeros(n_modes),
            sizes=sizes,
            size_of=basis.size_of[mode_indices].astype(np.int64) % len(sizes),
            recorded=recorded,
            recorded_index=mode_indices.astype(np.int64),
            sort=state.sort(),
            axes=self._new_directions(np.eye(n_axes, n_modes)),
            weights=lane_array(points.n_blocks, points.index_field),
        )
        self.values = {"shared_error": recorded, "shared_size": sizes[:-1]}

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
        """Set the amplitudes from ``shared_error``, and shift the points by the change."""
        shared = self.record
        points = self.state.points
        amplitudes = shared.recorded[shared.recorded_index] * shared.sizes[shared.size_of]
        change = np.tensordot(amplitudes - shared.values, self._modes, 1)  # (n, shifted)
        shift = self._shifts_in_blocks(change[None])[0]
        points.blocks[: points.n_blocks, self._variables] -= shift
        if points.has_limits:
            points.blocks[: points.n_blocks, points.limit_field + self._variables] -= shift
        shared.values[:] = amplitudes

    def given_labels(self) -> list[Action]:
        """Draw the amplitudes, and then move each fitted size."""
        if not self._is_sampled:
            return []
        state = self.state
        shared = self.record
        actions = [set_weights.bind(shared, state.record), draw_amplitudes.bind(state.rng, shared)]
        size_indices, mode_counts = np.unique(shared.size_of, return_counts=True)
        for index, n_modes in zip(size_indices, mode_counts, strict=True):
            size = positive_scalars(state.problem, "shared_size", shared.sizes, [index])
            if len(size.free):
                scaling = self._new_directions(np.zeros((1, len(shared.values))))
                move = SizeMove(size=size, scaling=scaling, n_modes=n_modes)
                actions.append(move_size.bind(state.rng, shared, move, size_logp.bind(move)))
        return [*actions, *state.sort()]

    def before_record(self) -> list[Action]:
        """Give the action that writes a / size to ``shared_error``, once for each draw."""
        return [record_amplitudes.bind(self.record)] if self._is_sampled else []

    # The elliptical move.

    def random_effects(self) -> list[RandomEffect]:
        """Ask for an elliptical move of the line in which the amplitudes follow it."""
        return [self] if self._is_sampled else []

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
        return shared.axes.amplitudes @ (held / shared.sizes[shared.size_of])

    def _precision_rows(self) -> np.ndarray:
        """Give the shifted variables' rows of J, as (n, shifted, d), as of the last draw."""
        points = self.state.points
        # A point's ``weights`` are d entries of J e, and then J's lower triangle, row by row.
        by_point = self.record.weights.swapaxes(1, 2).reshape(-1, points.index_field)
        triangles = by_point[: points.n, points.d :]
        row, column = np.ix_(self._variables, np.arange(points.d))
        high = np.maximum(row, column)
        low = np.minimum(row, column)
        return triangles[:, high * (high + 1) // 2 + low]

    def retune_move(self, design: Callable[[], np.ndarray]) -> None:
        """Refit the axes and K. ``design()`` gives D, as (n, d, coordinate)."""
        shared = self.record
        n_modes = len(self._modes)
        precision = self._precision_rows()

        def times_precision(shifts: np.ndarray) -> np.ndarray:
            """Multiply (direction, n, shifted) by J, and flatten each direction."""
            product = np.einsum("nij,knj->kni", precision[..., self._variables], shifts)
            return product.reshape(len(shifts), -1)

        axes = shared.axes.amplitudes  # a view, which `set_directions` changes
        has_been_tuned = axes[~np.eye(n_modes, dtype=bool)].any()  # they begin as the identity
        if n_modes <= _FEW_MODES or not has_been_tuned:
            information = times_precision(self._modes) @ self._modes.reshape(n_modes, -1).T
            _, eigenvectors = np.linalg.eigh(information)
            self.set_directions(shared.axes, eigenvectors.T)

        # For each axis u, the curvature u' (S^-2 + V' J V) u, and the cross term D' J V u.
        shifts = self._shifts_by_point(shared.axes)
        curvature = axes**2 @ shared.sizes[shared.size_of] ** -2.0
        curvature += (times_precision(shifts) * shifts.reshape(n_modes, -1)).sum(axis=1)
        cross = np.tensordot(precision @ design(), shifts, ([0, 1], [1, 2]))  # (coordinate, axis)
        self.set_directions(shared.shear, -(cross / curvature) @ axes)
