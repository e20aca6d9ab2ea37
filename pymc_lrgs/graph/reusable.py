"""A model for which ``pm.sample`` compiles code that serves any table of the same kind.

PyTensor writes constants into the code that it compiles, and caches that code by them. As shared
variables they are inputs instead. They cannot be so in the model's own graph: PyMC's rewrites of
the density refuse new inputs, and its predictives redraw whatever depends on one.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.variable import TensorConstant

from ..matrices import Array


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


class ReusableModel(pm.Model):
    own_names: frozenset[str] = frozenset()  # the variables that hold no code of the user's

    @property
    def unobserved_value_vars(self) -> list[Array]:
        """The variables that the trace records, with the data as inputs."""
        variables = super().unobserved_value_vars
        own = [variable for variable in variables if variable.name in self.own_names]
        new = dict(zip(own, _with_data_as_inputs(own, len(self.coords["point"])), strict=True))
        return [new.get(variable, variable) for variable in variables]
