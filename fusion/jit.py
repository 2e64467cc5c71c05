"""How hot loops are compiled."""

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
_OWN_IMPORT = re.compile(r"^from ((?:fusion|drivers)[\w.]*) import \(?([\w, ]*)", re.MULTILINE)


@functools.cache
def _source(module: str) -> str:
    spec = importlib.util.find_spec(module)
    loader: Any = spec and spec.loader
    return str(loader.get_source(module) or "") if loader else ""


@functools.cache
def _digest(module: str) -> bytes:
    """Of a module and all of ours that it imports: their kernels and constants are compiled in."""
    digest = hashlib.sha256(_source(module).encode())
    for other, names in _OWN_IMPORT.findall(_source(module)):
        spec = importlib.util.find_spec(other)
        is_package = spec is not None and spec.submodule_search_locations is not None
        for name in [f"{other}.{n.strip()}" for n in names.split(",")] if is_package else [other]:
            digest.update(_digest(name))
    return digest.digest()


def _compile(function: F, **options: Any) -> F:
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        compiled = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no writable cache folder: slower to start, but it runs
        return cast(F, numba.njit(**options)(function))
    if hasattr(compiled, "_cache"):  # numba itself would look only at this one file's date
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
