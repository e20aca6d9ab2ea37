"""How kernels are compiled and cached."""

import atexit
import hashlib
import os
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core import types

F = TypeVar("F", bound=Callable[..., Any])

# Kernels never allocate, so reference counting would only cost time.
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def _compile_for_kernels(function: Callable[..., Any], inline: bool) -> Any:
    dispatcher = numba.njit(no_cpython_wrapper=True, forceinline=inline, **_OPTIONS)(function)
    resolve = dispatcher.get_call_template
    # Numba would otherwise compile one copy for each constant argument.
    dispatcher.get_call_template = lambda args, kws: resolve(tuple(map(types.unliteral, args)), kws)
    return dispatcher


def kernel(function: F) -> F:
    """Compile a function that only other kernels call."""
    return _compile_for_kernels(function, inline=False)


def inline(function: F) -> F:
    """Compile a small function into each of its callers."""
    return _compile_for_kernels(function, inline=True)


def source_digest() -> str:
    """Hash all kernel sources: Numba's cache watches only the entry point's own file."""
    sources = sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


def entry_point(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls: cached on disk, and run without the GIL."""
    compile_cached = numba.njit(cache=True, nogil=True, **_OPTIONS)
    try:
        return compile_cached(function)
    except RuntimeError:
        # Neither the package nor the home folder is writable. Worker processes inherit this one.
        folder = tempfile.mkdtemp(prefix="pymc_lrgs-")
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        os.environ["NUMBA_CACHE_DIR"] = numba.config.CACHE_DIR = folder
        return compile_cached(function)
