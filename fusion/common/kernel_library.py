"""How kernels and their helpers become machine code.

numba links every function into each of its callers, and optimises it three times in each. Here a
kernel is optimised once, together with its `shared` helpers, and calls other kernels by name. This
relies on numba's internals, and serves only for the releases named in kernel_cache.py.
"""

from typing import Any

import llvmlite.binding as llvm
from numba.core.codegen import JITCodeLibrary

_in_engine: set[bytes] = set()  # the object files that this process has


class _Library(JITCodeLibrary):  # type: ignore[misc]
    _linking_libraries: list[Any]

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _simplify(self) -> None:
        """Put variables in registers and drop needless reference counts, which stop vectorising."""
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_simplify_cfg_pass()
        passes.add_refprune_pass()
        passes.run(self._final_module, self._codegen._pass_builder())

    def _take_callees(self) -> list[Any]:
        """The libraries that it calls, itself or through helpers. They will not be linked in."""
        direct, self._linking_libraries = self._linking_libraries, []
        indirect = [c for own in direct if isinstance(own, HelperLibrary) for c in own.callees]
        return list(dict.fromkeys(direct + indirect))


class HelperLibrary(_Library):
    """It is only linked into kernels, so no machine code is made of it."""

    def finalize(self) -> None:
        self.callees = self._take_callees()
        super().finalize()

    def _verify_declare_only_symbols(self) -> None:
        return

    def _optimize_final_module(self) -> None:
        self._simplify()
        self._shared_module = self._final_module.clone()
        for module, linkage in (
            (self._shared_module, "linkonce_odr"),
            (self._final_module, "available_externally"),
        ):
            for function in module.functions:
                if not function.is_declaration:
                    function.linkage = linkage


class KernelLibrary(_Library):
    """`objects` are the object files of the kernels that it calls, and then its own. The cache keeps
    them all, since a function's name differs from one compilation to the next.
    """

    objects: tuple[bytes, ...]

    def finalize(self) -> None:
        objects: list[bytes] = []
        for callee in self._take_callees():
            if isinstance(callee, KernelLibrary):
                objects += callee.objects
            else:
                self.add_linking_library(callee)
        super().finalize()
        self.objects = tuple(dict.fromkeys([*objects, self._get_compiled_object()]))
        _in_engine.update(self.objects)

    def _optimize_final_module(self) -> None:
        self._simplify()
        passes, builder = self._codegen._module_pass_manager()
        passes.run(self._final_module, builder)

    def serialize_using_object_code(self) -> tuple[str, tuple[bytes, ...]]:
        return self.name, self.objects

    @classmethod
    def _unserialize(cls, codegen: Any, state: tuple[str, tuple[bytes, ...]]) -> "KernelLibrary":
        library = cls(codegen, state[0])
        library.objects, library._finalized = state[1], True
        for own in library.objects:
            if own not in _in_engine:
                codegen._engine._ee.add_object_file(llvm.ObjectFileRef.from_data(own))
                _in_engine.add(own)
        codegen._engine.finalize_object()
        return library

    def get_pointer_to_function(self, name: str) -> Any:
        self._ensure_finalized()
        return self._codegen._engine.get_function_address(name)
