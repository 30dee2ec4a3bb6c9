"""The source text of the code that runs, which is not always what its file now holds."""

import ast
import inspect
import linecache
import textwrap
import warnings
from collections.abc import Iterator
from functools import lru_cache
from types import CodeType
from typing import Any


def text_on_disk(thing: Any) -> str | None:
    """What `inspect` finds: the present file, and for a lambda its whole line."""
    try:
        return textwrap.dedent(inspect.getsource(thing))
    except (OSError, TypeError, SyntaxError, IndexError):
        return None


def running_text(thing: Any) -> str | None:
    """The source of a function or class, or None if no text at hand compiles to the code that runs."""
    if inspect.isclass(thing):
        return text_on_disk(thing) if all(map(text_of, _written_methods(thing))) else None
    code = getattr(inspect.unwrap(thing), "__code__", None)
    return text_of(code) if isinstance(code, CodeType) else None


def text_of(code: CodeType) -> str | None:
    """As `running_text`. The answer is remembered, so a later edit of the file does not change it."""
    return _text_of(code, code.co_filename)


def is_edited(code: CodeType) -> bool:
    """Whether a fresh import of the file would fail to give this code."""
    lines = _lines(code.co_filename)
    return bool(lines) and _twin(code, lines) is None


def instructions(code: Any) -> Any:
    """What a code object does, as plain data, without its place in a file."""
    if isinstance(code, CodeType):
        names = [code.co_names, code.co_varnames, code.co_freevars, code.co_argcount, code.co_kwonlyargcount]
        return [code.co_code.hex(), code.co_exceptiontable.hex(), names, list(map(instructions, code.co_consts))]
    return sorted(map(repr, code)) if isinstance(code, frozenset) else repr(code)


def nested(code: CodeType) -> Iterator[CodeType]:
    """The code, and that of all the functions and classes inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested(constant)


@lru_cache(4096)
def _text_of(code: CodeType, filename: str) -> str | None:
    lines = _lines(filename)
    twin = _twin(code, lines) if lines else None
    if twin is None:
        return None
    if code.co_name == "<lambda>":
        return _lambda_text(twin, "".join(lines))
    return textwrap.dedent("".join(inspect.getblock(lines[twin.co_firstlineno - 1 :])))


def _lines(filename: str) -> list[str]:
    if filename == "<string>":  # the name of all that `eval` compiles
        return []
    linecache.checkcache(filename)
    return linecache.getlines(filename)


def _twin(code: CodeType, lines: list[str]) -> CodeType | None:
    """The same code as it is compiled from these lines, in which it may have moved."""
    if linecache.cache.get(code.co_filename, ())[1:2] == (None,):  # a notebook's cell has no file, and never changes
        return code
    wanted = instructions(code)
    twins = [each for each in _compiled("".join(lines)).get(code.co_qualname, ()) if instructions(each) == wanted]
    return min(twins, key=lambda twin: (twin != code, abs(twin.co_firstlineno - code.co_firstlineno)), default=None)


@lru_cache(32)
def _compiled(text: str) -> dict[str, list[CodeType]]:
    found: dict[str, list[CodeType]] = {}
    with warnings.catch_warnings(action="ignore"):
        try:
            module = compile(text, "<source>", "exec", dont_inherit=True)
        except (SyntaxError, ValueError):
            return found
    for code in nested(module):
        found.setdefault(code.co_qualname, []).append(code)
    return found


def _lambda_text(code: CodeType, text: str) -> str | None:
    """The innermost lambda whose body holds every instruction of the code."""
    spans = [
        ((line, column), (end_line, end_column))
        for line, end_line, column, end_column in code.co_positions()
        if end_column
    ]
    try:
        with warnings.catch_warnings(action="ignore"):
            nodes = [node for node in ast.walk(ast.parse(text)) if isinstance(node, ast.Lambda)]
    except (SyntaxError, ValueError):
        return None
    nodes = [node for node in nodes if node.lineno == code.co_firstlineno]
    if len(nodes) > 1:
        nodes = [node for node in nodes if spans and all(_holds(node.body, *span) for span in spans)]
    return ast.get_source_segment(text, nodes[-1]) if nodes else None


def _holds(node: ast.expr, start: Any, end: Any) -> bool:
    return (node.lineno, node.col_offset) <= start and end <= (node.end_lineno, node.end_col_offset)


def _written_methods(kind: type) -> Iterator[CodeType]:
    """Those in the class's own text, and not the ones that `dataclass` and its like have made."""
    for member in vars(kind).values():
        function = getattr(member, "fget", None) or member
        code = getattr(inspect.unwrap(function), "__code__", None) if hasattr(function, "__get__") else None
        if isinstance(code, CodeType) and code.co_qualname.startswith(kind.__qualname__ + "."):
            yield code
