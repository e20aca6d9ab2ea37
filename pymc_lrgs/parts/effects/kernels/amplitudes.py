"""The Gibbs draw of shared errors' amplitudes a, and their part in the line's elliptical move.

The modes V shift the measurements by V a, and the points' blocks hold the measurements less that.
The prior is a ~ N(0, S^2), where the diagonal S holds each mode's size. Given the labels, and with
the true values integrated out, the residuals

    e = measurements - V a - (their mean under the point's label)

are normal, with a precision J that is block diagonal by point. For a limit, the measurement is the
value that was drawn behind it. So a step to a + t u, along any direction u, has exactly

    log p(t) = constant + g t - q t^2 / 2,
    g = (V u)' J e - u' S^-2 a,      q = (V u)' J (V u) + u' S^-2 u,

and t ~ N(g / q, 1 / q). Tuning makes the directions the eigenvectors of V' J V, so that the draws
along them are nearly independent.

Further modes may add to the means of the true covariates (the *origins*), and so move the expected
measurements by G = (I; slopes) times that. Their amplitudes follow the others in a, in rows of q
with the prior N(0, Omega), and S^-2 then stands for the whole prior precision. So that one formula
serves both kinds, a point's *quantities* are its d measurements and then any p origins, and J e and
J are extended to those by the matrix (I, G).

The amplitudes also trade off against the line and the population's mean. So when the elliptical
move changes its position x, they change by K (new x - x). For any fixed matrix K that is a shear,
whose Jacobian is 1.

A mode's *size* is the prior standard deviation of its amplitude: a fitted parameter, or else 1. The
*axes* are the directions u of the Gibbs draws. A point has p covariates and m responses, and d = p
+ m. A *field* of a block is one stored quantity, with a number for each of its points.
"""

import math

from pymc_lrgs.jit.compiler import inline, kernel
from pymc_lrgs.jit.lanes import repeat, total
from pymc_lrgs.jit.linalg import cholesky, clear, copy, dot, solve_lower, stack_matrix
from pymc_lrgs.jit.pointers import (
    Integers,
    LaneMatrix,
    LaneVector,
    Matrices,
    Matrix,
    Vector,
    Writes,
    flat,
)
from pymc_lrgs.jit.random import Stream, normal
from pymc_lrgs.jit.records import Action, Actions, Fixed, Record
from pymc_lrgs.mcmc.density.gaussian import condition, fill, slope_of, stack_joint
from pymc_lrgs.mcmc.density.likelihood import LogLikelihood
from pymc_lrgs.mcmc.moves.ellipse import Ellipse
from pymc_lrgs.mcmc.records.points import Points, set_entries, triangle_field
from pymc_lrgs.mcmc.records.state import State, count_labels


class Directions(Record):
    """Some changes u of the amplitudes, each with its shifts of the points."""

    amplitudes: Matrix  # (direction, mode): u
    shifts: LaneMatrix  # (direction, block * shifted quantity): V u


class CovariateAmplitudes(Record):
    """What the modes of the true covariates need, beside their part of a. There may be none."""

    n_following: Fixed  # q
    first: int  # where they begin in a
    matrix_of: Integers  # (mode,): the index of its Omega
    covs: Matrices  # (matrix, q, q): Omega
    precisions: Matrices  # its inverse
    recorded: Matrix  # (mode, q): the variable ``shared_x_effect``
    origins: LaneMatrix  # (block, p): what they add to the origins


class Amplitudes(Record):
    """The amplitudes of the modes that may shift any point, and are not tied to one group."""

    points: Points  # which move whenever the amplitudes do
    n_shifted: Fixed
    n_quantities: Fixed  # d, or d + p if modes move the origins
    variables: Integers  # (n_shifted,): the quantities that the modes move
    values: Vector  # a: one for each mode of the measurements, and then those of the covariates
    of_covariates: CovariateAmplitudes
    sizes: Vector  # the fitted sizes of all shared errors, and then 1
    size_of: Integers  # (mode,): its index in ``sizes``
    recorded: Vector  # the variable ``shared_error``: a / size, for modes of all kinds
    recorded_index: Integers  # (mode,): its index in that
    weights: LaneMatrix  # (block, field): J e for each quantity, and then the lower triangle of J
    axes: Directions  # the orthonormal directions of the Gibbs draws
    shear: Directions  # the columns of K, one for each coordinate of x
    position: Vector  # the x that the present amplitudes belong to
    sort: Actions  # copies the points into the blocks that are sorted by label


@kernel
def set_weights(shared: Writes[Amplitudes], state: State) -> None:
    """Set each point's J e and J, given its label.

    `fill` gives residuals r = A e, with covariance C. It takes the responses' residuals from the
    line at the measured covariate j where ``is_precise[j]`` is 1, and else at that covariate's
    mean. So A is the identity, except that

        A[p + k, j] = -(slope of response k on covariate j)    where ``is_precise[j]`` is 1.

    So J = A' C^-1 A. To get that, append d variables v with residual 0, variance 0 and Cov(v, r) =
    A'. Conditioning on r subtracts A' C^-1 r = J e from their residual, and A' C^-1 A = J from
    their covariance. Both began at zero, so the results are -J e and -J.

    Origin j takes the place of A's column with that of A G: it moves r_x by 1, and the responses'
    residuals by the slope only where ``is_precise[j]`` is 0.

    ``allocations.blocks`` holds copies of the points, sorted by label. The weights are written in
    the table's order, by each point's index.
    """
    points = state.points
    allocations = state.allocations
    p = points.p
    d = points.d
    n_quantities = shared.n_quantities
    joint = stack_joint(n_quantities)
    cov = joint.cov
    for label in range(count_labels(state)):
        for b in range(allocations.start[label], allocations.start[label + 1]):
            block = allocations.blocks[b]
            fill(joint, state, block, label)
            for i in range(n_quantities):
                j = i if i < d else i - d  # the variable
                joint.residual[d + i] = 0.0
                for k in range(d):
                    cov[d + i, k] = 1.0 if j == k else 0.0
                for k in range(n_quantities):
                    cov[d + i, d + k] = 0.0
                if j < p:
                    of_origin = 0.0 if i < d else 1.0
                    for r in range(points.m):
                        slope = slope_of(points, state.line, block, r, j)
                        cov[d + i, p + r] = (of_origin - joint.is_precise[j]) * slope
            condition(joint, points, block, d + n_quantities)

            indices = block[points.index_field]
            for i in range(n_quantities):
                set_entries(shared.weights, indices, i, -joint.residual[d + i])
                for k in range(i + 1):
                    field = triangle_field(n_quantities, i, k)
                    set_entries(shared.weights, indices, field, -cov[d + i, d + k])


@inline
def _step(shared: Writes[Amplitudes], direction: Vector, shifts: LaneVector, t: float) -> None:
    """Add t u to the amplitudes, and subtract t V u from the points' values and limits.

    An origin gains its t V u, which lowers the residuals likewise.
    """
    points = shared.points
    for k in range(len(direction)):
        shared.values[k] += t * direction[k]
    for b in range(points.n_blocks):
        for i in range(shared.n_shifted):
            variable = shared.variables[i]
            shift = t * shifts[b * shared.n_shifted + i]
            if variable >= points.d:
                points.blocks[b, points.origin_field + variable - points.d] += shift
                shared.of_covariates.origins[b, variable - points.d] += shift
            else:
                points.blocks[b, variable] -= shift
                if points.has_limits:
                    points.blocks[b, points.limit_field + variable] -= shift


@inline
def set_shifts(shifts: Writes[LaneVector], shared: Amplitudes, direction: Vector) -> None:
    """Write V u, for a direction u that the axes span.

    V itself is not kept, but V u_j is, for orthonormal axes u_j. So V u = sum_j (u_j' u) V u_j.
    """
    clear(flat(shifts))
    for axis in range(len(shared.axes.amplitudes)):
        coordinate = dot(shared.axes.amplitudes[axis], direction, len(direction))
        for row in range(len(shifts)):
            shifts[row] += coordinate * shared.axes.shifts[axis, row]


@inline
def step_with_weights(
    shared: Writes[Amplitudes], direction: Vector, shifts: LaneVector, t: float
) -> None:
    """Make `_step`, and subtract t J V u from J e. Only the shifted variables' J e is needed."""
    n_shifted = shared.n_shifted
    variables = shared.variables
    first = shared.n_quantities  # the field at which J begins
    _step(shared, direction, shifts, t)
    for b in range(shared.points.n_blocks):
        for i in range(n_shifted):
            for j in range(n_shifted):
                precision = shared.weights[b, triangle_field(first, variables[i], variables[j])]
                shared.weights[b, variables[i]] -= t * precision * shifts[b * n_shifted + j]


@inline
def likelihood_derivatives(shared: Amplitudes, shifts: LaneVector) -> tuple[float, float]:
    """Return the likelihood's terms of g and q: (V u)' J e, and (V u)' J (V u)."""
    n_shifted = shared.n_shifted
    variables = shared.variables
    first = shared.n_quantities  # the field at which J begins
    gradient = repeat(0.0)
    curvature = repeat(0.0)
    for b in range(shared.points.n_blocks):
        for i in range(n_shifted):
            shift = shifts[b * n_shifted + i]
            gradient += shift * shared.weights[b, variables[i]]
            for j in range(n_shifted):
                precision = shared.weights[b, triangle_field(first, variables[i], variables[j])]
                curvature += shift * precision * shifts[b * n_shifted + j]
    return total(gradient), total(curvature)


@inline
def _prior_product(shared: Amplitudes, left: Vector, right: Vector) -> float:
    """Return left' S^-2 right."""
    if len(shared.sizes) == 1:  # no size is fitted, so S = I
        return dot(left, right, len(left))
    of_covariates = shared.of_covariates
    q = of_covariates.n_following
    product = 0.0
    for k in range(of_covariates.first):
        size = shared.sizes[shared.size_of[k]]
        product += left[k] * right[k] / (size * size)
    for k in range(len(of_covariates.matrix_of)):
        precision = of_covariates.precisions[of_covariates.matrix_of[k]]
        row = of_covariates.first + k * q
        for i in range(q):
            for j in range(q):
                product += left[row + i] * precision[i, j] * right[row + j]
    return product


@kernel
def draw_amplitudes(rng: Writes[Stream], shared: Writes[Amplitudes]) -> None:
    """Draw t ~ N(g / q, 1 / q) along each axis in turn."""
    for axis in range(len(shared.axes.amplitudes)):
        direction = shared.axes.amplitudes[axis]
        shifts = shared.axes.shifts[axis]
        gradient, precision = likelihood_derivatives(shared, shifts)
        gradient -= _prior_product(shared, direction, shared.values)
        precision += _prior_product(shared, direction, direction)
        t = gradient / precision + normal(rng) / math.sqrt(precision)
        step_with_weights(shared, direction, shifts, t)


@kernel
def begin_shear(shared: Writes[Amplitudes], ellipse: Ellipse, begin: Action) -> None:
    """Begin the elliptical move, and note the position that the amplitudes belong to."""
    begin()
    copy(ellipse.position, shared.position, len(ellipse.position))


@kernel
def sheared_likelihood(
    shared: Writes[Amplitudes], ellipse: Ellipse, likelihood: LogLikelihood, first: int, last: int
) -> float:
    """Add K (new x - x) to the amplitudes. Return the log likelihood plus their log prior.

    The likelihood is that of the points whose labels are in range(first, last).
    """
    for k in range(len(ellipse.position)):
        change = ellipse.position[k] - shared.position[k]
        shared.position[k] = ellipse.position[k]
        _step(shared, shared.shear.amplitudes[k], shared.shear.shifts[k], change)
    for k in range(len(shared.sort)):
        shared.sort[k]()
    return likelihood(first, last) - 0.5 * _prior_product(shared, shared.values, shared.values)


@kernel
def record_amplitudes(shared: Writes[Amplitudes]) -> None:
    """Write a / size, which is standard normal a priori, into the variable ``shared_error``.

    For the covariates' modes, write L^-1 times each row, where L L' = Omega.
    """
    of_covariates = shared.of_covariates
    q = of_covariates.n_following
    chol = stack_matrix(q, q)
    for k in range(of_covariates.first):
        size = shared.sizes[shared.size_of[k]]
        shared.recorded[shared.recorded_index[k]] = shared.values[k] / size
    for k in range(len(of_covariates.matrix_of)):
        cholesky(of_covariates.covs[of_covariates.matrix_of[k]], chol, q)
        for j in range(q):
            of_covariates.recorded[k, j] = shared.values[of_covariates.first + k * q + j]
        solve_lower(chol, of_covariates.recorded[k], q)
