"""The wording of advice to refit, and the changes to ``priors=`` that several checks advise.

Advice quotes the user's call of ``model`` with one thing changed. ``spec.arguments`` holds that
call's arguments, and is empty for a result of an old format. In it, ``Priors(slope=1)`` is recorded
as ``Call("Priors", keywords={"slope": 1})``. What could not be recorded, such as a distribution, is
NOT_STORED and prints as ``...``. A value `is_complete` if it has no such gap.

A *field* is a keyword of ``Priors``: here "intercept", "slope" or "scatter". An *entry* is one
element of that parameter. To *free* an entry is to give it back its default prior.
"""

from collections.abc import Sequence
from typing import Any

from pymc_lrgs.arguments import NOT_STORED, Call, as_source, is_complete
from pymc_lrgs.fitted.findings import Finding
from pymc_lrgs.fitted.fit import Fit
from pymc_lrgs.fitted.fixed import fixed_labels
from pymc_lrgs.fitted.residuals.residuals import is_fixed
from pymc_lrgs.spec import Spec

# An entry of an intercept or a scatter is a response. That of a slope is (response, covariate).
Entry = str | tuple[str, str]


def refit_with(**changes: Any) -> str:
    """Advise these arguments of ``model``, written so that they can be copied."""
    source = ", ".join(f"{name}={as_source(value)}" for name, value in changes.items())
    if as_source(NOT_STORED) in source:
        return f"Refit with `{source}`, where ... stands for what you had."
    return f"Refit with `{source}`."


def two_digits(number: float) -> float:
    """Round an advised number, which is only a rough estimate."""
    return float(f"{number:.2g}")


def given_keywords(spec: Spec, argument: str) -> dict[str, Any]:
    """Give the keywords that the user set in an argument such as ``priors=Priors(...)``."""
    description = spec.arguments.get(argument)
    return description.keywords if isinstance(description, Call) else {}


def priors_with(spec: Spec, field: str, value: Any) -> Call:
    """Give the fit's ``Priors`` with one field replaced. None restores its default."""
    if not spec.arguments:  # an old result, whose other fields are not known
        return Call("Priors", (NOT_STORED,), {field: value})
    priors = spec.arguments.get("priors") or Call("Priors")
    return priors.without(field) if value is None else priors.with_keywords(**{field: value})


def advise_freeing(fit: Fit, field: str, entries: Sequence[Entry]) -> str:
    """Advise that these entries of the "intercept", "slope" or "scatter" be fitted."""
    priors = priors_freeing(fit, field, entries)
    if priors is None:
        return f"Refit without fixing the {field} by pm.do or pm.observe."
    return refit_with(priors=priors)


def failed_responses(finding: Finding) -> list[str]:
    """Name every response in which a check failed, so that one change can mend them all."""
    return [failure.response.name for failure in (finding, *finding.other_failures)]


def priors_freeing(fit: Fit, field: str, entries: Sequence[Entry]) -> Call | None:
    """Give ``Priors`` that free these entries of a field, and keep its other entries as they are.

    1. If the user did not set the field, then pm.do or pm.observe fixed it. Give None.
    2. If the field was recorded in full, or all its entries are freed, list the entries that stay
       fixed: ``slope={("y", "x2"): 1.0}``. If no entry stays fixed, drop the field.
    3. Otherwise another entry may have a distribution that was not recorded. Take the freed entries
       out of the user's own mapping or list, if that can be done.
    4. Failing that, list the fixed entries, then None for each freed one, and then ``...``.
    """
    spec = fit.spec
    given = given_keywords(spec, "priors").get(field)
    if spec.arguments and given is None:
        return None
    freed = list(dict.fromkeys(entries))
    every_entry = _entries_of(spec, field)
    # Some other entry may have a distribution, which the result does not hold.
    keeps_unknown = not is_complete(given) and len(freed) < len(every_entry)
    if keeps_unknown:
        edited = _without_entries(given, every_entry, freed)
        if edited is not None:
            return priors_with(spec, field, edited)
    fixed = _fixed_values(fit, field)
    kept: dict[Any, Any] = {entry: fixed[entry] for entry in fixed if entry not in freed}
    if keeps_unknown:
        kept |= dict.fromkeys(freed, None)
        kept[NOT_STORED] = NOT_STORED
    return priors_with(spec, field, kept or None)


def _entries_of(spec: Spec, field: str) -> list[Entry]:
    table = spec.table
    if field == "slope":
        return [(y, x) for y in table.responses for x in table.covariates]
    return list(table.responses)


def _last_name(entry: Any) -> Any:
    """Give the covariate of a slope's entry, and the response of any other."""
    return entry[-1] if isinstance(entry, tuple) else entry


def _without_entries(given: Any, every_entry: list[Entry], freed: list[Entry]) -> Any:
    """Take entries out of a prior that was given as a mapping or a flat list, or else give None."""
    names = [_last_name(entry) for entry in every_entry]
    if len(set(names)) < len(names):  # slopes of several responses, which one name cannot pick out
        return None
    freed_names = {_last_name(entry) for entry in freed}
    if isinstance(given, dict):
        return {key: prior for key, prior in given.items() if _last_name(key) not in freed_names}
    if isinstance(given, list) and len(given) == len(names):
        pairs = zip(names, given, strict=True)
        return [None if name in freed_names else prior for name, prior in pairs]
    return None


def _fixed_values(fit: Fit, field: str) -> dict[Entry, float]:
    """Give the number at which the model holds each entry that it fixes."""
    fixed = fixed_labels(fit)
    first_draw = fit.draws_of(field)[0].ravel()
    values = {}
    for entry, value in zip(_entries_of(fit.spec, field), first_draw, strict=True):
        if is_fixed(fixed, field, entry):
            values[entry] = float(f"{value:.15g}")  # drops the rounding from a change of units
    return values
