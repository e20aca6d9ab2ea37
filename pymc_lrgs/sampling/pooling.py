"""Move the variables that steer normal priors of coefficients, such as a common mean and spread.

NUTS diverges on those, since their scale changes with every Gibbs draw. Here each is slice-sampled
twice: with the coefficients held, which suits a wide spread, and with their standard scores held,
which suits a narrow one (Yu and Meng 2011).
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..kernels.moves.slices import MOST_SHRINKS
from ..parameters import Values
from .stepper import Stepper

# From a point: the variables' log prior, and what varies in each regression.
Evaluate = Callable[[Values], tuple[float, list[Values]]]


def _slice(
    rng: np.random.Generator, height: Callable[[float], float], start: float, width: float
) -> float:
    """As ``slice_sample``. The last call of ``height`` is at the value returned."""
    low = start - width * rng.random()
    high, level = low + width, height(start) - rng.exponential()
    for _ in range(MOST_SHRINKS):
        if height(value := rng.uniform(low, high)) > level:
            return value
        low, high = (value, high) if value < start else (low, value)
    height(start)
    return start


class _Steered:
    """The coefficients of one regression, in the user's units."""

    def __init__(self, stepper: Stepper) -> None:
        assert stepper.chain is not None
        self.chain, self.mapping, self.values = stepper.chain, stepper.mapping, dict(stepper.values)
        priors = {
            n: dist for n, dist in self.mapping.priors.items() if f"{n}_prior_sd" in dist.parents
        }
        self.masks = {
            name: dist.hierarchical.reshape(dist.start.shape) for name, dist in priors.items()
        }
        self.scores: Values = {}

    def _prior(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        return self.values[f"{name}_prior_mean"], self.values[f"{name}_prior_sd"]

    def held(self, varying: Values) -> float:
        self.values.update(varying)
        height = 0.0
        for name, mask in self.masks.items():
            mean, sd = self._prior(name)
            self.scores[name] = (self.values[name] - mean) / sd
            height -= (self.scores[name] ** 2 / 2 + np.log(sd))[mask].sum()
        return height

    def following(self, varying: Values) -> float:
        values, problem = self.values, self.mapping.problem
        values.update(varying)
        for name, mask in reversed(self.masks.items()):
            mean, sd = self._prior(name)
            if not (sd > 0).all():
                return -np.inf
            new = np.where(mask, mean + sd * self.scores[name], values[name])
            if name == "slope" and problem.centred:
                # The line turns about the data's centre, unless its intercept is steered too.
                values["intercept"] = (
                    values["intercept"] - (new - values[name]) @ problem.scaling.x_center
                )
            values[name] = new
        return self.chain.log_density_of_line(values)


class Pooling:
    def __init__(self, sizes: dict[str, int]) -> None:
        self.widths = {
            (name, i, way): 1.0 for way in (0, 1) for name, n in sizes.items() for i in range(n)
        }

    def move(
        self,
        point: Values,
        steppers: list[Stepper],
        evaluate: Evaluate,
        rng: np.random.Generator,
        tune: bool,
    ) -> None:
        """Changes the point, and leaves each chain at its new coefficients and priors."""
        every = [_Steered(stepper) for stepper in steppers]
        for own in every:
            own.chain.draw_auxiliaries()
        for (name, i, way), width in self.widths.items():
            entries = point[name] = np.array(point[name])

            def height(value: float, entries: Any = entries, i: int = i, way: int = way) -> float:
                entries.flat[i] = value
                total, varying = evaluate(point)
                for own, values in zip(every, varying, strict=True):
                    if own.masks and total > -np.inf:
                        total += own.following(values) if way else own.held(values)
                return total

            start = float(entries.flat[i])
            with np.errstate(all="ignore"):
                jump = abs(_slice(rng, height, start, width) - start)
            if tune:
                self.widths[name, i, way] = 0.9 * width + 0.7 * jump
        for own in every:
            own.chain.regression.loaded(own.values)
