"""Algebra and draws for small symmetric matrices. Only their lower triangles are read."""

import math

from .jit import inline
from .pointers import Matrix, Vector, Writes, stack_matrix
from .random import Stream, gamma, normal


@inline
def copy(source: Matrix, out: Writes[Matrix], size: int) -> None:
    for i in range(size):
        for j in range(size):
            out[i, j] = source[i, j]


@inline
def cholesky(a: Matrix, out: Writes[Matrix], size: int) -> float:
    """Write the lower factor. Returns the least ratio of pivot to diagonal: 0 if singular."""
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
def square(root: Matrix, out: Writes[Matrix], size: int) -> None:
    """From a lower factor back to its matrix."""
    for i in range(size):
        for j in range(i + 1):
            value = 0.0
            for k in range(j + 1):
                value += root[i, k] * root[j, k]
            out[i, j] = out[j, i] = value


@inline
def solve_lower(root: Matrix, x: Writes[Vector], size: int) -> None:
    for i in range(size):
        value = x[i]
        for j in range(i):
            value -= root[i, j] * x[j]
        x[i] = value / root[i, i]


@inline
def invert_root(root: Matrix, out: Writes[Matrix], size: int) -> float:
    """Write the inverse of the matrix with this lower factor; return its log determinant."""
    columns = stack_matrix(size, size)
    determinant = 1.0
    for j in range(size):
        determinant *= root[j, j]
        for i in range(size):
            columns[j, i] = 1.0 if i == j else 0.0
        solve_lower(root, columns[j], size)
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
    root = stack_matrix(size, size)
    cholesky(a, root, size)
    return invert_root(root, out, size)


@inline
def draw_normal(
    rng: Writes[Stream], precision: Writes[Matrix], x: Writes[Vector], size: int
) -> None:
    """Replace x by a draw from N(precision^-1 x, precision^-1). Overwrites the precision."""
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
    """Replace the scale by a draw, using Bartlett's decomposition."""
    root, bartlett = stack_matrix(size, size), stack_matrix(size, size)
    cholesky(scale, root, size)
    for i in range(size):
        bartlett[i, i] = math.sqrt(2.0 * gamma(rng, 0.5 * (dof - size + 1 + i)))
        for j in range(i):
            bartlett[i, j] = normal(rng)
    # The draw's own lower factor is root @ inverse(bartlett).
    for i in range(size):
        for back in range(i + 1):
            j = i - back
            value = root[i, j]
            for k in range(j + 1, i + 1):
                value -= root[i, k] * bartlett[k, j]
            root[i, j] = value / bartlett[j, j]
    square(root, scale, size)
