"""Read a result back: its sample, and the parameters of each draw."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from .._compat import Result, group
from ..capacity import whole_number
from ..data.dataset import Dataset, evenly
from ..data.spread import centre_and_spread
from ..data.standardization import Standardization
from ..diagnostics import is_coarse, scalar_series, warn_if_coarse
from ..likelihood.marginal.base import Marginal
from ..likelihood.relations import Relation, restore_relation
from ..likelihood.scatter import scatter_cov_from
from ..parameters import CURVE, OUTLIERS, PARAMETERS, Values
from ..stored import PARAMETER_DIM, migrated_outliers, read_description, restore_dataset
from .locate import Located, locate, with_every_dimension

_BATCH_NUMBERS = 50_000


@dataclass(frozen=True, eq=False)
class Fit:
    dataset: Dataset
    posterior: xr.Dataset
    parameters: tuple[str, ...]  # those that the likelihood and the true values depend on
    constants: xr.Dataset  # holds whatever pm.do or pm.observe fixed
    diverged: bool  # in over 1% of the NUTS steps
    found: Located
    relation: Relation
    model: Any = None  # that was sampled, if the user gave it

    @property
    def shape(self) -> tuple[int, int]:
        return self.posterior.sizes["chain"], self.posterior.sizes["draw"]

    @property
    def count(self) -> int:
        """Of draws, over all chains."""
        return self.shape[0] * self.shape[1]

    @property
    def points(self) -> np.ndarray:
        return self.found.observed["point"].values

    @property
    def explicit(self) -> bool:
        """Whether the relation is a bare function, so that the true responses are variables."""
        return "y_true" in self.parameters

    @property
    def coarse(self) -> bool:
        """Whether a curve's integral over the true covariate was too coarse."""
        errors = self.posterior.get("quadrature_error")
        return errors is not None and is_coarse(errors.values)

    @property
    def needs_model(self) -> bool:
        """Whether the relation is a function of the user's, which is not at hand."""
        return self.model is None and not self.relation.built_in

    @property
    def whole(self) -> bool:
        """Whether every parameter and variable was kept."""
        kept = all(name in self.posterior or name in self.constants for name in self.parameters)
        return kept and not self.found.left_out

    def require(self, *roles: str) -> None:
        """That ``sel`` has dropped no "covariate", "response" or "point"."""
        p, found = int(self.constants["n_covariates"].item()), self.found
        names = {"covariate": found.fitted[:p], "response": found.fitted[p:], "point": ()}
        lost = [name for role in roles for name in names[role] if name in found.left_out]
        fitted = read_description(self.constants).get("n_points", self.points[-1] + 1)
        if lost or ("point" in roles and fitted > self.dataset.n):
            raise ValueError(
                f"idata: {lost or 'points'} were dropped by sel, and this depends on them. Pass "
                "the whole result, and select from what you get."
            )

    def draws_of(self, name: str) -> np.ndarray:
        """With chains end to end, as (draw, ...)."""
        if name in ("limit_depth", "cluster"):
            self.require("point")
        if name in self.posterior:
            return self._stacked(self.posterior[name])
        if name in self.constants:
            array = self.constants[name].values
            # PyMC 5 stores a constant of no dimensions with one.
            if name in PARAMETERS and not PARAMETERS[name].dims:
                array = array.reshape(())
            return np.broadcast_to(array, (self.count, *array.shape))
        raise ValueError(f"idata: {name} is not in the posterior. Sample without var_names.")

    def _stacked(self, variable: xr.DataArray) -> np.ndarray:
        array = variable.transpose("chain", "draw", ...).values
        return array.reshape(self.count, *array.shape[2:])

    def draws_in_model(self, name: str) -> np.ndarray:
        """Of any variable of the whole model, by its full name."""
        if name not in self.found.everything:
            raise ValueError(f"model: its {name} is not in idata. Pass the model that was sampled.")
        whole = with_every_dimension(self.found.everything[[name]], ("chain", "draw"))
        return self._stacked(whole[name].sel(draw=self.posterior["draw"]))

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

    def scatter_cov(self) -> np.ndarray:
        names = ("scatter_cov", "scatter", "scatter_corr")[: 2 + (self.dataset.m > 1)]
        parts = {name: self.draws_of(name) for name in names if name in self.parameters}
        return scatter_cov_from(parts, self.dataset.m)

    def line(self) -> Values:
        """Draws of intercept, slope and scatter_cov. A part that the model lacks is zero."""
        self.require("covariate")
        m, p, count = self.dataset.m, self.dataset.p, self.count
        values = {"intercept": np.zeros((count, m)), "slope": np.zeros((count, m, p))}
        values.update({name: self.draws_of(name) for name in values if name in self.parameters})
        return {**values, "scatter_cov": self.scatter_cov()}

    def relation_values(self) -> Values:
        """Give the draws that the mean relation and its scatter depend on."""
        self.require("covariate")
        return self.others("intercept", "slope", *CURVE, *OUTLIERS) | {
            "scatter_cov": self.scatter_cov()
        }

    def others(self, *prefixes: str) -> Values:
        found = {name: self.draws_of(name) for name in self.parameters if name.startswith(prefixes)}
        if "outlier_scale" in found and "outlier_offset" not in found:
            found |= migrated_outliers(found, self.dataset.m)
        return found

    def populations(self) -> Values:
        """Draws of the mixture that a new point comes from. Empty for a flat population."""
        self.require("covariate")
        if "cluster" not in self.parameters:
            return self.others("population")
        cluster, x_true = self.draws_of("cluster"), self.draws_of("x_true")
        count, size, p = len(cluster), cluster.max() + 2, self.dataset.p
        # A new point joins a cluster, or else is drawn from the base, which comes last.
        weight, mean = np.full((count, size), 1e-300), np.zeros((count, size, p))
        rows, cov = np.arange(count)[:, None], np.zeros((count, size, p, p))
        np.add.at(weight, (rows, cluster), 1.0)
        mean[rows, cluster] = x_true
        weight[:, -1], mean[:, -1] = self.draws_of("concentration"), self.draws_of("base_mean")
        cov[:, -1] = self.draws_of("base_cov")
        weight /= weight.sum(axis=1, keepdims=True)
        return {"population_weight": weight, "population_mean": mean, "population_cov": cov}

    def labelled(
        self, arrays: dict[str, tuple[tuple[str, ...], np.ndarray]], **coords: Any
    ) -> xr.Dataset:
        """Label arrays that have one leading axis of draws."""
        variables = {
            name: (("chain", "draw", *dims), array.reshape(*self.shape, *array.shape[1:]))
            for name, (dims, array) in arrays.items()
        }
        coords |= {dim: self.posterior[dim].values for dim in ("chain", "draw")}
        names = {"covariate": self.dataset.covariates, "response": self.dataset.responses}
        used = {dim for dims, _ in arrays.values() for dim in dims}
        return xr.Dataset(variables, coords | {k: list(v) for k, v in names.items() if k in used})


def thinned(values: Values, most: int | None) -> Values:
    """Keep at most so many draws, evenly spaced, of arrays whose leading axis is the draw."""
    return {name: array[evenly(len(array), most or len(array))] for name, array in values.items()}


def batches(values: Values, size: int = 1) -> Iterator[Values]:
    """Cut such arrays into batches of draws."""
    for start in range(0, max(map(len, values.values())), size):
        yield {name: array[start : start + size] for name, array in values.items()}


def batch_size(marginal: Marginal) -> int:
    """Choose how many draws to evaluate at once, so that the arrays stay in cache."""
    return max(1, _BATCH_NUMBERS // (marginal.size * len(marginal.rows.names) ** 2))


def _scaling(dataset: Dataset, constants: xr.Dataset) -> Standardization:
    """Give the standard units of the fit. If the result lacks them, any of the right size serve."""
    if "prior_scale" in constants:
        center, scale = constants["prior_center"].values, constants["prior_scale"].values
    else:
        center, scale = np.transpose(
            [centre_and_spread(dataset, j) for j in range(len(dataset.names))]
        )
    return Standardization(center, np.where(scale > 0, scale, 1.0), dataset.p)


def _diverged(stats: xr.Dataset | None) -> bool:
    # ZarrTrace puts the step's number before each name.
    found = {} if stats is None else stats.data_vars
    return any(found[name].mean() > 0.01 for name in found if str(name).endswith("diverging"))


def read_fit(idata: Result, draws: Any = None, name: str | None = None, model: Any = None) -> Fit:
    """``draws`` thins each chain evenly to at most that many."""
    found = locate(idata, name)
    posterior, constants = found.posterior, found.constants
    dataset = restore_dataset(found.observed, constants, found.fitted)
    length = posterior.sizes["draw"]
    if draws is not None and whole_number(draws, "draws", 1) < length:
        posterior = posterior.isel(draw=evenly(length, draws))
    if observed := {key: value for key, value in found.observed.items() if key != "measured"}:
        constants = constants.assign(observed)
    parameters = tuple(map(str, constants[PARAMETER_DIM].values))
    diverged = _diverged(group(idata, "sample_stats"))
    if "quadrature_error" in posterior:
        warn_if_coarse(posterior["quadrature_error"].values)
    curve = read_description(constants).get("curve")
    relation = restore_relation(curve, _scaling(dataset, constants), parameters)
    return Fit(dataset, posterior, parameters, constants, diverged, found, relation, model)
