"""Compiles hot loops with numba."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import register_jitable

from planefix.fusion.common.kernel_cache import IS_TESTED_RELEASE, KernelCache
from planefix.fusion.common.kernel_compiler import KernelCompiler

F = TypeVar("F", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}
if IS_TESTED_RELEASE:
    _OPTIONS["pipeline_class"] = KernelCompiler
# Reordering sums lets loops vectorise. NaN keeps its meaning, since it marks missing values.
_VECTOR_FLAGS = {"reassoc", "contract", "arcp", "nsz"}


def _compile(function: F, **options: Any) -> F:
    compiled = numba.njit(nogil=True, **_OPTIONS, **options)(function)
    # With no writable cache folder it is slower to start, but it runs.
    with contextlib.suppress(RuntimeError):
        compiled._cache = KernelCache(function)
        compiled.compile = compiled._cache.exclusive(compiled.compile)
    return cast(F, compiled)


def kernel(function: F) -> F:
    """Compile on first use and cache on disk. Each dtype and layout of an array compiles it again."""
    return _compile(function)


def vector_kernel(function: F) -> F:
    """A kernel whose floating-point sums may be reordered."""
    return _compile(function, fastmath=_VECTOR_FLAGS)


def shared(function: F) -> F:
    """A function that is compiled into the kernels that call it, and otherwise stays plain Python."""
    return cast(F, register_jitable(**_OPTIONS)(function))


@functools.cache
def when_compiling(tell: Callable[[], object]) -> None:
    """Call `tell` once, before the first kernel that the cache lacks is compiled."""
    once = functools.cache(tell)

    class Listener(event.Listener):  # type: ignore[misc]
        def on_start(self, _: object) -> None:
            once()

        def on_end(self, _: object) -> None:
            return

    event.register("numba:compile", Listener())
