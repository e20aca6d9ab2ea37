"""A record of the user's call of ``model``, so that advice can quote it with one thing changed.

The parts of a `Spec` say what the model is. They do not say how the user put it: which columns
were named, or which numbers were given for priors and sizes. ``spec.arguments`` maps the names of
those arguments to *recorded values*. A recorded value is

- None, a bool, a number or a string;
- a short list, tuple or dict of recorded values;
- a `Call`, for a description such as ``Priors(slope=1)``;
- a `Code`, for the name of a function;
- or `NOT_STORED`, for anything else, such as a long array or a distribution.

Advice replaces a part of such a value, and then turns it into Python with `as_source`.
"""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from pymc_lrgs.old_arguments import migrated_arguments

NOT_STORED = ...
# A longer collection is probably a column of data, and would not fit in a line of advice.
_MOST_ENTRIES = 12
_LAST_FORMAT_WITH_SOURCE = 4  # results of this format stored each argument as Python source


@dataclass(frozen=True)
class Code:
    """An expression that is written just as it stands."""

    text: str


@dataclass(frozen=True)
class Call:
    """The call ``name(*positional, **keywords)``.

    A call that is recorded from the user's has only keywords, so only keywords are stored.
    """

    name: str
    positional: tuple[Any, ...] = ()
    keywords: dict[str, Any] = field(default_factory=dict)

    def with_keywords(self, **keywords: Any) -> Self:
        return replace(self, keywords=self.keywords | keywords)

    def without(self, keyword: str) -> Self:
        kept = {name: value for name, value in self.keywords.items() if name != keyword}
        return replace(self, keywords=kept)


def record_arguments(**arguments: Any) -> dict[str, Any]:
    """Make ``spec.arguments`` of what was passed to ``model``."""
    recorded: dict[str, Any] = {}
    for name, value in arguments.items():
        if name == "shared":  # a list of descriptions, which is kept however long it is
            recorded[name] = [_record_description(error) for error in value]
        elif dataclasses.is_dataclass(value):
            recorded[name] = _record_description(value)
        else:
            recorded[name] = _record(value)
    return recorded


def _record_description(description: Any) -> Call:
    """Record a dataclass as the call that makes it, without the fields that have their defaults."""
    keywords = {}
    for attribute in dataclasses.fields(description):
        value = _record(getattr(description, attribute.name))
        default = _record(attribute.default)
        is_default = value is not NOT_STORED and type(value) is type(default) and value == default
        if not is_default:
            keywords[attribute.name] = value
    name = type(description).__name__
    # The first word of ``_preset`` names the class method that made it, as in Priors.linmix().
    if "_preset" in keywords:
        method = keywords.pop("_preset").split()[0]
        name = f"{name}.{method}"
    return Call(name, keywords=keywords)


def _record(value: Any) -> Any:
    """Turn any value into a recorded value, as the module's docstring defines it.

    A short array becomes a list. So does a tuple of fewer than two entries, since `as_source`
    writes no trailing comma.
    """
    is_short_array = type(value) is np.ndarray and value.size <= _MOST_ENTRIES
    if is_short_array or isinstance(value, np.generic):
        value = value.tolist()
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, Mapping) and len(value) <= _MOST_ENTRIES:
        return {_record_key(key): _record(entry) for key, entry in value.items()}
    if type(value) in (list, tuple) and len(value) <= _MOST_ENTRIES:
        entries = [_record(entry) for entry in value]
        return tuple(entries) if type(value) is tuple and len(entries) > 1 else entries
    if callable(value) and getattr(value, "__name__", "").isidentifier():
        return Code(value.__name__)
    return NOT_STORED


def _record_key(key: Any) -> Any:
    """Record a mapping's key, which must stay hashable."""
    if isinstance(key, tuple):
        return tuple(_record_key(entry) for entry in key)
    return _record(key)


def is_complete(value: Any) -> bool:
    """Say whether a recorded value has no `NOT_STORED` in it."""
    if isinstance(value, dict):
        return all(is_complete(item) for item in value.items())
    if isinstance(value, list | tuple):
        return all(is_complete(entry) for entry in value)
    return value is not NOT_STORED


def as_source(value: Any) -> str:
    """Write a recorded value as Python, with ``...`` for what was not stored."""
    if value is NOT_STORED:
        return "..."
    if isinstance(value, Code):
        return value.text
    if isinstance(value, Call):
        written = [as_source(entry) for entry in value.positional]
        written += [f"{name}={as_source(entry)}" for name, entry in value.keywords.items()]
        return f"{value.name}({', '.join(written)})"
    if isinstance(value, dict):
        return "{" + ", ".join(_item_as_source(key, entry) for key, entry in value.items()) + "}"
    if isinstance(value, list | tuple):
        inside = ", ".join(as_source(entry) for entry in value)
        return f"({inside})" if isinstance(value, tuple) else f"[{inside}]"
    return repr(value)


def _item_as_source(key: Any, value: Any) -> str:
    if key is NOT_STORED:  # it stands for any further items
        return "..."
    return f"{as_source(key)}: {as_source(value)}"


def encode_arguments(arguments: dict[str, Any]) -> dict[str, Any]:
    """Give ``spec.arguments`` in a form that ``json.dumps`` takes.

    What JSON lacks becomes an object whose "type" says what it is.
    """
    return {name: _encode(value) for name, value in arguments.items()}


def _encode(value: Any) -> Any:
    if value is NOT_STORED:
        return {"type": "not stored"}
    if isinstance(value, Code):
        return {"type": "code", "text": value.text}
    if isinstance(value, Call):
        return {"type": "call", "name": value.name, "keywords": encode_arguments(value.keywords)}
    if isinstance(value, dict):
        return {"type": "dict", "items": [_encode(list(item)) for item in value.items()]}
    if isinstance(value, tuple):
        return {"type": "tuple", "entries": _encode(list(value))}
    if isinstance(value, list):
        return [_encode(entry) for entry in value]
    return value


def decode_arguments(stored: dict[str, Any], format_version: int) -> dict[str, Any]:
    """Undo `encode_arguments`, for a result of this format. Formats 1 to 3 stored nothing."""
    if format_version <= _LAST_FORMAT_WITH_SOURCE:
        stored = migrated_arguments(stored)
    return {name: _decode(value) for name, value in stored.items()}


def _decode(stored: Any) -> Any:
    if isinstance(stored, list):
        return [_decode(entry) for entry in stored]
    if not isinstance(stored, dict):
        return stored
    match stored["type"]:
        case "code":
            return Code(stored["text"])
        case "call":
            keywords = {name: _decode(value) for name, value in stored["keywords"].items()}
            return Call(stored["name"], keywords=keywords)
        case "dict":
            return dict(_decode(stored["items"]))
        case "tuple":
            return tuple(_decode(stored["entries"]))
    return NOT_STORED
