"""One regression of a result: its spec, and the posterior draws of its parameters.

A *result* is what ``pm.sample`` returned, and may hold several regressions. The user may have cut
it with xarray's ``sel``, so that some variables or points are gone. `Fit` inherits these fields:

- ``posterior``, ``observed`` and ``constants``: this regression's sections of the result.
- ``variables``: the names of all fitted covariates and responses. ``dropped``: those that were cut.
- ``model_posterior``: the posterior of the whole PyMC model, with the user's own variables.

A relation is ``built_in`` unless it is a function of the user's, which a result cannot store.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_lrgs.diagnostics import scalar_series
from pymc_lrgs.fitted.locate import StoredRegression
from pymc_lrgs.format import read_description
from pymc_lrgs.inputs.table import Table, evenly
from pymc_lrgs.parameters import Values

if TYPE_CHECKING:
    from pymc_lrgs.fitted.report import Report
    from pymc_lrgs.likelihood.marginal.base import Marginal
    from pymc_lrgs.likelihood.relation import Relation
    from pymc_lrgs.part import Part
    from pymc_lrgs.spec import Spec

Series = dict[str, np.ndarray]  # (chain, draw) arrays, by label
# Arrays of draws by name, each with the names of its dimensions after the draw.
WithDims = dict[str, tuple[tuple[str, ...], np.ndarray]]

# 50,000 floats take 400 kB, which stays in a processor's cache. Much smaller batches would spend
# their time in Python's loop.
_NUMBERS_PER_BATCH = 50_000
# These variables are wrong if some points were dropped. The entries of ``limit_depth`` are matched
# to the table's limits by position. ``cluster`` is used to count the points in each cluster.
_NEED_EVERY_POINT = ("limit_depth", "cluster")
# The parameters of the likelihood that are (draw, n, ...).
_BY_POINT = ("x_true", "own_component", "own_log_factor")


@dataclass(frozen=True, eq=False)
class Fit(StoredRegression):
    """What every analysis starts from.

    An array of "draws" is (draw, ...), with the chains end to end. A "series" is the (chain, draw)
    array of one scalar, and has a label such as ``slope[y, x]``.
    """

    spec: Spec
    parameters: tuple[str, ...]  # those that the likelihood and the true values depend on
    diverged: bool  # whether over 1% of the NUTS steps diverged
    coarse: bool  # a curve's integral over the true covariate was too coarse
    model: pm.Model | None  # the one that was sampled, if the user gave it

    @property
    def table(self) -> Table:
        return self.spec.table

    @property
    def relation(self) -> Relation:
        return self.spec.relation

    @property
    def reports(self) -> list[Report]:
        """What each part contributes to summaries, true values and predictions."""
        reports = [part.report(self) for part in self.spec.parts]
        return [report for report in reports if report is not None]

    @property
    def shape(self) -> tuple[int, int]:
        """The number of chains, and of draws in each."""
        return self.posterior.sizes["chain"], self.posterior.sizes["draw"]

    @property
    def n_draws(self) -> int:
        """The number of draws in all chains together."""
        n_chains, length = self.shape
        return n_chains * length

    @property
    def samples_true_covariates(self) -> bool:
        """Whether the true covariates are variables of the model, and not integrated out."""
        return "x_true" in self.parameters

    @property
    def samples_true_responses(self) -> bool:
        """Whether the relation is a function that returns the true responses' distribution.

        They cannot then be integrated out, and are variables of the model.
        """
        return "y_true" in self.parameters

    @property
    def needs_model(self) -> bool:
        """Whether the relation is a function of the user's, and its model was not given."""
        return self.model is None and not self.relation.built_in

    @property
    def complete(self) -> bool:
        """Whether the result still holds every parameter and variable."""
        return all(self.holds(name) for name in self.parameters) and not self.dropped

    def holds(self, name: str) -> bool:
        """Say whether the result has this variable, either sampled or as a constant."""
        return name in self.posterior or name in self.constants

    def require(self, *roles: str) -> None:
        """Raise if ``sel`` has dropped something that the caller needs.

        Each role is "covariate", "response" or "point". For example, ``require("point")`` raises
        unless every fitted point is still there.
        """
        p = int(self.constants["n_covariates"].item())
        names = {"covariate": self.variables[:p], "response": self.variables[p:], "point": ()}
        lost = [name for role in roles for name in names[role] if name in self.dropped]
        if lost or ("point" in roles and self.has_lost_points()):
            raise ValueError(
                f"idata: {lost or 'points'} were dropped by sel, and this depends on them. Pass "
                "the whole result, and select from what you get."
            )

    def has_lost_points(self) -> bool:
        """Say whether ``sel`` has dropped any of the fitted points."""
        # An old result does not store n. Points are numbered from 0, so n >= the last number + 1.
        last_point = self.observed["point"].values[-1]
        n_fitted = read_description(self.constants).get("n_points", last_point + 1)
        return bool(n_fitted > self.table.n)

    def draws_of(self, name: str) -> np.ndarray:
        """Give the draws of one variable. A constant is repeated."""
        if name in _NEED_EVERY_POINT:
            self.require("point")
        if name in self.posterior:
            return self._end_to_end(self.posterior[name])
        if name not in self.constants:
            raise ValueError(f"idata: {name} is not in the posterior. Sample without var_names.")
        value = self.constants[name].values
        parameter = self.spec.parameters.get(name)
        if parameter is not None and not parameter.dims:
            value = value.reshape(())  # PyMC 5 stores a scalar constant with one dimension
        return np.broadcast_to(value, (self.n_draws, *value.shape))

    def _end_to_end(self, variable: xr.DataArray) -> np.ndarray:
        """Join the chains, turning (chain, draw, ...) into (draw, ...)."""
        array = variable.transpose("chain", "draw", ...).values
        return array.reshape(self.n_draws, *array.shape[2:])

    def parameter_draws(self, *names: str) -> Values:
        """Give the draws of the named variables, skipping any name that is not in `parameters`."""
        return {name: self.draws_of(name) for name in self.parameters if name in names}

    def draws_of_parts(self, *parts: Part) -> Values:
        """Give the draws that the likelihood takes from these parts, or by default from all.

        Variables with a value for each point are left out, because the likelihood would then be
        conditional on them. `parameter_draws` gives those.
        """
        draws: Values = {}
        for part in parts or self.spec.parts:
            if (report := part.report(self)) is not None:
                draws |= report.draws(part)
        return draws

    def relation_draws(self) -> Values:
        """Give the draws that the mean relation and its scatter depend on."""
        self.require("covariate")
        return self.draws_of_parts(self.spec.relation, self.spec.scatter)

    def line_draws(self) -> Values:
        """Give `relation_draws`, with zeros for an intercept or a slope that the model lacks."""
        zeros = {
            "intercept": np.zeros((self.n_draws, self.table.m)),
            "slope": np.zeros((self.n_draws, self.table.m, self.table.p)),
        }
        return zeros | self.relation_draws()

    def population_draws(self) -> Values:
        """Give draws of the population's mixture of normals. The dict is empty if it is flat."""
        self.require("covariate")
        return self.spec.population.report(self).mixture()

    def draws_in_model(self, name: str) -> np.ndarray:
        """Give the draws of any variable of the PyMC model, by its name with any prefix."""
        if name not in self.model_posterior:
            raise ValueError(f"model: its {name} is not in idata. Pass the model that was sampled.")
        return self._end_to_end(self.variable_in_model(name))

    def variable_in_model(self, name: str) -> xr.DataArray:
        """Give a variable of the whole PyMC model's posterior, thinned as this fit is."""
        variable = self.in_model_posterior(name)[name]
        return variable.sel(draw=self.posterior["draw"])

    def series(self, names: Sequence[str]) -> Series:
        """Give the series of each entry of these variables, by label. A constant is repeated."""
        n_chains, length = self.shape
        variables = {}
        for name in names:
            if name in self.posterior:
                variables[name] = self.posterior[name]
            else:
                variables[name] = self.constants[name].expand_dims(chain=n_chains, draw=length)
        return scalar_series(variables, names)

    def labelled(self, arrays: WithDims, **coords: Any) -> xr.Dataset:
        """Split the leading axis of each array into chain and draw, and add the coordinates.

        ``arrays`` maps each name to its other dimensions and its (draw, ...) array. ``coords``
        labels any dimensions other than chain, draw, covariate and response.
        """
        variables = {}
        used_dims: set[str] = set()
        for name, (dims, draws) in arrays.items():
            by_chain = draws.reshape(*self.shape, *draws.shape[1:])
            variables[name] = (("chain", "draw", *dims), by_chain)
            used_dims.update(dims)
        coords["chain"] = self.posterior["chain"].values
        coords["draw"] = self.posterior["draw"].values
        if "covariate" in used_dims:
            coords["covariate"] = list(self.table.covariates)
        if "response" in used_dims:
            coords["response"] = list(self.table.responses)
        return xr.Dataset(variables, coords)


def thinned(values: Values, most: int | None) -> Values:
    """Keep at most ``most`` draws of each array, evenly spaced. None keeps all."""
    return {name: draws[evenly(len(draws), most or len(draws))] for name, draws in values.items()}


def at_points(values: Values, points: np.ndarray) -> Values:
    """Keep only these points, in those of the likelihood's parameters that have an axis of them."""
    return values | {name: values[name][:, points] for name in _BY_POINT if name in values}


def count_draws(values: Values) -> int:
    return max(len(draws) for draws in values.values())


def numbered_batches(values: Values, size: int) -> Iterator[tuple[slice, Values]]:
    """Cut the draws into consecutive batches of this size, and give each with its place."""
    for start in range(0, count_draws(values), size):
        place = slice(start, start + size)
        yield place, {name: draws[place] for name, draws in values.items()}


def sized_batches(values: Values, numbers_per_draw: int) -> Iterator[tuple[slice, Values]]:
    """Give `numbered_batches` that keep arrays of this size within `_NUMBERS_PER_BATCH`."""
    return numbered_batches(values, max(1, _NUMBERS_PER_BATCH // max(1, numbers_per_draw)))


def batches(values: Values, marginal: Marginal | None = None) -> Iterator[Values]:
    """Cut the draws into consecutive batches, for a likelihood to evaluate one batch at a time.

    ``marginal`` is that likelihood. Without it, a batch has one draw.
    """
    if marginal is None:
        return (batch for _, batch in numbered_batches(values, size=1))
    return (batch for _, batch in sized_batches(values, marginal.numbers_per_draw))
