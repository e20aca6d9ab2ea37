"""Add the coefficients and the break of a ``BrokenLine``."""

import numpy as np
import pymc as pm

from pymc_lrgs.graph.builder import Builder
from pymc_lrgs.graph.distributions.vectors import PyMCPrior
from pymc_lrgs.graph.starting import Start
from pymc_lrgs.inputs.standardization import informative
from pymc_lrgs.inputs.units import convert_new_value, unit_of
from pymc_lrgs.likelihood.pilot import PilotFit, fit_terms
from pymc_lrgs.parts.relations.variables.curve import CurveBuilder
from pymc_lrgs.parts.relations.variables.polynomial import PolynomialBuilder

# Each side of the break keeps eight points. A small table keeps this share, or three.
_POINTS_BEYOND, _SMALL_SHARE = (3, 8), 0.05
_PILOT_PLACES = 21


def _pilot_places(x: np.ndarray, low: float, high: float) -> np.ndarray:
    """Space places evenly in x, and also among the points, which a long tail crowds together."""
    even = np.linspace(max(low, x.min()), min(high, x.max()), _PILOT_PLACES + 2)[1:-1]
    inside = np.unique(x[(low < x) & (x < high)])
    # Towards either end the ranks close up, for a break that has only a few points beyond it.
    shares = np.sin(np.linspace(0, np.pi / 2, 2 * _PILOT_PLACES + 2)[1:-1]) ** 2
    return np.r_[even, np.quantile(inside, shares)] if len(inside) else even


class BrokenLineBuilder(PolynomialBuilder):
    prepare = CurveBuilder.prepare

    def _measured_places(self) -> np.ndarray:
        """Give the values of the first covariate, without any whose errors leave them unplaced."""
        spec = self.spec
        x = spec.table.values[spec.table.detected[:, 0], 0]
        placed = spec.table.values[informative(spec.table, self.scaling)[:, 0], 0]
        x = placed if 2 * len(placed) > len(x) else x
        if 0 not in spec.table.numeric or len(np.unique(x)) < 4:
            raise self._too_few_values()
        return x

    def _too_few_values(self) -> ValueError:
        return ValueError(
            "relation: BrokenLine breaks in the first covariate, and "
            f"{self.spec.table.covariates[0]!r} has too few values for that. Put another first."
        )

    def _default_range(self, x: np.ndarray) -> tuple[float, float]:
        share = min(np.clip(_SMALL_SHARE * len(x), *_POINTS_BEYOND) / len(x), 0.4)
        low, high = np.quantile(x, [share, 1 - share]).tolist()
        if low == high:
            raise self._too_few_values()
        return low, high

    def _given_range(self, x: np.ndarray) -> tuple[float, float]:
        """Bring ``between`` to the units of the fit, and check it against the data."""
        spec, between, argument = self.spec, self.description.between, "BrokenLine: between"
        name, numbers = spec.table.covariates[0], [float(getattr(e, "value", e)) for e in between]
        pairs = zip(numbers, map(unit_of, between), strict=True)
        ends = np.array([convert_new_value(*each, spec.table, name, argument) for each in pairs])
        if not ends[0] < ends[1]:
            raise ValueError(
                f"{argument} must be (low, high) in the units of {name!r}, not {between!r}. Put "
                "the lower first. To fix the break, use pm.do."
            )
        if spec.table.log[0] and ends[0] <= 0:
            raise ValueError(
                f"{argument} is in the table's units under log= too, so it must be positive, not "
                f"{between!r}. Give values of {name!r}, and not their logarithms."
            )
        low, high = spec.table.in_fit_units(ends, 0).tolist()
        if high <= x.min() or low >= x.max():
            least, most = spec.table.in_table_units(np.array([x.min(), x.max()]), 0)
            raise ValueError(
                f"{argument} is {between!r}, but {name!r} runs from {least:.4g} to {most:.4g}. "
                "Give a range with points on both sides, in the table's units."
            )
        return low, high

    def add_mean(self, build: Builder, start: Start) -> tuple[Start, tuple[str, ...]]:
        x, scaling = self._measured_places(), self.scaling
        breaks = self._given_range(x) if self.description.between else self._default_range(x)
        relation = self.completed(breaks=breaks)
        self.relation = relation

        def pilot_at(place: float) -> PilotFit:
            def terms(x: np.ndarray) -> list[np.ndarray]:
                return [*relation.terms(x), np.maximum(x[:, 0] - place, 0) / scaling.x_scale[0]]

            return fit_terms(self.core, scaling, terms)

        # Each response starts at the best of some places for the break.
        places = _pilot_places(x, *breaks)
        coefficients, variance = map(np.array, zip(*map(pilot_at, places), strict=True))
        best = variance.argmin(axis=0), np.arange(self.spec.table.m)
        start = self.add_coefficients(build, start, coefficients[best], variance[best])
        ends = (np.array(breaks) - scaling.x_center[0]) / scaling.x_scale[0]
        prior = {"family": pm.Uniform, "arguments": breaks}
        build.parameter(PyMCPrior, "break_point", places[best[0]], {"ends": ends}, **prior)
        self.add_power_coefficients(build)
        return start, ("curve_coefficients", "break_point")


def add_broken_line_variables(builder: Builder) -> None:
    pass
