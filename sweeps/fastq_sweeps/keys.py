"""Keys and seeds from parameter values. This is part of the store format (docs/store-format.md): never change it."""

import json
import numbers
from collections.abc import Callable, Iterable, Mapping, Set
from hashlib import blake2b
from typing import Any

import numpy as np
from numpy.typing import NDArray

Keys = NDArray[np.uint64]
"""Two words a row. The key of a point is the sum of the keys of its values, so the order of the axes is immaterial."""

Describe = Callable[[Any], tuple[str, Any]]
"""Gives the kind of an object that is not plain data, and the data that define it."""


def spelling(value: Any, describe: Describe | None = None) -> str:
    """Text that is the same for equal values, in any process and on any machine. 2 and 2.0 are equal; True is not 1."""
    if type(value) is int:
        return str(value)
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() else value.hex()
    if isinstance(value, np.ndarray | np.bool_ | np.integer):
        return spelling(value.tolist(), describe)
    if value is None or isinstance(value, bool | str):
        return json.dumps(value)
    if isinstance(value, np.floating):
        return spelling(float(value))
    if isinstance(value, numbers.Integral):
        return str(int(value))
    if isinstance(value, list | tuple | range):
        return "[" + ",".join(spelling(entry, describe) for entry in value) + "]"
    if isinstance(value, Mapping):
        return (
            "{" + ",".join(sorted(f"{spelling(k, describe)}:{spelling(v, describe)}" for k, v in value.items())) + "}"
        )
    if isinstance(value, Set):
        return "set(" + ",".join(sorted(spelling(entry, describe) for entry in value)) + ")"
    if describe is None:
        raise TypeError(f"A {type(value).__name__} is not plain data.")
    kind, data = describe(value)
    return f"{kind}({spelling(data, describe)})"


def value_keys(name: str, values: Iterable[Any], describe: Describe | None = None) -> Keys:
    """The key of each value of one axis."""
    return spelled_keys(name, (spelling(value, describe) for value in values))


def spelled_keys(name: str, spellings: Iterable[str]) -> Keys:
    """The same, from the values' spellings."""
    prefix = json.dumps(name) + "="
    digests = bytearray()
    for text in spellings:
        digests += blake2b((prefix + text).encode(), digest_size=16).digest()
    return np.frombuffer(digests, "<u8").astype(np.uint64).reshape(-1, 2)


def crossed(factors: Iterable[Keys]) -> Keys:
    """The keys of every combination, the first factor varying slowest."""
    keys = np.zeros((1, 2), np.uint64)
    for factor in factors:
        keys = (keys[:, None] + factor).reshape(-1, 2)
    return keys


def seeds(seed: int, words: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """A seed from the first word of each key. It has 53 bits, so it survives a column of floats."""
    mixed = words + value_keys("", [seed])[0, 0]
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):  # SplitMix64 (Steele et al. 2014)
        mixed = (mixed ^ (mixed >> np.uint64(shift))) * np.uint64(multiplier)
    return (mixed ^ (mixed >> np.uint64(31))) >> np.uint64(11)


class KeyIndex:
    """Finds stored keys among the points of a grid."""

    def __init__(self, keys: Keys) -> None:
        self._keys = keys
        self._order = np.argsort(keys[:, 0], kind="stable")
        self._sorted = keys[self._order, 0]

    def find(self, keys: Keys) -> NDArray[np.intp]:
        """For each key, the first point that has it, or -1."""
        points = self._order[np.searchsorted(self._sorted, keys[:, 0]).clip(max=len(self._sorted) - 1)]
        return np.where((self._keys[points] == keys).all(axis=1), points, -1)

    def repeats(self) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """The points that repeat an earlier one, and those earlier ones."""
        later = self._order[1:][self._sorted[1:] == self._sorted[:-1]]
        first = self.find(self._keys[later])
        return later[first >= 0], first[first >= 0]
