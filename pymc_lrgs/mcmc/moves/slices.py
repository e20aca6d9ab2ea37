"""Slice sampling along one direction (Neal 2003), by shrinking a bracket of a given width."""

import math
from collections.abc import Callable
from typing import Annotated

from pymc_lrgs.jit.compiler import kernel
from pymc_lrgs.jit.pointers import Writes
from pymc_lrgs.jit.random import Stream, uniform
from pymc_lrgs.jit.records import CallbackType

# Sets the state to a value, and returns the log density there. Such kernels are named ``*_logp``.
LogDensity = Annotated[Callable[[float], float], CallbackType(float)]
# The bracket is by then far below rounding error, and the move stays where it is.
MAX_SHRINKS = 100


@kernel
def slice_sample(rng: Writes[Stream], logp: LogDensity, start: float, width: float) -> None:
    """Make one move. The width may depend on anything that the move itself leaves unchanged."""
    low = start - width * uniform(rng)
    high, level = low + width, logp(start) + math.log(uniform(rng))
    for _ in range(MAX_SHRINKS):
        value = low + (high - low) * uniform(rng)
        if logp(value) > level:
            return
        low, high = (value, high) if value < start else (low, value)
    logp(start)
