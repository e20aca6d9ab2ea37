"""Records: named numbers and arrays that Python and kernels share, passed as one address.

Handing Numba the arrays themselves would cost more than a whole sweep on every call from Python.
A callback is such an address too: that of a function and of the records bound to it.

A *word* is 64 bits. A record is an array of words, in which each field has a *slot*: the index of
its first word. A number takes one word, and so does the address of a record or callback. An array
takes one word for its address, and then one for each axis's length. So the fields ``n: int`` and
``cov: Matrix`` are laid out as [n, address of cov, rows, columns].

Throughout, ``kind`` is a Numba type. A *fingerprint* identifies a kernel's compiled code.
"""

import ctypes
from collections.abc import Callable, Sequence
from typing import Annotated, Any, ClassVar, TypeVar, get_args, get_origin, get_type_hints

import numpy as np
from llvmlite import ir
from numba.core import types
from numba.core.imputils import lower_getattr_generic, lower_setattr_generic
from numba.core.typeconv import Conversion
from numba.core.typing.templates import AttributeTemplate, infer_getattr, signature
from numba.extending import intrinsic, lower_builtin, models, register_model

from pymc_lrgs.jit.lanes import lanes
from pymc_lrgs.jit.pointers import (
    CHECK_BOUNDS,
    WORD,
    Access,
    Pointer,
    allocate,
    in_region,
    raise_any_fault,
)

_NUMBERS = {int: types.int64, float: types.float64, bool: types.boolean, type(None): types.none}
_C_NUMBERS: dict[Any, Any] = {types.int64: ctypes.c_int64, types.float64: ctypes.c_double}


# A whole number of a record that is compiled into any kernel the record is bound to. Each new
# value costs a compilation, and lets LLVM unroll loops and keep small arrays in registers. Fields
# of one name must have one value in all of a kernel's records.
Fixed = Annotated[int, "fixed"]
_T = TypeVar("_T")
# A field that no kernel may change through this record, even one that ``Writes`` the record.
Reads = Annotated[_T, "reads"]


def numba_type(hint: Any) -> Any:
    """Return the Numba type that an annotation stands for."""
    if get_origin(hint) is Annotated:
        base, *notes = get_args(hint)
        kind = next((note for note in notes if isinstance(note, types.Type)), None)
        kind = numba_type(base) if kind is None else kind
        return kind.with_access(True) if "writes" in notes else kind
    if get_origin(hint) is tuple:
        return types.BaseTuple.from_types([numba_type(member) for member in get_args(hint)])
    return _NUMBERS[hint] if hint in _NUMBERS else RecordType(hint)


class Function(types.Callable):
    """The type of something that kernels call, with one fixed signature."""

    result: Any
    arguments: tuple[Any, ...]

    def get_call_type(self, context: Any, args: Any, kws: Any) -> Any:
        if kws or len(args) != len(self.arguments):
            return None
        for actual, formal in zip(args, self.arguments, strict=True):
            if context.can_convert(actual, formal) in (None, Conversion.unsafe):
                return None
        return signature(self.result, *self.arguments, recvr=self)

    def get_call_signatures(self) -> Any:
        return [signature(self.result, *self.arguments)], False

    def get_impl_key(self, sig: Any) -> Any:
        return type(self)


class CallbackType(Function):
    """The type of a callback that takes these numbers, and returns a float."""

    def __init__(self, *arguments: Any) -> None:
        self.result = types.float64
        self.arguments = tuple(map(numba_type, arguments))
        super().__init__(f"Callback{self.arguments}")


class Callback:
    """A compiled kernel with its leading arguments bound. Python calls it without the GIL."""

    def __init__(self, words: list[int], bound: Sequence[Any], arguments: tuple[Any, ...]) -> None:
        """``words`` are the function's address, then each bound value or its address."""
        self.entry = words[0]
        self.bound = bound  # keeps their memory alive
        self.arguments = arguments  # the types of those that are still free
        self._table = (ctypes.c_int64 * len(words))(*words)
        self.address = ctypes.addressof(self._table)

    def __call__(self, *numbers: float) -> float:
        kinds = (_C_NUMBERS[kind] for kind in self.arguments)
        function = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_void_p, *kinds)(self.entry)
        result = function(self.address, *numbers)
        if CHECK_BOUNDS:
            raise_any_fault()
        return result


# A callback without arguments. An update returns zero, or why the chain must stop.
Action = Annotated[Callable[[], float], CallbackType()]
Actions = Annotated[Sequence[Action], Pointer(CallbackType(), 1)]


class RecordType(Access):
    """The Numba type of a record. Its name lists the fields, so fingerprints depend on them."""

    def __init__(self, record: type["Record"], writable: bool = False) -> None:
        self.record = record
        self.writable = writable
        fields = ", ".join(
            f"{name}: {kind}!" if name in record.read_only else f"{name}: {kind}"
            for name, (_, kind) in record.fields.items()
        )
        super().__init__(f"{'writable' if writable else 'read-only'} {record.__name__}({fields})")

    def with_access(self, writable: bool) -> "RecordType":
        return self.record.numba_types[writable]


@register_model(RecordType)
@register_model(CallbackType)
class _AddressModel(models.PrimitiveModel):
    def __init__(self, manager: Any, fe_type: Any) -> None:
        super().__init__(manager, fe_type, WORD.as_pointer())


def address_for(kind: Any, value: Any) -> int:
    """Return the address of a record or callback, which must be of this type."""
    if isinstance(kind, RecordType):
        fits = type(value) is kind.record
    else:
        fits = isinstance(value, Callback) and value.arguments == kind.arguments
    if not fits:
        raise TypeError(f"Expected {kind}, not {value!r}.")
    return value.address


class Record:
    """Subclass it with annotated fields. Unset numbers are zero, and unset arrays are empty."""

    fields: ClassVar[dict[str, tuple[int, Any]]]  # each one's first word, and its type
    fixed: ClassVar[dict[str, str]]  # the symbol that stands for each ``Fixed`` field
    read_only: ClassVar[set[str]]  # the fields that are ``Fixed`` or ``Reads``
    n_words: ClassVar[int]
    numba_types: ClassVar[tuple[RecordType, RecordType]]  # read-only, and writable
    address: int

    def __init_subclass__(cls) -> None:
        """Lay the fields out in 64-bit words: one each, and one more for each axis of an array."""
        cls.fields = {}
        cls.fixed = {}
        cls.read_only = set()
        cls.n_words = 0
        for name, hint in get_type_hints(cls, include_extras=True).items():
            if name not in Record.__annotations__:
                kind = numba_type(hint)
                cls.fields[name] = cls.n_words, kind
                cls.n_words += 1 + getattr(kind, "ndim", 0)
            if hint == Fixed:
                cls.fixed[name] = f"lrgs_fixed_{name}"
            if {"fixed", "reads"} & set(get_args(hint)):
                cls.read_only.add(name)
        cls.numba_types = RecordType(cls), RecordType(cls, writable=True)

    def __init__(self, **values: Any) -> None:
        table = np.zeros(self.n_words, np.int64)
        address = table.__array_interface__["data"][0]
        vars(self).update(_words=table, _floats=table.view(float), address=address)
        for name, value in values.items():
            setattr(self, name, value)

    def __setattr__(self, name: str, value: Any) -> None:
        slot, kind = self.fields[name]
        if kind is types.int64:
            self._words[slot] = value
        elif kind is types.float64:
            self._floats[slot] = value
        else:
            vars(self)[name] = value  # keeps the memory alive
            if isinstance(kind, Pointer):
                self._point_to_array(name, value)
            else:
                self._words[slot] = address_for(kind, value)

    def _point_to_array(self, name: str, array: Any) -> None:
        """Write an array's address and shape into the words of its field."""
        slot, kind = self.fields[name]
        if isinstance(kind.element, CallbackType):
            array = np.array([address_for(kind.element, callback) for callback in array], np.int64)
            vars(self)[f"_{name}"] = array
        dtype = np.float64 if kind.element is lanes or kind.element is types.float64 else np.int64
        ndim = kind.ndim + 1 if kind.element is lanes else kind.ndim  # NumPy sees an axis of lanes
        if array.dtype != dtype or array.ndim != ndim or not array.flags.c_contiguous:
            raise TypeError(f"{name} must be a C-ordered {dtype.__name__} array of {ndim} axes")
        address = array.__array_interface__["data"][0]
        self._words[slot : slot + 1 + kind.ndim] = (address, *array.shape[: kind.ndim])

    def __getattr__(self, name: str) -> Any:
        """Read a number, which a kernel may have changed. Other fields are ordinary attributes."""
        slot, kind = self.fields.get(name, (0, None))
        if kind is types.int64:
            return self._words[slot].item()
        if kind is types.float64:
            return self._floats[slot].item()
        raise AttributeError(name)

    def view(self, name: str) -> np.ndarray:
        """Return a float field as an array of no dimensions that shares its memory."""
        return self._floats[self.fields[name][0], ...]


def fixed_values(arguments: Sequence[Any]) -> dict[str, int]:
    """Collect, by symbol, the ``Fixed`` fields of any records and of the records within them."""
    values: dict[str, int] = {}
    records = [argument for argument in arguments if isinstance(argument, Record)]
    for record in records:  # the list grows as it is read
        records += [field for field in vars(record).values() if isinstance(field, Record)]
        for name, symbol in record.fixed.items():
            value = getattr(record, name)
            if values.setdefault(symbol, value) != value:
                raise ValueError(
                    f"{type(record).__name__}.{name} is {value}, but another of the kernel's "
                    f"records has {name} = {values[symbol]}. A Fixed field can have only one value."
                )
    return dict(sorted(values.items()))


def memory_of(callbacks: Sequence[Any]) -> list[np.ndarray]:
    """Return views of every number and array of the records that they reach, in a fixed order."""
    views = []
    seen = set()
    reached = list(callbacks)
    # The list grows as it is read, by the contents of each thing that is met for the first time.
    for thing in reached:
        if id(thing) in seen:
            continue
        seen.add(id(thing))
        if isinstance(thing, np.ndarray):
            views.append(thing)
        elif isinstance(thing, Callback):
            reached += thing.bound
        elif isinstance(thing, list):
            reached += thing
        elif isinstance(thing, Record):
            numbers = [slot for slot, kind in thing.fields.values() if kind in _C_NUMBERS]
            views += [thing._words[slot, ...] for slot in numbers]
            reached += [value for name, value in vars(thing).items() if name in thing.fields]
    return views


@infer_getattr
class _Fields(AttributeTemplate):
    """Types ``record.field``. What a field holds is writable only if the record is."""

    key = RecordType

    def generic_resolve(self, owner: RecordType, name: str) -> Any:
        kind = owner.record.fields.get(name, (0, None))[1]
        writable = owner.writable and name not in owner.record.read_only
        return kind.with_access(writable) if isinstance(kind, Access) else kind


def _field(context: Any, builder: ir.IRBuilder, owner: RecordType, record: Any, name: str) -> Any:
    """Return the address of a field."""
    slot, kind = owner.record.fields[name]
    address = builder.gep(record, [WORD(slot)], inbounds=True)
    return builder.bitcast(address, context.get_value_type(kind).as_pointer())


@lower_getattr_generic(RecordType)
def _get_field(context: Any, builder: Any, owner: RecordType, record: Any, name: str) -> Any:
    symbol = owner.record.fixed.get(name)
    if symbol:  # a constant, which is defined when the kernel is bound
        module = builder.module
        return builder.load(module.globals.get(symbol) or ir.GlobalVariable(module, WORD, symbol))
    return in_region(builder.load(_field(context, builder, owner, record, name)), f"field {name}")


@lower_setattr_generic(RecordType)
def _set_field(context: Any, builder: ir.IRBuilder, sig: Any, args: Any, name: str) -> None:
    owner = sig.args[0]
    _, kind = owner.record.fields[name]
    if not owner.writable or kind not in _C_NUMBERS or name in owner.record.read_only:
        raise TypeError(f"{owner.record.__name__}.{name} is read-only here.")
    value = context.cast(builder, args[1], sig.args[1], kind)
    in_region(builder.store(value, _field(context, builder, owner, args[0], name)), f"field {name}")


@lower_builtin(CallbackType, CallbackType, types.VarArg(types.Any))
def _call_back(context: Any, builder: ir.IRBuilder, sig: Any, args: Any) -> Any:
    """Call the function whose address is a callback's first word, and pass it those words."""
    kind = ir.FunctionType(ir.DoubleType(), [value.type for value in args]).as_pointer()
    return builder.call(builder.inttoptr(builder.load(args[0]), kind), args)


def on_stack(record: type[Record], **multiples: tuple[int, ...]) -> Any:
    """Make a function from a size to an unset record of arrays, whose axes are multiples of it.

    The record lasts until its kernel returns. Make it before any loop or branch.
    """
    owner = record.numba_types[True]

    def build(context: Any, builder: ir.IRBuilder, sig: Any, args: Any) -> Any:
        words = builder.alloca(ir.ArrayType(WORD, record.n_words))
        table = builder.bitcast(words, WORD.as_pointer())
        for name, (_, kind) in record.fields.items():
            shape = [builder.mul(args[0], WORD(factor)) for factor in multiples[name]]
            array = allocate(context, builder, kind, shape)
            builder.store(array, _field(context, builder, owner, table, name))
        return table

    function = intrinsic(lambda _, size: (owner(types.intp), build))
    function.fingerprint = f"{owner} {multiples}"
    return function
