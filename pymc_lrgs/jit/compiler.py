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
        self.callees: dict[Kernel[Any, Any], None] = {}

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
    _log.warning("Compiling the parts of the sampler that this model needs. They will be cached.")


class Kernel(Generic[_P, _R]):
    """A function that other kernels may call, and that Python may bind and then call."""

    def __init__(self, function: Callable[_P, _R], inline: bool) -> None:
        self.function, self.inline = function, inline
        self.__doc__, self.name = function.__doc__, f"{function.__module__}.{function.__name__}"
        self._entries: dict[str, tuple[int, Any]] = {}

    def __call__(self, *args: _P.args, **kwargs: _P.kwargs) -> _R:
        raise TypeError(f"Only kernels call {self.name}. From Python, use its bind().")

    @cached_property
    def type(self) -> "_KernelType":
        return _KernelType(self)

    @cached_property
    def fingerprint(self) -> str:
        """A hash of its code and types, and of every constant and kernel that it names."""
        code, scope = self.function.__code__, self.function.__globals__
        found: list[Any] = [
            scope.get(i.argval) for i in dis.get_instructions(code) if i.opname == "LOAD_GLOBAL"
        ]
        modules = [value for value in found if isinstance(value, ModuleType)]
        found += [getattr(module, name, None) for module in modules for name in code.co_names]
        parts = [self.name, self.inline, code.co_code, code.co_consts, code.co_names]
        parts += [str(kind) for kind in (self.type.result, *self.type.arguments)]
        parts += [value.fingerprint for value in found if hasattr(value, "fingerprint")]
        parts += [value for value in found if isinstance(value, int | float | tuple)]
        return hashlib.sha256(repr(parts).encode()).hexdigest()

    @cached_property
    def translated(self) -> tuple[Any, _Translation]:
        """Numba's description of the function, and its code."""
        flags, library = compiler.Flags(), _Translation(self.name)
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        flags.nrt, flags.error_model, flags.forceinline = False, "numpy", self.inline
        contexts, kind = (cpu_target.typing_context, cpu_target.target_context), self.type
        arguments: tuple[Any, ...] = self.function, kind.arguments, kind.result, flags, {}, library
        result = compiler.compile_extra(*contexts, *arguments, pipeline_class=_Translator)
        return result.fndesc, library

    def emit_call(self, context: Any, builder: ir.IRBuilder, args: Any) -> Any:
        function, kind = context.declare_function(builder.module, self.translated[0]), self.type
        call = context.call_conv.call_function
        return call(builder, function, kind.result, kind.arguments, args)[1]

    def _entry_module(self, symbol: str, n_bound: int, fixed: dict[str, int]) -> binding.ModuleRef:
        """Build ``double symbol(int64 *table, ...)``, whose table holds the bound arguments."""
        context, kind = cpu_target.target_context, self.type
        module = context.create_module(symbol)
        formal = list(map(context.get_value_type, kind.arguments))
        shape = ir.FunctionType(ir.DoubleType(), [WORD.as_pointer(), *formal[n_bound:]])
        function = ir.Function(module, shape, symbol)
        builder, (table, *free) = ir.IRBuilder(function.append_basic_block()), function.args
        bound = [
            builder.load(builder.bitcast(builder.gep(table, [WORD(1 + i)]), each.as_pointer()))
            for i, each in enumerate(formal[:n_bound])
        ]
        result, gives = self.emit_call(context, builder, [*bound, *free]), kind.result
        nothing = ir.DoubleType()(0.0)
        builder.ret(
            nothing if gives is types.none else context.cast(builder, result, gives, types.float64)
        )
        for name, value in fixed.items():
            constant = ir.GlobalVariable(module, WORD, name)
            constant.initializer, constant.global_constant = WORD(value), True
        return binding.parse_assembly(str(module))

    def _reachable(self) -> dict["Kernel[Any, Any]", None]:
        found: dict[Kernel[Any, Any], None] = {self: None}
        for callee in self.translated[1].callees:
            found |= callee._reachable()
        return found

    def _compile(self, symbol: str, n_bound: int, fixed: dict[str, int]) -> _Program:
        _announce()
        note_progress(f"compiling {self.function.__name__}")
        program = _Program(cpu_target.target_context.codegen(), symbol)
        program.enable_object_caching()
        module = program._final_module
        module.link_in(self._entry_module(symbol, n_bound, fixed))
        for each in self._reachable():
            for part in each.translated[1].modules():
                module.link_in(part, preserve=True)
        for value in (*module.functions, *module.global_variables):
            if value.is_declaration and value.name.startswith("lrgs_fixed"):
                raise TypeError(
                    f"{self.name} reads {value.name}, so it must be bound to a record with that."
                )
            if not value.is_declaration and value.name != symbol:
                value.linkage = "internal"
        program.finalize()
        return program

    def bind(self, *values: Any) -> Callback:
        """Fix the leading arguments, which are records, callbacks or whole numbers."""
        count, kinds, fixed = len(values), self.type.arguments, fixed_values(values)
        bound = zip(kinds, values, strict=False)
        words = [each if kind is types.int64 else address_for(kind, each) for kind, each in bound]
        if (key := f"{count} {fixed}") not in self._entries:
            if numba.config.DISABLE_JIT:
                raise RuntimeError(
                    "The Gibbs sampler is compiled by Numba, and NUMBA_DISABLE_JIT is set. Unset "
                    "it, or use NUTS."
                )
            with global_compiler_lock, interrupts_deferred():
                if key not in self._entries:
                    symbol = disk.symbol_for(self.function.__name__, self.fingerprint + key)
                    code = disk.load(symbol)
                    code = code or disk.save(symbol, self._compile(symbol, count, fixed))
                    self._entries[key] = code.get_pointer_to_function(symbol), code
        return Callback([self._entries[key][0], *words], values, kinds[count:])


class _KernelType(Function, types.Dummy):
    def __init__(self, kernel: Kernel[Any, Any]) -> None:
        hints = get_type_hints(kernel.function, include_extras=True)
        self.kernel, self.result = kernel, numba_type(hints.pop("return"))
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
