"""Spares Numba the work that a kernel's first call would otherwise wait for.

Numba optimises each function that a kernel calls and turns it into machine code. It then links in the function's
source and does both again, and only that second copy ever runs. Here the first is skipped. It also works out the type
of `x + y` afresh at each use, and here that is remembered. Both hold only while one of our kernels compiles. They rest
on private parts of Numba, so if those are not as expected, compilation goes the usual way.
"""

import gc
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from fastq_kernels.interrupts import interrupts_deferred

with interrupts_deferred():
    import llvmlite.binding
    from numba.core import codegen
    from numba.core.compiler_lock import global_compiler_lock
    from numba.core.targetconfig import ConfigStack
    from numba.core.types.functions import BaseFunction

_STEPS = ("_optimize_functions", "_optimize_final_module", "_finalize_final_module", "_finalize_dynamic_globals")
_PARTS = ("_add_module", "_engine")


def _is_entry(name: str) -> bool:
    return "cpython" in name or "cfunc" in name


def _is_body(name: str) -> bool:
    return name.startswith("_ZN") and not _is_entry(name)


class _LeanLibrary(codegen.JITCodeLibrary):  # type: ignore[misc]
    def _only_linked(self) -> bool:
        """Whether it has no entry from Python or C, and so can only be called by other compiled code."""
        names = [function.name for function in self._final_module.functions if not function.is_declaration]
        return any(map(_is_body, names)) and not any(map(_is_entry, names))

    def _optimize_functions(self, module: Any) -> None:
        super()._optimize_functions(_Bodies(module))  # without these passes, roots take twice as long

    def _optimize_final_module(self) -> None:
        if not self._only_linked():
            super()._optimize_final_module()

    def _finalize_final_module(self) -> None:
        if not self._only_linked():
            return super()._finalize_final_module()
        self._finalize_dynamic_globals()
        # Numba still stores a pointer in each function's environment, which must therefore exist.
        names = [each.name for each in self._final_module.global_variables if "NumbaEnv" in each.name]
        stub = llvmlite.binding.parse_assembly("".join(f'@"{name}" = common global i8* null\n' for name in names))
        stub.triple, stub.data_layout = self._final_module.triple, self._final_module.data_layout
        self._codegen._add_module(stub)
        self._codegen._engine.finalize_object()
        self._finalized = True
        return None


class _Bodies:
    """A module without its declarations, entries and runtime, for each of which Numba would build an optimiser."""

    def __init__(self, module: Any) -> None:
        bodies = [each for each in module.functions if not each.is_declaration and _is_body(each.name)]
        self.__dict__.update(_module=module, functions=bodies)

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self._module, name, value)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._module, name)


_usual_call_type = BaseFunction.get_call_type
_call_types: dict[Any, Any] = {}


def _remembered_call_type(function: Any, context: Any, arguments: Any, keywords: Any) -> Any:
    flags = ConfigStack.top_or_none()
    if keywords or flags is None:
        return _usual_call_type(function, context, arguments, keywords)
    key = function, tuple(arguments), flags.error_model, flags.nrt, bool(flags.fastmath)
    if key not in _call_types:
        _call_types[key] = _usual_call_type(function, context, arguments, keywords)
    return _call_types[key]


@contextmanager
def lean_compilation(context: Any) -> Iterator[None]:
    """The garbage collector also rests: the compiler makes many objects, and few cycles."""
    with global_compiler_lock, ExitStack() as undo:
        generator = context.codegen()
        usual = getattr(generator, "_library_class", None)
        known = all(hasattr(usual, step) for step in _STEPS) and all(hasattr(generator, part) for part in _PARTS)
        if usual is codegen.JITCodeLibrary and known:
            undo.callback(setattr, generator, "_library_class", usual)
            undo.callback(setattr, BaseFunction, "get_call_type", BaseFunction.get_call_type)
            generator._library_class = _LeanLibrary
            BaseFunction.get_call_type = _remembered_call_type  # type: ignore[method-assign, assignment]
        if gc.isenabled():
            undo.callback(gc.enable)
            gc.disable()
        yield
