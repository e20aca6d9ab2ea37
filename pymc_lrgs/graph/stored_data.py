"""Put in the model the constants from which a result restores its `Spec`.

PyMC copies a model's constants, and the labels of their dimensions, into the result. Arrays are
stored as constants. PyMC has no place for text, so text is stored as the labels of a dimension, and
a dummy constant of ones makes PyMC keep that dimension.

``builder.data`` adds a constant that the user may edit, and ``builder.record`` adds a constant that
the user may not. An encoded table or part has ``dimensions``, ``arrays`` and a ``description``,
which is a dict that can be written as JSON.
"""

import json
from typing import Any

import numpy as np

from pymc_lrgs._version import __version__
from pymc_lrgs.arguments import encode_arguments
from pymc_lrgs.format import PARAMETER_DIM, TABLE_DIMS, checksum, encode_table
from pymc_lrgs.graph.builder import Builder
from pymc_lrgs.graph.dependence import dependence_of
from pymc_lrgs.spec import Spec


def add_stored_data(builder: Builder, spec: Spec) -> None:
    """Add the dimensions and the arrays of the table and of each part."""
    table = encode_table(spec.table)
    for dim, labels in table.dimensions.items():
        builder.dimension(dim, labels)
    for name, value in table.arrays.items():
        # The likelihood reads the errors from the graph, so that pm.do may change them.
        add = builder.data if name == "error_cov" else builder.record
        add(name, value, TABLE_DIMS.get(name))
    for part in spec.parts:
        encoded = part.encode(spec.table)
        for dim, labels in encoded.dimensions.items():
            builder.dimension(dim, labels)
        for name, value in encoded.arrays.items():
            builder.record(name, value, part.stored_dims(name, by_point=np.ndim(value) == 2))


def add_description(
    builder: Builder, spec: Spec, parameters: tuple[str, ...], per_point: tuple[str, ...]
) -> None:
    """Record all that is not an array, once the model has its variables.

    ``parameters`` names the variables on which the likelihood and the true values depend.
    ``per_point`` names the user's variables that depend on the true covariates.
    """
    builder.dimension(PARAMETER_DIM, parameters)
    builder.record("in_model", np.ones(len(parameters), np.int8), (PARAMETER_DIM,))

    description: dict[str, Any] = encode_table(spec.table).description
    for part in spec.parts:
        description |= part.encode(spec.table).description
    # Parts index these dimensions by position. Checksums show if a result was cut along one.
    positional = [dim for part in spec.parts for dim in part.positional_dims]
    description["checksums"] = {
        dim: checksum(builder.labels[dim]) for dim in positional if dim in builder.labels
    }
    description["dependence"] = dependence_of(builder)  # what each variable is a function of
    description["per_point"] = per_point
    description["stated_priors"] = spec.priors._stated  # the settings that the user gave
    description["arguments"] = encode_arguments(spec.arguments)  # of the call of `model`
    builder.dimension("description", [json.dumps(description)])
    builder.dimension("pymc_lrgs_version", [__version__])
    builder.record("described", np.ones((1, 1), np.int8), TABLE_DIMS["described"])
