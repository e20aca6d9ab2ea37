"""True values as variables of the model, for relations that cannot integrate them out."""

import numpy as np
import pymc as pm

from ...data.dataset import Dataset, exact_dataset
from ...data.reader import refuse_combination, refuse_rows
from ...data.standardization import Standardization
from ...likelihood.relations.line import LinearRelation
from ...likelihood.total import Likelihood
from ...matrices import Array, fully_correlated
from ...parameters import COMPONENTS
from ..builder import Builder
from ..distributions.measurements import Measurements
from ..distributions.transforms import NearMeasured
from ..starting import Start


def near_measured(dataset: Dataset, scaling: Standardization, columns: slice | int) -> NearMeasured:
    """Make the transform that puts these columns' true values in units of their errors."""
    exact_limit = dataset.limits * (dataset.errors == 0)
    loose = dataset.missing | (dataset.limits != 0)
    scale = np.where(loose, scaling.scale, np.minimum(dataset.errors, scaling.scale))
    center = np.where(dataset.missing, scaling.center, dataset.values)
    return NearMeasured(center[:, columns], scale[:, columns], exact_limit[:, columns])


def add_x_true(build: Builder, dataset: Dataset, start: Start, population: str) -> Array:
    n, p, scaling = dataset.n, dataset.p, build.scaling
    dims, transform = ("point", "covariate"), near_measured(dataset, scaling, slice(p))
    parents = build.present(*COMPONENTS)
    if not parents:
        return build.random("x_true", pm.Flat.dist(shape=(n, p)), dims, default_transform=transform)
    # The population sees the true covariates as a table with no errors and no responses.
    table = exact_dataset(start.x, dataset.covariates)
    distribution = Measurements(
        name="x_true",
        dims=dims,
        start=start.x,
        parents=parents,
        transform=transform,
        likelihood=Likelihood(table, LinearRelation(scaling.of_covariates())),
        population=population,
        n_components=len(build.labels["component"]),
    )
    return build.add(distribution)


def check_true_values(dataset: Dataset, intercept: bool, explicit: int) -> None:
    """Check that the true values have room to move about the measurements, as variables or nodes.

    The first ``explicit`` columns are variables.
    """
    refuse_combination(not dataset.p, "relation", "x=None", "Use a plain PyMC model.")
    remedy = "Put that in a function of your own."
    refuse_combination(not intercept, "relation", "intercept=False", remedy)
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
