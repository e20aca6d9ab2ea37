"""The format of saved results, as far as it is common to all parts. Each part stores itself.

A result keeps the measurements in ``observed_data``, and all other arrays in ``constant_data``.
What is not an array goes into one JSON string, the *description*. The user may since have cut the
result with xarray's ``sel``, so decoding must allow for points and variables that are gone.
"""

import json
import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any

import numpy as np
import xarray as xr

from pymc_lrgs.inputs.metadata import Metadata
from pymc_lrgs.inputs.table import Table

FORMAT_VERSION = 5
# The labels of this dimension name the model's parameters. So a parameter that the model lacks can
# be told from a parameter that was merely left out of the trace.
PARAMETER_DIM = "model_parameter"
NO_DATA = (
    "idata: holds no pymc_lrgs data. Pass the whole result of sampling a model that "
    "pymc_lrgs.model(...) built, with its observed_data and constant_data."
)
# The dimensions of the stored arrays that belong to no part.
TABLE_DIMS = {
    "measured": ("point", "variable"),
    "error_cov": ("point", "variable", "variable_bis"),
    "limit_side": ("point", "response"),  # +1 for an upper limit, -1 for a lower, else 0
    "x_limit_side": ("point", "covariate"),
    "object_row": ("object",),  # exists so that the points' names are kept, as its labels
    # This exists so that the JSON and the package's version are kept, each as a dimension's label.
    "described": ("description", "pymc_lrgs_version"),
    "prior_center": ("variable",),  # this and the next define the standard units
    "prior_scale": ("variable",),
}


@dataclass
class Encoded:
    """What the table or one part keeps in a result."""

    arrays: dict[str, Any] = field(default_factory=dict)  # they go in ``constant_data``
    dimensions: dict[str, Sequence[Any]] = field(default_factory=dict)  # the labels of new ones
    description: dict[str, Any] = field(default_factory=dict)  # anything else, as JSON


@dataclass(frozen=True, eq=False)
class Stored:
    """One regression's part of a result, from which its table and its parts are decoded."""

    constants: xr.Dataset
    description: dict[str, Any]
    variables: tuple[str, ...]  # all that were fitted, even if ``sel`` has dropped some
    sizes: dict[Any, int]  # of each dimension of the posterior and the constants

    @property
    def version(self) -> int:
        return int(self.constants["format_version"].item())

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the model's variables on which the likelihood and true values depend."""
        return tuple(map(str, self.constants[PARAMETER_DIM].values))

    def get(self, name: str) -> Any:
        """Give a stored array, or None if the result has none of that name."""
        return self.constants[name].values if name in self.constants else None


def pair_labels(responses: Sequence[str]) -> list[str]:
    """Label each pair of responses, in the order of the correlations above the diagonal."""
    return [f"{first}, {second}" for first, second in combinations(responses, 2)]


def encode_table(table: Table) -> Encoded:
    """Give what a result stores of a table.

    The measured values are left out, since they are the model's observed variable. So are errors
    that are not normal, which the errors' part stores.
    """
    encoded = Encoded(dimensions={"point": range(table.n)})
    names = {"variable": table.names, "covariate": table.covariates, "response": table.responses}
    for dim, labels in names.items():
        if labels:
            encoded.dimensions |= {dim: labels, f"{dim}_bis": labels}
    if table.m > 1:
        encoded.dimensions["pair"] = pair_labels(table.responses)

    encoded.arrays["format_version"] = FORMAT_VERSION
    encoded.arrays["n_covariates"] = table.p
    encoded.arrays["error_cov"] = table.stated_cov
    if table.limits[:, : table.p].any():
        encoded.arrays["x_limit_side"] = table.limits[:, : table.p]
    if table.limits[:, table.p :].any():
        encoded.arrays["limit_side"] = table.limits[:, table.p :]

    metadata = table.metadata
    if metadata.objects is not None:
        encoded.dimensions["object"] = metadata.objects.tolist()
        encoded.arrays["object_row"] = np.arange(table.n)
    encoded.description = {
        "categories": metadata.categories,
        "units": metadata.units,
        "labels": metadata.labels,
        "n_points": table.n,
    }
    return encoded


def decode_table(observed: xr.Dataset, stored: Stored) -> Table:
    """Undo `encode_table`, for the points and variables that ``sel`` has left."""
    values = observed["measured"].values
    names = tuple(map(str, observed["variable"].values))
    fitted_covariates = stored.variables[: int(stored.get("n_covariates").item())]
    p = len(set(names) & set(fitted_covariates))
    limits = np.zeros(values.shape, np.int8)
    if "x_limit_side" in stored.constants:
        limits[:, :p] = stored.get("x_limit_side")
    if "limit_side" in stored.constants:
        limits[:, p:] = stored.get("limit_side")
    objects = None
    if "object_row" in stored.constants:
        objects = stored.get("object")[observed["point"].values]
    metadata = Metadata(
        categories=stored.description.get("categories", {}),
        units=stored.description.get("units", {}),
        labels=stored.description.get("labels", {}),
        objects=objects,
    )
    return Table(values, stored.get("error_cov"), limits, names[:p], names[p:], metadata=metadata)


def read_description(constants: xr.Dataset) -> dict[str, Any]:
    """Read the JSON. PyMC keeps only numbers, so it is stored as the label of a dimension."""
    return json.loads(str(constants["description"].item())) if "described" in constants else {}


def checksum(labels: Iterable[Any]) -> int:
    """Give a hash of a dimension's labels, which changes if they are cut or reordered."""
    return zlib.crc32("\n".join(map(str, labels)).encode())


def check_positions(arrays: xr.Dataset, description: dict[str, Any]) -> None:
    """Refuse a result in which ``sel`` has changed a dimension that stored indices refer to.

    The description holds the `checksum` of each such dimension, from when the model was built.
    """
    for dim, expected in description.get("checksums", {}).items():
        if dim in arrays.indexes and checksum(arrays.indexes[dim]) != expected:
            raise ValueError(
                f"idata: its dimension {dim!r} was cut or reordered by sel. Pass the whole result, "
                "and select from what you get."
            )
