"""Add the coefficients and the break of a ``BrokenLine``."""

import numpy as np
import pymc as pm

from ...likelihood.pilot.least_squares import PilotFit, fit_terms
from ...likelihood.relations.broken_line import BrokenRelation
from ..builder import Builder
from ..distributions.vectors import PyMCPrior
from ..starting import Start
from .curve import CurveBuilder
from .polynomial import PolynomialBuilder

# Each side of the break keeps at least this share of the points, and this many.
_BREAK_SHARE, _BREAK_POINTS = 0.05, 3


class BrokenLineBuilder(PolynomialBuilder):
    prepare = CurveBuilder.prepare

    def _range_of_break(self) -> tuple[float, float]:
        x = self.core.values[self.core.detected[:, 0], 0]
        share = min(max(_BREAK_SHARE, _BREAK_POINTS / len(x)), 0.4)
        low, high = np.quantile(x, [share, 1 - share]).tolist()
        if 0 not in self.dataset.numeric or len(np.unique(x)) < 4 or low == high:
            raise ValueError(
                "relation: BrokenLine breaks in the first covariate, and "
                f"{self.dataset.covariates[0]!r} has too few values for that. Put another first."
            )
        return low, high

    def add_mean(self, build: Builder, start: Start) -> tuple[Start, tuple[str, ...]]:
        breaks, scaling = self._range_of_break(), self.scaling
        relation = BrokenRelation(scaling, self.trend, self.resolution, self.powers, breaks)
        self.relation = relation

        def pilot_at(place: float) -> PilotFit:
            def terms(x: np.ndarray) -> list[np.ndarray]:
                return [*relation.terms(x), np.maximum(x[:, 0] - place, 0) / scaling.x_scale[0]]

            return fit_terms(self.core, scaling, terms)

        # Each response starts at the best of some places for the break.
        places = np.linspace(*breaks, 23)[1:-1]
        coefficients, variance = map(np.array, zip(*map(pilot_at, places), strict=True))
        best = variance.argmin(axis=0), np.arange(self.dataset.m)
        start = self.add_coefficients(build, start, coefficients[best], variance[best])
        ends = (np.array(breaks) - scaling.x_center[0]) / scaling.x_scale[0]
        prior = {"family": pm.Uniform, "arguments": breaks}
        build.parameter(PyMCPrior, "break_point", places[best[0]], {"ends": ends}, **prior)
        self.add_power_coefficients(build)
        return start, ("curve_coefficients", "break_point")
