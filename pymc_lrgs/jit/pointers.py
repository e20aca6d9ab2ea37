"""Arrays as kernels see them: an address and a shape, in C order, with no negative indices.

An array is read-only unless it is annotated ``Writes[...]``, or comes from a record that is.
Indices are checked only if the environment has ``PYMC_LRGS_CHECK_BOUNDS=1``.
"""

import ctypes
import math
import operator
import os
from typing import Annotated, Any, TypeVar

import numpy as np
from llvmlite import binding, ir
from numba.core import cgutils, types
from numba.core.typeconv import Conversion
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import intrinsic, lower_builtin, lower_cast, models, register_model

from pymc_lrgs.jit.lanes import WIDTH, lanes

CHECK_BOUNDS = os.environ.get("PYMC_LRGS_CHECK_BOUNDS", "") not in ("", "0")
WORD = ir.IntType(64)
BYTE = ir.IntType(8)
_WORD_BYTES = 8

# A kernel cannot raise. So a bad index leaves the address of its kernel's name in the first word
# here, and its read or write goes harmlessly to the other words.
_fault = np.zeros(1 + WIDTH, np.int64)
_FAULT_SYMBOL = "pymc_lrgs_fault"
binding.add_symbol(_FAULT_SYMBOL, _fault.ctypes.data)


class Access(types.Type):
    """A type that comes in a writable form, which converts to the read-only one."""

    writable: bool

    def with_access(self, writable: bool) -> "Access":
        raise NotImplementedError

    def can_convert_to(self, context: Any, other: Any) -> Any:
        return Conversion.safe if other == self.with_access(False) else None

    def unify(self, context: Any, other: Any) -> Any:
        same = isinstance(other, Access) and other.with_access(False) == self.with_access(False)
        return self.with_access(False) if same else None


class Pointer(Access):
    """The type of an array. Its value is the address, and then the size of each axis."""

    def __init__(self, element: Any, ndim: int, writable: bool = False) -> None:
        self.element = element
        self.ndim = ndim
        self.writable = writable
        super().__init__(f"{'writable' if writable else 'read-only'} {element}[{ndim}]")

    def with_access(self, writable: bool) -> "Pointer":
        return Pointer(self.element, self.ndim, writable)

    @property
    def item_words(self) -> int:
        return WIDTH if self.element == lanes else 1


_T = TypeVar("_T")
Writes = Annotated[_T, "writes"]
Vector = Annotated[np.ndarray, Pointer(types.float64, 1)]
Matrix = Annotated[np.ndarray, Pointer(types.float64, 2)]
Matrices = Annotated[np.ndarray, Pointer(types.float64, 3)]
Integers = Annotated[np.ndarray, Pointer(types.int64, 1)]
LaneVector = Annotated[np.ndarray, Pointer(lanes, 1)]
LaneMatrix = Annotated[np.ndarray, Pointer(lanes, 2)]


@register_model(Pointer)
class _PointerModel(models.PrimitiveModel):
    def __init__(self, manager: Any, fe_type: Pointer) -> None:
        members = [BYTE.as_pointer()] + [WORD] * fe_type.ndim
        super().__init__(manager, fe_type, ir.LiteralStructType(members))


@lower_cast(Access, Access)
def _as_read_only(context: Any, builder: ir.IRBuilder, source: Any, target: Any, value: Any) -> Any:
    return value


def in_region(instruction: Any, region: str) -> Any:
    """Tell LLVM that a load or store cannot touch the memory of any other region."""
    module = instruction.parent.module
    kind = module.add_metadata([region, module.add_metadata(["pymc_lrgs"]), WORD(0)])
    instruction.set_metadata("tbaa", module.add_metadata([kind, kind, WORD(0)]))
    return instruction


def _indexed(pointer: Pointer, index: Any) -> tuple[Any, Any]:
    """Return the type of ``pointer[index]``, and the type that the index is converted to."""
    count = len(index) if isinstance(index, types.BaseTuple) else 1
    index_type = types.UniTuple(types.intp, count) if count > 1 else types.intp
    if count == pointer.ndim:
        return pointer.element, index_type
    return Pointer(pointer.element, pointer.ndim - count, pointer.writable), index_type


@infer_global(operator.getitem)
class _GetItem(AbstractTemplate):
    def generic(self, args: Any, kws: Any) -> Any:
        if not isinstance(args[0], Pointer):
            return None
        result, index = _indexed(pointer=args[0], index=args[1])
        return signature(result, args[0], index)


@infer_global(operator.setitem)
class _SetItem(AbstractTemplate):
    def generic(self, args: Any, kws: Any) -> Any:
        if not (isinstance(args[0], Pointer) and args[0].writable):
            return None
        element, index = _indexed(pointer=args[0], index=args[1])
        return signature(types.none, args[0], index, element)


@infer_global(len)
class _Length(AbstractTemplate):
    def generic(self, args: Any, kws: Any) -> Any:
        return signature(types.intp, args[0]) if isinstance(args[0], Pointer) else None


def _members(builder: ir.IRBuilder, kind: Pointer, value: Any) -> list[Any]:
    """Split an array into its address and its sizes. `_assemble` does the reverse."""
    return [builder.extract_value(value, i) for i in range(1 + kind.ndim)]


def _assemble(context: Any, builder: ir.IRBuilder, kind: Pointer, members: list[Any]) -> Any:
    value = ir.Constant(context.get_value_type(kind), ir.Undefined)
    for i, member in enumerate(members):
        value = builder.insert_value(value, member, i)
    return value


def _product(builder: ir.IRBuilder, first: int, sizes: list[Any]) -> Any:
    result = WORD(first)
    for size in sizes:
        result = builder.mul(result, size)
    return result


def _note_fault(context: Any, builder: ir.IRBuilder, bad: Any) -> Any:
    """Record the kernel's name if the index is bad, and return an address that is safe to use."""
    module = builder.module
    fault = module.globals.get(_FAULT_SYMBOL) or ir.GlobalVariable(module, WORD, _FAULT_SYMBOL)
    with cgutils.if_unlikely(builder, bad):
        name = context.insert_const_string(module, module.name)
        builder.store(builder.ptrtoint(name, WORD), fault)
    return builder.bitcast(builder.gep(fault, [WORD(1)]), BYTE.as_pointer())


def _locate(context: Any, builder: ir.IRBuilder, sig: Any, args: Any) -> tuple[Any, list[Any]]:
    """Return the address that an index reaches, and the sizes of the axes that remain."""
    kind, index = sig.args[:2]
    address, *shape = _members(builder, kind, args[0])
    indices = [args[1]]
    if isinstance(index, types.BaseTuple):
        indices = [builder.extract_value(args[1], i) for i in range(len(index))]
    bad = cgutils.false_bit
    for axis, position in enumerate(indices):
        stride = _product(builder, _WORD_BYTES * kind.item_words, shape[axis + 1 :])
        address = builder.gep(address, [builder.mul(position, stride)], inbounds=not CHECK_BOUNDS)
        if CHECK_BOUNDS:
            bad = builder.or_(bad, builder.icmp_unsigned(">=", position, shape[axis]))
    rest = shape[len(indices) :]
    if CHECK_BOUNDS:
        address = builder.select(bad, _note_fault(context, builder, bad), address)
        rest = [builder.select(bad, WORD(0), size) for size in rest]
    return address, rest


def raise_any_fault() -> None:
    """Raise an error if a kernel has used a bad index since this was last called."""
    name_address = int(_fault[0])
    if name_address:
        _fault[0] = 0
        name = ctypes.string_at(name_address).decode()
        raise IndexError(f"An index is out of bounds in the kernel {name}.")


def _region(kind: Pointer) -> str:
    return "floats" if kind.element in (lanes, types.float64) else "integers"


@lower_builtin(operator.getitem, Pointer, types.Any)
def _get_item(context: Any, builder: ir.IRBuilder, sig: Any, args: Any) -> Any:
    address, rest = _locate(context, builder, sig, args)
    if rest:
        return _assemble(context, builder, sig.return_type, [address, *rest])
    target = builder.bitcast(address, context.get_value_type(sig.return_type).as_pointer())
    return in_region(builder.load(target, align=_WORD_BYTES), _region(sig.args[0]))


@lower_builtin(operator.setitem, Pointer, types.Any, types.Any)
def _set_item(context: Any, builder: ir.IRBuilder, sig: Any, args: Any) -> Any:
    address, _ = _locate(context, builder, sig, args)
    target = builder.bitcast(address, args[2].type.as_pointer())
    in_region(builder.store(args[2], target, align=_WORD_BYTES), _region(sig.args[0]))
    return context.get_dummy_value()


@lower_builtin(len, Pointer)
def _length(context: Any, builder: ir.IRBuilder, sig: Any, args: Any) -> Any:
    return builder.extract_value(args[0], 1)


@intrinsic
def flat(_: Any, pointer: Any) -> Any:
    """View the same memory as a vector of floats."""
    result = Pointer(types.float64, 1, pointer.writable)

    def build(context: Any, builder: ir.IRBuilder, sig: Any, args: Any) -> Any:
        address, *shape = _members(builder, pointer, args[0])
        size = _product(builder, pointer.item_words, shape)
        return _assemble(context, builder, result, [address, size])

    return result(pointer), build


@intrinsic
def float_at(_: Any, address: Any) -> Any:
    """Read the number at one of the ``addresses_of`` an array."""

    def build(context: Any, builder: ir.IRBuilder, sig: Any, args: Any) -> Any:
        return builder.load(builder.inttoptr(args[0], ir.DoubleType().as_pointer()))

    return types.float64(types.int64), build


@intrinsic
def set_float_at(_: Any, address: Any, value: Any) -> Any:
    def build(context: Any, builder: ir.IRBuilder, sig: Any, args: Any) -> Any:
        builder.store(args[1], builder.inttoptr(args[0], ir.DoubleType().as_pointer()))
        return context.get_dummy_value()

    return types.none(types.int64, types.float64), build


def array_viewer(annotation: Any) -> Any:
    """Make a function from an address and a length to the writable vector that lies there."""
    kind = annotation.__metadata__[0].with_access(True)

    def build(context: Any, builder: ir.IRBuilder, sig: Any, args: Any) -> Any:
        address = builder.inttoptr(args[0], BYTE.as_pointer())
        return _assemble(context, builder, kind, [address, args[1]])

    return intrinsic(lambda _, address, length: (kind(types.intp, types.intp), build))


def addresses_of(array: np.ndarray) -> np.ndarray:
    """Return the address of each entry of an array of floats, in C order, whatever its strides."""
    addresses = np.array([array.__array_interface__["data"][0]], np.int64)
    for size, stride in zip(array.shape, array.strides, strict=True):
        if size != 1:
            addresses = (addresses[:, None] + stride * np.arange(size)).ravel()
    return addresses


def allocate(context: Any, builder: ir.IRBuilder, kind: Pointer, shape: Any) -> Any:
    """Make an unset array on the stack."""
    memory = builder.alloca(ir.DoubleType(), _product(builder, kind.item_words, shape))
    memory.align = _WORD_BYTES * kind.item_words
    return _assemble(context, builder, kind, [builder.bitcast(memory, BYTE.as_pointer()), *shape])


def stack_allocator(annotation: Any) -> Any:
    """Make a function from a shape to an unset array, which lasts until its kernel returns.

    Call it before any loop of that kernel.
    """
    kind = annotation.__metadata__[0].with_access(True)

    def build(context: Any, builder: ir.IRBuilder, sig: Any, shape: Any) -> Any:
        return allocate(context, builder, kind, shape)

    typed = kind(*[types.intp] * kind.ndim), build
    if kind.ndim == 1:
        return intrinsic(lambda _, size: typed)
    return intrinsic(lambda _, rows, columns: typed)


def lane_array(*shape: int) -> np.ndarray:
    """Allocate zeroed lanes, aligned so that none straddles two cache lines."""
    size = math.prod(shape) * WIDTH
    buffer = np.zeros(size + WIDTH)
    address = buffer.__array_interface__["data"][0]
    bytes_to_boundary = -address % (_WORD_BYTES * WIDTH)
    skip = bytes_to_boundary // _WORD_BYTES
    return buffer[skip : skip + size].reshape(*shape, WIDTH)


def write_row(blocks: np.ndarray, row: int, values: np.ndarray) -> None:
    """Fill one row of successive blocks, leaving the padding after the values as it is."""
    whole, rest = divmod(len(values), WIDTH)
    blocks[:whole, row] = values[: whole * WIDTH].reshape(whole, WIDTH)
    if rest:
        blocks[whole, row, :rest] = values[whole * WIDTH :]


def into_blocks(rows: np.ndarray, blocks: np.ndarray) -> None:
    """Write (count, k) values into (block, k, lane) blocks, padded with zeros."""
    padded = np.zeros((len(blocks) * WIDTH, blocks.shape[1]))
    padded[: len(rows)] = rows.reshape(len(rows), -1)
    blocks[...] = padded.reshape(len(blocks), WIDTH, -1).swapaxes(1, 2)


def out_of_blocks(blocks: np.ndarray, count: int) -> np.ndarray:
    """Read (block, k, lane) blocks as (count, k) values, without the padding."""
    return blocks.swapaxes(1, 2).reshape(len(blocks) * WIDTH, blocks.shape[1])[:count]
