"""How hot loops are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

F = TypeVar("F", bound=Callable[..., Any])

# Reordering sums lets loops vectorise. NaN keeps its meaning, since it marks missing values.
_VECTOR_FLAGS = {"reassoc", "contract", "arcp", "nsz"}


def _compile(function: F, **options: Any) -> F:
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        return cast(F, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # no writable cache folder: slower to start, but it runs
        return cast(F, numba.njit(**options)(function))


def kernel(function: F) -> F:
    """Compile on first use and cache on disk."""
    return _compile(function)


def shared(function: F) -> F:
    """A small function that stays plain Python, and that kernels may call too."""
    return cast(F, register_jitable(function))


def vector_kernel(function: F) -> F:
    """A kernel whose floating-point sums may be reordered."""
    return _compile(function, fastmath=_VECTOR_FLAGS)
