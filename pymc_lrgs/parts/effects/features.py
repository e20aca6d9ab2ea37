"""What groups and shared errors bring to a model, in the words of the table of refusals.

Each key is a phrase that `refusals.py` looks up, to refuse combinations that cannot be fitted. Its
value says where the model has that feature: a bool for the whole model, a (d,) mask of variables,
or an (n, d) mask of values.

A shared error's mode is *dense* if it is stored with an entry for every point. In the phrases,
which are shown to the user, a "row" is a point.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pymc_lrgs.inputs.table import Table

if TYPE_CHECKING:
    from pymc_lrgs.parts.effects.part import Effects


def group_features(effects: Effects, table: Table) -> dict[str, bool | np.ndarray]:
    """Give the features of ``groups=``."""
    groups = effects.groups
    if groups is None:
        return {}
    once = table.marking(groups.once)  # (d,): the covariates with one measurement for each group
    is_correlated = table.cov[..., ~once].any(axis=2)
    return {
        "groups": True,
        "pooled groups": groups.pooled,
        "free groups": not groups.pooled,
        # "free intercepts", "free slopes" and "free scatters", for whichever vary and are unpooled.
        **{f"free {name}s": True for name in effects.plain_means},
        "a scatter that varies by group": bool(groups.scatters),
        "measured_once": once,
        # (n, d): the value's error has a covariance with a variable that is measured in each row.
        # The refusal applies this to the variables that are measured once for each group.
        "an error correlated with that of a variable which is measured in each row": is_correlated,
    }


def shared_features(effects: Effects, table: Table) -> dict[str, bool | np.ndarray]:
    """Give the features of ``shared=``."""
    shared = effects.shared
    if shared is None:
        return {}
    moved = shared.moved  # (n, d): the values that some shared error moves
    features: dict[str, bool | np.ndarray] = {
        "shared": True,
        "a shared error": moved.any(axis=0),
        "a shared error on a value with no error of its own": moved & (table.error_sd == 0),
    }
    # `shares` (dense mode, n, d) holds the relative errors. Under log= it is zero, since there they
    # became shifts in dex. `size_of[dense]` is each such mode's index among the fitted sizes, or -1
    # if its size is fixed. A fitted size is a parameter that multiplies the mode's amplitude.
    if shared.shares is not None:
        with_fitted_size = shared.shares[shared.size_of[shared.dense] >= 0]
        features["a SharedError with a fitted size and relative=True"] = with_fitted_size.any(
            (0, 1)
        )
        features["a relative shared error on x"] = bool(shared.shares[..., : table.p].any())
    return features
