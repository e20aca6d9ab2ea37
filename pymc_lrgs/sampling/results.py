"""Turn the chains' draws into the result that ``pm.sample`` would give.

A model may hold several regressions. Those that depend on any of the model's traced variables are
sampled together, as one *coupled block*, and every other regression is a block alone. The traced
variables are recorded as ``coordinates`` in PyMC's unconstrained space. ``evaluate_traced`` gives
their values, and each regression's *inputs*: what it reads from them, such as a slope that the user
has tied to one. A `ParameterMap` converts one regression's draws to the model's variables.

A `Run` is one chain of one coupled block. It holds batches of draws, each draw a vector in standard
units, and ``run.layouts[r]`` says where regression r's arrays lie in that vector. A *derivation* is
a part's function that computes further variables from the sampled ones.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from pymc.backends.arviz import find_constants, find_observations

from pymc_lrgs._compat import Result, arviz_attrs, make_result
from pymc_lrgs._version import __version__
from pymc_lrgs.graph.ordering import result_order
from pymc_lrgs.mcmc.updates import Derivation
from pymc_lrgs.parameters import Values
from pymc_lrgs.sampling.chain import STATISTICS, joint_statistics, split
from pymc_lrgs.sampling.parameter_map import ParameterMap
from pymc_lrgs.sampling.runs import Run

_SAMPLE_DIMS = ("chain", "draw")


class Draws(NamedTuple):
    """The draws of a whole model. Every array is (chain, draw, ...)."""

    recorded: list[Values]  # for each regression, what its chains recorded, in standard units
    values: Values  # in fit units, under the model's names
    reported: list[np.ndarray]  # those of the values by which convergence is judged

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of chains, and of draws in each."""
        # Every chain records "sweeps", the number of sweeps in each draw.
        return self.recorded[0]["sweeps"].shape


def _chains_to_keep(runs: Sequence[Sequence[Run]]) -> tuple[np.ndarray, int]:
    """Choose some chains, and a length that they have all reached, so as to keep the most draws.

    Chains differ in length only after a Ctrl-C.
    """
    lengths = np.min([[run.n_drawn for run in block_runs] for block_runs in runs], axis=0)

    def draws_kept(length: int) -> int:
        return length * int((lengths >= length).sum())

    best_length = max(sorted(lengths, reverse=True), key=draws_kept)  # the longest wins a tie
    if not best_length:
        raise KeyboardInterrupt("Interrupted during tuning, before any draw was kept.")
    return np.flatnonzero(lengths >= best_length), best_length


def _posterior_values(
    parameter_map: ParameterMap,
    recorded: Values,
    traced_inputs: Values,
    derivations: Sequence[Derivation],
) -> Values:
    """Convert one regression's draws to fit units, and add its fixed and derived variables."""
    values = parameter_map.in_fit_units(recorded, traced_inputs)
    chains_and_draws = recorded["sweeps"].shape
    for name, value in parameter_map.fixed.items():
        values[name] = np.broadcast_to(value, chains_and_draws + value.shape)
    if "scatter_cov" in values:  # the derivations need it, so are skipped without it
        for derive in derivations:
            values |= derive(parameter_map.problem.spec, values, recorded)
    return values


def collect_draws(runs: Sequence[Sequence[Run]]) -> Draws:
    """Stack the draws of ``runs[coupled block][chain]``, and cut them into variables."""
    kept_chains, length = _chains_to_keep(runs)
    draws = Draws(recorded=[], values={}, reported=[])
    for block_runs in runs:
        by_chain = [np.concatenate(block_runs[chain].batches)[:length] for chain in kept_chains]
        stacked = np.array(by_chain)  # (chain, draw, column)
        run = block_runs[0]  # all chains of a block have the same layouts
        coordinates = run.coupled.coordinates_of(stacked, run.layouts[0])
        traced_variables, traced_inputs = run.coupled.evaluate_traced(coordinates)

        for r, parameter_map in enumerate(run.coupled.parameter_maps):
            recorded = split(stacked, run.layouts[r], names=run.layouts[r])
            draws.recorded.append(recorded)
            values = _posterior_values(
                parameter_map, recorded, traced_inputs[r], run.derivations[r]
            )
            for name, value in values.items():
                draws.values[parameter_map.prefix + name] = value
            reported = parameter_map.problem.spec.reported_parameters
            draws.reported.extend(values[name] for name in reported if name in values)

        draws.values.update(traced_variables)
        draws.reported.extend(traced_variables.values())
    return draws


class _Labeller:
    """Makes datasets with a model's dimensions. They share its indexes, which are slow to make."""

    def __init__(self, model: pm.Model, shape: tuple[int, ...], attrs: dict[str, float]) -> None:
        self._dims_by_name = model.named_vars_to_dims
        labels = {
            dim: np.array(values) for dim, values in model.coords.items() if values is not None
        }
        for dim, size in zip(_SAMPLE_DIMS, shape, strict=True):
            labels[dim] = np.arange(size)
        self._coords = xr.Coordinates(labels)
        library = {"inference_library": "pymc_lrgs", "inference_library_version": __version__}
        self._attrs = library | attrs

    def dataset(self, arrays: Values, leading_dims: tuple[str, ...] = ()) -> xr.Dataset:
        """Label each array with ``leading_dims``, and then with its dimensions in the model."""
        variables = {}
        for name, array in arrays.items():
            unnamed = (None,) * (np.ndim(array) - len(leading_dims))
            model_dims = self._dims_by_name.get(name) or unnamed
            # An unnamed dimension gets the name that ArviZ would give it.
            dims = [dim or f"{name}_dim_{axis}" for axis, dim in enumerate(model_dims)]
            variables[name] = ((*leading_dims, *dims), array)
        used = {dim for dims, _ in variables.values() for dim in dims}
        indexes = {dim: index for dim, index in self._coords.xindexes.items() if dim in used}
        coords = xr.Coordinates({dim: self._coords.variables[dim] for dim in indexes}, indexes)
        return xr.Dataset(variables, coords, arviz_attrs(leading_dims) | self._attrs)


def assemble_result(model: pm.Model, draws: Draws, attrs: dict[str, float]) -> Result:
    """Label the draws, compute any deterministics that the user added, and attach the data."""
    labeller = _Labeller(model, draws.shape, attrs)

    names = result_order(model)
    known = {name: np.array(draws.values[name]) for name in names if name in draws.values}
    posterior = labeller.dataset(known, _SAMPLE_DIMS)
    missing = [name for name in names if name not in known]
    if missing:
        computed = pm.compute_deterministics(
            posterior, var_names=missing, model=model, progressbar=False
        )
        posterior = posterior.assign({name: computed[name] for name in missing})[names]

    statistics = joint_statistics(draws.recorded)
    sample_stats = {name: statistics[name].astype(dtype) for name, dtype in STATISTICS.items()}
    return make_result(
        {
            "posterior": posterior,
            "sample_stats": labeller.dataset(sample_stats, _SAMPLE_DIMS),
            "observed_data": labeller.dataset(find_observations(model)),
            "constant_data": labeller.dataset(find_constants(model)),
        }
    )
