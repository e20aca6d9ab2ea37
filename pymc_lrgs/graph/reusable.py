"""A model that spares ``pm.sample`` most of the compiling that it does to record draws.

The *trace* is PyMC's record of the draws. For each chain, PyMC compiles a *trace function*, which
takes the unconstrained coordinates to the variables that are recorded. This model avoids that work
in one of two ways, and neither changes what is recorded.

1. If the function's graph is small, it is written as a `Formula`: a list of operations on single
   numbers, which an existing kernel runs. Nothing is compiled.
2. Otherwise the graph's data are turned from constants into shared variables, and it is compiled
   once for all chains. PyTensor writes constants into the code that it caches, but takes shared
   variables as inputs. So the cached code then serves any table.

The model's own graph must keep its constants. PyMC's rewrites of the density refuse new inputs, and
its predictives redraw whatever depends on a shared variable.

The imported ``trace`` is unrelated to PyMC's trace. It writes a graph out in single numbers.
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

from pymc_lrgs._compat import INTERPRETER_IS_COMPILED, TRACE_USES_COMPILE_FN
from pymc_lrgs.graph.edits import REBUILD
from pymc_lrgs.graph.interpreter.rewrite import Marker
from pymc_lrgs.graph.operations import Untraceable
from pymc_lrgs.graph.ordering import in_result_order
from pymc_lrgs.graph.printing import hidden_key
from pymc_lrgs.graph.tracing import entries_of, trace, trace_as_written
from pymc_lrgs.jit.formula import Formula, new_inputs
from pymc_lrgs.jit.program import new_program, run
from pymc_lrgs.matrices import Array

# An axis of length n is taken to run over the points only if n exceeds this. A shorter axis may
# have that length by chance, as a vector that holds an array's shape may.
_FEW_POINTS = 8


def _shared_for_constants(outputs: list[Array], n: int) -> dict[Array, Array]:
    """Give a shared variable for each constant of a graph that may hold data of its n points."""

    def is_axis_of_points(length: int) -> bool:
        return length == n and n > _FEW_POINTS

    replacements = {}
    by_content: dict[Any, Array] = {}
    for variable in ancestors(outputs):
        if not isinstance(variable, TensorConstant):
            continue
        value = np.array(variable.data, order="C")
        # PyTensor narrows a literal such as 0.5, so anything in double precision may be data.
        if value.dtype != np.float64 and not any(map(is_axis_of_points, value.shape)):
            continue
        # Equal arrays share an input, so that what is computed from them is still merged.
        content = (value.dtype, value.shape, value.tobytes())
        if content not in by_content:
            shape = tuple(None if is_axis_of_points(length) else length for length in value.shape)
            name = f"lrgs_{len(by_content)}"
            by_content[content] = pytensor.shared(value, name, shape=shape, borrow=True)
        replacements[variable] = by_content[content]
    return replacements


def _with_data_as_inputs(outputs: list[Array], n: int) -> list[Array]:
    """Rebuild a graph with shared variables for its data, and without n in its static shapes."""
    replacements = _shared_for_constants(outputs, n)
    # PyTensor's own replacements would keep n in the types.
    for node in toposort(outputs):
        # Code that has the interpreter's sizes in it would serve only one table.
        if INTERPRETER_IS_COMPILED and isinstance(node.op, Marker):
            (unmarked,) = node.inputs
            replacements[node.outputs[0]] = replacements.get(unmarked, unmarked)
            continue
        if not any(old in replacements for old in node.inputs):
            continue
        new_node_inputs = [replacements.get(old, old) for old in node.inputs]
        rebuilt = node.op.make_node(*new_node_inputs)
        for old, new in zip(node.outputs, rebuilt.outputs, strict=True):
            new.name = old.name
            replacements[old] = new
    return [replacements.get(output, output) for output in outputs]


class TraceFunction:
    """A trace function that runs a formula. Each call overwrites the previous call's result."""

    def __init__(self, formula: Formula, names: list[str], shapes: list[tuple[int, ...]]) -> None:
        """``names`` are those of the formula's inputs, and ``shapes`` those of its outputs."""
        self._formula = formula
        self._names = names
        self._shapes = shapes
        program = new_program(formula)
        self._run = run.bind(program)
        # A register holds one number of the formula. The inputs come first, and
        # ``formula.outputs`` has the indices of the outputs.
        self._registers = program.registers[:, 0, 0]
        self._inputs = self._registers[: formula.n_inputs]
        self._flat_outputs = np.zeros(len(formula.outputs))
        ends = np.cumsum([math.prod(shape) for shape in shapes])
        views = np.split(self._flat_outputs, ends[:-1])
        self._outputs = [view.reshape(shape) for view, shape in zip(views, shapes, strict=True)]

    def __reduce__(self) -> tuple[Any, ...]:
        return TraceFunction, (self._formula, self._names, self._shapes)

    def __call__(self, *in_order: np.ndarray, **by_name: np.ndarray) -> list[np.ndarray]:
        inputs = in_order or [by_name[name] for name in self._names]
        np.concatenate(inputs, axis=None, out=self._inputs)
        self._run()
        self._flat_outputs[:] = self._registers[self._formula.outputs]
        return self._outputs


def _as_formula(
    inputs: list[Array], outputs: list[Array], package_names: frozenset[str]
) -> Callable[[], TraceFunction] | None:
    """Give a maker of trace functions, if the graph is small and holds only real numbers."""
    all_real = all(variable.dtype == "float64" for variable in (*inputs, *outputs))
    shapes_known = all(None not in variable.type.shape for variable in inputs)
    if not all_real or not shapes_known or config.DISABLE_JIT:
        return None
    input_terms = {variable: new_inputs(*variable.type.shape) for variable in inputs}
    # The package's own expressions are stable as they are written, and rewriting takes time.
    ours = [output for output in outputs if output.name in package_names or output in inputs]
    others = [output for output in outputs if output not in ours]
    try:
        terms_of = dict(zip(ours, trace_as_written(ours, input_terms), strict=True))
        if others:
            terms_of.update(zip(others, trace(others, input_terms), strict=True))
    except Untraceable:
        return None
    output_terms = [terms_of[output] for output in outputs]
    formula = Formula(entries_of(list(input_terms.values())), entries_of(output_terms))
    names = [variable.name for variable in inputs]
    shapes = [terms.shape for terms in output_terms]
    return partial(TraceFunction, formula, names, shapes)


@dataclass
class _Recording:
    """What a trace records of a model as it now is, and how."""

    sources: list[Any]  # the model's deterministics, value variables and transforms at the time
    variables: list[Array]
    new_function: Callable[[], Any] | None  # None until compiled, if there is no formula

    def is_made_from(self, sources: list[Any]) -> bool:
        return list(map(id, sources)) == list(map(id, self.sources))

    def is_asked_for(self, outs: Any) -> bool:
        """Say whether these outputs are the variables, wrapped as the trace wraps them."""
        unwrapped = [getattr(out, "variable", None) for out in outs] if type(outs) is list else []
        return unwrapped == self.variables


class ReusableModel(pm.Model):
    """The model of a regression that stands alone.

    It overrides the two members from which PyMC makes a trace function, and those that look up the
    regression's constants.
    """

    package_names: frozenset[str] = frozenset()  # the variables that hold no code of the user's
    _recording: _Recording | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_recording": None}

    # A record is listed under another key, to keep it out of the model's graph. These three let it
    # still be found by its own name, and keep that name taken.

    def __getitem__(self, key: str) -> Array:
        return super().__getitem__(hidden_key(key) if hidden_key(key) in self.named_vars else key)

    def __contains__(self, key: str) -> bool:
        return hidden_key(key) in self.named_vars or super().__contains__(key)

    def add_named_variable(self, var: Array, dims: Any = None) -> None:
        if hidden_key(var.name) in self.named_vars:
            raise ValueError(f"{var.name}: the regression has a constant of that name. Rename it.")
        super().add_named_variable(var, dims)

    def set_data(self, name: str, values: Any, coords: Any = None) -> None:
        """Change ``pm.Data`` as PyMC does, or say how to change one of the model's constants."""
        if isinstance(self[name], TensorConstant):
            is_record = name not in self.named_vars
            remedy = REBUILD if is_record else f'Use pm.do(model, {{"{name}": values}}).'
            raise TypeError(f"{name}: is a constant, which pm.set_data cannot change. {remedy}")
        super().set_data(name, values, coords)

    @property
    def unobserved_value_vars(self) -> list[Array]:
        """The variables that the trace records, in the order in which the result will list them."""
        sources = [*self.deterministics, *self.value_vars, *self.rvs_to_transforms.values()]
        if self._recording is None or not self._recording.is_made_from(sources):
            variables = in_result_order(self, super().unobserved_value_vars)
            self._recording = self._new_recording(sources, variables)
        return list(self._recording.variables)

    def _new_recording(self, sources: list[Any], variables: list[Array]) -> _Recording:
        """Prepare way 1 if this version of PyMC and the graph allow it, and else way 2."""
        if TRACE_USES_COMPILE_FN:
            new_function = _as_formula(self.value_vars, variables, self.package_names)
            if new_function is not None:
                return _Recording(sources, list(variables), new_function)
        ours = [variable for variable in variables if variable.name in self.package_names]
        rebuilt = _with_data_as_inputs(ours, n=len(self.coords["point"]))
        replacements = dict(zip(ours, rebuilt, strict=True))
        variables = [replacements.get(variable, variable) for variable in variables]
        return _Recording(sources, variables, new_function=None)

    def compile_fn(self, outs: Any, **options: Any) -> Any:
        """Compile a function as PyMC does, unless it is the trace function, which is reused.

        PyMC's request for that is known by its outputs, and by the option ``trust_input``.
        """
        recording = self._recording
        if recording is None or not recording.is_asked_for(outs) or not options.get("trust_input"):
            return super().compile_fn(outs, **options)
        if recording.new_function is None:
            function = super().compile_fn(outs, **options)
            recording.new_function = lambda: function
        return recording.new_function()
