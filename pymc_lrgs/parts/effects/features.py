"""What groups and shared errors bring to a model, in the words of the table of refusals."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pymc_lrgs.inputs.table import Table

if TYPE_CHECKING:
    from pymc_lrgs.parts.effects.part import Effects


def group_features(effects: Effects, table: Table) -> dict[str, bool | np.ndarray]:
    groups = effects.groups
    if groups is None:
        return {}
    once = table.marking(groups.once)
    return {
        "groups": True,
        "pooled groups": groups.pooled,
        "free groups": not groups.pooled,
        **{f"free {name}s": True for name in effects.plain_means},
        "measured_once": once,
        "an error that is correlated with one of each row": table.cov[..., ~once].any(axis=2),
    }


def shared_features(effects: Effects, table: Table) -> dict[str, bool | np.ndarray]:
    shared = effects.shared
    if shared is None:
        return {}
    moved = shared.moved
    features: dict[str, bool | np.ndarray] = {
        "shared": True,
        "a shared error": moved.any(axis=0),
        "a shared error on a value with no error of its own": moved & (table.error_sd == 0),
    }
    # Under log= a relative error is a shift in dex, so only the other variables have shares.
    if shared.shares is not None:
        with_fitted_size = shared.shares[shared.size_of[shared.dense] >= 0]
        features["a SharedError with a fitted size and relative=True"] = with_fitted_size.any(
            (0, 1)
        )
        features["a relative shared error on x"] = bool(shared.shares[..., : table.p].any())
    return features
