"""Add the variables that describe the true covariates."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from ..data.units import Units
from ..populations import DirichletProcess, GaussianMixture, concentration_prior
from ..priors import COMPONENT_FLOOR, HALF_T_SCALE, NORMAL_WIDTH
from . import transforms
from .matrix_laws import FixedInverseWishart, HalfT, SharedInverseWishart, SharedScale
from .process_laws import Locations, Partition, cluster_sizes
from .starting import Start
from .term import Builder
from .vector_laws import ComponentMeans, Gamma, Gaussian, Weights

_VECTOR, _MATRIX = ("covariate",), ("covariate", "covariate_bis")
_STARTING_CLUSTERS = 12


def _mean(name: str, start: np.ndarray, units: Units, leading: str = "component") -> dict[str, Any]:
    transform = transforms.Affine(start.shape, units.x_center, units.x_scale)
    dims = (leading,) * (start.ndim - 1) + _VECTOR
    return {"name": name, "dims": dims, "start": start, "transform": transform}


def _cov(name: str, start: np.ndarray, units: Units) -> dict[str, Any]:
    transform = transforms.Covariance(units.x_scale, start.shape[:-2])
    dims = ("component",) * (start.ndim - 2) + _MATRIX
    return {"name": name, "dims": dims, "start": start, "transform": transform}


def _add_top_mean(build: Builder, name: str, start: np.ndarray, units: Units, proper: bool) -> None:
    precision = proper * NORMAL_WIDTH**-2 * np.eye(units.p)
    build.term(Gaussian(**_mean(name, start, units), mean=np.zeros(units.p), precision=precision))


def _add_top_cov(build: Builder, name: str, start: np.ndarray, units: Units, proper: bool) -> None:
    common, zero = _cov(name, start, units), np.zeros((units.p, units.p))
    if proper:
        build.term(HalfT(**common, half_t_scale=HALF_T_SCALE))
    else:
        build.term(FixedInverseWishart(**common, scale=zero, dof=0.0))


def add_mixture(
    build: Builder, mixture: GaussianMixture, units: Units, start: Start, proper: bool
) -> None:
    count, centre = mixture.n_components, start.x.mean(axis=0)
    build.model.add_coord("component", range(count))
    if count == 1:
        _add_top_mean(build, "population_mean", centre[None], units, proper)
        _add_top_cov(build, "population_cov", start.x_cov[None], units, proper)
        return
    floor, width = proper * COMPONENT_FLOOR, start.x_cov / count
    _add_top_mean(build, "hyper_mean", centre, units, proper)
    scale, power = _cov("hyper_scale", width, units), count * units.p / 2
    build.term(SharedScale(**scale, rate=float(proper), floor=floor, power=power))
    spread = _cov("hyper_cov", start.x_cov, units)
    build.term(SharedInverseWishart(**spread, parents=("hyper_scale",), floor=0.0))
    build.term(
        Weights(
            name="population_weight",
            dims=("component",),
            start=np.full(count, 1 / count),
            transform=transforms.Simplex((count - 1,)),
            concentration=np.ones(count) * np.asarray(mixture.concentration),
        )
    )
    means = _mean("population_mean", start.slabs(count)[1], units)
    build.term(ComponentMeans(**means, parents=("hyper_mean", "hyper_cov")))
    covs = _cov("population_cov", np.tile(width, (count, 1, 1)), units)
    build.term(SharedInverseWishart(**covs, parents=("hyper_scale",), floor=floor))


def _add_sticks(build: Builder, count: int, units: Units, start: Start) -> None:
    build.model.add_coords({"component": range(count), "break": range(count - 1)})
    # The fraction left at each break is exp(-stick / concentration): Beta(concentration, 1).
    decay = pm.Exponential("stick", 1.0, dims="break") / build.model["concentration"]
    left = pt.exp(-pt.concatenate([[0.0], pt.cumsum(decay)]))
    weights = left * pt.concatenate([-pt.expm1(-decay), [1.0]]) + 1e-300
    pm.Deterministic("population_weight", pt.specify_shape(weights, count), dims="component")
    # The first sticks are the longest, so they start spread over the whole range.
    order = np.argsort((0.5 + np.arange(count) * (np.sqrt(5) - 1) / 2) % 1).argsort()
    means = _mean("population_mean", start.slabs(count)[1][order], units)
    build.term(ComponentMeans(**means, parents=("base_mean", "base_cov")))


def add_process(
    build: Builder, process: DirichletProcess, units: Units, start: Start, proper: bool
) -> None:
    n = len(start.x)
    shape, rate = concentration_prior(process, n)
    begin, transform = np.array(2.0), transforms.Above(())
    build.term(
        Gamma(
            name="concentration", dims=(), start=begin, transform=transform, shape=shape, rate=rate
        )
    )
    _add_top_mean(build, "base_mean", start.x.mean(axis=0), units, proper)
    _add_top_cov(build, "base_cov", start.x_cov, units, proper)
    if process.truncation is not None:
        _add_sticks(build, process.truncation, units, start)
        return
    labels, locations = start.slabs(min(n, _STARTING_CLUSTERS + units.p))
    parents = ("concentration",)
    cluster = build.term(Partition(name="cluster", dims=("point",), start=labels, parents=parents))
    x_true = _mean("x_true", locations[labels], units, leading="point")
    build.term(Locations(**x_true, parents=("cluster", "base_mean", "base_cov")))
    pm.Deterministic("n_clusters", (cluster_sizes(cluster, n) > 0).sum())
