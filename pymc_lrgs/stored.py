"""The sample as named arrays in a result, and back. This is the format of saved results."""

import json
from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
import xarray as xr

from .data.dataset import Cut, Dataset, SharedBasis
from .data.metadata import Metadata
from .data.raw import with_errors_as_stated
from .priors import OUTLIER_CORE_SHARE

FORMAT_VERSION = 3
# The labels of this dimension name the model's parameters. They tell one that the model lacks
# from one that was left out of the trace.
PARAMETER_DIM = "model_parameter"
NO_DATA = (
    "idata: holds no pymc_lrgs data. Pass the whole result of sampling a model that "
    "pymc_lrgs.model(...) built, with its observed_data and constant_data groups."
)
STORED_DIMS: dict[Any, tuple[str, ...]] = {
    "measured": ("point", "variable"),
    "error_cov": ("point", "variable", "variable_bis"),
    "limit_side": ("point", "response"),
    "object_row": ("object",),
    "described": ("description",),
    "x_limit_side": ("point", "covariate"),
    "error_minus": ("point", "variable"),
    "error_plus": ("point", "variable"),
    "error_median": ("variable",),
    "prior_center": ("variable",),
    "prior_scale": ("variable",),
    "in_log": ("variable",),
    "shared_mode": ("mode", "point", "variable"),
    "selection_limit": ("point",),
    "selection_width": ("point",),
    "selection_given": ("covariate",),
}


def pair_labels(responses: Sequence[str]) -> list[str]:
    return [f"{a}, {b}" for a, b in combinations(responses, 2)]


def stored_arrays(dataset: Dataset) -> dict[str, Any]:
    """The entries of ``constant_data``. Those that are not in ``STORED_DIMS`` are scalars."""
    stated, p = dataset.raw, dataset.p
    arrays = {
        "format_version": FORMAT_VERSION,
        "n_covariates": p,
        "error_cov": (stated or dataset).cov,
    }
    for name, sides in (
        ("x_limit_side", dataset.limits[:, :p]),
        ("limit_side", dataset.limits[:, p:]),
    ):
        if sides.any():
            arrays[name] = sides
    if cut := dataset.cut:
        arrays.update(selection_limit=cut.limit, selection_width=cut.width, selection_side=cut.side)
        if dataset.response_is_cut:
            arrays["selection_response"] = cut.variable - p
        else:
            arrays["selection_covariate"] = cut.variable
        if cut.given:
            arrays["selection_given"] = np.isin(np.arange(p), cut.given).astype(np.int8)
    if stated:
        arrays.update(error_minus=stated.minus, error_plus=stated.plus)
        arrays.update(error_median=stated.median.astype(np.int8), in_log=stated.log.astype(np.int8))
    if dataset.metadata.objects is not None:
        arrays["object_row"] = np.arange(dataset.n)
    if dataset.shared:
        arrays["shared_mode"] = dataset.shared.shifts
    return arrays


def description(dataset: Dataset, curve: dict[str, Any] | None) -> str:
    """What is not an array, as JSON. PyMC keeps only numbers, so it is stored as a label."""
    metadata = {name: value for name, value in vars(dataset.metadata).items() if name != "objects"}
    return json.dumps({**metadata, "n_points": dataset.n, "curve": curve})


def read_description(constant: xr.Dataset) -> dict[str, Any]:
    return json.loads(str(constant["description"].item())) if "described" in constant else {}


def migrated_outliers(draws: dict[str, np.ndarray], m: int) -> dict[str, np.ndarray]:
    """Before version 3 they had no offset, and their covariance was scale^2 (scatter + floor^2)."""
    root, zero = np.sqrt(OUTLIER_CORE_SHARE), np.zeros((len(draws["outlier_scale"]), m))
    return {
        "outlier_scale": draws["outlier_scale"] / root,
        "outlier_floor": draws.get("outlier_floor", zero) * root,
        "outlier_offset": zero,
    }


def restore_dataset(observed: xr.Dataset, constant: xr.Dataset, fitted: Sequence[str]) -> Dataset:
    """The groups may lack some of the ``fitted`` variables."""
    if (version := constant["format_version"].item()) > FORMAT_VERSION:
        raise ValueError(f"idata: has format version {version}. Upgrade pymc-lrgs to read it.")
    values, names = observed["measured"].values, tuple(map(str, observed["variable"].values))
    n_fitted = int(constant["n_covariates"].item())
    p = len(set(names) & set(fitted[:n_fitted]))
    limits, cut, modes = np.zeros(values.shape, np.int8), None, None
    for name, sides in (("x_limit_side", limits[:, :p]), ("limit_side", limits[:, p:])):
        sides[...] = constant[name].values if name in constant else 0
    if "selection_limit" in constant:
        limit, width = constant["selection_limit"].values, constant["selection_width"].values
        place = constant.get(
            "selection_covariate", n_fitted + constant.get("selection_response", 0)
        )
        given = tuple(np.flatnonzero(constant.get("selection_given", ())).tolist())
        if (selected := fitted[int(place.item())]) in names:
            side = float(constant["selection_side"].item())
            cut = Cut(limit, width, names.index(selected), side, given)
    if "shared_mode" in constant:
        modes = SharedBasis(
            constant["shared_mode"].values, tuple(map(str, constant["mode"].values))
        )
    described, cov = read_description(constant), constant["error_cov"].values
    objects = (
        constant["object"].values[observed["point"].values] if "object_row" in constant else None
    )
    metadata = Metadata(
        **{k: described.get(k, {}) for k in ("categories", "units", "labels")}, objects=objects
    )
    dataset = Dataset(values, cov, limits, names[:p], names[p:], cut, None, modes, metadata)
    if "in_log" not in constant:
        return dataset
    minus, plus = constant["error_minus"].values, constant["error_plus"].values
    median, log = constant["error_median"].values == 1, constant["in_log"].values == 1
    return with_errors_as_stated(dataset, minus, plus, median, log)
