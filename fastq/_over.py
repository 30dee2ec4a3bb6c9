"""`fq.over`: a model at every point of some arrays of parameters, which is asked as one model is."""

import inspect
import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fastq import _checks as check
from fastq._identity import describe
from fastq._map_runs import gathered
from fastq._measures import LAWS, Measured
from fastq._types import Seed
from fastq._workers import checked_jobs
from fastq.distributions import Distribution
from fastq.errors import FastqError, ParameterError, TooLargeError
from fastq.simulation.seeds import checked_seed
from fastq_sweeps import keys
from fastq_sweeps.grid import MOST_POINTS, Points

MOST_NUMBERS = 10**8
"""In the result of one call."""

_RECORDED = frozenset({*LAWS, "heavy_traffic"})
"""Known to give a law or a view. What any other method gives is found out at the first point that works."""


def over(build: Callable[..., Any], /, *, n_jobs: int = -1, errors: str = "nan", **arrays: Any) -> "Map":
    """The models `build(**point)`, at every point of arrays that broadcast as numpy's do.

    Each list or array is an axis, and anything else is a constant. Ask the result what you would ask one model, and
    get an array. A point that is unstable or refused is NaN, with a warning, unless `errors="raise"`. `n_jobs` is the
    number of processes that may share a map of over two seconds: -1 for one on each core, 1 to stay in this process.

    >>> queues = fq.over(lambda rate, size: fq.BatchQueue({size: rate / size}, 1), rate=[[0.5], [0.9]], size=[1, 3])
    >>> queues.number_in_system().mean().round(6).tolist()
    [[1.0, 2.0], [9.0, 18.0]]
    """
    if not callable(build):
        raise ParameterError(
            f"build must be a function that gives a model, not {check.shown(build)}. A model has its own over()."
        )
    axes = {name: _axis(name, value) for name, value in arrays.items() if _is_axis(value)}
    shape = _common_shape({name: axis.shape for name, axis in axes.items()}, MOST_POINTS)
    constants = {name: value for name, value in arrays.items() if name not in axes}
    return Map(
        _Chain(partial(build, **constants) if constants else build, tuple(axes)),
        [np.broadcast_to(axis, shape) for axis in axes.values()],
        checked_jobs("n_jobs", n_jobs),
        check.choice("errors", errors, ("nan", "raise")),
    )


class _Step(NamedTuple):
    """A call of a method, or without `arguments` the reading of an attribute."""

    name: str
    arguments: tuple[Any, ...] | None = None
    keywords: dict[str, Any] = {}  # noqa: RUF012


@dataclass(frozen=True)
class _Chain:
    """What to do at a point, given its value on each axis."""

    build: Callable[..., Any]
    names: tuple[str, ...]
    steps: tuple[_Step, ...] = ()
    last: Callable[..., Any] | None = None
    """Takes what the steps give, and then any values beyond those of the axes."""

    def __call__(self, values: tuple[Any, ...]) -> Any:
        found = self.build(**dict(zip(self.names, values)))
        for name, arguments, keywords in self.steps:
            if name == "simulate":
                keywords = keywords | {"seed": self._seed(keywords["seed"], values)}
            found = getattr(found, name) if arguments is None else getattr(found, name)(*arguments, **keywords)
        return self.last(found, *values[len(self.names) :]) if self.last else found

    def _seed(self, seed: int, values: tuple[Any, ...]) -> int:
        """That which `sweep` would hand to this point."""
        key = keys.crossed(keys.value_keys(name, [value], describe) for name, value in zip(self.names, values))
        return int(keys.seeds(seed, key[:, 0])[0])


@dataclass(frozen=True, eq=False, repr=False)
class Map:
    """Models, views or laws at every point of a grid. It holds only the recipe, and solves when asked for numbers."""

    _chain: _Chain
    _axes: list[NDArray[Any]]
    _n_jobs: int
    _errors: str

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the grid."""
        return self._axes[0].shape if self._axes else ()

    def apply(self, function: Callable[[Any], Any]) -> Any:
        """`function` of each point's model, view or law. If that gives a dict of measures, this is a dict of arrays."""
        if not callable(function):
            raise ParameterError(f"function must be a function of one point's model, not {check.shown(function)}.")
        return self._numbers(function)

    def simulate(self, events: int | None = None, seed: Seed = None, n_jobs: int = -1, **keywords: Any) -> "Map":
        """As a model's. Each point's seed depends only on `seed` and on the point's values."""
        seed = checked_seed(keywords.pop("rng", None) if seed is None else seed)
        return self._then(_Step("simulate", (), dict(events=events, seed=seed, n_jobs=n_jobs, **keywords)))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name in _RECORDED:
            return lambda *arguments, **keywords: self._then(_Step(name, arguments, keywords))
        if inspect.isfunction(method := getattr(Distribution, name, None)):
            return partial(self._broadcast_call, method)
        if inspect.ismethod(found := self._then(_Step(name))._first()):
            gives_numbers = found.__annotations__.get("return") in (float, Any, tuple[float, float])
            return partial(self._broadcast_call, found.__func__) if gives_numbers else partial(self._call, name)
        return self._then(_Step(name))._settled(found)

    def __getitem__(self, index: Any) -> Any:
        """The model, view or law at one point, or the map of some."""
        places = np.broadcast_to(0, self.shape)[index]
        if np.ndim(places):
            return replace(self, _axes=[axis[index] for axis in self._axes])
        values = [axis[index] for axis in self._axes]
        return self._chain(tuple(value.item() if isinstance(value, np.generic) else value for value in values))

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, range(len(self._axes[0]) if self._axes else 0))

    def __repr__(self) -> str:
        steps = "".join(f".{name}{'()' * (arguments is not None)}" for name, arguments, _ in self._chain.steps)
        return f"<over({', '.join(self._chain.names)}){steps}, of shape {self.shape}>"

    def _then(self, step: _Step) -> "Map":
        return replace(self, _chain=replace(self._chain, steps=(*self._chain.steps, step)))

    def _first(self) -> Any:
        """What the first point that works gives."""
        first = None
        with warnings.catch_warnings(action="ignore"):
            for place in np.ndindex(self.shape):
                try:
                    return self[place]
                except FastqError as refusal:
                    if self._errors == "raise" or isinstance(refusal, AttributeError):
                        raise
                    first = first or refusal
        assert first is not None
        raise first

    def _settled(self, first: Any) -> Any:
        return self if isinstance(first, Measured | Distribution) else self._numbers()

    def _call(self, name: str, /, *arguments: Any, **keywords: Any) -> Any:
        longer = self._then(_Step(name, arguments, keywords))
        return longer._settled(longer._first())

    def _broadcast_call(self, method: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Any:
        """The axes that only the arguments have are all answered by one solve, at each point of the grid."""
        _, *given = inspect.signature(method).bind(None, *arguments, **keywords).arguments.items()
        vectorized = {name for name, _ in given if method.__annotations__.get(name) == ArrayLike}
        given = [(name, list(value) if name in vectorized and type(value) is tuple else value) for name, value in given]
        arrays = {name: _axis(name, value) for name, value in given if _is_axis(value)}
        if not arrays:
            return self._then(_Step(method.__name__, arguments, keywords))._numbers()
        shapes = {"the grid": self.shape} | {name: array.shape for name, array in arrays.items()}
        shape = _common_shape(shapes, MOST_NUMBERS)
        padded = (1,) * (len(shape) - len(self.shape)) + self.shape
        order = sorted(range(len(shape)), key=lambda axis: padded[axis] == 1)  # the grid's own axes come first
        own = tuple(side for side in padded if side > 1)
        views = [np.broadcast_to(array, shape).transpose(order) for array in arrays.values()]
        fixed = {name: value for name, value in given if name not in arrays}
        results = self._numbers(
            partial(_call_on_arrays, method.__name__, fixed, list(arrays), vectorized >= set(arrays)),
            lambda points: [[view[np.unravel_index(point, own) if own else ()] for point in points] for view in views],
        )

        def arranged(result: NDArray[Any]) -> NDArray[Any]:
            return result.reshape(views[0].shape).transpose(np.argsort(order))

        return tuple(map(arranged, results)) if isinstance(results, tuple) else arranged(results)

    def _numbers(
        self, last: Callable[..., Any] | None = None, more: Callable[[Points], list[list[Any]]] = lambda points: []
    ) -> Any:
        def columns(points: Points) -> list[list[Any]]:
            return [axis.flat[points].tolist() for axis in self._axes] + more(points)

        carries = [self._chain.build, last, *(each for axis in self._axes for each in _objects(axis))]
        chain = replace(self._chain, last=last)
        return gathered(chain, chain.names, columns, self.shape, carries, self._n_jobs, self._errors == "raise")


def _call_on_arrays(
    name: str, fixed: dict[str, Any], names: list[str], is_vectorized: bool, owner: Any, *arrays: Any
) -> Any:
    method, flat = getattr(owner, name), [np.ravel(array).tolist() for array in arrays]
    if is_vectorized:
        return method(**fixed, **dict(zip(names, flat)))
    results = [method(**fixed, **dict(zip(names, values))) for values in zip(*flat)]
    return tuple(map(list, zip(*results))) if isinstance(results[0], tuple) else results


def _is_axis(value: Any) -> bool:
    return isinstance(value, list | range) or (hasattr(value, "__array__") and np.ndim(value) > 0)


def _axis(name: str, values: Any) -> NDArray[Any]:
    """A copy. A list's entries stay what they are, so that it may mix whole numbers, None, laws and tuples."""
    check.require_plain(name, values)
    if isinstance(values, range):
        _common_shape({name: (len(values[: 10**18]),)}, MOST_POINTS)
    if not isinstance(values, list):
        return np.array(values)
    if not any(map(_is_axis, values)):
        return np.fromiter((each.item() if isinstance(each, np.generic) else each for each in values), object)
    rows = [_axis(name, row).astype(object) for row in values if _is_axis(row)]
    if len(rows) < len(values) or len({row.shape for row in rows}) > 1:
        raise ParameterError(f"{name} has rows of different lengths. For a list as one value, write a tuple.")
    return np.stack(rows)


def _objects(axis: NDArray[Any]) -> list[Any]:
    """The entries that may lead to the user's code, without the repeats that broadcasting made."""
    once = axis[tuple(slice(None) if stride else slice(1) for stride in axis.strides)]
    return [each for each in once.flat if not isinstance(each, int | float)] if axis.dtype == object else []


def _common_shape(shapes: dict[str, tuple[int, ...]], most: int) -> tuple[int, ...]:
    listed = ", ".join(f"{name} has shape {shape}" for name, shape in shapes.items())
    try:
        shape = np.broadcast_shapes(*shapes.values())
    except ValueError:
        raise ParameterError(
            f"The arrays must broadcast together, but {listed}. For every combination, give one as values[:, None]."
        ) from None
    if 0 in shape:
        raise ParameterError(f"Each array needs at least one value, but {listed}.")
    if math.prod(shape) > most:
        raise TooLargeError(f"The arrays are past the limit of {most:,} points: {listed}. Thin them, or split the map.")
    return shape
