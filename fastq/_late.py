"""Parts of scipy that load on first use: each costs a new worker a tenth of a second or more."""

from importlib import import_module
from typing import Any


class _LateModule:
    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> Any:
        if attribute.startswith("_"):  # doctest and pickle probe for these
            raise AttributeError(attribute)
        value = self.__dict__[attribute] = getattr(import_module(self._name), attribute)
        return value


fft = _LateModule("scipy.fft")
linalg = _LateModule("scipy.linalg")
optimize = _LateModule("scipy.optimize")
sparse = _LateModule("scipy.sparse")
sparse_linalg = _LateModule("scipy.sparse.linalg")
special = _LateModule("scipy.special")
