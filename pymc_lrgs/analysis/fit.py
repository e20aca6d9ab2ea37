"""Read a result back: its sample, and the parameters of each draw."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from .._compat import Result, group
from ..capacity import whole_number
from ..data.sample import Sample, evenly
from ..data.stored import PARAMETER_DIM, restore_sample
from ..graph.algebra import scatter_cov_from
from ..parameters import PARAMETERS, Values


@dataclass(frozen=True, eq=False)
class Fit:
    sample: Sample
    posterior: xr.Dataset
    parameters: tuple[str, ...]  # those that the likelihood and the true values depend on
    constants: xr.Dataset  # holds whatever pm.do fixed
    diverged: bool  # in over 1% of the NUTS steps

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
        """Whether every parameter was kept in the trace."""
        return all(name in self.posterior or name in self.constants for name in self.parameters)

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

    def line(self) -> Values:
        """Draws of intercept, slope and scatter_cov. A part that the model lacks is zero."""
        if not self.linear:
            raise ValueError(
                "idata: comes from a model with relation=, and a result does not hold that "
                "function. Apply it to the posterior draws yourself."
            )
        m, p, count = self.sample.m, self.sample.p, self.count
        values = {"intercept": np.zeros((count, m)), "slope": np.zeros((count, m, p))}
        values.update({name: self.draws_of(name) for name in values if name in self.parameters})
        scatter = {name: self.draws_of(name) for name in self.parameters if "scatter" in name}
        return {**values, "scatter_cov": scatter_cov_from(scatter, m)}

    def others(self, *prefixes: str) -> Values:
        return {name: self.draws_of(name) for name in self.parameters if name.startswith(prefixes)}

    def populations(self) -> Values:
        """Draws of the mixture that a new point comes from. Empty for a flat population."""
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

    def dataset(self, arrays: dict[str, tuple[tuple[str, ...], np.ndarray]]) -> xr.Dataset:
        """Label arrays that have one leading axis of draws."""
        variables = {
            name: (("chain", "draw", *dims), array.reshape(*self.shape, *array.shape[1:]))
            for name, (dims, array) in arrays.items()
        }
        coords = {dim: self.posterior[dim].values for dim in ("chain", "draw")}
        names = {"covariate": self.sample.covariates, "response": self.sample.responses}
        result = xr.Dataset(variables, {**coords, **{k: list(v) for k, v in names.items() if v}})
        return result.assign_coords(point=np.arange(result.sizes["point"]))


def each_draw(values: Values, most: int | None = None) -> list[Values]:
    """From arrays with a leading axis of draws, thinned evenly."""
    count = len(next(iter(values.values())))
    return [
        {name: array[i] for name, array in values.items()} for i in evenly(count, most or count)
    ]


def read_fit(idata: Result, draws: Any = None) -> Fit:
    """``draws`` thins each chain evenly to at most that many."""
    posterior, constants = group(idata, "posterior"), group(idata, "constant_data")
    sample = restore_sample(group(idata, "observed_data"), constants)
    if posterior is None or constants is None:
        raise ValueError("idata: has no posterior. Pass what pm.sample or pymc_lrgs.sample gave.")
    length = posterior.sizes["draw"]
    if draws is not None and whole_number(draws, "draws", 1) < length:
        posterior = posterior.isel(draw=evenly(length, draws))
    parameters = tuple(map(str, constants[PARAMETER_DIM].values))
    stats = group(idata, "sample_stats")
    diverged = stats is not None and "diverging" in stats and stats["diverging"].mean() > 0.01
    return Fit(sample, posterior, parameters, constants, bool(diverged))
