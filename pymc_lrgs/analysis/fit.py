"""Read a result back: its sample, and the parameters of each draw."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from .._compat import Result, group
from ..capacity import whole_number
from ..data.sample import Sample, evenly
from ..data.stored import PARAMETER_DIM, migrated_outliers, restore_sample
from ..diagnostics import scalar_series
from ..graph.algebra import scatter_cov_from
from ..parameters import PARAMETERS, Values
from .locate import locate


@dataclass(frozen=True, eq=False)
class Fit:
    sample: Sample
    posterior: xr.Dataset
    parameters: tuple[str, ...]  # those that the likelihood and the true values depend on
    constants: xr.Dataset  # holds whatever pm.do or pm.observe fixed
    diverged: bool  # in over 1% of the NUTS steps
    points: np.ndarray  # their labels
    left_out: tuple[str, ...]  # variables that ``sel`` has dropped

    @property
    def shape(self) -> tuple[int, int]:
        return self.posterior.sizes["chain"], self.posterior.sizes["draw"]

    @property
    def count(self) -> int:
        """Of draws, over all chains."""
        return self.shape[0] * self.shape[1]

    @property
    def linear(self) -> bool:
        return "y_true" not in self.parameters

    @property
    def whole(self) -> bool:
        """Whether every parameter and variable was kept."""
        return not self.left_out and all(
            name in self.posterior or name in self.constants for name in self.parameters
        )

    def require_every_variable(self) -> None:
        if self.left_out:
            raise ValueError(
                f"idata: {list(self.left_out)} were dropped by sel, and this depends on them. Pass "
                "the whole result, and select from what you get."
            )

    def draws_of(self, name: str) -> np.ndarray:
        """With chains end to end, as (draw, ...)."""
        if name in self.posterior:
            array = self.posterior[name].transpose("chain", "draw", ...).values
            return array.reshape(self.count, *array.shape[2:])
        if name in self.constants:
            array = self.constants[name].values
            # PyMC 5 stores a constant of no dimensions with one.
            if name in PARAMETERS and not PARAMETERS[name].dims:
                array = array.reshape(())
            return np.broadcast_to(array, (self.count, *array.shape))
        raise ValueError(f"idata: {name} is not in the posterior. Sample without var_names.")

    def series(self, names: Sequence[str]) -> dict[str, np.ndarray]:
        """Each entry's (chain, draw) array, by its label. One that is fixed is repeated."""
        sizes = dict(zip(("chain", "draw"), self.shape, strict=True))
        arrays = {
            name: self.posterior[name]
            if name in self.posterior
            else self.constants[name].expand_dims(sizes)
            for name in names
        }
        return scalar_series(arrays, names)

    def line(self) -> Values:
        """Draws of intercept, slope and scatter_cov. A part that the model lacks is zero."""
        if not self.linear:
            raise ValueError(
                "idata: comes from a model with relation=, and a result does not hold that "
                "function. Apply it to the posterior draws yourself."
            )
        if self.sample.p < self.constants["n_covariates"].item():
            self.require_every_variable()
        m, p, count = self.sample.m, self.sample.p, self.count
        values = {"intercept": np.zeros((count, m)), "slope": np.zeros((count, m, p))}
        values.update({name: self.draws_of(name) for name in values if name in self.parameters})
        names = ("scatter_cov", "scatter", "scatter_corr")[: 2 + (m > 1)]
        scatter = {name: self.draws_of(name) for name in names if name in self.parameters}
        return {**values, "scatter_cov": scatter_cov_from(scatter, m)}

    def others(self, *prefixes: str) -> Values:
        found = {name: self.draws_of(name) for name in self.parameters if name.startswith(prefixes)}
        if "outlier_scale" in found and "outlier_offset" not in found:
            found |= migrated_outliers(found, self.sample.m)
        return found

    def populations(self) -> Values:
        """Draws of the mixture that a new point comes from. Empty for a flat population."""
        if self.sample.p < self.constants["n_covariates"].item():
            self.require_every_variable()
        if "cluster" not in self.parameters:
            return self.others("population")
        cluster, x_true = self.draws_of("cluster"), self.draws_of("x_true")
        count, size, p = len(cluster), cluster.max() + 2, self.sample.p
        # A new point joins a cluster, or else is drawn from the base, which comes last.
        weight, mean = np.full((count, size), 1e-300), np.zeros((count, size, p))
        rows, cov = np.arange(count)[:, None], np.zeros((count, size, p, p))
        np.add.at(weight, (rows, cluster), 1.0)
        mean[rows, cluster] = x_true
        weight[:, -1], mean[:, -1] = self.draws_of("concentration"), self.draws_of("base_mean")
        cov[:, -1] = self.draws_of("base_cov")
        weight /= weight.sum(axis=1, keepdims=True)
        return {"population_weight": weight, "population_mean": mean, "population_cov": cov}

    def dataset(
        self, arrays: dict[str, tuple[tuple[str, ...], np.ndarray]], points: np.ndarray
    ) -> xr.Dataset:
        """Label arrays that have one leading axis of draws."""
        variables = {
            name: (("chain", "draw", *dims), array.reshape(*self.shape, *array.shape[1:]))
            for name, (dims, array) in arrays.items()
        }
        coords = {dim: self.posterior[dim].values for dim in ("chain", "draw")}
        names = {"covariate": self.sample.covariates, "response": self.sample.responses}
        result = xr.Dataset(variables, {**coords, **{k: list(v) for k, v in names.items() if v}})
        return result.assign_coords(point=points)


def each_draw(values: Values, most: int | None = None) -> list[Values]:
    """From arrays with a leading axis of draws, thinned evenly."""
    count = len(next(iter(values.values())))
    return [
        {name: array[i] for name, array in values.items()} for i in evenly(count, most or count)
    ]


def _diverged(stats: xr.Dataset | None) -> bool:
    # ZarrTrace puts the step's number before each name.
    names = (
        [] if stats is None else [str(n) for n in stats.data_vars if str(n).endswith("diverging")]
    )
    return stats is not None and any(stats[name].mean() > 0.01 for name in names)


def read_fit(idata: Result, draws: Any = None, name: str | None = None) -> Fit:
    """``draws`` thins each chain evenly to at most that many."""
    found = locate(idata, name)
    sample, posterior = (
        restore_sample(found.observed, found.constants, found.fitted),
        found.posterior,
    )
    length = posterior.sizes["draw"]
    if draws is not None and whole_number(draws, "draws", 1) < length:
        posterior = posterior.isel(draw=evenly(length, draws))
    observed = {key: value for key, value in found.observed.items() if key != "measured"}
    return Fit(
        sample,
        posterior,
        tuple(map(str, found.constants[PARAMETER_DIM].values)),
        found.constants.assign(observed) if observed else found.constants,
        _diverged(group(idata, "sample_stats")),
        found.observed["point"].values,
        found.left_out,
    )
