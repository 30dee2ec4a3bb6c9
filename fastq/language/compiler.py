"""Checks an expression and compiles it to bytecode.

The user's syntax tree is never compiled. A new one is built from the few forms below, its names can only be variables
or entries of a table without builtins, and every operation that could grow a value goes through the guard.
"""

import ast
import operator
import sys
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import fastq
from fastq._variates import Affine, Variate
from fastq.errors import ParameterError, TooLargeError
from fastq.language import access, kinds
from fastq.language.functions import CONSTANTS, KEEP_SCALARS, functions
from fastq.language.guard import MOST_BITS, MOST_IN_ALL, SCALARS, Guard, bounded, power, too_many_bits
from fastq.language.kinds import NO_VALUE, NUMBER, PLAIN, UNKNOWN, Kind

MOST_CHARACTERS = 20_000
MOST_DEPTH = 60

_ARITHMETIC = {
    "Add": "add",
    "Sub": "sub",
    "Mult": "mul",
    "Div": "truediv",
    "FloorDiv": "floordiv",
    "Mod": "mod",
    "Pow": "pow",
}
_COMPARISONS = {
    "Eq": "eq",
    "NotEq": "ne",
    "Lt": "lt",
    "LtE": "le",
    "Gt": "gt",
    "GtE": "ge",
    "In": "in",
    "NotIn": "not_in",
}
_HINTS = {"BitXor": " Write ** for a power.", "Is": " Write ==.", "IsNot": " Write !=."}
_AT_HAND = ast.Name("value at hand", ast.Load())

Typed = tuple[ast.expr, Kind]


@dataclass(frozen=True)
class Compiled:
    """`run` reads the language's `variables`, of which it `uses` these."""

    run: Callable[[], Any]
    kind: Kind
    uses: frozenset[str]


class Language:
    """Compiles expressions over one set of variables."""

    def __init__(self) -> None:
        self.guard = guard = Guard()
        self.functions = functions(guard)
        self.spent_on_trials = 0
        helpers: dict[str, Any] = {name: guard.arithmetic(getattr(operator, name)) for name in _ARITHMETIC.values()}
        helpers |= {"bounded": bounded, "power": power}
        checks = {name: getattr(guard, name) for name in ("kept", "listed", "compare", "item", "function")}
        checks |= {"opened": access.opened, "limited": access.limited, "slice": slice, "type": type}
        checks |= {"open types": access.OPEN_TYPES, "floats": {float}}
        self.variables: dict[str, Any] = {"__builtins__": {}}
        self.variables |= {sys.intern(f"do {name}"): helper for name, helper in (helpers | checks).items()}

    def compile(self, text: str, known: Mapping[str, Kind], aliases: Mapping[str, str] | None = None) -> Compiled:
        """Compile an expression over the `known` variables. The value of `x` is read from `variables[slot("x")]`."""
        translator = _Translator(self, known, aliases or {})
        body, kind = translator.visit(_parse(text))
        self.guard.spent = 0
        return Compiled(self.function(body), kind, frozenset(translator.uses))

    def function_of(self, text: str, name: str) -> Callable[[Any], Any]:
        """An expression as a Python function of one variable, such as a service time of `n`."""
        run = self.compile(text, {name: UNKNOWN}).run

        def call(value: Any) -> Any:
            self.guard.spent = 0
            self.variables[self.slot(name)] = self.guard.kept(value)
            return run()

        return call

    @staticmethod
    def slot(name: str) -> str:
        """Where a variable is kept. No expression can spell this, or the name of a helper."""
        return sys.intern(f"the {name}")

    def function(self, body: ast.expr) -> Callable[[], Any]:
        """A translated tree as a function without arguments."""
        tree = ast.fix_missing_locations(ast.Expression(_lambda([], body)))
        with warnings.catch_warnings(action="ignore"):
            return eval(compile(tree, "<study>", "eval"), self.variables)


def names_in(text: str) -> set[str]:
    """The names that an expression reads, or none if it is malformed."""
    with suppress(ParameterError, TooLargeError):
        return {node.id for node in ast.walk(_parse(text)) if isinstance(node, ast.Name)}
    return set()


def _parse(text: str) -> ast.expr:
    if len(text) > MOST_CHARACTERS:
        raise TooLargeError(f"The expression is longer than the limit of {MOST_CHARACTERS:,} characters.")
    if not text.strip():
        raise ParameterError("The expression is empty.")
    try:
        with warnings.catch_warnings(action="ignore"):
            try:
                return ast.parse(text.strip(), mode="eval").body
            except SyntaxError as first:
                if "\n" not in text:
                    raise
                try:
                    return ast.parse(f"({text}\n)", mode="eval").body
                except SyntaxError:
                    raise first from None
    except SyntaxError as problem:
        if "too many nested" in problem.msg:
            raise _too_deep() from None
        place = f" at character {problem.offset}" if problem.offset else ""
        line = f" of line {problem.lineno}" if place and "\n" in text.strip() else ""
        raise ParameterError(f"Syntax error{place}{line}: {problem.msg.rstrip('.')}.") from None
    except (RecursionError, MemoryError):
        raise _too_deep() from None
    except ValueError as problem:
        raise ParameterError(f"Syntax error: {problem}.") from None


def _too_deep() -> TooLargeError:
    return TooLargeError(f"The expression nests deeper than the limit of {MOST_DEPTH}. Split it into definitions.")


def _do(helper: str, *arguments: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(f"do {helper}", ast.Load()), list(arguments), [])


def _unless(types: str, helper: str, value: ast.expr, *others: ast.expr, direct: ast.expr = _AT_HAND) -> ast.expr:
    """`helper(value, *others)`, or just `direct` if the value is of types for which the helper has nothing to check."""
    kind = _do("type", ast.NamedExpr(ast.Name(_AT_HAND.id, ast.Store()), value))
    passes = ast.Compare(kind, [ast.In()], [ast.Name(f"do {types}", ast.Load())])
    return ast.IfExp(passes, direct, _do(helper, _AT_HAND, *others))


def _lambda(parameters: list[str], body: ast.expr) -> ast.expr:
    arguments = ast.arguments([], [ast.arg(name) for name in parameters], None, [], [], None, [])
    return ast.Lambda(arguments, body)


def _constant(value: Any) -> Typed:
    if type(value) is int and value.bit_length() > MOST_BITS:
        raise too_many_bits()
    return ast.Constant(value), Kind(scalar=type(value) in SCALARS, plain=True, value=value)


def _outside(node: ast.AST, what: str = "") -> ParameterError:
    shown = what or f"`{ast.unparse(node)[:80]}`"
    return ParameterError(f"{shown} is not allowed in the study language.{_HINTS.get(type(node).__name__, '')}")


class _Translator:
    def __init__(self, language: Language, known: Mapping[str, Kind], aliases: Mapping[str, str]) -> None:
        self._language, self._known, self._aliases = language, known, aliases
        self._parameters: list[str] = []
        self._depth = 0
        self._certain = True
        self._varying = 0
        """Counts the reads of what is not known yet. A part of the tree that adds none can be tried now."""
        self.uses: set[str] = set()

    def visit(self, node: ast.expr) -> Typed:
        self._depth += 1
        if self._depth > MOST_DEPTH:
            raise _too_deep()
        translate = getattr(self, f"_{type(node).__name__.lower()}", None)
        if translate is None:
            raise _outside(
                node, "A comprehension" if hasattr(node, "generators") else f"The form {type(node).__name__}"
            )
        varying = self._varying
        tree, kind = translate(node)
        self._depth -= 1
        if varying == self._varying and isinstance(node, ast.BinOp | ast.UnaryOp | ast.Call):
            return self._tried(node, tree, kind)
        return tree, kind

    def _tried(self, node: ast.expr, tree: ast.expr, kind: Kind) -> Typed:
        """Work out arithmetic on constants now, so that a mistake in it is found before any work."""
        language = self._language
        if language.spent_on_trials > MOST_IN_ALL and not kind.scalar:
            return tree, kind
        language.guard.spent = 0
        try:
            with warnings.catch_warnings(action="error"):
                value = language.function(tree)()
        except TooLargeError:
            raise
        except Warning:
            value = None
        except Exception as problem:
            if self._certain:
                raise ParameterError(f"`{ast.unparse(node)[:80]}` cannot be computed: {problem}") from None
            value = None
        language.spent_on_trials += language.guard.spent
        if type(value) in (int, float, bool, complex):
            return _constant(value)
        self._varying += value is None  # an enclosing part would meet the same trouble
        return tree, kind

    def _perhaps(self, node: ast.expr) -> Typed:
        """A part that may never be evaluated."""
        certain, self._certain = self._certain, False
        typed = self.visit(node)
        self._certain = certain
        return typed

    def _constant(self, node: ast.Constant) -> Typed:
        if not isinstance(node.value, int | float | complex | str | None):
            raise _outside(node)
        return _constant(node.value)

    def _name(self, node: ast.Name, called: bool = False) -> Typed:
        name, language = node.id, self._language
        builtin = name in language.functions or name in access.public_names()
        if name in self._parameters:
            self._varying += 1
            return ast.Name(f"argument {name}", ast.Load()), UNKNOWN
        if name in self._known and not (called and builtin and not self._known[name].calls):
            self.uses.add(name)
            kind = self._known[name]
            if kind.value is not NO_VALUE:
                return _constant(kind.value)
            self._varying += 1
            return ast.Name(language.slot(self._aliases.get(name, name)), ast.Load()), kind
        if name in CONSTANTS:
            return _constant(CONSTANTS[name])
        if not builtin:
            if name in ("fq", "np", "math", "numpy", "fastq"):
                raise ParameterError(
                    f"Unknown name {name!r}. Write functions and models without `{name}.` before them."
                )
            near = kinds.suggestion(name, [*self._known, *CONSTANTS, *language.functions, *access.public_names()])
            raise ParameterError(f"Unknown name {name!r}.{near or ' Make it an axis, or define it earlier.'}")
        if name not in language.functions:
            self._varying += 1  # a model is work
        function = language.variables[f"call {name}"] = language.functions.get(name) or getattr(fastq, name)
        return ast.Name(f"call {name}", ast.Load()), Kind(calls=(function,))

    def _attribute(self, node: ast.Attribute) -> Typed:
        if not access.is_public(node.attr):
            raise _outside(node, f"The attribute {node.attr!r}")
        owner, owner_kind = self.visit(node.value)
        kind = kinds.attribute(owner_kind, node.attr)
        self._varying += 1
        tree: ast.expr = ast.Attribute(_unless("open types", "opened", owner), node.attr, ast.Load())
        if node.attr in access.LIMITED:
            return _do("limited", tree), kind
        return (tree if kind.calls else _unless("floats", "kept", tree)), kind

    def _call(self, node: ast.Call) -> Typed:
        callee, callee_kind = self._name(node.func, True) if isinstance(node.func, ast.Name) else self.visit(node.func)
        names = [keyword.arg for keyword in node.keywords if keyword.arg is not None]
        if len(set(names)) < len(node.keywords) or not all(map(access.is_public, names)):
            raise _outside(node, "A keyword that is unpacked, repeated or private")
        positional = [self.visit(argument) for argument in node.args]
        keywords = {name: self.visit(keyword.value) for name, keyword in zip(names, node.keywords)}
        label = node.func.id if isinstance(node.func, ast.Name) else getattr(node.func, "attr", "The call")
        try:
            values = {name: kind.value for name, (_, kind) in keywords.items()}
            kind, arguments = kinds.result(callee_kind, [kind.value for _, kind in positional], values)
        except ParameterError as problem:
            raise ParameterError(f"{label}: {problem}") from None
        if label in access.LIMITED:
            access.check_budget(arguments)
        tree = ast.Call(callee, [each for each, _ in positional], [ast.keyword(k, v) for k, (v, _) in keywords.items()])
        if isinstance(callee, ast.Name) and callee.id == f"call {label}" and label in self._language.functions:
            scalar = label in KEEP_SCALARS and all(kind.scalar for _, kind in (*positional, *keywords.values()))
            return tree, NUMBER if scalar else PLAIN
        return (tree if kind.classes else _unless("floats", "kept", tree)), kind

    def _binop(self, node: ast.BinOp) -> Typed:
        name = _ARITHMETIC.get(type(node.op).__name__)
        if name is None:
            raise _outside(node.op, "An operator other than + - * / // % **")
        (left, left_kind), (right, right_kind) = self.visit(node.left), self.visit(node.right)
        if not (left_kind.scalar and right_kind.scalar):
            for operand, kind in ((node.left, left_kind), (node.right, right_kind)):
                if kind.calls or not all(issubclass(each, Variate) for each in kind.classes):
                    raise ParameterError(f"`{ast.unparse(operand)[:80]}` is not a number. {ending_hint(kind)}")
            if left_kind.classes or right_kind.classes:
                return _do(name, left, right), Kind(classes=(Affine,))
            kind = PLAIN if left_kind.plain and right_kind.plain else UNKNOWN
            if right_kind.scalar and isinstance(right, ast.Name | ast.Constant):
                return _unless("floats", name, left, right, direct=ast.BinOp(_AT_HAND, node.op, right)), kind
            return _do(name, left, right), kind
        if name == "pow":
            return _do("power", left, right), NUMBER
        if name == "mul" and float not in (type(left_kind.value), type(right_kind.value)):
            return _unless("floats", "bounded", ast.BinOp(left, node.op, right)), NUMBER
        return ast.BinOp(left, node.op, right), NUMBER

    def _unaryop(self, node: ast.UnaryOp) -> Typed:
        if isinstance(node.op, ast.Invert):
            raise _outside(node, "The operator ~")
        operand, kind = self.visit(node.operand)
        if kind.scalar or isinstance(node.op, ast.Not):
            return ast.UnaryOp(node.op, operand), NUMBER
        return _do("kept", ast.UnaryOp(node.op, operand)), PLAIN

    def _boolop(self, node: ast.BoolOp) -> Typed:
        operands = [self.visit(node.values[0]), *map(self._perhaps, node.values[1:])]
        return ast.BoolOp(node.op, [tree for tree, _ in operands]), kinds.either(kind for _, kind in operands)

    def _compare(self, node: ast.Compare) -> Typed:
        for comparison in node.ops:
            if type(comparison).__name__ not in _COMPARISONS:
                raise _outside(comparison, "`is`")
        names = tuple(_COMPARISONS[type(comparison).__name__] for comparison in node.ops)
        operands = [self.visit(node.left), self.visit(node.comparators[0]), *map(self._perhaps, node.comparators[1:])]
        trees = [tree for tree, _ in operands]
        if all(kind.scalar for _, kind in operands):
            return ast.Compare(trees[0], node.ops, trees[1:]), NUMBER
        others = [_lambda([], tree) for tree in trees[1:]]
        return _do("compare", ast.Constant(names), trees[0], *others), PLAIN  # type: ignore[arg-type]

    def _ifexp(self, node: ast.IfExp) -> Typed:
        test = self.visit(node.test)[0]
        (body, body_kind), (other, other_kind) = self._perhaps(node.body), self._perhaps(node.orelse)
        kept = [kind for kind in (body_kind, other_kind) if kind.value is not None] or [PLAIN]
        kind = kinds.either(kept)
        return ast.IfExp(test, body, other), PLAIN if kind.scalar and len(kept) < 2 else kind

    def _list(self, node: ast.List | ast.Tuple) -> Typed:
        entries = [self.visit(entry) for entry in node.elts]
        tree = type(node)([each for each, _ in entries], ast.Load())
        if all(kind.scalar for _, kind in entries):
            return tree, PLAIN
        inner = kinds.either(kind for _, kind in entries)
        return _do("listed", tree), PLAIN if inner.plain else Kind(entries=inner)

    _tuple = _list

    def _dict(self, node: ast.Dict) -> Typed:
        if None in node.keys:
            raise _outside(node, "Unpacking with **")
        keys, values = [self.visit(key) for key in node.keys if key], [self.visit(value) for value in node.values]
        tree = ast.Dict([each for each, _ in keys], [each for each, _ in values])
        inner = kinds.either(kind for _, kind in values)
        flat = all(kind.scalar for _, kind in keys + values)
        return (tree if flat else _do("listed", tree)), PLAIN if inner.plain else Kind(entries=inner)

    def _subscript(self, node: ast.Subscript) -> Typed:
        container, kind = self.visit(node.value)
        if kind.scalar or kind.classes or kind.calls:
            raise ParameterError(f"`{ast.unparse(node.value)[:80]}` cannot be indexed: it is no list, dict or array.")
        tree = _do("item", container, self.visit(node.slice)[0])
        if kind.entries is None:
            return tree, PLAIN if kind.plain else UNKNOWN
        return tree, kind if isinstance(node.slice, ast.Slice) else kind.entries

    def _slice(self, node: ast.Slice) -> Typed:
        ends = [self.visit(end)[0] if end else ast.Constant(None) for end in (node.lower, node.upper, node.step)]
        return _do("slice", *ends), UNKNOWN

    def _lambda(self, node: ast.Lambda) -> Typed:
        given = node.args
        if (
            len(given.args) != 1
            or given.posonlyargs
            or given.kwonlyargs
            or given.defaults
            or given.vararg
            or given.kwarg
        ):
            raise ParameterError("A lambda takes exactly one argument, as in `lambda size: 2 + size`.")
        self._parameters.append(given.args[0].arg)
        body = self._perhaps(node.body)[0]
        self._varying += 1
        return _do("function", _lambda([f"argument {self._parameters.pop()}"], body)), Kind(calls=(_any_lambda,))


def _any_lambda(argument: Any, /) -> Any:
    """Stands for a lambda while arguments are checked."""


def ending_hint(kind: Kind) -> str:
    """How to get a number from a value that is a function or an object."""
    return "Call it, with ()." if kind.calls else "Ask for a number, such as the .mean() of a distribution."
