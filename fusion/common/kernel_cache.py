"""The cache of compiled kernels on disk, which extends numba's own in three ways.

numba renews its cache only when a kernel's own file changes, though the kernels and constants that
it imports are compiled in too. So the cache is keyed on the text of all those modules.

To load a kernel, numba imports its whole compiler and parses the kernel's bitcode, which takes half
a second for all of them. Here only the machine code is loaded.
This relies on numba's internals, and is done only with the releases for which it has been tested.

Processes share the cache, so each kernel has a lock. A process then waits for a kernel that another
is compiling, and two cannot write its index at once.
"""

import contextlib
import fcntl
import functools
import hashlib
import importlib.util
import re
from collections.abc import Callable
from typing import Any

import numba
from numba.core.caching import CompileResultCacheImpl, FunctionCache
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import rtsys

from planefix.fusion.common.kernel_library import KernelLibrary

IS_TESTED_RELEASE = numba.version_info.short in [(0, 68)]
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


class _Entries(CompileResultCacheImpl):  # type: ignore[misc]
    def reduce(self, compiled: Any) -> tuple[Any, ...]:
        """Without the annotated source and the helpers' Python globals, which machine code lacks."""
        return (*super().reduce(compiled._replace(type_annotation=None))[:-1], ())


class KernelCache(FunctionCache):  # type: ignore[misc]
    """Raises RuntimeError if it finds no folder that it can write to."""

    _impl_class = _Entries if IS_TESTED_RELEASE else CompileResultCacheImpl

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file._source_stamp = _digest(function.__module__)

    def exclusive(self, load_or_compile: Callable[[Any], Any]) -> Callable[[Any], Any]:
        """The same function, run under this kernel's lock if the file system has locks."""
        path = f"{self._cache_file._index_path}.lock"

        def locked(signature: Any) -> Any:
            # numba's own lock comes first, or two threads could wait for each other.
            with global_compiler_lock, contextlib.ExitStack() as stack:
                with contextlib.suppress(OSError):
                    fcntl.flock(stack.enter_context(open(path, "ab")), fcntl.LOCK_EX)  # noqa: PTH123
                return load_or_compile(signature)

        return locked

    def load_overload(self, signature: object, context: Any) -> Any:
        if not IS_TESTED_RELEASE:
            return super().load_overload(signature, context)
        rtsys.initialize(context)
        codegen = context.codegen()
        codegen._library_class = KernelLibrary
        try:
            return self._load_overload(signature, context)
        finally:
            del codegen._library_class
