"""Put in the model the constants from which a result restores its `Spec`."""

import numpy as np

from pymc_lrgs.format import (
    PARAMETER_DIM,
    description,
    linking_dimensions,
    pair_labels,
    stored_arrays,
    stored_dims,
)
from pymc_lrgs.graph.builder import Builder
from pymc_lrgs.spec import Spec


def add_stored_data(build: Builder, spec: Spec) -> None:
    """Add the dimensions, and the constants from which a result restores the spec."""
    build.dimension("point", range(spec.table.n))
    columns = (spec.table.names, spec.table.covariates, spec.table.responses)
    for dim, names in zip(("variable", "covariate", "response"), columns, strict=True):
        for each in (dim, f"{dim}_bis") * bool(names):
            build.dimension(each, names)
    if spec.table.m > 1:
        build.dimension("pair", pair_labels(spec.table.responses))
    for dim, labels in linking_dimensions(spec).items():
        build.dimension(dim, labels)
    for dim in ("row_covariate", "row_covariate_bis") * bool(spec.effects.once):
        build.dimension(dim, spec.per_point.table.covariates)
    if spec.table.raw and spec.table.raw.samples:
        build.dimension("samples_term", range(spec.table.raw.samples.weight.shape[1]))
    if spec.table.metadata.objects is not None:
        build.dimension("object", spec.table.metadata.objects.tolist())
    for name, value in stored_arrays(spec).items():
        dims = stored_dims(name, np.ndim(value) == 2) or None
        (build.data if name == "error_cov" else build.record)(name, value, dims)


def add_description(
    build: Builder, spec: Spec, listed: tuple[str, ...], per_point: tuple[str, ...]
) -> None:
    build.dimension(PARAMETER_DIM, listed)
    build.record("in_model", np.ones(len(listed), np.int8), (PARAMETER_DIM,))
    described = description(spec, spec.relation.described(), per_point, build.labels)
    build.dimension("description", [described])
    build.record("described", np.ones(1, np.int8), ("description",))
