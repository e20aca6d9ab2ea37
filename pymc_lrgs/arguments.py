"""The descriptions that were passed to ``model``, as Python source that advice can edit."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

AS_BEFORE = "..."  # stands for what cannot be written out, such as an array or a distribution
_MOST_ENTRIES = 12
# The field of each description that is written without its name.
_POSITIONAL = {
    "Curve": "function",
    "GaussianMixture": "n_components",
    "Groups": "by",
    "Polynomial": "degree",
    "SharedError": "variable",
}


def source_of(value: Any) -> str:
    """Write numbers, text, named functions and short collections of those as source."""
    if isinstance(value, np.generic) or (type(value) is np.ndarray and value.size <= _MOST_ENTRIES):
        value = value.tolist()
    if value is None or type(value) in (bool, int, float, str):
        return repr(value)
    if isinstance(value, Mapping) and len(value) <= _MOST_ENTRIES:
        return "{" + ", ".join(f"{source_of(k)}: {source_of(v)}" for k, v in value.items()) + "}"
    if type(value) in (list, tuple) and len(value) <= _MOST_ENTRIES:
        inside = ", ".join(map(source_of, value))
        return f"({inside})" if type(value) is tuple and len(value) > 1 else f"[{inside}]"
    name = getattr(value, "__name__", "") if callable(value) else ""
    return name if name.isidentifier() else AS_BEFORE


class Call(NamedTuple):
    """A call such as ``Polynomial(2, scatter_trend=True)``, with the source of each field."""

    name: str
    fields: dict[str, str]

    @classmethod
    def of(cls, description: Any) -> "Call":
        """Spell out a dataclass, leaving out the fields that have their defaults."""
        preset = getattr(description, "_preset", "default").split()[0]
        fields = {
            field.name: source
            for field in dataclasses.fields(description)
            if (source := source_of(getattr(description, field.name))) != source_of(field.default)
            or source == AS_BEFORE
        }
        fields.pop("_preset", None)
        return cls(type(description).__name__ + f".{preset}" * (preset != "default"), fields)

    def changed(self, **sources: str | None) -> "Call":
        """Set these fields, and take out those that are given as None."""
        fields = {name: own for name, own in (self.fields | sources).items() if own is not None}
        return self._replace(fields=fields)

    def __str__(self) -> str:
        first = _POSITIONAL.get(self.name)
        named = [f"{name}={source}" for name, source in self.fields.items() if name != first]
        return f"{self.name}({', '.join([*filter(None, [self.fields.get(first or '')]), *named])})"


def spelled(**arguments: Any) -> dict[str, Any]:
    """Give each argument as a `Call`, a list of those, or source. All of that is JSON."""

    def one(value: Any) -> Any:
        return Call.of(value) if dataclasses.is_dataclass(value) else source_of(value)

    return {
        name: list(map(one, value)) if name == "shared" else one(value)
        for name, value in arguments.items()
    }


def record_arguments(**arguments: Any) -> dict[str, Any]:
    """Make ``spec.arguments`` of what was passed to ``model``."""
    return spelled(**arguments)


def encode_arguments(arguments: dict[str, Any]) -> dict[str, Any]:
    """Give ``spec.arguments`` in a form that ``json.dumps`` takes."""
    return arguments


def decode_arguments(stored: dict[str, Any], format_version: int) -> dict[str, Any]:
    """Restore ``spec.arguments`` from a result of this format."""
    return stored
