"""What every model and view answers in the same way: a summary, `rng=`, and where to find a measure that it lacks."""

import inspect
import math
from collections.abc import Callable, Iterator
from functools import partial, wraps
from typing import TYPE_CHECKING, Any, TypeVar, cast

from fastq.errors import FastqError, ParameterError

if TYPE_CHECKING:
    import pandas as pd

F = TypeVar("F", bound=Callable[..., Any])

LAWS = ("number_in_system", "number_waiting", "number_in_service", "batch_size", "waiting_time", "sojourn_time")
"""The measures that are distributions, in the order of a summary."""
NUMBERS = ("busy_fraction", "wait_probability", "blocking_probability", "abandonment_probability", "throughput")

_COLUMNS = ("mean", "std", "p50", "p90", "p99", "error")


class Elsewhere(ParameterError, AttributeError):
    """An attribute that only a related object has, such as another view."""


def accepts_rng(function: F) -> F:
    """Let `rng=`, which is scipy's name, stand for a function's `seed` or `random_state`."""
    signature = inspect.signature(function)
    name = "seed" if "seed" in signature.parameters else "random_state"
    place = list(signature.parameters).index(name)

    # Stores identify a function that takes a seed by the text of this wrapper: never edit it.
    @wraps(function)
    def call(*arguments: Any, rng: Any = None, **keywords: Any) -> Any:
        if rng is not None:
            if len(arguments) > place and arguments[place] is None:
                return function(*arguments[:place], rng, *arguments[place + 1 :], **keywords)
            if len(arguments) > place or keywords.get(name) is not None:
                raise ParameterError(f"rng is another name for {name}. Give only one of them.")
            keywords[name] = rng
        return function(*arguments, **keywords)

    alias = signature.parameters[name].replace(name="rng", kind=inspect.Parameter.KEYWORD_ONLY, default=None)
    call.__signature__ = signature.replace(parameters=[*signature.parameters.values(), alias])  # type: ignore[attr-defined]
    return cast(F, call)


def give_rng(kind: type) -> None:
    """To each public method of a class that takes a seed."""
    for name, method in list(vars(kind).items()):
        if name[0] != "_" and inspect.isfunction(method) and "seed" in method.__annotations__:
            setattr(kind, name, accepts_rng(method))


class Measured:
    """The base of models and their views."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        give_rng(cls)

    def summary(self) -> "pd.DataFrame":
        """A row for each law, by node or class if there are any: its mean, std, p50, p90, p99 and error.

        A simulated view adds the interval of the mean, `low` and `high`. If anything is refused, it is NaN, and the
        column `refused` says why.
        """
        import pandas as pd

        rows = {key: described(measure) for key, measure in self._laws()}
        columns = [*_COLUMNS, *self._extra_columns, *["refused"] * any("refused" in row for row in rows.values())]
        names, nodes = zip(*rows)
        owner = self._owner()
        parts, kind = (self._nodes(), "node") if owner._classes() is None else (owner._classes(), "class")
        if parts is None:
            index = pd.Index(names, name="measure")
        else:
            levels = [list(dict.fromkeys(names)), [*range(parts), "all"]]
            codes = [[level.index(each) for each in given] for level, given in zip(levels, (names, nodes))]
            index = pd.MultiIndex(levels, codes, names=["measure", kind])
        return pd.DataFrame([{"refused": ""} | row for row in rows.values()], index, columns)

    _extra_columns: tuple[str, ...] = ()

    def _owner(self) -> Any:
        """The model."""
        return self

    def _nodes(self) -> int | None:
        """In a network, how many there are."""
        owner = self._owner()
        return None if owner is self else owner._nodes()

    def _classes(self) -> int | None:
        """In a model with classes of tasks, how many there are."""
        return None

    def _summarises(self, name: str) -> bool:
        return hasattr(type(self), name)

    def _laws(self) -> Iterator[tuple[tuple[str, int | str], Callable[[], Any]]]:
        for name in LAWS:
            if self._summarises(name):
                method = getattr(self, name)
                by_node = inspect.signature(method).parameters.get("node")
                if by_node and by_node.default is by_node.empty:
                    yield from (((name, node), partial(method, node)) for node in range(self._nodes() or 0))
                    continue
                if by_node and self._nodes() == 2:
                    yield from (((name, node), partial(method, node=node)) for node in range(2))
                yield from (((name, k), partial(method, k)) for k in range(self._owner()._classes() or 0))
                yield (name, "all"), method

    if not TYPE_CHECKING:  # or editors would take any name

        def __getattr__(self, name: str) -> Any:
            if name[0] != "_" and not hasattr(type(self), name) and (advice := elsewhere(type(self._owner()), name)):
                raise Elsewhere(f"{type(self).__name__} has no {name}. {advice}")
            return object.__getattribute__(self, name)


def views_of(model: type) -> dict[str, type]:
    """The classes of a model's views, by the method that gives each."""
    returned = (
        (name, getattr(method, "__annotations__", {}).get("return"))
        for name, method in inspect.getmembers(model, inspect.isfunction)
    )
    return {
        name: kind
        for name, kind in returned
        if name[0] != "_"
        and isinstance(kind, type)
        and issubclass(kind, Measured)
        and kind._owner is not Measured._owner
    }


def elsewhere(model: type, name: str) -> str:
    """A sentence on where a model has this measure, or ""."""
    if name not in LAWS + NUMBERS:
        return ""
    if hasattr(model, name):
        return "Ask the model itself for it."
    routes = [f"{method}().{name}" for method, view in views_of(model).items() if hasattr(view, name)]
    return f"It is not known exactly, but there is {' and '.join(sorted(routes, reverse=True))}." if routes else ""


def described(measure: Callable[[], Any]) -> dict[str, Any]:
    """One row of a summary. A law that has no table may still have moments."""
    row: dict[str, Any] = {}
    try:
        law = measure()
    except FastqError as refusal:
        return {"refused": str(refusal)}
    parts: list[tuple[tuple[str, ...], Callable[[], Any]]] = [
        (("mean",), lambda: [law.mean()]),
        (("std",), lambda: [law.std()]),
        (("p50", "p90", "p99"), lambda: law.ppf([0.5, 0.9, 0.99]).tolist()),
        (("error",), lambda: [law.error]),
        *[(("low", "high"), lambda: law.confidence_interval())] * hasattr(law, "confidence_interval"),
    ]
    for names, compute in parts:
        try:
            row |= zip(names, compute())
        except FastqError as refusal:
            row |= dict.fromkeys(names, math.nan) | {"refused": row.get("refused", str(refusal))}
    return row
