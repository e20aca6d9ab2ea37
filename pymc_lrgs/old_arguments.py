"""Bring the arguments that a result of format 4 holds into the present stored form.

A result's *format* is the version number of the layout in which it was saved.

A result records the arguments of ``model``, so that advice can quote them. Format 4 kept each as
Python source. It kept a *description*, such as ``Priors(slope=1)``, as ``[name, {field: source}]``,
and ``shared`` as a list of descriptions. The present form is JSON. None, bools, numbers, strings
and lists stand for themselves, and the rest are:

    a description          {"type": "call", "name": "Priors", "keywords": {"slope": 1}}
    a tuple                {"type": "tuple", "entries": [...]}
    a dict                 {"type": "dict", "items": [[key, value], ...]}
    a function's name      {"type": "code", "text": "f"}
    anything else          {"type": "not stored"}, which format 4 wrote as ``...``
"""

import ast
from typing import Any


def migrated_arguments(stored: dict[str, Any]) -> dict[str, Any]:
    """Convert the arguments, by name, from format 4 to the present form."""
    migrated: dict[str, Any] = {}
    for name, value in stored.items():
        if name == "shared":
            migrated[name] = [_description(error) for error in value]
        elif isinstance(value, list):
            migrated[name] = _description(value)
        else:
            migrated[name] = _source(value)
    return migrated


def _description(stored: list[Any]) -> dict[str, Any]:
    name, sources = stored
    keywords = {field: _source(source) for field, source in sources.items()}
    return {"type": "call", "name": name, "keywords": keywords}


def _source(source: str) -> Any:
    return _expression(ast.parse(source, mode="eval").body)


def _expression(node: ast.AST | None) -> Any:
    """Convert one parsed expression to the present form, without evaluating it."""
    match node:
        case ast.List(elts=entries):
            return [_expression(entry) for entry in entries]
        case ast.Tuple(elts=entries):
            return {"type": "tuple", "entries": [_expression(entry) for entry in entries]}
        case ast.Dict(keys=keys, values=values):
            pairs = zip(keys, values, strict=True)
            return {"type": "dict", "items": [[_key(k), _expression(v)] for k, v in pairs]}
        case ast.UnaryOp(op=ast.USub(), operand=number):
            return -_expression(number)
        case ast.Name(id="inf" | "nan" as name):
            return float(name)
        case ast.Name(id=name):  # of a function
            return {"type": "code", "text": name}
        case ast.Constant(value=value) if value is not Ellipsis:
            return value
    return {"type": "not stored"}


def _key(node: ast.AST | None) -> Any:
    """Migrate a key. A tuple of one entry was written as a list, which cannot be a key."""
    key = _expression(node)
    return {"type": "tuple", "entries": key} if isinstance(key, list) else key
