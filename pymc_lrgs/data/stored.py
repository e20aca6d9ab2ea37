"""The sample as named arrays in a result, and back. This is the format of saved results."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
import xarray as xr

from ..priors import OUTLIER_CORE_SHARE
from .sample import Cut, Sample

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
    "selection_limit": ("point",),
    "selection_width": ("point",),
    "selection_given": ("covariate",),
}


def pair_labels(responses: Sequence[str]) -> list[str]:
    return [f"{a}, {b}" for a, b in combinations(responses, 2)]


def stored_arrays(sample: Sample) -> dict[str, tuple[Any, Any]]:
    """Dimensions and value of each entry of ``constant_data``."""
    arrays: dict[str, tuple[Any, Any]] = {
        "format_version": (None, FORMAT_VERSION),
        "n_covariates": (None, sample.p),
        "error_cov": (("point", "variable", "variable_bis"), sample.cov),
    }
    if sample.limits.any():
        arrays["limit_side"] = (("point", "response"), sample.limits[:, sample.p :])
    if cut := sample.cut:
        arrays["selection_limit"] = (("point",), cut.limit)
        arrays["selection_width"] = (("point",), cut.width)
        arrays["selection_response"] = (None, cut.response)
        arrays["selection_side"] = (None, cut.side)
        if cut.given:
            given = np.isin(np.arange(sample.p), cut.given)
            arrays["selection_given"] = (("covariate",), given.astype(np.int8))
    return arrays


def migrated_outliers(draws: dict[str, np.ndarray], m: int) -> dict[str, np.ndarray]:
    """Before version 3 they had no offset, and their covariance was scale^2 (scatter + floor^2)."""
    root, zero = np.sqrt(OUTLIER_CORE_SHARE), np.zeros((len(draws["outlier_scale"]), m))
    return {
        "outlier_scale": draws["outlier_scale"] / root,
        "outlier_floor": draws.get("outlier_floor", zero) * root,
        "outlier_offset": zero,
    }


def restore_sample(observed: xr.Dataset, constant: xr.Dataset, fitted: Sequence[str]) -> Sample:
    """The groups may lack some of the ``fitted`` variables."""
    if (version := constant["format_version"].item()) > FORMAT_VERSION:
        raise ValueError(f"idata: has format version {version}. Upgrade pymc-lrgs to read it.")
    values, names = observed["measured"].values, tuple(map(str, observed["variable"].values))
    n_fitted = int(constant["n_covariates"].item())
    p = len(set(names) & set(fitted[:n_fitted]))
    limits, cut = np.zeros(values.shape, np.int8), None
    if "limit_side" in constant:
        limits[:, p:] = constant["limit_side"].values
    if "selection_limit" in constant:
        limit, width = constant["selection_limit"].values, constant["selection_width"].values
        selected = fitted[n_fitted + int(constant["selection_response"].item())]
        given = tuple(np.flatnonzero(constant.get("selection_given", ())).tolist())
        if selected in names:
            side = float(constant["selection_side"].item())
            cut = Cut(limit, width, names.index(selected) - p, side, given)
    return Sample(values, constant["error_cov"].values, limits, names[:p], names[p:], cut)
