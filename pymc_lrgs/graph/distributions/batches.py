"""Batch axes: the leading axes that PyMC adds to a variable, to hold several values of it at once.

A `Distribution` is written for one value and one set of parents, whose own axes are their *core*
axes. These functions repeat it over any batch axes, which broadcast as NumPy's do. ``ndims`` has
each array's number of core axes. A graph without batch axes is left exactly as it was written.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.type_other import SliceType

from pymc_lrgs.graph.tensors import is_known, op_of, value_of
from pymc_lrgs.matrices import Array


def without_padding(variable: Array, ndim: int) -> Array:
    """Drop batch axes that all have length 1. PyTensor pads each input with such axes."""
    n_batch_axes = variable.ndim - ndim
    if n_batch_axes <= 0 or not all(variable.type.broadcastable[:n_batch_axes]):
        return variable
    op = op_of(variable)
    if isinstance(op, DimShuffle) and op.is_left_expand_dims:
        unpadded = variable.owner.inputs[0]
        if unpadded.ndim >= ndim:
            return without_padding(unpadded, ndim)
    return variable.squeeze(tuple(range(n_batch_axes)))


def _batch_shape(array: Array, ndim: int) -> tuple[Array, ...]:
    return tuple(array.shape)[: array.ndim - ndim]


def _core_placeholder(variable: Array, ndim: int) -> Array:
    """Give a new symbol for one member of a batch."""
    return pt.tensor(dtype=variable.dtype, shape=variable.type.shape[variable.ndim - ndim :])


def members(
    arrays: Sequence[np.ndarray], ndims: Sequence[int], size: tuple[int, ...] | None = None
) -> tuple[tuple[int, ...], Iterator[list[np.ndarray]]]:
    """Give the batch's shape, which is ``size`` if given, and each member's arrays in C order."""
    shapes = [_batch_shape(array, ndim) for array, ndim in zip(arrays, ndims, strict=True)]
    batch = np.broadcast_shapes(*shapes) if size is None else size
    spread = [
        np.broadcast_to(array, (*batch, *array.shape[len(shape) :]))
        for array, shape in zip(arrays, shapes, strict=True)
    ]
    return batch, ([array[(*index, ...)] for array in spread] for index in np.ndindex(batch))


def symbolic_members(variables: Sequence[Array], ndims: Sequence[int]) -> Iterator[list[Array]]:
    """Give each member's variables, so that their fixed values can be checked.

    A batched variable whose values are known gives a constant. Any other gives a placeholder.
    """
    member = []
    known = []
    for k, (variable, ndim) in enumerate(zip(variables, ndims, strict=True)):
        is_batched = variable.ndim > ndim
        member.append(_core_placeholder(variable, ndim) if is_batched else variable)
        if is_batched and is_known(variable):
            known.append(k)
    _, by_member = members([value_of(variables[k]) for k in known], [ndims[k] for k in known])
    for values in by_member:
        for k, value in zip(known, values, strict=True):
            member[k] = pt.constant(value)
        yield list(member)


def _slices_in(graph: Array) -> dict[Array, Array]:
    """Map each fixed slice to itself, or PyTensor 2 would try to vectorize some, and fail."""
    slices = [variable for variable in ancestors([graph]) if isinstance(variable.type, SliceType)]
    return {variable: variable for variable in slices if is_known(variable)}


def vectorized(
    function: Callable[..., Array], variables: Sequence[Array], ndims: Sequence[int]
) -> Array:
    """Give the graph of function(*member) for each member, with the batch axes first."""
    n_batch_axes = max((v.ndim - ndim for v, ndim in zip(variables, ndims, strict=True)), default=0)
    if n_batch_axes <= 0:
        return pt.as_tensor(function(*variables))

    member = []
    batched = {}
    for variable, ndim in zip(variables, ndims, strict=True):
        variable = without_padding(variable, ndim)
        if variable.ndim > ndim:
            placeholder = _core_placeholder(variable, ndim)
            batched[placeholder] = variable
            variable = placeholder
        member.append(variable)
    of_member = pt.as_tensor(function(*member))
    result = vectorize_graph(of_member, _slices_in(of_member) | batched) if batched else of_member

    # The function need not use every variable, so the result may still lack some batch axes.
    result = pt.atleast_Nd(result, n=n_batch_axes + of_member.ndim)
    for placeholder, variable in batched.items():
        of_batch = pt.zeros(_batch_shape(variable, placeholder.ndim), result.dtype)
        result = result + pt.shape_padright(of_batch, of_member.ndim)
    return result
