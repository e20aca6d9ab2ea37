"""The format of saved results: a dataset as named arrays, and back."""

import json
import zlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
import xarray as xr

from pymc_lrgs.inputs.error_form import ErrorForm, JointSums
from pymc_lrgs.inputs.metadata import Metadata
from pymc_lrgs.inputs.raw import with_error_forms
from pymc_lrgs.inputs.table import Dataset
from pymc_lrgs.parts.effects.grouping import ErrorByGroup, Grouping
from pymc_lrgs.parts.effects.shared_basis import SharedBasis
from pymc_lrgs.parts.errors.forms import FORMS
from pymc_lrgs.parts.selection.part import ThresholdSelection
from pymc_lrgs.priors import OUTLIER_CORE_SHARE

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


def stored_arrays(dataset: Dataset) -> dict[str, Any]:
    """Give the entries of ``constant_data``."""
    p = dataset.p
    arrays = {"format_version": FORMAT_VERSION, "n_covariates": p, "error_cov": dataset.table_cov}
    for name, sides in (
        ("x_limit_side", dataset.limits[:, :p]),
        ("limit_side", dataset.limits[:, p:]),
    ):
        if sides.any():
            arrays[name] = sides
    if dataset.selection:
        arrays |= dataset.selection.stored(p)
    if dataset.raw:
        own = [form.stored() for form in dataset.raw.forms]
        for name, example in {name: a for each in own for name, a in each.items()}.items():
            arrays[name] = np.stack([each.get(name, 0 * example) for each in own], axis=-1)
        arrays["in_log"] = dataset.log.astype(np.int8)
        if dataset.raw.x_scatter.any():
            arrays["added_scatter"] = dataset.raw.x_scatter
        if samples := dataset.raw.samples:
            arrays |= {f"samples_{name}": part for name, part in samples._asdict().items()}
    if dataset.metadata.objects is not None:
        arrays["object_row"] = np.arange(dataset.n)
    if groupings := dataset.groupings:
        arrays["group_code"] = np.array([each.codes for each in groupings])
    if dataset.groups:
        arrays["group_count"] = dataset.groups.sizes
    if shared := dataset.shared:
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


def linking_dimensions(dataset: Dataset) -> dict[str, Sequence[Any]]:
    """Give the labels of the dimensions that groups and shared errors have."""
    found = {
        "grouping": range(len(dataset.groupings)),
        "group": dataset.groups and dataset.groups.labels,
    }
    if shared := dataset.shared:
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
    dataset: Dataset,
    curve: dict[str, Any] | None,
    per_point: Sequence[str],
    labels: Mapping[str, Sequence[Any]],
) -> str:
    """Write what is not an array as JSON. PyMC keeps only numbers, so it is stored as a label."""
    metadata = {name: value for name, value in vars(dataset.metadata).items() if name != "objects"}
    if checksums := {dim: _checksum(labels[dim]) for dim in _BY_POSITION if dim in labels}:
        metadata["checksums"] = checksums
    if dataset.groupings:
        each = ({**vars(g), "codes": None, "labels": g.count} for g in dataset.groupings)
        metadata["groupings"] = list(each)
    if shared := dataset.shared:
        metadata["shared"] = {
            "by": [e.grouping for e in shared.by_group],
            "sizes": shared.size_names,
            "runs": shared.runs,
        }
    return json.dumps({**metadata, "n_points": dataset.n, "curve": curve, "per_point": per_point})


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


def _restore_groupings(constant: xr.Dataset, described: dict[str, Any]) -> tuple[Grouping, ...]:
    found = []
    for place, own in enumerate(described.get("groupings", [])):
        labels = range(own["labels"]) if own["name"] is None else constant["group"].values
        lists = {name: tuple(own[name]) for name in ("scatters", "means", "once")}
        lists["coefficients"] = tuple(map(tuple, own["coefficients"]))
        codes = constant["group_code"].values[place].astype(np.int64)
        found.append(Grouping(**own | lists | {"codes": codes, "labels": tuple(map(str, labels))}))
    return tuple(found)


def _restore_shared(
    constant: xr.Dataset, described: dict[str, Any], groupings: tuple[Grouping, ...]
) -> SharedBasis:
    labels, own = tuple(map(str, constant["mode"].values)), constant.data_vars
    shifts = np.zeros((0, *constant["error_cov"].shape[:2]))
    shifts = own["shared_mode"].values if "shared_mode" in own else shifts
    shares = own["shared_share"].values if "shared_share" in own else None
    if "shared" not in described:
        return SharedBasis.of_dense(shifts, labels, shares)
    by_group = []
    for k, place in enumerate(described["shared"]["by"]):
        modes = np.full(groupings[place].count, -1)
        modes[groupings[place].codes] = own["shared_by_mode"].values[k]
        by_group.append(ErrorByGroup(place, modes, own["shared_by_shift"].values[k]))
    dense = own["shared_place"].values.astype(int) if len(shifts) else np.zeros(0, int)
    size_of, names = own["shared_size_of"].values.astype(int), tuple(described["shared"]["sizes"])
    runs = tuple(map(tuple, described["shared"].get("runs", ())))
    return SharedBasis(shifts, labels, shares, dense, tuple(by_group), size_of, names, runs)


def restore_dataset(observed: xr.Dataset, constant: xr.Dataset, fitted: Sequence[str]) -> Dataset:
    """Undo `stored_arrays`. The groups may lack some of the ``fitted`` variables."""
    if (version := constant["format_version"].item()) > FORMAT_VERSION:
        raise ValueError(f"idata: has format version {version}. Upgrade pymc-lrgs to read it.")
    values, names = observed["measured"].values, tuple(map(str, observed["variable"].values))
    n_fitted = int(constant["n_covariates"].item())
    p = len(set(names) & set(fitted[:n_fitted]))
    limits = np.zeros(values.shape, np.int8)
    for name, sides in (("x_limit_side", limits[:, :p]), ("limit_side", limits[:, p:])):
        sides[...] = constant[name].values if name in constant else 0
    selection = ThresholdSelection.restored(constant, fitted, names)
    described, cov = read_description(constant), constant["error_cov"].values
    groupings = _restore_groupings(constant, described)
    basis = _restore_shared(constant, described, groupings) if "mode" in constant.dims else None
    texts = "categories", "units", "labels", "arguments"
    metadata = Metadata(**{key: described.get(key, {}) for key in texts})
    if "object_row" in constant:
        metadata = replace(metadata, objects=constant["object"].values[observed["point"].values])
    dataset = Dataset(
        values, cov, limits, names[:p], names[p:], selection, None, basis, metadata, groupings
    )
    if "in_log" not in constant:
        return dataset
    own = {str(n): a.values for n, a in constant.items() if str(n).startswith("error_")}
    forms = [_restore_form({n: a[..., j] for n, a in own.items()}) for j in range(len(names))]
    x_scatter = constant["added_scatter"].values if "added_scatter" in constant else None
    is_parameter, samples = "x_scatter" in constant[PARAMETER_DIM].values, None
    if "samples_weight" in constant:
        samples = JointSums(*(constant[f"samples_{name}"].values for name in JointSums._fields))
    log = constant["in_log"].values == 1
    return with_error_forms(dataset, forms, log, x_scatter, is_parameter, samples)


def _restore_form(stored: dict[str, np.ndarray]) -> ErrorForm:
    return next(filter(None, (form.restored(stored) for form in FORMS)))
