"""numba's compiler without the work that these kernels do not need.

numba optimises each function three times, and makes machine code of a helper although only kernels
call it. Here a kernel is optimised once, together with its helpers. The passes for closures and for
array expressions are left out, since kernels are plain loops. This relies on numba's internals, as
kernel_cache.py does, and serves for the same releases.
"""

from typing import Any

import llvmlite.binding as llvm
from numba.core import compiler, typed_passes, untyped_passes
from numba.core.codegen import JITCodeLibrary

_NEEDLESS = untyped_passes.InlineClosureLikes, typed_passes.NopythonRewrites


class _KernelLibrary(JITCodeLibrary):  # type: ignore[misc]
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _simplify(self) -> None:
        """Put variables in registers and drop needless reference counts, which stop vectorising."""
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_simplify_cfg_pass()
        passes.add_refprune_pass()
        passes.run(self._final_module, self._codegen._pass_builder())

    def _optimize_final_module(self) -> None:
        self._simplify()
        passes, builder = self._codegen._module_pass_manager()
        passes.run(self._final_module, builder)


class _HelperLibrary(_KernelLibrary):
    """It is only linked into kernels."""

    def _optimize_final_module(self) -> None:
        self._simplify()
        self._shared_module = self._final_module.clone()
        for module, linkage in (
            (self._shared_module, "linkonce_odr"),
            (self._final_module, "available_externally"),  # so that no machine code is made
        ):
            for function in module.functions:
                if not function.is_declaration:
                    function.linkage = linkage


class KernelCompiler(compiler.CompilerBase):  # type: ignore[misc]
    """A `shared` function is a helper, and is known by having no wrapper for Python."""

    def define_pipelines(self) -> list[Any]:
        state = self.state
        kind = _HelperLibrary if state.flags.no_cpython_wrapper else _KernelLibrary
        state.library = kind(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        pipeline = compiler.DefaultPassBuilder.define_nopython_pipeline(state)
        pipeline.passes[:] = [step for step in pipeline.passes if step[0] not in _NEEDLESS]
        pipeline.finalize()
        return [pipeline]
