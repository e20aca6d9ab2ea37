"""The changes to ``groups=`` and ``shared=`` that checks advise.

What the groups are like comes from the `Spec`. Only the names of columns, and the sizes of shared
errors, come from the recorded values in ``spec.arguments``.
"""

from dataclasses import replace
from typing import Any

from pymc_lrgs.arguments import NOT_STORED, Call, Code, as_source, is_complete
from pymc_lrgs.fitted.advice import given_keywords, priors_with, refit_with
from pymc_lrgs.parts.effects.group_values import misleading_widths
from pymc_lrgs.parts.effects.grouping import Grouping
from pymc_lrgs.spec import Spec


def _varying(groups: Grouping, further: str | None = None) -> list[str]:
    """Give the field ``vary`` of these groups, with any further entry."""
    varies = {
        "intercept": groups.intercept_varies,
        "slope": bool(groups.slopes),
        "scatter": bool(groups.scatters),
    }
    return [name for name in varies if varies[name] or name == further]


def groups_call(spec: Spec) -> Call:
    """Give the ``Groups`` that describes the fit, without the fields that have their defaults."""
    groups = spec.effects.groups
    assert groups is not None
    given = spec.arguments.get("groups", NOT_STORED)
    by = given.keywords["by"] if isinstance(given, Call) else given
    call = Call("Groups", (by,))
    if _varying(groups) != ["intercept"]:
        call = call.with_keywords(vary=_varying(groups))
    if not groups.pooled:
        call = call.with_keywords(pooled=False)
    if groups.once:
        call = call.with_keywords(measured_once=[spec.table.names[j] for j in groups.once])
    return call


def let_vary(spec: Spec, field: str, response: str) -> str:
    """Advise that the "slope" or the "scatter" vary between the groups too."""
    groups = spec.effects.groups
    assert groups is not None
    covariates = misleading_widths(spec, field, spec.table.responses.index(response))
    if covariates:
        return (
            f"That may be only because {' and '.join(covariates)} is spread more widely in some "
            f"groups than in others, which the model does not allow. To compare the {field}s, fit "
            "each group's rows in a model of its own."
        )
    changed = groups_call(spec).with_keywords(vary=_varying(groups, further=field))
    prior = given_keywords(spec, "priors").get(field)
    # Free groups take no prior on what varies, and a scatter that is a number may be zero.
    may_stay = groups.pooled and (field == "slope" or not is_complete(prior))
    if prior is None or may_stay:
        return refit_with(groups=changed)
    return refit_with(groups=changed, priors=priors_with(spec, field, None))


def categories_as_groups(spec: Spec, column: str, **options: Any) -> str:
    """Advise that a column of categories be the groups, and no longer a covariate."""
    changes = _without_covariate(spec, column)
    if changes is None:
        groups = as_source(Call("Groups", (Code("by"),), options))
        return f"Take {column} out of x and x_err, and pass it as `by` in `groups={groups}`."
    refit = refit_with(**changes, groups=Call("Groups", (column,), options))
    return f"{refit} Take {column} out of any other argument that lists the covariates."


def _without_covariate(spec: Spec, column: str) -> dict[str, Any] | None:
    """Give ``x``, and ``x_err`` if it must change, without a column. None if they are not known."""
    names = spec.arguments.get("x")
    errors = spec.arguments.get("x_err")
    if not (isinstance(names, list | tuple) and column in names and is_complete([names, errors])):
        return None
    x = [name for name in names if name != column]
    if errors is None or isinstance(errors, int | float):
        return {"x": x}
    if isinstance(errors, dict):
        return {"x": x, "x_err": {name: errors[name] for name in errors if name != column}}
    if isinstance(errors, list | tuple):
        pairs = zip(names, errors, strict=False)
        return {"x": x, "x_err": [error for name, error in pairs if name != column]}
    return None


def objects_argument(spec: Spec) -> Any:
    """Give what named the objects: the argument ``objects``, or else the index of the table."""
    objects = spec.arguments.get("objects", NOT_STORED)
    if objects is not None:
        return objects
    x = spec.arguments.get("x")
    first = x[0] if isinstance(x, list | tuple) and x else x
    return Code("data.index" if isinstance(first, str) else "x.index")


def shared_calls(spec: Spec) -> list[Any]:
    """Give the entries of the argument ``shared``, with each one's variable written first."""
    recorded = spec.arguments.get("shared")
    if not recorded:
        return [] if spec.effects.shared is None else [NOT_STORED]
    calls = []
    for call in recorded:
        if "variable" in call.keywords:
            call = replace(call.without("variable"), positional=(call.keywords["variable"],))
        calls.append(call)
    return calls
