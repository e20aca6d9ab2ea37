"""Descriptions of measurement errors that are not independent and normal."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Literal, TypeAlias

from numpy.typing import ArrayLike

# Numbers, a column's name, or a list with either for each column.
PerPoint: TypeAlias = ArrayLike | str | Sequence[ArrayLike | str | None]


@dataclass(frozen=True, eq=False)
class TwoSided:
    """Errors that differ below and above the value, for ``x_err`` or ``y_err``, or one entry of it.

    Parameters
    ----------
    minus, plus : float, array_like or column name(s)
        Distances from the value to the lower and upper ends of its 1-sigma interval. Both are
        positive, and take the shapes of an ordinary error.
    center : {"peak", "median"}
        What the value is. "peak" suits a best fit with its interval of delta chi-square = 1: the
        likelihood is two half-normals of equal height. "median" suits percentiles of a posterior:
        it is a shifted log-normal with its 16th, 50th and 84th at those three places.
    """

    minus: PerPoint
    plus: PerPoint
    center: Literal["peak", "median"] = "peak"

    def __post_init__(self) -> None:
        if self.center not in ("peak", "median"):
            raise ValueError(f"TwoSided: center must be 'peak' or 'median', not {self.center!r}.")


@dataclass(frozen=True, eq=False)
class SharedError:
    """An error that moves many points at once. Its amplitudes are the variable ``shared_error``.

    Parameters
    ----------
    variable : str or list of str, optional
        What it moves: names of columns, or "x" or "y" for all of those. A mapping as ``size``
        already says.
    size : float, array_like of shape (n,), column name, or a mapping by variable to those
        How far one sigma moves each measurement. It may be negative.
    by : array_like of shape (n,) or column name, optional
        Labels, such as surveys. Each has its own, independent amplitude.
    cov : array_like of shape (n, n), optional
        Instead of ``size``: the covariance between points of one variable. It adds to that
        variable's own errors, so leave those out if the matrix holds them.
    dex : bool
        For variables under ``log=``: ``size`` or ``cov`` is in dex. Otherwise it is in the
        table's units, and acts as a factor of 1 + size / value.
    """

    variable: str | Sequence[str] | None = None
    size: PerPoint | Mapping[str, PerPoint] | None = None
    _: KW_ONLY
    by: ArrayLike | str | None = None
    cov: ArrayLike | None = None
    dex: bool = False

    def __post_init__(self) -> None:
        if (self.size is None) == (self.cov is None):
            raise ValueError("SharedError: give size or cov, and not both.")
        if self.cov is not None and self.by is not None:
            raise ValueError("SharedError: by needs size. A matrix already says what is shared.")
        if self.variable is None and not isinstance(self.size, Mapping):
            raise ValueError(
                "SharedError: say which variable it moves, as in SharedError('y', ...)."
            )
