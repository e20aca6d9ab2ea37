"""A relation of the user's own, with the true values as explicit variables."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm

from ...data.dataset import Dataset, exact_dataset
from ...data.reader import refuse_rows
from ...data.standardization import Standardization
from ...likelihood.algebra import Tensor
from ...matrices import fully_correlated
from ...parameters import COMPONENTS
from ..builder import Builder
from ..distributions.transforms import NearMeasured
from ..likelihood import Marginal
from ..priors.user import check_distribution, resized
from ..starting import Start


def _near_measured(dataset: Dataset, scaling: Standardization, columns: Any) -> NearMeasured:
    exact_limit = dataset.limits * (dataset.errors == 0)
    loose = dataset.missing | (dataset.limits != 0)
    scale = np.where(loose, scaling.scale, np.minimum(dataset.errors, scaling.scale))
    center = np.where(dataset.missing, scaling.center, dataset.values)
    return NearMeasured(center[:, columns], scale[:, columns], exact_limit[:, columns])


def add_x_true(build: Builder, dataset: Dataset, start: Start, sampler: str) -> Tensor:
    n, p, scaling = dataset.n, dataset.p, build.scaling
    dims, transform = ("point", "covariate"), _near_measured(dataset, scaling, slice(p))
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
            dataset=exact_dataset(start.x, dataset.covariates),
            scaling=Standardization(scaling.x_center, scaling.x_scale, p),
            n_components=len(build.labels["component"]),
            sampler=sampler,
        )
    )


def check_true_values(dataset: Dataset, explicit: int) -> None:
    """That they have room to move about the measurements, as variables or as nodes.

    The first ``explicit`` columns are variables.
    """
    refuse_rows(
        fully_correlated(dataset.cov),
        "relation",
        "fully correlated errors are not supported, and occur",
        "Use a correlation a little short of 1.",
    )
    if dataset.shared:
        pinned = dataset.shared.shifts.any(axis=0) & (dataset.errors == 0)
        problem = "a shared error on a value with no error of its own is not supported, and occurs"
        refuse_rows(pinned[:, :explicit], "relation", problem, "Give it a small one.")


def add_relation(
    build: Builder,
    relation: Callable[[Any], Any],
    dataset: Dataset,
    start: Start,
    sampler: str,
) -> None:
    n, p, m, model, scaling = dataset.n, dataset.p, dataset.m, build.model, build.scaling
    dist = relation(add_x_true(build, dataset, start, sampler))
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
        default_transform=_near_measured(dataset, scaling, columns),
    )
