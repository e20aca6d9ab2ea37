"""The format of saved results: a spec as named arrays, and back."""

import json
import zlib
from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import xarray as xr

from pymc_lrgs.priors import OUTLIER_CORE_SHARE
from pymc_lrgs.spec import Spec

FORMAT_VERSION = 4
# The labels of this dimension name the model's parameters. They tell one that the model lacks
# from one that was left out of the trace.
PARAMETER_DIM = "model_parameter"
NO_DATA = (
    "idata: holds no pymc_lrgs data. Pass the whole result of sampling a model that "
    "pymc_lrgs.model(...) built, with its observed_data and constant_data groups."
)
# Codes and effects refer to these dimensions by position, so their labels must stay as they were.
_BY_POSITION = (
    *("group", "grouping", "grouping_with_means", "effect", "group_term", "group_covariate"),
    *("once_covariate", "row_covariate", "mode", "dense_mode", "error_by_group", "size"),
)
_DIMS: dict[Any, tuple[str, ...]] = {
    "measured": ("point", "variable"),
    "error_cov": ("point", "variable", "variable_bis"),
    "limit_side": ("point", "response"),
    "object_row": ("object",),
    "described": ("description",),
    "x_limit_side": ("point", "covariate"),
    "prior_center": ("variable",),
    "prior_scale": ("variable",),
    "error_minus": ("point", "variable"),
    "error_plus": ("point", "variable"),
    "error_median": ("variable",),
    "in_log": ("variable",),
    "shared_mode": ("dense_mode", "point", "variable"),
    "shared_share": ("dense_mode", "point", "variable"),
    "shared_place": ("dense_mode",),
    "shared_size_of": ("mode",),
    "shared_by_shift": ("error_by_group", "point", "variable"),
    "shared_by_mode": ("error_by_group", "point"),
    "group_code": ("grouping", "point"),
    "group_count": ("group",),
    "added_scatter": ("variable",),
    "samples_weight": ("point", "samples_term"),
    "samples_centre": ("point", "samples_term", "variable"),
    "samples_cov": ("point", "samples_term", "variable", "variable_bis"),
    "selection_limit": ("point",),
    "selection_width": ("point",),
    "selection_given": ("covariate",),
}


def stored_dims(name: str, by_point: bool) -> tuple[str, ...]:
    """Name the dimensions of a stored array. A form of error may have any of its own."""
    if name.startswith("error_") and name not in _DIMS:
        return ("point", "variable") if by_point else ("variable",)
    return _DIMS.get(name, ())


def pair_labels(responses: Sequence[str]) -> list[str]:
    return [f"{a}, {b}" for a, b in combinations(responses, 2)]


def stored_arrays(spec: Spec) -> dict[str, Any]:
    """Give the entries of ``constant_data``."""
    p = spec.table.p
    arrays = {
        "format_version": FORMAT_VERSION,
        "n_covariates": p,
        "error_cov": spec.table.stated_cov,
    }
    for name, sides in (
        ("x_limit_side", spec.table.limits[:, :p]),
        ("limit_side", spec.table.limits[:, p:]),
    ):
        if sides.any():
            arrays[name] = sides
    if spec.selection:
        arrays |= spec.selection.stored(p)
    if spec.table.raw:
        own = [form.stored() for form in spec.table.raw.forms]
        for name, example in {name: a for each in own for name, a in each.items()}.items():
            arrays[name] = np.stack([each.get(name, 0 * example) for each in own], axis=-1)
        arrays["in_log"] = spec.table.log.astype(np.int8)
        if spec.table.raw.x_scatter.any():
            arrays["added_scatter"] = spec.table.raw.x_scatter
        if samples := spec.table.raw.samples:
            arrays |= {f"samples_{name}": part for name, part in samples._asdict().items()}
    if spec.table.metadata.objects is not None:
        arrays["object_row"] = np.arange(spec.table.n)
    if groupings := spec.effects.groupings:
        arrays["group_code"] = np.array([each.codes for each in groupings])
    if spec.effects.groups:
        arrays["group_count"] = spec.effects.groups.sizes
    if shared := spec.effects.shared:
        arrays["shared_size_of"] = shared.size_of
        if len(shared.dense):
            arrays |= {"shared_mode": shared.shifts, "shared_place": shared.dense}
        if shared.shares is not None:
            arrays["shared_share"] = shared.shares
        if errors := shared.by_group:
            arrays["shared_by_shift"] = np.array([each.shifts for each in errors])
            modes = [each.modes[groupings[each.grouping].codes] for each in errors]
            arrays["shared_by_mode"] = np.array(modes)
    return arrays


def linking_dimensions(spec: Spec) -> dict[str, Sequence[Any]]:
    """Give the labels of the dimensions that groups and shared errors have."""
    found = {
        "grouping": range(len(spec.effects.groupings)),
        "group": spec.effects.groups and spec.effects.groups.labels,
    }
    if shared := spec.effects.shared:
        found |= {"mode": shared.labels, "dense_mode": range(len(shared.dense))}
        found["error_by_group"] = range(len(shared.by_group))
    return {dim: labels for dim, labels in found.items() if labels}


def _checksum(labels: Iterable[Any]) -> int:
    return zlib.crc32("\n".join(map(str, labels)).encode())


def check_positions(arrays: xr.Dataset, described: dict[str, Any]) -> None:
    """Refuse a result in which ``sel`` has cut or reordered a dimension that goes by position."""
    for dim, checksum in described.get("checksums", {}).items():
        if dim in arrays.indexes and _checksum(arrays.indexes[dim]) != checksum:
            raise ValueError(
                f"idata: its dimension {dim!r} was cut or reordered by sel. Pass the whole result, "
                "and select from what you get."
            )


def description(
    spec: Spec,
    curve: dict[str, Any] | None,
    per_point: Sequence[str],
    labels: Mapping[str, Sequence[Any]],
) -> str:
    """Write what is not an array as JSON. PyMC keeps only numbers, so it is stored as a label."""
    metadata = {
        name: value for name, value in vars(spec.table.metadata).items() if name != "objects"
    }
    metadata["arguments"] = spec.arguments
    if checksums := {dim: _checksum(labels[dim]) for dim in _BY_POSITION if dim in labels}:
        metadata["checksums"] = checksums
    if spec.effects.groupings:
        each = ({**vars(g), "codes": None, "labels": g.count} for g in spec.effects.groupings)
        metadata["groupings"] = list(each)
    if shared := spec.effects.shared:
        metadata["shared"] = {
            "by": [e.grouping for e in shared.by_group],
            "sizes": shared.size_names,
            "runs": shared.runs,
        }
    return json.dumps(
        {**metadata, "n_points": spec.table.n, "curve": curve, "per_point": per_point}
    )


def read_description(constant: xr.Dataset) -> dict[str, Any]:
    return json.loads(str(constant["description"].item())) if "described" in constant else {}


def migrated_outliers(draws: dict[str, np.ndarray], m: int) -> dict[str, np.ndarray]:
    """Convert outliers of formats 1 and 2, whose covariance was scale^2 (scatter + floor^2)."""
    root, zero = np.sqrt(OUTLIER_CORE_SHARE), np.zeros((len(draws["outlier_scale"]), m))
    return {
        "outlier_scale": draws["outlier_scale"] / root,
        "outlier_floor": draws.get("outlier_floor", zero) * root,
        "outlier_offset": zero,
    }
