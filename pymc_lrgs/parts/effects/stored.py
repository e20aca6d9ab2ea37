"""How groups and shared errors are saved in a result, and restored from it.

An `Encoded` has named ``arrays``, the labels of their ``dimensions``, and a ``description`` for
what is not an array. `Stored.get` reads back an array or a dimension's labels, or gives None.

A mode of a shared error is stored in one of two ways. A "dense" mode has its own (point, variable)
arrays. An "error by group" has one such array for all of its modes, each of which moves one group.

A `Grouping` says what differs between its groups. ``coefficients`` has pairs (response, term), in
which term 0 is the height and term 1 + j is the slope on covariate j. ``scatters`` lists responses.
``means`` and ``once`` list the covariates of which each group has its own mean, or one true value.
``widths``, ``mean_slopes`` and ``regressors`` are absent from the results of formats 1 to 4.
The grouping of ``groups=``, if there is one, comes first.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from pymc_lrgs.format import Encoded, Stored
from pymc_lrgs.inputs.table import Table
from pymc_lrgs.parts.effects.covariate_modes import CovariateModes
from pymc_lrgs.parts.effects.grouping import ErrorByGroup, Grouping
from pymc_lrgs.parts.effects.shared_basis import SharedBasis

EFFECT_DIMS = {
    "group_code": ("grouping", "point"),  # each point's group
    "group_count": ("group",),  # the number of points in each group of `groups=`
    "group_predictor_mean": ("group", "group_predictor"),  # the groups' means of exact covariates
    "group_regressor_mean": ("group", "group_regressor"),  # those of the ones that vary within
    "group_regressor_deviation": ("point", "group_regressor"),  # each point's deviations from them
    "shared_mode": ("dense_mode", "point", "variable"),  # the absolute shifts
    "shared_share": ("dense_mode", "point", "variable"),  # the shifts relative to the true value
    "shared_place": ("dense_mode",),  # each dense mode's number among all modes
    "shared_size_of": ("mode",),  # the number of each mode's fitted size, or -1
    "shared_by_shift": ("error_by_group", "point", "variable"),  # the absolute shifts
    "shared_by_mode": ("error_by_group", "point"),  # the mode that moves each point, or -1
    "shared_x_mode": ("x_mode", "point"),  # the patterns along which the true covariates move
    "shared_x_matrix": ("x_mode",),  # the number of each pattern's matrix
    "shared_x_loading": ("matrix_covariate", "variable"),  # 1 at the covariate that moves
}
# Codes and effects refer to these dimensions by position, so their labels must stay as they were.
POSITIONAL_DIMS = (
    *("group", "grouping", "grouping_with_means", "effect", "group_term", "group_covariate"),
    *("x_mode", "x_matrix", "matrix_covariate", "matrix_covariate_bis"),
    *("once_covariate", "row_covariate", "mode", "dense_mode", "error_by_group", "size"),
    *("group_predictor", "group_mean_term", "width_covariate", "group_regressor"),
)


def encode_groupings(encoded: Encoded, groupings: tuple[Grouping, ...]) -> None:
    """Add the groupings. Only that of ``groups=``, which has a name, keeps its labels."""
    encoded.dimensions["grouping"] = range(len(groupings))
    encoded.arrays["group_code"] = np.array([grouping.codes for grouping in groupings])
    encoded.description["groupings"] = [
        {
            "name": grouping.name,
            "labels": grouping.count,  # only their number
            "coefficients": grouping.coefficients,
            "scatters": grouping.scatters,
            "means": grouping.means,
            "once": grouping.once,
            "pooled": grouping.pooled,
            "widths": grouping.widths,
            "mean_slopes": grouping.mean_slopes,
            "regressors": grouping.regressors,
        }
        for grouping in groupings
    ]
    if groupings[0].name is not None:
        encoded.dimensions["group"] = groupings[0].labels
        encoded.arrays["group_count"] = groupings[0].sizes
    if groupings[0].mean_slopes:
        encoded.dimensions["group_predictor"] = range(len(groupings[0].predictors))
        encoded.arrays["group_predictor_mean"] = groupings[0].predictor_means
    if groupings[0].regressors:
        encoded.dimensions["group_regressor"] = range(len(groupings[0].regressors))
        encoded.arrays["group_regressor_deviation"] = groupings[0].regressor_deviations
        if groupings[0].name is not None:  # only those groups can be named in a prediction
            encoded.arrays["group_regressor_mean"] = groupings[0].regressor_means


def _decode_grouping(stored: Stored, codes: np.ndarray, fields: dict[str, Any]) -> Grouping:
    """Restore one grouping. A shared error's groups are labelled by their numbers."""
    labels = range(fields["labels"]) if fields["name"] is None else stored.get("group")
    mean_slopes = tuple(map(tuple, fields.get("mean_slopes", ())))
    grouping = Grouping(
        codes=codes.astype(np.int64),
        labels=tuple(map(str, labels)),
        name=fields["name"],
        coefficients=tuple(map(tuple, fields["coefficients"])),
        scatters=tuple(fields["scatters"]),
        means=tuple(fields["means"]),
        once=tuple(fields["once"]),
        pooled=fields["pooled"],
        widths=tuple(fields.get("widths", ())),
        mean_slopes=mean_slopes,
        predictor_means=stored.get("group_predictor_mean") if mean_slopes else np.zeros((0, 0)),
        regressors=tuple(fields.get("regressors", ())),
    )
    if grouping.regressors:
        grouping = replace(grouping, regressor_deviations=stored.get("group_regressor_deviation"))
    if grouping.regressors and grouping.name is not None:
        grouping = replace(grouping, regressor_means=stored.get("group_regressor_mean"))
    return grouping


def decode_groupings(stored: Stored) -> tuple[Grouping, ...]:
    """Undo `encode_groupings`. A result with no groupings gives an empty tuple."""
    return tuple(
        _decode_grouping(stored, stored.get("group_code")[k], fields)
        for k, fields in enumerate(stored.description.get("groupings", []))
    )


def encode_shared(encoded: Encoded, shared: SharedBasis, groupings: tuple[Grouping, ...]) -> None:
    """Add the shared errors' modes. An array that would be empty is left out."""
    encoded.dimensions["mode"] = shared.labels
    encoded.arrays["shared_size_of"] = shared.size_of
    if len(shared.dense):
        encoded.dimensions["dense_mode"] = range(len(shared.dense))
        encoded.arrays["shared_mode"] = shared.shifts
        encoded.arrays["shared_place"] = shared.dense
    if shared.shares is not None:
        encoded.arrays["shared_share"] = shared.shares
    if shared.by_group:
        encoded.dimensions["error_by_group"] = range(len(shared.by_group))
        encoded.arrays["shared_by_shift"] = np.array([error.shifts for error in shared.by_group])
        by_point = [error.modes[groupings[error.grouping].codes] for error in shared.by_group]
        encoded.arrays["shared_by_mode"] = np.array(by_point)
    encoded.description["shared"] = {
        "by": [error.grouping for error in shared.by_group],  # indices into the groupings
        "sizes": shared.size_names,
        "runs": shared.runs,  # in the modes' order: (position in `shared=`, number of modes)
    }


def encode_covariate_modes(encoded: Encoded, modes: CovariateModes, table: Table) -> None:
    """Add the modes along which the true covariates follow a shared error's matrix."""
    encoded.dimensions["x_mode"] = range(len(modes.patterns))
    encoded.dimensions["matrix_covariate"] = [table.covariates[j] for j in modes.covariates]
    encoded.arrays["shared_x_mode"] = modes.patterns
    encoded.arrays["shared_x_matrix"] = modes.matrix_of
    encoded.arrays["shared_x_loading"] = modes.loadings


def _decode_covariate_modes(stored: Stored) -> CovariateModes | None:
    patterns = stored.get("shared_x_mode")
    if patterns is None:
        return None
    matrix_of = stored.get("shared_x_matrix").astype(int)
    return CovariateModes(patterns, matrix_of, stored.get("shared_x_loading"))


def decode_shared(stored: Stored, groupings: tuple[Grouping, ...]) -> SharedBasis | None:
    """Undo `encode_shared`, or give None if the model had no shared errors."""
    if "mode" not in stored.constants.dims:
        return None
    labels = tuple(map(str, stored.get("mode")))
    shifts = stored.get("shared_mode")
    if shifts is None:
        shifts = np.zeros((0, *stored.get("error_cov").shape[:2]))
    shares = stored.get("shared_share")
    if "shared" not in stored.description:  # up to format 3, every mode is dense
        return SharedBasis.of_dense(shifts, labels, shares)

    fields = stored.description["shared"]
    by_group = []
    for k, index in enumerate(fields["by"]):
        # The modes were stored by point, and are needed by group.
        modes = np.full(groupings[index].count, -1)
        modes[groupings[index].codes] = stored.get("shared_by_mode")[k]
        by_group.append(ErrorByGroup(index, modes, stored.get("shared_by_shift")[k]))
    return SharedBasis(
        shifts=shifts,
        labels=labels,
        shares=shares,
        dense=stored.get("shared_place").astype(int) if len(shifts) else np.zeros(0, int),
        by_group=tuple(by_group),
        size_of=stored.get("shared_size_of").astype(int),
        size_names=tuple(fields["sizes"]),
        runs=tuple(map(tuple, fields.get("runs", ()))),
        covariate_modes=_decode_covariate_modes(stored),
    )
