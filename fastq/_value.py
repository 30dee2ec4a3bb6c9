"""The bases of what users hold: laws and models are immutable values; views hang off a model."""

import inspect
from collections.abc import Callable, Hashable, Mapping
from functools import wraps
from types import FunctionType
from typing import TYPE_CHECKING, Any, ClassVar, Concatenate, Generic, NoReturn, ParamSpec, Self, TypeVar

import numpy as np

from fastq._checks import shown
from fastq._measures import Measured, give_rng
from fastq._types import Seed
from fastq.errors import ParameterError

if TYPE_CHECKING:
    from fastq._over import Map

T = TypeVar("T")
S = TypeVar("S")
V = TypeVar("V", bound="View", covariant=True)
P = ParamSpec("P")


class lazy(Generic[T]):
    """`functools.cached_property` without the lock that Python 3.11 shares between all instances."""

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self._compute = compute
        self.__doc__ = compute.__doc__

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: Any, owner: type | None = None) -> T:
        if instance is None:
            return self  # type: ignore[return-value]
        value = instance.__dict__[self._name] = self._compute(instance)
        return value


def remembered(method: Callable[Concatenate[S, P], T]) -> Callable[Concatenate[S, P], T]:
    """Keep a method's results on its instance. Use it on private methods, whose arguments are checked and hashable."""

    @wraps(method)
    def recall(self: S, /, *args: P.args, **kwargs: P.kwargs) -> T:
        results = self.__dict__.setdefault("_remembered", {})
        key = (method.__name__, args, *kwargs.items())
        if key not in results:
            results[key] = method(self, *args, **kwargs)
        return results[key]

    return recall


class Checked:
    """The internal form of an argument, which remembers how to show itself to the user."""

    def as_argument(self) -> Any:
        """What the user reads back."""
        raise NotImplementedError

    def as_written(self) -> Any:
        """What defines it, for equality and repr. That differs where what is read back is only a table of it."""
        return self.as_argument()

    def identity(self) -> Hashable:
        """Equal for arguments that mean the same."""
        return _identity(self.as_written())

    def __repr__(self) -> str:
        return _text(self.as_written())


class Value:
    """Immutable, and defined by its constructor's arguments: they give its attributes, repr, equality and pickle.

    A subclass checks its arguments in `__init__` and hands them all to `_define`. Each can then be read as an
    attribute (a copy, if it is mutable), and as it was stored under the same name with a leading underscore.
    """

    _arguments: dict[str, Any]
    _stands_for: ClassVar[dict[str, tuple[str, ...]]] = {}
    """The arguments that are only another way to give some others, and are not stored themselves."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "__init__" in vars(cls):
            for name in list(inspect.signature(cls.__init__).parameters)[1:]:
                if name not in vars(cls):
                    setattr(cls, name, _argument(name))
            cls.__init__ = _naming_over(cls.__init__)  # type: ignore[method-assign]

    def _define(self, **arguments: Any) -> None:
        state = self.__dict__
        state["_arguments"] = arguments
        for name, value in arguments.items():
            state["_" + name] = value

    def replace(self, **changes: Any) -> Self:
        """A new one with these arguments changed."""
        self._require_arguments(changes)
        arguments = self._arguments
        for name in changes.keys() & self._stands_for.keys():
            arguments = {key: value for key, value in arguments.items() if key not in self._stands_for[name]}
        return self._from_arguments(arguments | changes)

    def _require_arguments(self, names: Mapping[str, Any]) -> None:
        for name in names.keys() - self._arguments.keys():
            if name not in (known := list(inspect.signature(type(self).__init__).parameters)[1:]):
                raise ParameterError(f"{type(self).__name__} has no argument {name!r}. It takes: {', '.join(known)}.")

    def __replace__(self, **changes: Any) -> Self:
        return self.replace(**changes)

    @classmethod
    def _from_arguments(cls, arguments: dict[str, Any]) -> Self:
        return cls(**arguments)

    def __setattr__(self, name: str, value: Any) -> NoReturn:
        raise AttributeError(f"A {type(self).__name__} is immutable: build a new one to change {name}.")

    def __delattr__(self, name: str) -> NoReturn:
        self.__setattr__(name, None)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{k}={_text(v)}' for k, v in self._arguments.items())})"

    def __eq__(self, other: Any) -> bool:
        return type(other) is type(self) and _identity(self._arguments) == _identity(other._arguments)

    def __hash__(self) -> int:
        return hash((type(self), _identity(self._arguments)))

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild, (type(self), self._arguments)


class Law(Value):
    """A count, duration, stream or rate that goes into a model."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        give_rng(cls)


class Model(Value, Measured, Generic[V]):
    """A queue. Its own methods are the exact view."""

    _simulated: Callable[..., V]
    """The class of its simulated view."""

    def __init_subclass__(cls) -> None:
        if "_simulated" in vars(cls):
            cls.simulate = _simulate_of(cls)  # type: ignore[method-assign]
        super().__init_subclass__()

    def simulate(
        self,
        events: int | None = None,
        seed: Seed = None,
        n_jobs: int = -1,
        *,
        precision: float | None = None,
        statistic: str | float = "mean",
        controls: bool = True,
        atol: float | None = None,
    ) -> V:
        """The steady state by simulation, to a `precision` (1% by default) or from a budget of `events`.

        `atol` is a half-width, in the measure's own unit, that is also good enough to stop.
        """
        return self._simulated(self, events, seed, n_jobs, precision, statistic, controls, atol)

    def over(self, *, n_jobs: int = -1, errors: str = "nan", **arrays: Any) -> "Map":
        """This model with arguments replaced at every point of some arrays: `fq.over(model.replace, **arrays)`."""
        from fastq._over import over

        self._require_arguments(arrays)
        return over(self.replace, n_jobs=n_jobs, errors=errors, **arrays)


def _naming_over(constructor: Callable[..., None]) -> Callable[..., None]:
    """Where a constructor refuses an array in place of one value, say how to have one model for each entry."""

    @wraps(constructor)
    def construct(*arguments: Any, **keywords: Any) -> None:
        try:
            constructor(*arguments, **keywords)
        except ParameterError as refusal:
            text = str(refusal)
            for value in (*arguments[1:], *keywords.values()):
                is_array = isinstance(value, list | range) or getattr(value, "ndim", 0) > 0
                if is_array and shown(value) in text and " list " not in text and "fq.over" not in text:
                    refusal.args = (f"{text} For a model at each of several values, use model.over() or fq.over().",)
            raise

    return construct


def _simulate_of(family: type[Model[Any]]) -> Any:
    """`Model.simulate` under a family's name, returning its view. Studies, the manual and stores read both."""
    shared = inspect.unwrap(Model.simulate)
    own = FunctionType(shared.__code__, shared.__globals__, argdefs=shared.__defaults__)
    own.__kwdefaults__, own.__module__ = shared.__kwdefaults__, family.__module__
    own.__qualname__ = f"{family.__qualname__}.simulate"
    own.__annotations__ = shared.__annotations__ | {"return": family._simulated}
    return own


class View(Measured):
    """Another way to answer a model's measures: a limit, a simulation, a second route."""

    _call: str
    """The call on the model that gives this view, for its repr."""

    def __init__(self, model: Any) -> None:
        self._model = model

    def __repr__(self) -> str:
        return f"{self._model!r}.{self._call}"

    def _owner(self) -> Any:
        return self._model


def _rebuild(kind: type[T], arguments: dict[str, Any]) -> T:
    return kind(**arguments)


def _argument(name: str) -> property:
    return property(lambda self: _copy(self._arguments[name]), doc=f"The argument `{name}`.")


def _copy(value: Any) -> Any:
    if type(value) in (float, int):
        return value
    if isinstance(value, Checked):
        return _copy(value.as_argument())
    if isinstance(value, Mapping):
        return {key: _copy(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_copy(entry) for entry in value]
    return value.copy() if isinstance(value, np.ndarray) or hasattr(value, "tocoo") else value


def _identity(value: Any) -> Hashable:
    if isinstance(value, Checked):
        return value.identity()
    if isinstance(value, Mapping):
        return frozenset((key, _identity(entry)) for key, entry in value.items())
    if isinstance(value, list | tuple):
        return tuple(map(_identity, value))
    if isinstance(value, np.ndarray):
        return value.shape, value.tobytes()
    if hasattr(value, "tocoo"):
        entries = value.tocoo()
        return entries.shape, _identity([entries.row, entries.col, entries.data])
    if _is_frozen_scipy(value):
        return value.dist, _identity(value.args), _identity(value.kwds)
    return value


def _is_frozen_scipy(value: Any) -> bool:
    return hasattr(value, "dist") and hasattr(value, "kwds")


def _text(value: Any) -> str:
    """Python source for a value, where it is short enough to read."""
    most = 12
    if isinstance(value, np.ndarray):
        return _text(value[: most + 1].tolist())
    if isinstance(value, Mapping):
        entries = [f"{key!r}: {_text(value[key])}" for key in list(value)[:most]]
        return "{" + ", ".join(entries + ["..."] * (len(value) > most)) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join([*map(_text, value[:most])] + ["..."] * (len(value) > most)) + "]"
    if _is_frozen_scipy(value):
        arguments = [*map(shown, value.args), *(f"{key}={shown(entry)}" for key, entry in value.kwds.items())]
        return f"{value.dist.name}({', '.join(arguments)})"
    return repr(value)
