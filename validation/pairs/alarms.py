"""Which alarms name a cause that a survey really has, and how their advice is followed.

An alarm is a warning, or a failed check's name and advice. One that is not in ``CAUSES`` for this
survey excuses nothing: a biased fit often trips some check, whose advice would mislead the user.
"""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pymc as pm

import pymc_lrgs as lrgs

from .survey import Survey


class Cause(NamedTuple):
    pattern: str  # that the alarm must match
    is_true_of: Callable[[Survey], bool]


CAUSES = {
    "errors follow x": Cause(r"size of the errors", lambda survey: survey.x_follows_errors),
    "free groups under a cut": Cause(
        r"incidental parameters", lambda survey: survey.free_groups and survey.y_cut
    ),
    "one Gaussian for a category": Cause(
        r"(category gets|in effect) one Gaussian|^population fit: .*Groups\('type'",
        lambda survey: survey.categories and (survey.y_cut or not survey.exact_x),
    ),
    "one population for all surveys": Cause(
        r"all groups are taken to come from one population",
        lambda survey: survey.shared and survey.x_follows_groups,
    ),
    "one width for all groups": Cause(
        r"spread more widely in some groups", lambda survey: survey.x_follows_groups
    ),
    # The true x are skewed. More components must then mend the fit, so this must advise them.
    "too few components": Cause(r"^population fit: .*`population=", lambda survey: True),
    "a coarse integral": Cause(r"too coarse", lambda survey: survey.curved),
}


def first_cause(survey: Survey, alarms: list[str]) -> tuple[str, str] | None:
    """Give the first true cause that an alarm names, and that alarm."""
    for name, cause in CAUSES.items():
        for alarm in alarms:
            if cause.is_true_of(survey) and re.search(cause.pattern, alarm):
                return name, alarm
    return None


def advised_code(alarm: str) -> str | None:
    """Give the arguments that an alarm prints between backticks, if they can be run."""
    code = re.search(r"`(\w+=.*?)`", alarm)
    if code is None:
        return None
    # "..." stands for what the user had. Within ``Priors``, `following` puts that back.
    return None if "..." in code[1].partition("Priors(")[0] else code[1]


def following(code: str, arguments: dict[str, Any]) -> dict[str, Any]:
    """Change the arguments of ``model`` by this code."""

    def priors(**fields: Any) -> lrgs.Priors:
        for name, value in fields.items():
            if "Ellipsis" in repr(value):
                fields[name] = getattr(arguments["priors"], name)
        return lrgs.Priors(**fields)

    namespace = vars(lrgs) | {"np": np, "pm": pm, "data": arguments["data"], "Priors": priors}
    return arguments | eval(f"dict({code})", namespace)
