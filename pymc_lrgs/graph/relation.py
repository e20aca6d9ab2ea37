"""A relation of the user's own, with the true values as explicit variables."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm

from ..data.columns import refuse_rows
from ..data.sample import Sample, sample_of_exact
from ..data.units import Units
from ..kernels.populations.base import Population
from ..matrices import fully_correlated
from ..parameters import COMPONENTS
from .algebra import Tensor
from .likelihood import Marginal
from .starting import Start
from .transforms import NearMeasured
from .user_priors import check_distribution, resized
from .variables import Builder


def _near_measured(sample: Sample, units: Units, columns: Any) -> NearMeasured:
    exact_limit = sample.limits * (sample.errors == 0)
    loose = sample.missing | (sample.limits != 0)
    scale = np.where(loose, units.scale, np.minimum(sample.errors, units.scale))
    center = np.where(sample.missing, units.center, sample.values)
    return NearMeasured(center[:, columns], scale[:, columns], exact_limit[:, columns])


def add_x_true(build: Builder, sample: Sample, start: Start, sampler: type[Population]) -> Tensor:
    n, p, units = sample.n, sample.p, build.units
    dims, transform = ("point", "covariate"), _near_measured(sample, units, slice(p))
    parents = build.present(*COMPONENTS)
    if not parents:
        return build.random("x_true", pm.Flat.dist(shape=(n, p)), dims, default_transform=transform)
    # The population sees the true covariates as a sample with no errors and no responses.
    return build.term(
        Marginal(
            name="x_true",
            dims=dims,
            start=start.x,
            parents=parents,
            transform=transform,
            sample=sample_of_exact(start.x, sample.covariates),
            units=Units(units.x_center, units.x_scale, p),
            n_components=len(build.labels["component"]),
            sampler=sampler,
        )
    )


def check_true_values(sample: Sample, explicit: int) -> None:
    """That they have room to move about the measurements, as variables or as nodes.

    The first ``explicit`` columns are variables.
    """
    refuse_rows(
        fully_correlated(sample.cov),
        "relation",
        "fully correlated errors are not supported, and occur",
        "Use a correlation a little short of 1.",
    )
    if sample.modes:
        pinned = sample.modes.shifts.any(axis=0) & (sample.errors == 0)
        problem = "a shared error on a value with no error of its own is not supported, and occurs"
        refuse_rows(pinned[:, :explicit], "relation", problem, "Give it a small one.")


def add_relation(
    build: Builder,
    relation: Callable[[Any], Any],
    sample: Sample,
    start: Start,
    sampler: type[Population],
) -> None:
    n, p, m, model, units = sample.n, sample.p, sample.m, build.model, build.units
    dist = relation(add_x_true(build, sample, start, sampler))
    if any(dist is rv for rv in model.basic_RVs):
        raise TypeError(
            "relation: must return an unnamed distribution. Write pm.Normal.dist(mu, sigma), not "
            "pm.Normal('name', mu, sigma)."
        )
    check_distribution(dist, "relation: its result")
    rank = 1 if m == 1 and dist.ndim == 1 and dist.owner.op.ndim_supp == 0 else 2
    shape = (n, m)[:rank]
    dims = ("point", "response")[:rank]
    columns = slice(p, None) if rank == 2 else p
    build.random(
        "y_true",
        resized(dist, shape, "relation: its result"),
        dims,
        default_transform=_near_measured(sample, units, columns),
    )
