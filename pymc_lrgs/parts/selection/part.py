"""Selection by a threshold on one measured variable, which is sharp or a probit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import xarray as xr
from scipy import special

from pymc_lrgs.inputs.covariances import per_column
from pymc_lrgs.inputs.messages import refuse_rows
from pymc_lrgs.inputs.reader import Reader
from pymc_lrgs.inputs.selection import Selection
from pymc_lrgs.inputs.table import Dataset
from pymc_lrgs.inputs.units import convert_value, convert_width
from pymc_lrgs.likelihood.algebra import log_normal_cdf
from pymc_lrgs.matrices import Array
from pymc_lrgs.parts.selection.description import Threshold
from pymc_lrgs.parts.selection.given import position, with_given


def cut_variable(threshold: Threshold, dataset: Dataset) -> int:
    """Find the place, among all the variables, of the one that was cut on."""
    if threshold.covariate is None:
        return dataset.p + position(threshold.response, dataset.responses, "response")
    return position(threshold.covariate, dataset.covariates, "covariate")


@dataclass(frozen=True, eq=False)
class ThresholdSelection(Selection):
    """An object is kept with the chance Phi(side (measurement - limit) / width)."""

    width: np.ndarray  # (n,): zero where the cut is sharp

    @classmethod
    def read(
        cls, reader: Reader, threshold: Threshold, dataset: Dataset, units: tuple[Any, ...]
    ) -> Selection:
        j = cut_variable(threshold, dataset)
        own = (units[j],)
        limit, width = (
            per_column(reader.read(value, "selection"), dataset.n, own, "selection", convert)[:, 0]
            for value, convert in (
                (threshold.limit, convert_value),
                (threshold.width, convert_width),
            )
        )
        refuse_rows(
            ~(np.isfinite(limit) & np.isfinite(width) & (width >= 0)),
            "selection",
            "a limit or width is not finite, or a width is negative,",
            "For a point that faced no cut, give a limit far outside the data.",
        )
        refuse_rows(
            ~dataset.detected[:, j],
            "selection",
            f"the selected variable {dataset.names[j]!r} is missing or a limit",
            "Selection cannot be combined with gaps or limits in the variable it acts on.",
        )
        found = cls(j, (), limit, 1 if threshold.side == "above" else -1, width)
        refuse_rows(
            found.rules_out(dataset.table[:, j]),
            "selection",
            f"{dataset.names[j]!r} is not {threshold.side} the limit",
            "Check side and limit, or give the cut a width.",
        )
        return with_given(dataset, found, threshold.given)

    @classmethod
    def restored(
        cls, stored: xr.Dataset, fitted: Sequence[str], kept: Sequence[str]
    ) -> Self | None:
        """Undo `stored`, for a result that has ``kept`` some of the ``fitted`` variables."""
        if "selection_limit" not in stored:
            return None
        response = stored["n_covariates"] + stored.get("selection_response", 0)
        name = fitted[int(stored.get("selection_covariate", response).item())]
        if name not in kept:
            return None
        given = tuple(np.flatnonzero(stored.get("selection_given", ())).tolist())
        limit, side, width = (stored[f"selection_{n}"].values for n in ("limit", "side", "width"))
        return cls(kept.index(name), given, limit, int(side.item()), width)

    def stored(self, p: int) -> dict[str, Any]:
        found: dict[str, Any] = {"limit": self.limit, "width": self.width, "side": float(self.side)}
        role, first = ("covariate", 0) if self.variable < p else ("response", p)
        found[role] = self.variable - first
        if self.given:
            found["given"] = np.isin(np.arange(p), self.given).astype(np.int8)
        return {f"selection_{name}": value for name, value in found.items()}

    def rows(self, index: np.ndarray) -> Self:
        return replace(self, limit=self.limit[index], width=self.width[index])

    @property
    def blur(self) -> np.ndarray:
        return self.width

    def log_chance(self, measured: Array) -> Array:
        if not (soft := self.width > 0).any():
            return 0.0
        sigmas = self.side * (measured - self.limit) / np.where(soft, self.width, 1.0)
        return soft * log_normal_cdf(sigmas)

    def rules_out(self, measured: np.ndarray) -> np.ndarray:
        return (self.width == 0) & (self.side * (measured - self.limit) < 0)

    def keeps(self, rng: np.random.Generator, measured: np.ndarray) -> np.ndarray:
        return self.side * (measured - rng.normal(self.limit, self.width)) >= 0

    def draw_passed_limits(self, rng: np.random.Generator, measured: np.ndarray) -> np.ndarray:
        log_quantile = self.log_chance(measured) - rng.exponential(size=len(measured))
        return self.limit + self.side * self.width * special.ndtri_exp(log_quantile)
