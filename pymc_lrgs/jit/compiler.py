"""Kernels: Python functions that Numba compiles, to the types in their annotations.

Numba would optimise and emit each function, and then again inside each of its callers. Here it
only translates them. A kernel that is bound is linked with all that it calls, optimised once, and
cached under a fingerprint of just that code. So a model compiles only what it uses.
"""

import dis
import hashlib
import logging
from collections.abc import Callable
from functools import cache, cached_property
from types import ModuleType
from typing import Any, Generic, ParamSpec, TypeVar, get_type_hints

import numba
from llvmlite import binding, ir
from numba.core import codegen, compiler, typed_passes, types, untyped_passes
from numba.core.compiler_lock import global_compiler_lock
from numba.core.compiler_machinery import PassManager
from numba.core.registry import cpu_target
from numba.extending import lower_builtin, models, register_model, typeof_impl

from pymc_lrgs.jit import cache as disk
from pymc_lrgs.jit.pointers import WORD
from pymc_lrgs.jit.records import Callback, Function, address_for, fixed_values, numba_type
from pymc_lrgs.waiting import interrupts_deferred, note_progress

_log = logging.getLogger("pymc.lrgs")
_P = ParamSpec("_P")
_R = TypeVar("_R")
# The least of Numba's pipeline that takes bytecode to LLVM code. These passes are private.
_PASSES = (
    untyped_passes.TranslateByteCode,
    untyped_passes.FixupArgs,
    untyped_passes.IRProcessing,
    untyped_passes.ReconstructSSA,
    typed_passes.NopythonTypeInference,
    typed_passes.PreLowerStripPhis,
    typed_passes.IRLegalization,
    typed_passes.NativeLowering,
)


class _Translator(compiler.CompilerBase):
    """A Numba pipeline that runs only those passes."""

    def define_pipelines(self) -> list[PassManager]:
        passes = PassManager("kernel")
        for step in _PASSES:
            passes.add_pass(step)
        passes.finalize()
        return [passes]


class _Translation(codegen.JITCodeLibrary):
    """LLVM code that is not optimised, and the kernels that it calls."""

    def __init__(self, name: str) -> None:
        super().__init__(cpu_target.target_context.codegen(), name)
        self.callees: dict[Kernel[Any, Any], None] = {}  # a set that keeps its order

    def _optimize_functions(self, module: binding.ModuleRef) -> None:
        module.data_layout = self._codegen._data_layout

    def modules(self) -> list[binding.ModuleRef]:
        """Return its own module, and those of the helpers that Numba compiled for it."""
        helpers = dict.fromkeys(self._linking_libraries)
        return [self._final_module, *(helper._get_module_for_linking() for helper in helpers)]


class _Program(codegen.JITCodeLibrary):
    """Machine code. One round of optimisation is enough, since nothing counts references."""

    def _optimize_final_module(self) -> None:
        passes, builder = self._codegen._module_pass_manager(loop_vectorize=False, opt=3)
        passes.run(self._final_module, builder)


@cache
def _announce() -> None:
    """Explain the wait, once in each process."""
    _log.warning("Compiling the parts of the sampler that this model needs. They will be cached.")


def _globals_named_by(function: Callable[..., Any]) -> list[Any]:
    """List the global values that a function uses, with those that it may take from modules."""
    code = function.__code__
    values = [
        function.__globals__.get(instruction.argval)
        for instruction in dis.get_instructions(code)
        if instruction.opname == "LOAD_GLOBAL"
    ]
    modules = [value for value in values if isinstance(value, ModuleType)]
    return values + [getattr(module, name, None) for module in modules for name in code.co_names]


class Kernel(Generic[_P, _R]):
    """A function that other kernels may call, and that Python may bind and then call."""

    def __init__(self, function: Callable[_P, _R], inline: bool) -> None:
        self.function = function
        self.inline = inline
        self.name = f"{function.__module__}.{function.__name__}"
        self.__doc__ = function.__doc__
        # For each way of binding it: the code's address, and the library that keeps that alive.
        self._entries: dict[str, tuple[int, Any]] = {}

    def __call__(self, *args: _P.args, **kwargs: _P.kwargs) -> _R:
        raise TypeError(f"Only kernels call {self.name}. From Python, use its bind().")

    @cached_property
    def type(self) -> "_KernelType":
        return _KernelType(self)

    @cached_property
    def fingerprint(self) -> str:
        """A hash of its code and types, and of every constant and kernel that it names."""
        code = self.function.__code__
        named = _globals_named_by(self.function)
        contents = [self.name, self.inline, code.co_code, code.co_consts, code.co_names]
        contents += [str(kind) for kind in (self.type.result, *self.type.arguments)]
        contents += [value.fingerprint for value in named if hasattr(value, "fingerprint")]
        contents += [value for value in named if isinstance(value, int | float | tuple)]
        return hashlib.sha256(repr(contents).encode()).hexdigest()

    @cached_property
    def translated(self) -> tuple[Any, _Translation]:
        """Numba's description of the function, and its code."""
        flags = compiler.Flags()
        flags.no_compile = True  # machine code is made later, for the whole program
        flags.no_cpython_wrapper = True
        flags.no_cfunc_wrapper = True
        flags.nrt = False  # no allocation, and so no counting of references
        flags.error_model = "numpy"  # division by zero gives inf or NaN, and does not raise
        flags.forceinline = self.inline
        library = _Translation(self.name)
        result = compiler.compile_extra(
            cpu_target.typing_context,
            cpu_target.target_context,
            self.function,
            args=self.type.arguments,
            return_type=self.type.result,
            flags=flags,
            locals={},
            library=library,
            pipeline_class=_Translator,
        )
        return result.fndesc, library

    def emit_call(self, context: Any, builder: ir.IRBuilder, args: Any) -> Any:
        """Write a call of this kernel into the LLVM code that is being built."""
        description, _ = self.translated
        function = context.declare_function(builder.module, description)
        _status, result = context.call_conv.call_function(
            builder, function, self.type.result, self.type.arguments, args
        )
        return result

    def _entry_module(self, symbol: str, n_bound: int, fixed: dict[str, int]) -> binding.ModuleRef:
        """Build ``double symbol(int64 *words, ...)``, and define the ``Fixed`` fields.

        ``words`` are those of a `Callback`: this function's address, then the bound arguments.
        """
        context = cpu_target.target_context
        module = context.create_module(symbol)
        llvm_types = [context.get_value_type(argument) for argument in self.type.arguments]
        entry_type = ir.FunctionType(ir.DoubleType(), [WORD.as_pointer(), *llvm_types[n_bound:]])
        function = ir.Function(module, entry_type, symbol)
        builder = ir.IRBuilder(function.append_basic_block())

        words, *free = function.args
        bound = []
        for i, llvm_type in enumerate(llvm_types[:n_bound]):
            address = builder.gep(words, [WORD(1 + i)])
            bound.append(builder.load(builder.bitcast(address, llvm_type.as_pointer())))
        result = self.emit_call(context, builder, [*bound, *free])
        if self.type.result is types.none:
            builder.ret(ir.DoubleType()(0.0))
        else:
            builder.ret(context.cast(builder, result, self.type.result, types.float64))

        for name, value in fixed.items():
            constant = ir.GlobalVariable(module, WORD, name)
            constant.initializer = WORD(value)
            constant.global_constant = True
        return binding.parse_assembly(str(module))

    def _reachable(self) -> dict["Kernel[Any, Any]", None]:
        """Collect this kernel and all that it calls, at any depth, in a fixed order."""
        _, translation = self.translated
        reached: dict[Kernel[Any, Any], None] = {self: None}
        for callee in translation.callees:
            reached |= callee._reachable()
        return reached

    def _compile(self, symbol: str, n_bound: int, fixed: dict[str, int]) -> _Program:
        """Link the entry point with all that it calls, and optimise the whole."""
        _announce()
        note_progress(f"compiling {self.function.__name__}")
        program = _Program(cpu_target.target_context.codegen(), symbol)
        program.enable_object_caching()
        module = program._final_module
        module.link_in(self._entry_module(symbol, n_bound, fixed))
        for reached in self._reachable():
            _, translation = reached.translated
            for translated_module in translation.modules():
                module.link_in(translated_module, preserve=True)
        for value in (*module.functions, *module.global_variables):
            if value.is_declaration and value.name.startswith("lrgs_fixed"):
                raise TypeError(
                    f"{self.name} reads {value.name}, so it must be bound to a record with that."
                )
            if not value.is_declaration and value.name != symbol:
                value.linkage = "internal"  # so LLVM may inline it, and then drop it
        program.finalize()
        return program

    def _entry_address(self, n_bound: int, fixed: dict[str, int]) -> int:
        """Find the machine code in memory, or else on disk, or else compile it."""
        key = f"{n_bound} {fixed}"
        if key not in self._entries:
            if numba.config.DISABLE_JIT:
                raise RuntimeError(
                    "The Gibbs sampler is compiled by Numba, and NUMBA_DISABLE_JIT is set. Unset "
                    "it, or use NUTS."
                )
            with global_compiler_lock, interrupts_deferred():
                if key not in self._entries:  # another thread may have made it meanwhile
                    symbol = disk.symbol_for(self.function.__name__, self.fingerprint + key)
                    library = disk.load(symbol)
                    if library is None:
                        library = disk.save(symbol, self._compile(symbol, n_bound, fixed))
                    self._entries[key] = library.get_pointer_to_function(symbol), library
        address, _ = self._entries[key]
        return address

    def bind(self, *values: Any) -> Callback:
        """Fix the leading arguments, which are records, callbacks or whole numbers."""
        fixed = fixed_values(values)
        words = [
            value if kind is types.int64 else address_for(kind, value)
            for kind, value in zip(self.type.arguments, values, strict=False)
        ]
        entry = self._entry_address(len(values), fixed)
        return Callback([entry, *words], values, self.type.arguments[len(values) :])


class _KernelType(Function, types.Dummy):
    """The Numba type of one kernel, whose signature is read from its annotations."""

    def __init__(self, kernel: Kernel[Any, Any]) -> None:
        hints = get_type_hints(kernel.function, include_extras=True)
        self.kernel = kernel
        self.result = numba_type(hints.pop("return"))
        self.arguments = tuple(map(numba_type, hints.values()))
        super().__init__(f"{kernel.name}{self.arguments}")

    @property
    def key(self) -> Any:
        return self.kernel


register_model(_KernelType)(models.OpaqueModel)
typeof_impl.register(Kernel)(lambda kernel, _: kernel.type)


@lower_builtin(_KernelType, _KernelType, types.VarArg(types.Any))
def _call_kernel(context: Any, builder: ir.IRBuilder, sig: Any, args: Any) -> Any:
    callee = sig.args[0].kernel
    context.active_code_library.callees[callee] = None
    return callee.emit_call(context, builder, args[1:])


def kernel(function: Callable[_P, _R]) -> Kernel[_P, _R]:
    """Mark a function to be compiled. It may not allocate, raise or call itself."""
    return Kernel(function, inline=False)


def inline(function: Callable[_P, _R]) -> Kernel[_P, _R]:
    """Mark a small function to be compiled into each of its callers."""
    return Kernel(function, inline=True)
