"""Limits on a problem's size. A larger one is refused before its memory is taken.

They are round numbers, chosen so that a fit that is allowed can run on an ordinary computer.
"""

_FLOAT_BYTES = 8

MOST_VARIABLES = 32  # d = p + m. A point costs d^3, and near 32 a fit takes minutes or more
MOST_COMPONENTS = 200  # of the population; every sweep scores each point under all of them
MOST_MODES = 5000  # of shared errors; a 5000 x 5000 matrix takes 200 MB
MOST_MODE_BYTES = 10**9  # for the (mode, n, d) array of the modes' shifts
# A curve's quadrature nodes times d. Each takes about 100 bytes, over the graph and four chains.
MOST_NODE_VALUES = 4 * 10**7
MOST_TRACE_BYTES = 8 * 10**9  # the memory of a small laptop


def check_variables(p: int, m: int) -> None:
    """Refuse too many covariates and responses."""
    if p + m > MOST_VARIABLES:
        raise ValueError(
            f"x and y have {p} + {m} columns, and the limit is {MOST_VARIABLES} in all. Points "
            "go in rows, so transpose them if need be. Otherwise fit a few responses at a time."
        )


def check_modes(count: int, values: int) -> None:
    """Refuse too many modes of shared error, each of which shifts ``values`` measurements."""
    if count > MOST_MODES or _FLOAT_BYTES * count * values > MOST_MODE_BYTES:
        raise ValueError(
            f"shared: there are {count:,} modes of {values:,} values, and the limits are "
            f"{MOST_MODES:,} modes and {MOST_MODE_BYTES // _FLOAT_BYTES:,} numbers in all. "
            "Keep the largest modes, and add the rest to the points' own errors."
        )


def check_nodes(count: int, d: int) -> None:
    """Refuse a curve's quadrature that would hold too many nodes, with d variables at each."""
    if count * d > MOST_NODE_VALUES:
        raise ValueError(
            f"relation: the curve would need {count:,} nodes for {d} variables, and the limit is "
            f"{MOST_NODE_VALUES // d:,}. Errors that are not normal multiply them, so give those "
            "in dex, as to_log does. Or fit fewer points or responses at a time."
        )


def check_trace(numbers: int, advice: str) -> None:
    """Refuse a result that would hold too many floating-point ``numbers``."""
    size = _FLOAT_BYTES * numbers
    if size > MOST_TRACE_BYTES:
        raise ValueError(
            f"The result would take {size / 1e9:,.0f} GB, and the limit is "
            f"{MOST_TRACE_BYTES / 1e9:.0f} GB. {advice}"
        )


def whole_number(value: object, argument: str, least: int) -> int:
    """Return ``value`` as an int, or refuse it in the name of ``argument``."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < least:
        raise ValueError(f"{argument} must be a whole number, at least {least}, not {value!r}.")
    return value.__index__()
