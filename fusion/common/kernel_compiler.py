"""numba's compiler without the work that these kernels do not need.

The passes for closures and for array expressions are left out, since kernels are plain loops. numba
compiles `np.zeros` and `np.empty` anew for each dtype and rank, so here they are written in line. Type
inference remembers the results of operators. This relies on numba's internals, and serves only for
the releases named in kernel_cache.py.
"""

import functools
from typing import Any, ClassVar

import numpy as np
from numba.core import (
    cgutils,
    compiler,
    compiler_machinery,
    ir,
    typed_passes,
    types,
    untyped_passes,
)
from numba.core.targetconfig import ConfigStack
from numba.core.typing import npydecl
from numba.extending import intrinsic

from planefix.fusion.common.kernel_library import HelperLibrary, KernelLibrary

_NEEDLESS = untyped_passes.InlineClosureLikes, typed_passes.NopythonRewrites


def _allocate(zeroed: bool, context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Emit the code that makes an array in C order."""
    from numba.np import arrayobj  # slow to import, and needed only to compile

    kind = signature.return_type
    shape = arrayobj._parse_shape(context, builder, signature.args[0], values[0])
    item = context.get_data_type(kind.dtype)
    strides = [context.get_constant(types.intp, context.get_abi_sizeof(item))]
    for length in reversed(shape):
        strides.insert(0, builder.mul(strides[0], length))
    size = strides.pop(0)
    alignment = context.get_preferred_array_alignment(kind.dtype)
    memory = context.nrt.meminfo_alloc_aligned(builder, size, alignment)
    data = context.nrt.meminfo_data(builder, memory)
    if zeroed:
        cgutils.memset(builder, data, size, 0)
    array = context.make_array(kind)(context, builder)
    data = builder.bitcast(data, item.as_pointer())
    arrayobj.populate_array(array, data, shape, strides, strides[-1], memory)
    return array._getvalue()


def _allocator(zeroed: bool) -> Any:
    def typed(_: object, shape: Any, dtype: Any = None) -> Any:
        element = npydecl.parse_dtype(dtype) or types.float64
        kind = types.Array(element, npydecl.parse_shape(shape), "C")
        return kind(shape, dtype or types.none), functools.partial(_allocate, zeroed)

    return intrinsic(typed)


_ALLOCATORS = {"zeros": _allocator(zeroed=True), "empty": _allocator(zeroed=False)}


@compiler_machinery.register_pass(mutates_CFG=False, analysis_only=False)
class _UseAllocators(compiler_machinery.FunctionPass):  # type: ignore[misc]
    """Replaces `np.zeros` and `np.empty`."""

    _name = "planefix_allocators"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        for block in state.func_ir.blocks.values():
            for value in list(block.find_insts(ir.Assign)):
                own = value.value
                if isinstance(own, ir.Expr) and own.op == "getattr" and own.attr in _ALLOCATORS:
                    if getattr(state.func_ir.get_definition(own.value), "value", None) is np:
                        value.value = ir.Global(own.attr, _ALLOCATORS[own.attr], own.loc)
        return True


class _TypingContext:
    """numba's, but it looks up the result of an operator only once for the same operand types, and
    compiles a helper only once for kernels and other helpers.
    """

    _known: ClassVar[dict[object, object]] = {}

    def __init__(self, context: Any) -> None:
        self._context = context

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def resolve_function_type(self, function: Any, operands: Any, keywords: Any) -> Any:
        if getattr(getattr(function, "typing_key", None), "__module__", "") != "_operator":
            flags = ConfigStack().top().copy()  # of the caller; a helper is kept under them
            flags.release_gil, flags.no_cpython_wrapper, flags.no_compile = False, True, False
            with ConfigStack().enter(flags):
                return self._context.resolve_function_type(function, operands, keywords)
        if (key := (function, *operands)) not in self._known:
            self._known[key] = self._context.resolve_function_type(function, operands, keywords)
        return self._known[key]


class KernelCompiler(compiler.CompilerBase):  # type: ignore[misc]
    """A `shared` function is a helper, and is known by having no wrapper for Python."""

    def define_pipelines(self) -> list[Any]:
        state = self.state
        kind = HelperLibrary if state.flags.no_cpython_wrapper else KernelLibrary
        state.library = kind(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        state.typingctx = _TypingContext(state.typingctx)
        pipeline = compiler.DefaultPassBuilder.define_nopython_pipeline(state)
        pipeline.passes[:] = [step for step in pipeline.passes if step[0] not in _NEEDLESS]
        pipeline.add_pass_after(_UseAllocators, untyped_passes.IRProcessing)
        pipeline.finalize()
        return [pipeline]
