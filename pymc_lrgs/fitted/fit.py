"""Read a result back: its spec, and the parameters of each draw."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_lrgs.diagnostics import scalar_series
from pymc_lrgs.fitted.locate import StoredRegression, with_every_dimension
from pymc_lrgs.format import migrated_outliers, read_description
from pymc_lrgs.inputs.table import Table, evenly
from pymc_lrgs.likelihood.marginal.base import Marginal
from pymc_lrgs.likelihood.relation import Relation
from pymc_lrgs.parameters import CURVE, OUTLIERS, PARAMETERS, Values
from pymc_lrgs.parts.effects.group_effects import GroupEffects
from pymc_lrgs.parts.scatter.density import scatter_cov_from
from pymc_lrgs.spec import Spec

WithDims = dict[str, tuple[tuple[str, ...], np.ndarray]]  # each with its dimensions after the draw
_BATCH_NUMBERS = 50_000


@dataclass(frozen=True, eq=False)
class Fit(StoredRegression):
    """What every analysis starts from. Its arrays of draws put the chains end to end."""

    spec: Spec
    parameters: tuple[str, ...]  # those that the likelihood and the true values depend on
    diverged: bool  # in over 1% of the NUTS steps
    coarse: bool  # a curve's integral over the true covariate was too coarse
    model: pm.Model | None  # the one that was sampled, if the user gave it

    @property
    def table(self) -> Table:
        return self.spec.table

    @property
    def relation(self) -> Relation:
        return self.spec.relation

    @property
    def shape(self) -> tuple[int, int]:
        return self.posterior.sizes["chain"], self.posterior.sizes["draw"]

    @property
    def n_draws(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def bare_function(self) -> bool:
        """Whether the relation is a function that gives the true responses' distribution."""
        return "y_true" in self.parameters

    @property
    def needs_model(self) -> bool:
        """Whether the relation is a function of the user's, and its model was not given."""
        return self.model is None and not self.relation.built_in

    @property
    def complete(self) -> bool:
        """Whether the result still holds every parameter and variable."""
        kept = all(name in self.posterior or name in self.constants for name in self.parameters)
        return kept and not self.dropped

    @property
    def effects(self) -> GroupEffects:
        return GroupEffects(self.spec, self.relation.scaling)

    def require(self, *roles: str) -> None:
        """Raise if ``sel`` has dropped any "covariate", "response" or "point" of these roles."""
        p, points = int(self.constants["n_covariates"].item()), self.observed["point"].values
        names = {"covariate": self.variables[:p], "response": self.variables[p:], "point": ()}
        lost = [name for role in roles for name in names[role] if name in self.dropped]
        n_fitted = read_description(self.constants).get("n_points", points[-1] + 1)
        if lost or ("point" in roles and n_fitted > self.spec.table.n):
            raise ValueError(
                f"idata: {lost or 'points'} were dropped by sel, and this depends on them. Pass "
                "the whole result, and select from what you get."
            )

    def draws_of(self, name: str) -> np.ndarray:
        """Give a variable as (draw, ...). One that was fixed is repeated."""
        if name in ("limit_depth", "cluster"):
            self.require("point")
        if name in self.posterior:
            return self._stacked(self.posterior[name])
        if name in self.constants:
            array = self.constants[name].values
            # PyMC 5 stores a constant of no dimensions with one.
            if name in PARAMETERS and not PARAMETERS[name].dims:
                array = array.reshape(())
            return np.broadcast_to(array, (self.n_draws, *array.shape))
        raise ValueError(f"idata: {name} is not in the posterior. Sample without var_names.")

    def _stacked(self, variable: xr.DataArray) -> np.ndarray:
        array = variable.transpose("chain", "draw", ...).values
        return array.reshape(self.n_draws, *array.shape[2:])

    def draws_in_model(self, name: str) -> np.ndarray:
        """Give the draws of any variable of the PyMC model, by its name with any prefix."""
        if name not in self.model_posterior:
            raise ValueError(f"model: its {name} is not in idata. Pass the model that was sampled.")
        variable = with_every_dimension(self.model_posterior[[name]], ("chain", "draw"))[name]
        return self._stacked(variable.sel(draw=self.posterior["draw"]))

    def series(self, names: Sequence[str]) -> dict[str, np.ndarray]:
        """Give each entry's (chain, draw) array by its label. One that is fixed is repeated."""
        sizes = dict(zip(("chain", "draw"), self.shape, strict=True))
        fixed = {n: self.constants[n].expand_dims(sizes) for n in names if n not in self.posterior}
        return scalar_series({**self.posterior, **fixed}, names)

    def draws_by_prefix(self, *prefixes: str) -> Values:
        """Give the draws of those ``parameters`` whose names begin with any of these."""
        draws = {name: self.draws_of(name) for name in self.parameters if name.startswith(prefixes)}
        if "outlier_scale" in draws and "outlier_offset" not in draws:
            draws |= migrated_outliers(draws, self.spec.table.m)
        return draws

    def relation_draws(self) -> Values:
        """Give the draws that the mean relation and its scatter depend on."""
        self.require("covariate")
        draws = self.draws_by_prefix("intercept", "slope", *CURVE, *OUTLIERS)
        names = ("scatter_cov", "scatter", "scatter_corr")[: 2 + (self.spec.table.m > 1)]
        scatter = {name: self.draws_of(name) for name in names if name in self.parameters}
        return draws | {"scatter_cov": scatter_cov_from(scatter, self.spec.table.m)}

    def line_draws(self) -> Values:
        """Give `relation_draws`, with zeros for an intercept or a slope that the model lacks."""
        shape = (self.n_draws, self.spec.table.m, self.spec.table.p)
        return {"intercept": np.zeros(shape[:2]), "slope": np.zeros(shape)} | self.relation_draws()

    def population_draws(self) -> Values:
        """Give draws of the population's mixture, without groups' means. A flat one has none."""
        self.require("covariate")
        if "cluster" not in self.parameters:
            return self.draws_by_prefix("population")
        cluster, x_true = self.draws_of("cluster"), self.draws_of("x_true")
        count, size, p = len(cluster), cluster.max() + 2, self.spec.table.p
        # A new point joins a cluster, or else is drawn from the base, which comes last.
        weight, mean = np.full((count, size), 1e-300), np.zeros((count, size, p))
        rows, cov = np.arange(count)[:, None], np.zeros((count, size, p, p))
        np.add.at(weight, (rows, cluster), 1.0)
        mean[rows, cluster] = x_true
        weight[:, -1], mean[:, -1] = self.draws_of("concentration"), self.draws_of("base_mean")
        cov[:, -1] = self.draws_of("base_cov")
        weight /= weight.sum(axis=1, keepdims=True)
        return {"population_weight": weight, "population_mean": mean, "population_cov": cov}

    def labelled(self, arrays: WithDims, **coords: Any) -> xr.Dataset:
        """Split the leading axis of each array into chain and draw, and add the coordinates."""
        variables = {
            name: (("chain", "draw", *dims), array.reshape(*self.shape, *array.shape[1:]))
            for name, (dims, array) in arrays.items()
        }
        coords |= {dim: self.posterior[dim].values for dim in ("chain", "draw")}
        names = {"covariate": self.spec.table.covariates, "response": self.spec.table.responses}
        used = {dim for dims, _ in arrays.values() for dim in dims}
        return xr.Dataset(variables, coords | {k: list(v) for k, v in names.items() if k in used})


def thinned(values: Values, most: int | None) -> Values:
    """Keep at most so many draws, evenly spaced, of arrays whose leading axis is the draw."""
    return {name: array[evenly(len(array), most or len(array))] for name, array in values.items()}


def batches(values: Values, marginal: Marginal | None = None) -> Iterator[Values]:
    """Cut draws into batches that keep this likelihood's arrays in cache, or into single draws."""
    per_draw = marginal.size * len(marginal.rows.names) ** 2 if marginal else _BATCH_NUMBERS
    size = max(1, _BATCH_NUMBERS // per_draw)
    for start in range(0, max(map(len, values.values())), size):
        yield {name: array[start : start + size] for name, array in values.items()}
