"""A model for whose trace ``pm.sample`` compiles as little as it can.

PyMC asks, for each chain, for a function that takes a point to what the trace records. Where that
is small it is a formula, and needs no compiling. Otherwise it is compiled so as to serve any table.

PyTensor writes constants into the code that it compiles, and caches that code by them. As shared
variables they are inputs instead. They cannot be so in the model's own graph: PyMC's rewrites of
the density refuse new inputs, and its predictives redraw whatever depends on one.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from numba import config
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.variable import TensorConstant

from pymc_lrgs._compat import TRACE_USES_COMPILE_FN
from pymc_lrgs.graph.tracing import Untraceable, entries_of, trace
from pymc_lrgs.jit.formula import Formula, new_inputs
from pymc_lrgs.jit.program import new_program, run
from pymc_lrgs.matrices import Array


def _with_data_as_inputs(outputs: list[Array], n: int) -> list[Array]:
    """Rebuild a graph with shared variables for its data, and without n in its static shapes."""
    new: dict[Array, Array] = {}
    inputs: dict[Any, Array] = {}
    for variable in ancestors(outputs):
        if not isinstance(variable, TensorConstant):
            continue
        # PyTensor narrows a literal such as 0.5, so anything in double precision may be data. A
        # short array of whole numbers may be a shape.
        value = np.array(variable.data, order="C")
        if value.dtype == np.float64 or (n > 8 and n in value.shape):
            # Equal arrays share an input, so that what is computed from them is still merged.
            if (key := (value.dtype, value.shape, value.tobytes())) not in inputs:
                shape = tuple(None if size == n > 8 else size for size in value.shape)
                name = f"lrgs_{len(inputs)}"
                inputs[key] = pytensor.shared(value, name, shape=shape, borrow=True)
            new[variable] = inputs[key]
    # PyTensor's own replacements would keep n in the types.
    for node in toposort(outputs):
        if any(each in new for each in node.inputs):
            rebuilt = node.op.make_node(*(new.get(each, each) for each in node.inputs))
            for old, output in zip(node.outputs, rebuilt.outputs, strict=True):
                new[old], output.name = output, old.name
    return [new.get(output, output) for output in outputs]


class TraceFunction:
    """Takes a point to the values that a trace records. Each call overwrites the last one's."""

    def __init__(self, formula: Formula, names: list[str], shapes: list[tuple[int, ...]]) -> None:
        self._arguments, program = (formula, names, shapes), new_program(formula)
        self._run, self._registers = run.bind(program), program.registers[:, 0, 0]
        self._inputs, self._values = (
            self._registers[: formula.n_inputs],
            np.zeros(len(formula.outputs)),
        )
        parts = np.split(self._values, np.cumsum([math.prod(shape) for shape in shapes])[:-1])
        self._outputs = [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]

    def __reduce__(self) -> tuple[Any, ...]:
        return TraceFunction, self._arguments

    def __call__(self, *values: np.ndarray, **by_name: np.ndarray) -> list[np.ndarray]:
        formula, names, _ = self._arguments
        np.concatenate(values or [by_name[name] for name in names], axis=None, out=self._inputs)
        self._run()
        self._values[:] = self._registers[formula.outputs]
        return self._outputs


def _as_formula(inputs: list[Array], outputs: list[Array]) -> Callable[[], TraceFunction] | None:
    """Give a maker of trace functions, if the graph is small and holds only real numbers."""
    is_plain = all(each.dtype == "float64" for each in (*inputs, *outputs))
    if not is_plain or any(None in each.type.shape for each in inputs) or config.DISABLE_JIT:
        return None
    terms = {each: new_inputs(*each.type.shape) for each in inputs}
    try:
        found = trace(outputs, terms)
    except Untraceable:
        return None
    formula = Formula(entries_of(list(terms.values())), entries_of(found))
    return partial(TraceFunction, formula, [v.name for v in inputs], [a.shape for a in found])


@dataclass
class _Recording:
    """What a trace records of a model as it now is, and how."""

    parts: list[Any]  # of the model. If one of them changes, this is out of date
    variables: list[Array]
    new_function: Callable[[], Any] | None


class ReusableModel(pm.Model):
    own_names: frozenset[str] = frozenset()  # the variables that hold no code of the user's
    _recording: _Recording | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_recording": None}

    @property
    def unobserved_value_vars(self) -> list[Array]:
        """The variables that the trace records."""
        parts = [*self.deterministics, *self.value_vars, *self.rvs_to_transforms.values()]
        if self._recording is None or list(map(id, parts)) != list(map(id, self._recording.parts)):
            variables = super().unobserved_value_vars
            new_function = (
                _as_formula(self.value_vars, variables) if TRACE_USES_COMPILE_FN else None
            )
            own = [each for each in variables if each.name in self.own_names and not new_function]
            new = dict(zip(own, _with_data_as_inputs(own, len(self.coords["point"])), strict=True))
            self._recording = _Recording(parts, [new.get(v, v) for v in variables], new_function)
        return list(self._recording.variables)

    def compile_fn(self, outs: Any, **options: Any) -> Any:
        """Compile a function as PyMC does, but that of the trace only once, if at all."""
        own = self._recording
        wanted = [getattr(each, "variable", None) for each in outs] if type(outs) is list else []
        if own is None or wanted != own.variables or not options.get("trust_input"):
            return super().compile_fn(outs, **options)
        if own.new_function is None:
            function = super().compile_fn(outs, **options)
            own.new_function = lambda: function
        return own.new_function()
