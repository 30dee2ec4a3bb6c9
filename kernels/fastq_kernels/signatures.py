"""The one signature of each kernel, as `signatures.txt` lists them, so that a kernel can be built before it is called.

A line is `folder.module.kernel(float64[2], int64, ...)`, where `float64[2]` is an array of two dimensions. The tests
compare each call with its line, and print the line that is wanted.
"""

import ast
import importlib
from pathlib import Path
from typing import Any

from fastq_kernels.jit import numba

_PREFIX = "fastq_kernels."


def listed() -> list[str]:
    return Path(__file__).with_suffix(".txt").read_text("utf-8").splitlines()


def line_for(kernel: Any, signature: Any) -> str:
    return f"{_name(kernel.py_func)}({', '.join(map(_text, signature))})"


def kernel_of(line: str) -> tuple[Any, tuple[Any, ...]]:
    """The kernel that a line names, and its signature."""
    call: Any = ast.parse(line, mode="eval").body
    return _named(call.func), tuple(map(_type, call.args))


def _name(thing: Any) -> str:
    return f"{thing.__module__.removeprefix(_PREFIX)}.{thing.__name__}"


def _named(node: Any) -> Any:
    return getattr(importlib.import_module(_PREFIX + ast.unparse(node.value)), node.attr)


def _text(kind: Any) -> str:
    types = numba.types
    if isinstance(kind, types.Array):
        layout = "" if kind.layout == "C" else f", {kind.layout}"
        return f"{_text(kind.dtype)}[{kind.ndim}{layout}{'' if kind.mutable else ', readonly'}]"
    if isinstance(kind, types.BaseNamedTuple):
        return f"{_name(kind.instance_class)}({', '.join(map(_text, kind))})"
    if isinstance(kind, types.BaseTuple):
        return f"[{', '.join(map(_text, kind))}]"
    return "Generator" if isinstance(kind, types.NumPyRandomGeneratorType) else str(kind)


def _type(node: Any) -> Any:
    types = numba.types
    if isinstance(node, ast.Subscript):
        dimensions, *flags = ast.unparse(node.slice).strip("()").split(", ")
        layout = "F" if "F" in flags else "A" if "A" in flags else "C"
        return types.Array(_type(node.value), int(dimensions), layout, readonly="readonly" in flags)
    if isinstance(node, ast.Call):
        return types.BaseTuple.from_types(list(map(_type, node.args)), _named(node.func))
    if isinstance(node, ast.List):
        return types.BaseTuple.from_types(list(map(_type, node.elts)))
    if node.id == "Generator":
        return types.NumPyRandomGeneratorType("NumPyRandomGeneratorType")
    return types.boolean if node.id == "bool" else getattr(types, node.id)
