"""The mean and the scatter of a curve, for NumPy arrays and for PyTensor variables alike."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from math import comb
from types import ModuleType
from typing import Any

import numpy as np

from ...data.standardization import Standardization
from ...relations import POWER_NAMES
from .nodes import Resolution

Given = Mapping[str, Any]  # parameters by name


@dataclass(frozen=True, eq=False)
class CurveForm:
    """A built-in curve is ``curve_coefficients`` times its terms, all in standard units.

    The terms are 1, then ``powers``, then for a broken line the distance above the break.
    """

    scaling: Standardization
    powers: tuple[tuple[int, int], ...]  # covariate and power; the first p are linear
    breaks: tuple[float, float] | None  # the range of a broken line's break
    trend: bool
    resolution: Resolution | None  # None if the true covariates are variables of the model
    function: Callable[[Any, Given, ModuleType], Any] | None = None  # of a curve of the user's

    @property
    def built_in(self) -> bool:
        return bool(self.powers)

    def described(self) -> dict[str, Any]:
        resolution = self.resolution and asdict(self.resolution)
        return {
            "powers": self.powers,
            "breaks": self.breaks,
            "trend": self.trend,
            "resolution": resolution,
        }

    @classmethod
    def restored(cls, described: dict[str, Any], scaling: Standardization) -> "CurveForm":
        resolution = described["resolution"] and Resolution(**described["resolution"])
        powers = tuple(map(tuple, described["powers"]))
        return cls(scaling, powers, described["breaks"], described["trend"], resolution)

    def term_names(self, covariates: tuple[str, ...]) -> list[str]:
        powers = [covariates[j] + f"^{k}" * (k > 1) for j, k in self.powers]
        return ["constant", *powers, *["above the break"] * bool(self.breaks)]

    def standard(self, x: Any) -> Any:
        return (x - self.scaling.x_center) / self.scaling.x_scale

    def terms(self, x: Any) -> list[Any]:
        """Those of ``powers``, from covariates (..., p)."""
        u = self.standard(x)
        return [u[..., j] ** k if k > 1 else u[..., j] for j, k in self.powers]

    def mean(self, x: Any, given: Given, xp: ModuleType = np) -> Any:
        """(..., m)."""
        if self.function is not None:
            return self.function(x, given, xp)
        coefficients, scaling = given["curve_coefficients"], self.scaling
        height = coefficients[..., 0]
        for t, term in enumerate(self.terms(x), start=1):
            height = height + coefficients[..., t] * term[..., None]
        if self.breaks:
            above = xp.maximum(x[..., :1] - given["break_point"], 0.0) / scaling.x_scale[0]
            height = height + coefficients[..., -1] * above
        return scaling.y_center + scaling.y_scale * height

    def widening(self, x: Any, given: Given, xp: ModuleType = np) -> Any:
        """(..., m): the scatter over that at the covariates' centre."""
        return xp.exp(((x - self.scaling.x_center)[..., None, :] * given["scatter_trend"]).sum(-1))

    def named(self, given: Given, origin: np.ndarray, xp: ModuleType = np) -> dict[str, Any]:
        """The coefficients of the powers of x less ``origin``. ``given`` may have leading axes."""
        coefficients, scaling, at = given["curve_coefficients"], self.scaling, self.standard(origin)
        found = {"intercept": self.mean(origin, given, xp)}
        for order, name in enumerate(POWER_NAMES[: max(k for _, k in self.powers)], start=1):
            weights = np.zeros((1 + len(self.powers) + bool(self.breaks), scaling.p))
            for t, (j, k) in enumerate(self.powers, start=1):
                weights[t, j] = (
                    comb(k, order) * at[j] ** max(k - order, 0) / scaling.x_scale[j] ** order
                )
            found[name] = (coefficients[..., None] * weights).sum(-2) * scaling.y_scale[:, None]
        if self.breaks:
            change = coefficients[..., -1] * scaling.slope_scale[:, 0]
            found["slope_above"] = found["slope"][..., 0] + change
        return found
