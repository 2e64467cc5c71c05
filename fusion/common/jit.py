"""Compiles hot loops with numba, and caches the machine code on disk.

numba renews its cache only when a kernel's own file changes, though the kernels and constants that
it imports are compiled in too. So the cache is keyed on the text of all those modules.
"""

import functools
import hashlib
import importlib.util
import re
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

F = TypeVar("F", bound=Callable[..., Any])

# Reordering sums lets loops vectorise. NaN keeps its meaning, since it marks missing values.
_VECTOR_FLAGS = {"reassoc", "contract", "arcp", "nsz"}
# Taken from this module's own name, so that the pattern below follows the package if it moves.
_PACKAGE = __name__.partition(".")[0]
_OWN_IMPORT = re.compile(rf"^from ({_PACKAGE}\.[\w.]+) import (\([^)]*|.*)", re.MULTILINE)
_IMPORTED_NAME = re.compile(r"(\w+)(?: as \w+)?")


@functools.cache
def _source(module: str) -> str:
    spec = importlib.util.find_spec(module)
    loader: Any = spec and spec.loader
    return str(loader.get_source(module) or "") if loader else ""


def own_imports(module: str) -> list[str]:
    """The modules of this package that `module` imports at its top level."""
    found = []
    for other, names in _OWN_IMPORT.findall(_source(module)):
        found.append(other)
        spec = importlib.util.find_spec(other)
        if spec is not None and spec.submodule_search_locations is not None:
            found += [f"{other}.{name}" for name in _IMPORTED_NAME.findall(names)]
    return found


@functools.cache
def _digest(module: str) -> bytes:
    """SHA-256 of a module's text and, recursively, of the modules that it imports."""
    digest = hashlib.sha256(_source(module).encode())
    for other in own_imports(module):
        digest.update(_digest(other))
    return digest.digest()


def _compile(function: F, **options: Any) -> F:
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        compiled = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no writable cache folder: slower to start, but it runs
        return cast(F, numba.njit(**options)(function))
    if hasattr(compiled, "_cache"):
        compiled._cache._cache_file._source_stamp = _digest(function.__module__)
    return cast(F, compiled)


def kernel(function: F) -> F:
    """Compile on first use and cache on disk."""
    return _compile(function)


def shared(function: F) -> F:
    """A small function that stays plain Python, and that kernels may call too."""
    return cast(F, register_jitable(function))


def vector_kernel(function: F) -> F:
    """A kernel whose floating-point sums may be reordered."""
    return _compile(function, fastmath=_VECTOR_FLAGS)
