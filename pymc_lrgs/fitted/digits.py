"""How many digits a number is given, and how it is written as text and as TeX."""

import math
import re
from collections.abc import Callable, Iterable

import numpy as np

from pymc_lrgs.fitted.markup import MATHS_SPAN

_EXPONENT = r"\d+(?:\.\d+)?e[-+]?\d+"
_IN_PROSE = re.compile(
    rf"{MATHS_SPAN}|(?<![\w.])(?:p ?([=<>]) ?({_EXPONENT}|\d+(?:\.\d+)?)|(-?{_EXPONENT}))(?!\w)"
)


def shortest(number: float) -> str:
    """Write a number plainly, or with an exponent if it is large and that is shorter."""
    plain = f"{number:.12g}"
    if abs(number) < 1e5:
        return plain
    return min(plain, np.format_float_scientific(float(plain), trim="-"), key=len)


def with_power_of_ten(number: str) -> str:
    """Turn the text of a number, such as 8e-18, into TeX's mathematics."""
    digits, _, power = number.partition("e")
    if not power:
        return digits
    factor = digits.removesuffix("1") if digits in ("1", "-1") else rf"{digits} \times "
    return f"{factor}10^{{{int(power)}}}"


def number_as_tex(number: float) -> str:
    text = shortest(number)
    return text if number >= 0 and "e" not in text else f"${with_power_of_ten(text)}$"


def with_numbers_as_tex(markup: str) -> str:
    """Typeset the p-values in a remark, and any other number that has an exponent."""

    def typeset(found: re.Match[str]) -> str:
        sign, chance, number = found.groups()
        if sign:
            return f"$p {sign} {with_power_of_ten(chance)}$"
        return f"${with_power_of_ten(number)}$" if number else found[0]

    return _IN_PROSE.sub(typeset, markup)


def decimals_for(error: float) -> int:
    """Count the decimal places that show two digits of this error."""
    return 1 - int(f"{error:.1e}".split("e")[1])


def rounded_to(error: float, *numbers: float) -> tuple[list[str], str]:
    """Round the numbers to suit the error. Give them, and any power of ten taken out of them."""
    decimals, largest = decimals_for(error), max(map(abs, numbers))
    power = math.floor(math.log10(largest)) if largest else 0
    if decimals >= 0 and power > -4:
        power = 0
    places = max(decimals + power, 0)
    texts = [f"{round(number / 10.0**power, places) + 0.0:.{places}f}" for number in numbers]
    return texts, rf" \times 10^{{{power}}}" if power else ""


def _is_plain(number: float) -> bool:
    return number == 0 or 1e-4 <= abs(number) < 1e9


def column_format(numbers: Iterable[float], precision: int) -> Callable[[float], str]:
    """Give a format in which only the numbers that need an exponent have one.

    The others share their decimal places, which are at most ``precision``.
    """
    plain = [f"{number:.{precision}f}" for number in numbers if _is_plain(number)]
    places = max((len(text.partition(".")[2].rstrip("0")) for text in plain), default=0)

    def write(number: float) -> str:
        return f"{number:.{places}f}" if _is_plain(number) else f"{number:.{precision}e}"

    return write
