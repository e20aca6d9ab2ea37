"""NumPy arrays as kernels see them: bare pointers, reached through one table of addresses.

Handing Numba fifty arrays would cost more than a whole sweep on every call from Python, and
most of the compile time. A ``Struct`` is passed as one address instead. There are no bounds
checks and no negative indices.
"""

import operator
from typing import Annotated, Any, ClassVar, get_type_hints

import numpy as np
from llvmlite import ir
from numba.core import types
from numba.core.imputils import lower_getattr_generic, lower_setattr_generic
from numba.core.typing.templates import (
    AbstractTemplate,
    AttributeTemplate,
    infer_getattr,
    infer_global,
    signature,
)
from numba.extending import intrinsic, lower_builtin, models, register_model

from .lanes import WIDTH, lanes

_WORD = ir.IntType(64)
_SLOTS = 3  # table entries for each field: an address or value, and two strides


class Pointer(types.Type):
    """A C-ordered array. Its value is the address and the byte strides of all axes but the last."""

    def __init__(self, element: Any, ndim: int) -> None:
        self.element, self.ndim = element, ndim
        super().__init__(f"Pointer({element}, {ndim})")


Vector = Annotated[Any, Pointer(types.float64, 1)]
Matrix = Annotated[Any, Pointer(types.float64, 2)]
Matrices = Annotated[Any, Pointer(types.float64, 3)]
Integers = Annotated[Any, Pointer(types.int64, 1)]
LaneVector = Annotated[Any, Pointer(lanes, 1)]
LaneMatrix = Annotated[Any, Pointer(lanes, 2)]


@register_model(Pointer)
class _PointerModel(models.PrimitiveModel):
    def __init__(self, manager: Any, fe_type: Pointer) -> None:
        members = [ir.IntType(8).as_pointer()] + [_WORD] * (fe_type.ndim - 1)
        super().__init__(manager, fe_type, ir.LiteralStructType(members))


def _indexed(pointer: Pointer, index: Any) -> tuple[Any, Any]:
    """The type of ``pointer[index]``, and the plain type of the index."""
    count = len(index) if isinstance(index, types.BaseTuple) else 1
    rest = pointer.ndim - count
    plain = types.UniTuple(types.intp, count) if count > 1 else types.intp
    return (Pointer(pointer.element, rest) if rest else pointer.element), plain


@infer_global(operator.getitem)
class _GetItem(AbstractTemplate):
    def generic(self, args: Any, kws: Any) -> Any:
        if not isinstance(args[0], Pointer):
            return None
        result, index = _indexed(*args)
        return signature(result, args[0], index)


@infer_global(operator.setitem)
class _SetItem(AbstractTemplate):
    def generic(self, args: Any, kws: Any) -> Any:
        if not isinstance(args[0], Pointer):
            return None
        element, index = _indexed(*args[:2])
        return signature(types.none, args[0], index, element)


def _locate(builder: Any, sig: Any, args: Any) -> tuple[Any, list[Any]]:
    """The address that an index reaches, and the strides of the axes that remain."""
    kind, index = sig.args[:2]
    address, *strides = (builder.extract_value(args[0], i) for i in range(kind.ndim))
    strides.append(_WORD(8 * WIDTH if kind.element == lanes else 8))
    indices = [args[1]]
    if isinstance(index, types.BaseTuple):
        indices = [builder.extract_value(args[1], i) for i in range(len(index))]
    for position, stride in zip(indices, strides, strict=False):
        address = builder.gep(address, [builder.mul(position, stride)], inbounds=True)
    return address, strides[len(indices) : -1]


def _assemble(context: Any, builder: Any, kind: Pointer, members: list[Any]) -> Any:
    value = ir.Constant(context.get_value_type(kind), ir.Undefined)
    for i, member in enumerate(members):
        value = builder.insert_value(value, member, i)
    return value


@lower_builtin(operator.getitem, Pointer, types.Any)
def _get_item(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    address, strides = _locate(builder, sig, args)
    if isinstance(sig.return_type, Pointer):
        return _assemble(context, builder, sig.return_type, [address, *strides])
    element = context.get_value_type(sig.return_type)
    return builder.load(builder.bitcast(address, element.as_pointer()), align=8)


@lower_builtin(operator.setitem, Pointer, types.Any, types.Any)
def _set_item(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    address, _ = _locate(builder, sig, args)
    builder.store(args[2], builder.bitcast(address, args[2].type.as_pointer()), align=8)
    return context.get_dummy_value()


@intrinsic
def flat(_: Any, pointer: Any) -> Any:
    """The same memory as a vector of floats."""
    result = Pointer(types.float64, 1)

    def build(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return _assemble(context, builder, result, [builder.extract_value(args[0], 0)])

    return result(pointer), build


class _StructType(types.Type):
    def __init__(self) -> None:
        super().__init__("Struct")


_struct = _StructType()


@register_model(_StructType)
class _StructModel(models.PrimitiveModel):
    def __init__(self, manager: Any, fe_type: Any) -> None:
        super().__init__(manager, fe_type, _WORD.as_pointer())


class Struct:
    """Annotated fields that Python and kernels share. Unset numbers are zero."""

    fields: ClassVar[dict[str, tuple[int, Any]]] = {}
    address: int

    def __init_subclass__(cls) -> None:
        hints = get_type_hints(cls, include_extras=True)
        numbers = {int: types.int64, float: types.float64}
        for name in [name for name in hints if name not in ("fields", "address")]:
            kind = numbers.get(hints[name]) or hints[name].__metadata__[0]
            cls.fields[name] = (_SLOTS * len(cls.fields), kind)

    def __init__(self) -> None:
        table = np.zeros(_SLOTS * len(self.fields), np.int64)
        vars(self).update(_words=table, _floats=table.view(float), address=table.ctypes.data)

    def __setattr__(self, name: str, value: Any) -> None:
        slot, kind = self.fields[name]
        if not isinstance(kind, Pointer):
            (self._words if kind == types.int64 else self._floats)[slot] = value
            return
        dtype = np.int64 if kind.element == types.int64 else np.float64
        ndim = kind.ndim + (kind.element == lanes)
        if value.dtype != dtype or value.ndim != ndim or not value.flags.c_contiguous:
            raise TypeError(f"{name} must be a C-ordered {dtype.__name__} array of {ndim} axes")
        self._words[slot : slot + kind.ndim] = (value.ctypes.data, *value.strides[: kind.ndim - 1])
        vars(self)[name] = value  # keeps the memory alive

    def __getattr__(self, name: str) -> Any:
        slot, kind = self.fields.get(name, (0, None))
        if kind not in (types.int64, types.float64):
            raise AttributeError(name)
        return (self._words if kind == types.int64 else self._floats)[slot].item()


@infer_getattr
class _StructFields(AttributeTemplate):
    key = _StructType

    def generic_resolve(self, struct: Any, name: str) -> Any:
        return Struct.fields[name][1] if name in Struct.fields else None


def _entry(builder: Any, struct: Any, slot: int, kind: Any) -> Any:
    return builder.bitcast(builder.gep(struct, [_WORD(slot)], inbounds=True), kind.as_pointer())


@lower_getattr_generic(_StructType)
def _get_field(context: Any, builder: Any, _: Any, struct: Any, name: str) -> Any:
    slot, kind = Struct.fields[name]
    return builder.load(_entry(builder, struct, slot, context.get_value_type(kind)))


@lower_setattr_generic(_StructType)
def _set_field(context: Any, builder: Any, sig: Any, args: Any, name: str) -> None:
    slot, kind = Struct.fields[name]
    value = context.cast(builder, args[1], sig.args[1], kind)
    builder.store(value, _entry(builder, args[0], slot, value.type))


@intrinsic
def struct_at(_: Any, address: Any) -> Any:
    """The ``Struct`` whose ``address`` this is."""
    return _struct(types.int64), lambda c, builder, s, a: builder.inttoptr(a[0], _WORD.as_pointer())


@intrinsic
def call_for_float(_: Any, function: Any, argument: Any) -> Any:
    """Call the C function ``double function(void *argument)``, given both addresses."""

    def build(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        kind = ir.FunctionType(ir.DoubleType(), [_WORD]).as_pointer()
        return builder.call(builder.inttoptr(args[0], kind), [args[1]])

    return types.float64(types.int64, types.int64), build


def lane_array(*shape: int) -> np.ndarray:
    """Zeroed lanes, aligned so that none straddles two cache lines."""
    size = int(np.prod(shape)) * WIDTH
    buffer = np.zeros(size + WIDTH)
    skip = -buffer.ctypes.data % (8 * WIDTH) // 8
    return buffer[skip : skip + size].reshape(*shape, WIDTH)
