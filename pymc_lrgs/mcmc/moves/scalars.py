"""Single numbers as coordinates of the elliptical move, with tables of their priors."""

import math
from collections.abc import Sequence

import numpy as np

from pymc_lrgs.jit.compiler import inline, kernel
from pymc_lrgs.jit.pointers import Integers, Matrix, Vector, Writes
from pymc_lrgs.jit.records import Record
from pymc_lrgs.mcmc.moves.ellipse import Ellipse
from pymc_lrgs.mcmc.problem import Problem


class Scalars(Record):
    """The free entries of ``values``. Those that are positive come first, and have tables."""

    values: Vector
    free: Integers
    log_ends: Matrix  # each table is even in the logarithm, between these
    log_prior: Matrix  # the density of the value
    precision: float  # the others' prior is N(0, 1 / precision)
    first_coordinate: int  # in the elliptical move


def positive_scalars(
    problem: Problem, name: str, values: np.ndarray, own: Sequence[int]
) -> Scalars:
    """Take those of a variable's ``own`` entries that are free."""
    free = (
        np.flatnonzero(problem.setting(name, "free")) if name in problem.free else np.zeros(0, int)
    )
    if not (tables := np.isin(free, own)).any():
        return Scalars(values=values, free=free[tables], log_prior=np.zeros((0, 2)))
    parts = {key: problem.setting(name, key)[tables] for key in ("log_ends", "log_prior")}
    return Scalars(values=values, free=free[tables], **parts)


@inline
def log_scalar_prior(scalars: Scalars) -> float:
    """Interpolate the priors of the positive entries, and add those of the others."""
    log_density = 0.0
    for a in range(len(scalars.log_prior)):
        value, table = scalars.values[scalars.free[a]], scalars.log_prior[a]
        if not value > 0.0:
            return -math.inf
        low, high = scalars.log_ends[a, 0], scalars.log_ends[a, 1]
        place = (math.log(value) - low) / (high - low) * (len(table) - 1)
        if not 0.0 < place < len(table) - 1:
            return -math.inf
        cell = int(place)
        log_density += table[cell] + (place - cell) * (table[cell + 1] - table[cell])
    for a in range(len(scalars.log_prior), len(scalars.free)):
        value = scalars.values[scalars.free[a]]
        log_density -= 0.5 * scalars.precision * value * value
    return log_density


@kernel
def read_scalars(scalars: Scalars, ellipse: Writes[Ellipse]) -> None:
    """Write them into the ellipse's position."""
    for a in range(len(scalars.free)):
        ellipse.position[scalars.first_coordinate + a] = scalars.values[scalars.free[a]]


@kernel
def scalars_logp(scalars: Writes[Scalars], ellipse: Ellipse) -> float:
    """Set them from the ellipse's position, and return their log prior."""
    for a in range(len(scalars.free)):
        scalars.values[scalars.free[a]] = ellipse.position[scalars.first_coordinate + a]
    return log_scalar_prior(scalars)
