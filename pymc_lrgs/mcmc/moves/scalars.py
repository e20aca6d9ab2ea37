"""Single numbers v as coordinates of the elliptical move, and their priors.

A positive number may have any prior. Kernels cannot call PyMC, so its log p(v) comes as a table,
at nodes that are evenly spaced in log v. Any other number has a normal prior about zero. The
move's coordinate is v itself, so there is no Jacobian.
"""

import math
from collections.abc import Sequence

import numpy as np

from pymc_lrgs.jit.compiler import inline, kernel
from pymc_lrgs.jit.pointers import Integers, Matrix, Vector, Writes
from pymc_lrgs.jit.records import Record
from pymc_lrgs.mcmc.moves.ellipse import Ellipse
from pymc_lrgs.mcmc.problem import Problem


class Scalars(Record):
    """The entries of ``values`` that are sampled."""

    values: Vector
    free: Integers  # their indices, with the positive entries first
    log_ends: Matrix  # (positive entries, 2): log v at the first and last nodes
    log_prior: Matrix  # (positive entries, nodes): log p(v), a density in v and not in log v
    precision: float  # the other entries' prior is N(0, 1 / precision)
    first_coordinate: int  # in the elliptical move


def positive_scalars(
    problem: Problem, name: str, values: np.ndarray, entries: Sequence[int]
) -> Scalars:
    """Describe the entries of the positive variable ``name`` that are both sampled and wanted.

    ``values`` is the variable's memory, and ``entries`` lists the indices wanted. The problem's
    settings have a prior's table for each sampled entry.
    """
    if name in problem.free:
        free = np.flatnonzero(problem.setting(name, "free"))
    else:
        free = np.zeros(0, int)
    wanted = np.isin(free, entries)
    if not wanted.any():
        return Scalars(values=values, free=free[wanted], log_prior=np.zeros((0, 2)))
    return Scalars(
        values=values,
        free=free[wanted],
        log_ends=problem.setting(name, "log_ends")[wanted],
        log_prior=problem.setting(name, "log_prior")[wanted],
    )


@inline
def log_scalar_prior(scalars: Scalars) -> float:
    """Return the sum of log p(v), up to a constant.

    positive:  log p(v) is linear in log v between nodes, and p(v) = 0 beyond the table
    other:     log p(v) = -precision v^2 / 2
    """
    n_positive = len(scalars.log_prior)
    log_density = 0.0
    for a in range(n_positive):
        value = scalars.values[scalars.free[a]]
        if not value > 0.0:
            return -math.inf
        table = scalars.log_prior[a]
        last_node = len(table) - 1
        low = scalars.log_ends[a, 0]
        high = scalars.log_ends[a, 1]
        fractional_node = (math.log(value) - low) / (high - low) * last_node
        if not 0.0 < fractional_node < last_node:
            return -math.inf
        node = int(fractional_node)
        log_density += table[node] + (fractional_node - node) * (table[node + 1] - table[node])
    for a in range(n_positive, len(scalars.free)):
        value = scalars.values[scalars.free[a]]
        log_density -= 0.5 * scalars.precision * value * value
    return log_density


@kernel
def read_scalars(scalars: Scalars, ellipse: Writes[Ellipse]) -> None:
    """Write the sampled entries into the ellipse's position, the vector that it moves."""
    for a in range(len(scalars.free)):
        ellipse.position[scalars.first_coordinate + a] = scalars.values[scalars.free[a]]


@kernel
def scalars_logp(scalars: Writes[Scalars], ellipse: Ellipse) -> float:
    """Set the sampled entries from the ellipse's position, and return their log prior."""
    for a in range(len(scalars.free)):
        scalars.values[scalars.free[a]] = ellipse.position[scalars.first_coordinate + a]
    return log_scalar_prior(scalars)
