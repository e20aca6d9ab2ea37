"""The sample as named arrays in a result, and back. This is the format of saved results."""

from typing import Any

import numpy as np
import xarray as xr

from .sample import Cut, Sample

FORMAT_VERSION = 2
# The labels of this dimension name the model's parameters. They tell one that the model lacks
# from one that was left out of the trace.
PARAMETER_DIM = "model_parameter"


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


def restore_sample(observed: xr.Dataset | None, constant: xr.Dataset | None) -> Sample:
    if observed is None or constant is None or "format_version" not in constant:
        raise ValueError(
            "idata: holds no pymc_lrgs data. Pass the whole result of sampling a model that "
            "pymc_lrgs.model(...) built, with its observed_data and constant_data groups."
        )
    if (version := constant["format_version"].item()) > FORMAT_VERSION:
        raise ValueError(f"idata: has format version {version}. Upgrade pymc-lrgs to read it.")
    values, p = observed["measured"].values, int(constant["n_covariates"].item())
    names = tuple(map(str, observed["variable"].values))
    limits, cut = np.zeros(values.shape, np.int8), None
    if "limit_side" in constant:
        limits[:, p:] = constant["limit_side"].values
    if "selection_limit" in constant:
        limit, width = constant["selection_limit"].values, constant["selection_width"].values
        response, side = constant["selection_response"].item(), constant["selection_side"].item()
        given = np.flatnonzero(constant.get("selection_given", ())).tolist()
        cut = Cut(limit, width, int(response), float(side), tuple(given))
    return Sample(values, constant["error_cov"].values, limits, names[:p], names[p:], cut)
