"""The symbols in which a model's statements are written.

A *named* variable is any that the model lists: random, deterministic or data. An expression of such
variables is written ``f(a, b)``, as PyMC writes it.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pymc as pm
from pymc.logprob.abstract import MeasurableOp
from pytensor.graph.traversal import ancestors
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.type import TensorType

from pymc_lrgs.graph.entries import formulas_by_entry, nearest
from pymc_lrgs.graph.statements import Statement, as_typed, nested, numbers
from pymc_lrgs.graph.tensors import is_constant, op_of, value_of
from pymc_lrgs.jit.formula import Term, terms_behind
from pymc_lrgs.matrices import Array

# PyMC holds these in other parameters than those that it takes first, so they are named.
_ARGUMENT_NAMES = {
    "Exponential": ("scale",),
    "Gamma": ("alpha", "scale"),
    "HalfNormal": ("lower", "sigma"),
}
_MOST_NAMES = 5  # in f(a, b, ...)
_MOST_WRITTEN_OUT = 12  # an expression with more entries than this is written as a whole


def function_of(names: Sequence[str]) -> str:
    """Write an unspecified function of these variables."""
    distinct = list(dict.fromkeys(names))
    if len(distinct) > _MOST_NAMES:
        distinct[_MOST_NAMES - 1 :] = ["..."]
    return f"f({', '.join(distinct)})"


class Expressions:
    """Writes any tensor of a model as text."""

    def __init__(self, model: pm.Model) -> None:
        self._model = model.root
        self._named = set(self._model.named_vars.values())

    def as_function(self, value: Array) -> str:
        """Write a tensor as numbers if it is constant, and else as f(named variables)."""
        sources = nearest([value], self._named)
        if not sources and is_constant(value):
            return numbers(value_of(value))
        return function_of([source.name for source in sources])

    def by_entry(self, value: Array) -> np.ndarray | None:
        """Write each entry as a number, a named entry, or a function of some. None if too many."""
        traced = formulas_by_entry(self._model, value, self._named)
        if traced is None:
            return None
        formulas, key_of = traced
        texts = np.empty(formulas.shape, object)
        for index, formula in np.ndenumerate(formulas):
            if not isinstance(formula, Term):
                texts[index] = as_typed(formula)
            elif formula in key_of:
                texts[index] = key_of[formula]
            else:
                terms = terms_behind([formula])
                texts[index] = function_of([key_of[term] for term in terms if term in key_of])
        return texts

    def text(self, value: Array) -> str:
        """Write a tensor as its name, its distribution, or its entries, if it has one of those."""
        while value not in self._named and isinstance(op_of(value), DimShuffle):
            if not op_of(value).is_left_expand_dims:
                break
            value = value.owner.inputs[0]
        if value in self._named:
            return value.name
        if isinstance(op_of(value), MeasurableOp):
            return self.distribution(value).right_side
        behind = ancestors([value], blockers=self._named)
        has_distribution = any(
            isinstance(op_of(variable), MeasurableOp) and variable not in self._named
            for variable in behind
        )
        texts = None if has_distribution else self.by_entry(value)
        if texts is None or not texts.size:
            return self.as_function(value)
        if texts.size > _MOST_WRITTEN_OUT and len(set(texts.flat)) > 1:
            return self.as_function(value)
        return nested(texts)

    def distribution(self, rv: Array) -> Statement:
        """State one of PyMC's own distributions, with the arguments that PyMC prints for it."""
        op = rv.owner.op
        try:
            arguments = op.dist_params(rv.owner)
        except (AttributeError, ValueError):  # it does not say which inputs are its parameters
            tensors = [value for value in rv.owner.inputs if isinstance(value.type, TensorType)]
            # A vector of 64-bit integers is its size.
            arguments = [value for value in tensors if (value.dtype, value.ndim) != ("int64", 1)]
        family, _ = getattr(op, "_print_name", ("Unknown", ""))
        texts = list(map(self.text, arguments))
        if family in _ARGUMENT_NAMES:
            texts = list(map("{}={}".format, _ARGUMENT_NAMES[family], texts))
        return Statement(rv.name or "", family, tuple(texts))


@dataclass(frozen=True)
class Symbols:
    """One regression's variables, for its distributions and parts to write their statements with.

    Its methods take names without the regression's prefix, and write them with it.
    """

    model: pm.Model
    prefix: str
    variables: Mapping[str, Array]  # those that have been added so far
    labels: Mapping[str, Sequence[Any]]  # along each dimension
    terms: Mapping[str, str]  # what one part has put in the place of a term of another's equation

    def __getitem__(self, name: str) -> str:
        return self.prefix + name

    def __contains__(self, name: str) -> bool:
        return name in self.variables

    def get(self, name: str, otherwise: str) -> str:
        """Write a variable's name if the regression has it, and else ``otherwise``."""
        return self[name] if name in self.variables else otherwise

    def term(self, name: str, default: str | None = None) -> str:
        """Write a term of an equation. By default it is the variable of that name."""
        return self.terms.get(name, self[name] if default is None else default)

    def entries(self, name: str, dims: Sequence[str], chosen: Sequence[int]) -> str:
        """Name some of a variable's entries, which are ``chosen`` from it flattened.

        That gives "slope" for them all, "slope[y, x]" for one, and "slope[y, (x, z)]" for a block.
        """
        labels = [self.labels[dim] for dim in dims]
        shape = [len(along_axis) for along_axis in labels]
        if len(chosen) == math.prod(shape):
            return self[name]
        indices = [sorted(set(along_axis)) for along_axis in np.unravel_index(chosen, shape)]
        if len(list(product(*indices))) > len(chosen):  # they are not a block
            return ", ".join(self.entries(name, dims, [k]) for k in chosen)
        by_axis = []
        for along_axis, used in zip(labels, indices, strict=True):
            text = ", ".join(str(along_axis[i]) for i in used)
            by_axis.append(text if len(used) == 1 else f"({text})")
        return f"{self[name]}[{', '.join(by_axis)}]"

    def values(self, name: str, size: int) -> list[str]:
        """Write each of the ``size`` entries of an input that has no name in the model."""
        expressions = Expressions(self.model)
        texts = expressions.by_entry(self.variables[name])
        if texts is None:
            return [expressions.as_function(self.variables[name])] * size
        return list(texts.flat)
