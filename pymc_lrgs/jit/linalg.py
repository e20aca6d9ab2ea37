"""Temporaries, algebra and draws for small matrices.

A is a symmetric positive definite matrix, and L (``chol``) is its lower Cholesky factor: A = L L'.
Only lower triangles are read. ``size`` says how many leading rows and columns are used.
"""

import math

from pymc_lrgs.jit.compiler import inline
from pymc_lrgs.jit.pointers import LaneMatrix, LaneVector, Matrix, Vector, Writes, stack_allocator
from pymc_lrgs.jit.random import Stream, gamma, normal

stack_vector = stack_allocator(Vector)
stack_matrix = stack_allocator(Matrix)
stack_lane_vector = stack_allocator(LaneVector)
stack_lane_matrix = stack_allocator(LaneMatrix)


@inline
def copy(source: Vector, out: Writes[Vector], size: int) -> None:
    for i in range(size):
        out[i] = source[i]


@inline
def clear(out: Writes[Vector]) -> None:
    for i in range(len(out)):
        out[i] = 0.0


@inline
def dot(a: Vector, b: Vector, size: int) -> float:
    result = 0.0
    for i in range(size):
        result += a[i] * b[i]
    return result


@inline
def cholesky(a: Matrix, out: Writes[Matrix], size: int) -> float:
    """Write L, row by row. Return the least L_ii^2 / A_ii, which is 0 if A is singular.

    With v = A_ij - sum_{k<j} L_ik L_jk, L_ij = v / L_jj below the diagonal, and L_ii = sqrt(v).
    """
    conditioning = 1.0
    for i in range(size):
        for j in range(i + 1):
            value = a[i, j]
            for k in range(j):
                value -= out[i, k] * out[j, k]
            if j < i:
                out[i, j] = value / out[j, j]
            else:
                conditioning = min(conditioning, value / a[i, i]) if value > 0.0 else 0.0
                out[i, i] = math.sqrt(value)
    return conditioning


@inline
def square(chol: Matrix, out: Writes[Matrix], size: int) -> None:
    """Write A = L L'."""
    for i in range(size):
        for j in range(i + 1):
            value = 0.0
            for k in range(j + 1):
                value += chol[i, k] * chol[j, k]
            out[i, j] = out[j, i] = value


@inline
def solve_lower(chol: Matrix, x: Writes[Vector], size: int) -> None:
    """Replace x by L^-1 x, by forward substitution."""
    for i in range(size):
        value = x[i]
        for j in range(i):
            value -= chol[i, j] * x[j]
        x[i] = value / chol[i, i]


@inline
def invert_chol(chol: Matrix, out: Writes[Matrix], size: int) -> float:
    """Write A^-1 = (L^-1)' L^-1, and return log det A = 2 log prod_j L_jj."""
    columns = stack_matrix(size, size)  # columns[j] is column j of L^-1
    determinant = 1.0
    for j in range(size):
        determinant *= chol[j, j]
        for i in range(size):
            columns[j, i] = 1.0 if i == j else 0.0
        solve_lower(chol, columns[j], size)
    for i in range(size):
        for j in range(i + 1):
            value = 0.0
            for k in range(i, size):
                value += columns[i, k] * columns[j, k]
            out[i, j] = out[j, i] = value
    return 2.0 * math.log(determinant)


@inline
def invert(a: Matrix, out: Writes[Matrix], size: int) -> float:
    """Write the inverse, which may replace ``a``; return the log determinant of ``a``."""
    chol = stack_matrix(size, size)
    cholesky(a, chol, size)
    return invert_chol(chol, out, size)


@inline
def draw_normal(
    rng: Writes[Stream], precision: Writes[Matrix], x: Writes[Vector], size: int
) -> None:
    """Replace x by a draw from N(A^-1 x, A^-1), where A is the precision, which is overwritten.

    The draw is L'^-1 (L^-1 x + z), with z ~ N(0, I) (Rue 2001). The loop is the back substitution.
    """
    cholesky(precision, precision, size)
    solve_lower(precision, x, size)
    for back in range(size):
        i = size - 1 - back
        value = x[i] + normal(rng)
        for j in range(i + 1, size):
            value -= precision[j, i] * x[j]
        x[i] = value / precision[i, i]


@inline
def draw_inverse_wishart(rng: Writes[Stream], scale: Writes[Matrix], dof: float, size: int) -> None:
    """Replace the scale A by a draw from InverseWishart(A, dof), by Bartlett's decomposition.

    Let B be lower triangular, with B_ij ~ N(0, 1) below the diagonal, and with
    B_ii^2 ~ chi^2(dof - size + 1 + i) for i = 0, 1, ... Then B'B ~ Wishart(I, dof), so the draw
    is L (B'B)^-1 L' = (L B^-1)(L B^-1)'.
    """
    chol = stack_matrix(size, size)
    bartlett = stack_matrix(size, size)
    cholesky(scale, chol, size)
    for i in range(size):
        bartlett[i, i] = math.sqrt(2.0 * gamma(rng, 0.5 * (dof - size + 1 + i)))
        for j in range(i):
            bartlett[i, j] = normal(rng)
    # Replace L by L B^-1, each row from right to left.
    for i in range(size):
        for back in range(i + 1):
            j = i - back
            value = chol[i, j]
            for k in range(j + 1, i + 1):
                value -= chol[i, k] * bartlett[k, j]
            chol[i, j] = value / bartlett[j, j]
    square(chol, scale, size)
