"""Machine code on disk. A file is named by all that decides its contents, so none goes stale."""

import hashlib
import os
import pickle
import sys
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core.registry import cpu_target
from numba.misc.appdirs import AppDirs

from pymc_lrgs.jit.pointers import CHECK_BOUNDS

_CHECKSUM_BYTES = hashlib.sha256().digest_size
_NAME_DIGITS = 24  # 96 bits of the hash, so that two kernels never share a name by chance


def folders() -> list[Path]:
    """List the cache's folders, best first. If none can be written, each process compiles."""
    if numba.config.CACHE_DIR:
        return [Path(numba.config.CACHE_DIR) / "pymc_lrgs"]
    user_folder = Path(AppDirs("pymc_lrgs", appauthor=False).user_cache_dir)
    return [Path(__file__).parent / "__pycache__", user_folder]


@cache
def _machinery() -> str:
    """Hash what every kernel's code depends on: this folder, the compilers and the processor."""
    sources = [path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))]
    versions = sys.version_info[:2], numba.__version__, llvmlite.__version__
    # The magic tuple is Numba's name for the platform, the processor's model and its features.
    processor = cpu_target.target_context.codegen().magic_tuple()
    return hashlib.sha256(repr((sources, versions, processor, CHECK_BOUNDS)).encode()).hexdigest()


def symbol_for(name: str, fingerprint: str) -> str:
    """Name a bound kernel's entry point, and so its file.

    ``fingerprint`` covers the kernel's code and types, and every constant and kernel that it names.
    """
    digest = hashlib.sha256((_machinery() + fingerprint).encode()).hexdigest()
    return f"lrgs_{name}_{digest[:_NAME_DIGITS]}"


def _checksum(symbol: str, code: bytes) -> bytes:
    return hashlib.sha256(symbol.encode() + code).digest()


def load(symbol: str) -> Any:
    """Return the library that defines this symbol, or None if no file has it undamaged."""
    for folder in folders():
        with suppress(OSError):
            contents = (folder / f"{symbol}.code").read_bytes()
            checksum = contents[:_CHECKSUM_BYTES]
            code = contents[_CHECKSUM_BYTES:]
            if checksum == _checksum(symbol, code):
                return cpu_target.target_context.codegen().unserialize_library(pickle.loads(code))
    return None


def save(symbol: str, library: Any) -> Any:
    """Write the library to the first folder that will take it, and return it."""
    code = pickle.dumps(library.serialize_using_object_code())
    for folder in folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            # Renaming is atomic, so another process never reads half a file.
            with tempfile.NamedTemporaryFile(dir=folder, delete=False) as file:
                file.write(_checksum(symbol, code) + code)
            os.chmod(file.name, 0o644)  # a temporary file is readable only by its owner
            os.replace(file.name, folder / f"{symbol}.code")
            break
    return library
