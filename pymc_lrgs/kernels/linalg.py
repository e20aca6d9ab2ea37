"""Algebra and draws for small symmetric matrices, of which the first ``size`` rows are used.

Functions that take the state use ``matrices[0]`` and ``matrices[1]`` as scratch space.
"""

import math

from .jit import kernel
from .pointers import Matrix, Vector
from .random import gamma, normal
from .state import State


@kernel
def copy(source: Matrix, out: Matrix, size: int) -> None:
    for i in range(size):
        for j in range(size):
            out[i, j] = source[i, j]


@kernel
def cholesky(a: Matrix, out: Matrix, size: int) -> float:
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


@kernel
def square(root: Matrix, out: Matrix, size: int) -> None:
    """From a lower factor back to its matrix."""
    for i in range(size):
        for j in range(i + 1):
            value = 0.0
            for k in range(j + 1):
                value += root[i, k] * root[j, k]
            out[i, j] = out[j, i] = value


@kernel
def solve_lower(root: Matrix, x: Vector, size: int) -> None:
    for i in range(size):
        value = x[i]
        for j in range(i):
            value -= root[i, j] * x[j]
        x[i] = value / root[i, i]


@kernel
def invert_root(s: State, root: Matrix, out: Matrix, size: int) -> float:
    """Write the inverse of the matrix with this lower factor; return its log determinant."""
    columns = s.matrices[1]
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


@kernel
def invert(s: State, a: Matrix, out: Matrix, size: int) -> float:
    """Write the inverse, which may replace ``a``; return the log determinant of ``a``."""
    cholesky(a, s.matrices[0], size)
    return invert_root(s, s.matrices[0], out, size)


@kernel
def draw_normal(s: State, precision: Matrix, x: Vector, size: int) -> None:
    """Replace x by a draw from N(precision^-1 x, precision^-1). Overwrites the precision."""
    cholesky(precision, precision, size)
    solve_lower(precision, x, size)
    for back in range(size):
        i = size - 1 - back
        value = x[i] + normal(s)
        for j in range(i + 1, size):
            value -= precision[j, i] * x[j]
        x[i] = value / precision[i, i]


@kernel
def draw_inverse_wishart(s: State, scale: Matrix, dof: float, size: int) -> None:
    """Replace the scale by a draw, using Bartlett's decomposition."""
    root, bartlett = s.matrices[0], s.matrices[1]
    cholesky(scale, root, size)
    for i in range(size):
        bartlett[i, i] = math.sqrt(2.0 * gamma(s, 0.5 * (dof - size + 1 + i)))
        for j in range(i):
            bartlett[i, j] = normal(s)
    # The draw's own lower factor is root @ inverse(bartlett).
    for i in range(size):
        for back in range(i + 1):
            j = i - back
            value = root[i, j]
            for k in range(j + 1, i + 1):
                value -= root[i, k] * bartlett[k, j]
            root[i, j] = value / bartlett[j, j]
    square(root, scale, size)
