"""The description of points that come in groups."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np
from numpy.typing import ArrayLike

MAY_VARY = ("intercept", "slope", "scatter")


def _names(given: str | Sequence[str], argument: str) -> tuple[str, ...]:
    names = [given] if isinstance(given, str) or not np.iterable(given) else list(given)
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f"Groups: {argument} must be a list of names, not {given!r}.")
    return tuple(dict.fromkeys(names))


@dataclass(frozen=True, eq=False)
class Groups:
    """Points that come in groups, such as hosts, surveys or repeated objects.

    Wherever a covariate is noisy, each group also has its own mean of the true values.

    Parameters
    ----------
    by : array_like of shape (n,) or column name
        Each point's label.
    vary : list of "intercept", "slope" and "scatter"
        What each group has its own value of.
    pooled : bool
        True draws those values from one distribution, whose spread is fitted. False leaves each
        group's values free.
    measured_once : list of str
        Noisy covariates that have one measurement for the whole group, which its rows repeat. Each
        then has one true value for the group.
    """

    by: ArrayLike | str
    vary: Sequence[str] = ("intercept",)
    _: KW_ONLY
    pooled: bool = True
    measured_once: Sequence[str] = ()

    def __post_init__(self) -> None:
        for argument in ("vary", "measured_once"):
            object.__setattr__(self, argument, _names(getattr(self, argument), argument))
        for name in set(self.vary) - set(MAY_VARY):
            raise ValueError(f"Groups: vary may hold only {', '.join(MAY_VARY)}, not {name!r}.")
        if not isinstance(self.pooled, bool | np.bool_):
            raise TypeError(f"Groups: pooled must be True or False, not {self.pooled!r}.")
