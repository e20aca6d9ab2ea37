"""A random generator for large simulations, most of whose time would go on normal draws."""

from typing import Any

import numpy as np

from pymc_lrgs._compat import RandomSeed
from pymc_lrgs.fitted.kernels.choice import repays_compiling
from pymc_lrgs.jit.compiler import kernel
from pymc_lrgs.jit.lanes import WIDTH
from pymc_lrgs.jit.pointers import LaneVector, Writes, lane_array
from pymc_lrgs.jit.random import Stream, normal_lanes, stream
from pymc_lrgs.jit.records import Record


class Normals(Record):
    drawn: LaneVector


@kernel
def draw_normals(rng: Writes[Stream], normals: Writes[Normals]) -> None:
    for b in range(len(normals.drawn)):
        normals.drawn[b] = normal_lanes(rng)


class CompiledNormals(np.random.Generator):
    """NumPy's generator, except that a kernel makes its arrays of standard normals, 8 at a time."""

    def __init__(self, rng: np.random.Generator) -> None:
        super().__init__(rng.bit_generator)
        self._normals = Normals()
        self._draw = draw_normals.bind(stream(rng), self._normals)

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        if size is None:
            return super().normal(loc, scale)
        count = int(np.prod(size))
        self._normals.drawn = lane_array((count + WIDTH - 1) // WIDTH)
        self._draw()
        drawn = self._normals.drawn.reshape(-1)[:count].reshape(size)
        is_standard = np.all(loc == 0) and np.all(scale == 1)
        return drawn if is_standard else loc + scale * drawn


def generator_for(random_seed: RandomSeed, count: int) -> np.random.Generator:
    """Give a generator for a simulation of about so many values."""
    rng = np.random.default_rng(random_seed)
    return CompiledNormals(rng) if repays_compiling(count) else rng
