"""Slice sampling of one number x from a density p (Neal 2003), with no stepping out.

1. Lay a bracket of a given width around x, at random.
2. Draw the slice's level, log p(x) + log Uniform(0, 1).
3. Draw values from the bracket, which shrinks towards x, until log p is above the level.
"""

import math
from collections.abc import Callable
from typing import Annotated

from pymc_lrgs.jit.compiler import kernel
from pymc_lrgs.jit.pointers import Writes
from pymc_lrgs.jit.random import Stream, uniform
from pymc_lrgs.jit.records import CallbackType

# Sets the state to a value, and returns the log density there. Such kernels are named ``*_logp``.
LogDensity = Annotated[Callable[[float], float], CallbackType(float)]
# After this many shrinks the bracket is far below rounding error, and the move stays where it is.
MAX_SHRINKS = 100


@kernel
def slice_sample(rng: Writes[Stream], logp: LogDensity, start: float, width: float) -> None:
    """Move from x = ``start``. The width may depend on anything that the move leaves unchanged.

    The last call of ``logp`` leaves the state at the new value.
    """
    low = start - width * uniform(rng)
    high = low + width
    level = logp(start) + math.log(uniform(rng))
    for _ in range(MAX_SHRINKS):
        value = low + (high - low) * uniform(rng)
        if logp(value) > level:
            return
        if value < start:
            low = value
        else:
            high = value
    logp(start)
