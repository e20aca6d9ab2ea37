"""What a chain is asked to sample: the data, the priors and the blocks that are free."""

from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from ..data.sample import Sample
from ..data.spread import centre_and_spread, error_shares
from ..data.units import Units, about_origin, covariate_root
from . import state

BLOCKS = {
    "intercept": state.INTERCEPT,
    "slope": state.SLOPE,
    "scatter_cov": state.SCATTER,
    "population_weight": state.WEIGHTS,
    "population_mean": state.MEANS,
    "population_cov": state.COVS,
    "hyper_mean": state.CENTRE,
    "hyper_cov": state.SPREAD,
    "hyper_scale": state.SCALE,
    "base_mean": state.CENTRE,
    "base_cov": state.SPREAD,
    "concentration": state.CONCENTRATION,
    "outlier_fraction": state.OUTLIER_FRACTION,
    "outlier_scale": state.OUTLIER_SCALE,
    "limit_depth": state.DEPTHS,
    "cluster": state.LABELS,
    "x_true": state.LOCATIONS,
}
PER_POINT = ("limit_depth", "cluster", "x_true")
# Errors below this share of a covariate's variance do not tie the slope to the population.
_NOTICEABLE_ERROR = 0.02


def population_with(parameters: Collection[str]) -> int:
    """The kind of population, from the names that the likelihood takes."""
    if "x_true" in parameters:
        return state.PROCESS
    if "population_weight" in parameters:
        return state.MIXTURE
    return state.SINGLE if "population_mean" in parameters else state.UNIFORM


@dataclass(frozen=True, eq=False)
class Problem:
    """The sample is in the user's units, and the priors are in standard units."""

    sample: Sample
    units: Units
    population: int
    n_components: int
    outliers: bool
    # Names in the order of BLOCKS, each with the length of its unconstrained form.
    free: dict[str, int] = field(default_factory=dict)
    # Values for the State fields that describe priors.
    priors: dict[str, float | np.ndarray] = field(default_factory=dict)

    @cached_property
    def loose_covariates(self) -> np.ndarray:
        """Those whose population is tied to the slope, by their errors or by selection."""
        sample = self.sample
        if not self.free:
            return np.zeros(sample.p, bool)
        spread = np.array([centre_and_spread(sample, j)[1] for j in range(sample.p)])
        loose = error_shares(sample, spread) > _NOTICEABLE_ERROR
        return loose if sample.cut is None else loose | ~np.isin(range(sample.p), sample.cut.given)

    @cached_property
    def line_root(self) -> np.ndarray:
        """A lower factor of the shape that collinear covariates give the free coefficients."""
        sample = self.sample
        root = covariate_root(sample, self.units)
        root = root if "intercept" in self.free else about_origin(root, self.units)
        slopes = np.linalg.qr(np.linalg.inv(root).T, mode="r").T
        own = [np.eye(1)] * ("intercept" in self.free) + [slopes] * ("slope" in self.free)
        return block_diag(np.eye(0), *own * sample.m)

    @property
    def numbers_per_draw(self) -> int:
        """In a trace, which also has a constrained copy of each."""
        return 2 * sum(self.free.values()) + self.outliers * self.sample.n

    @property
    def columns(self) -> dict[str, slice]:
        """Where each free block lies in a draw."""
        ends = np.cumsum([0, *self.free.values()]).tolist()
        return {name: slice(*ends[i : i + 2]) for i, name in enumerate(self.free)}
