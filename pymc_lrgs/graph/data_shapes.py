"""Refuse ``pm.Data`` that no longer fits the regression, before the Gibbs sampler reads it.

``pm.set_data`` may give data another length. That does no harm if each of a distribution's parents
keeps the shape that it had when the model was built, as the sum of the data would. But the kernels'
arrays, and the formula of a curve, are laid out for those shapes.
"""

import numpy as np
import pymc as pm
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.tensor.type import TensorType

from pymc_lrgs.graph.edits import REBUILD
from pymc_lrgs.graph.tensors import static_shape
from pymc_lrgs.matrices import Array

Shape = tuple[int | None, ...]  # None for a length that is not known


def _data_behind(variable: Array) -> list[SharedVariable]:
    """List the ``pm.Data`` on which a variable depends."""
    return [
        leaf
        for leaf in graph_inputs([variable])
        if isinstance(leaf, SharedVariable) and isinstance(leaf.type, TensorType)
    ]


def shape_as_built(parent: Array) -> Shape:
    """Give the shape that a parent must keep. It is worked out only if data could change it."""
    if None in parent.type.shape and _data_behind(parent):
        return static_shape(parent)
    return parent.type.shape


def _present_shape(parent: Array, rvs: set[Array]) -> tuple[int, ...] | None:
    """Give a parent's shape, or None if its data do not fit together.

    It is evaluated, with ones for the random variables, since its type may state the old shape.
    """
    if parent in rvs:
        return static_shape(parent)
    if isinstance(parent, SharedVariable):
        return parent.get_value(borrow=True).shape
    random = [variable for variable in ancestors([parent], blockers=rvs) if variable in rvs]
    try:
        ones = {rv: np.ones(static_shape(rv), rv.dtype) for rv in random}
        with np.errstate(all="ignore"):
            return parent.eval(ones, mode="FAST_COMPILE").shape
    except (ValueError, AssertionError, IndexError):
        return None


def check_shape_kept(model: pm.Model, parent: Array, built: Shape) -> None:
    """Refuse data that have changed a parent's shape from the one that it was ``built`` with."""
    data = _data_behind(parent)
    if not data:
        return
    shape = _present_shape(parent, set(model.root.basic_RVs))
    if shape is not None and all(old in (None, new) for old, new in zip(built, shape, strict=True)):
        return
    names = ", ".join(str(variable.name) for variable in data)
    raise ValueError(
        f"{names}: the regression was built for data of another length, and the Gibbs sampler "
        f"cannot follow that change. {REBUILD}"
    )


def check_data_are_arrays(model: pm.Model) -> None:
    """Refuse an expression that ``pm.do`` has listed as data, since PyMC cannot store one."""
    for variable in model.data_vars:
        if not isinstance(variable, Constant | SharedVariable):
            raise ValueError(
                f"{variable.name}: pm.do set it to an expression that has no random variable, "
                "which PyMC cannot keep in a result. Give pm.do the numbers, as expression.eval(), "
                "and change them later by pm.set_data. Or put the expression in Priors."
            )
