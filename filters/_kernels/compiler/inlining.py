"""Teaches Numba functions that exist only inside kernels.

Numba would optimise each function that a kernel calls, with all that it calls in turn, and make machine code of it
that never runs. That is half the time of compiling. A piece stays LLVM's intermediate code until a kernel takes it in.

This needs parts of Numba that are not public. pyproject.toml bounds the versions that it is tested with, and where
those parts are missing, a piece is an ordinary function of Numba's, which gives the same bits.
"""

import functools
from collections.abc import Callable
from typing import Any

from numba import types
from numba.extending import lower_builtin, register_jitable


def define_piece(function: Callable[..., Any], options: dict[str, Any]) -> None:
    """Let kernels call `function`, with positional arguments. `options` are those of `numba.njit`."""
    try:
        _define_unfinished(function, options)
    except (ImportError, AttributeError):
        register_jitable(**options)(function)


def _define_unfinished(function: Callable[..., Any], options: dict[str, Any]) -> None:
    from numba.core.codegen import JITCodeLibrary
    from numba.core.compiler import Flags, compile_extra
    from numba.core.registry import cpu_target
    from numba.core.typing.templates import AbstractTemplate, infer_global

    if not {"_optimize_final_module", "_finalize_final_module"} <= set(dir(JITCodeLibrary)):
        raise AttributeError("Numba finishes its libraries in another way.")

    class Unfinished(JITCodeLibrary):
        def _optimize_final_module(self) -> None:
            pass

        def _finalize_final_module(self) -> None:
            self._finalized = True

    @functools.cache
    def compiled(arguments: tuple[Any, ...]) -> Any:
        typing, target = cpu_target.typing_context, cpu_target.target_context
        flags: Any = Flags()
        cpu_target.options.parse_as_flags(flags, options | {"nopython": True, "no_cpython_wrapper": True})
        flags.no_compile = True
        library = Unfinished(target.codegen(), function.__name__)
        return compile_extra(typing, target, function, arguments, None, flags, {}, library)

    class Typing(AbstractTemplate):
        key = function

        def generic(self, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
            # As literals, each constant that it is called with would compile it again.
            return None if keywords else compiled(tuple(map(types.unliteral, arguments))).signature

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        piece = compiled(signature.args)
        context.add_linking_libs([piece.library])
        return context.call_internal(builder, piece.fndesc, signature, values)

    infer_global(function, types.Function(Typing))
    lower_builtin(function, types.VarArg(types.Any))(lower)
