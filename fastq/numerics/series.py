"""Truncated power series, so that the formula of a transform also gives its moments."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from fastq.numerics.matrix_series import polynomials
from fastq_kernels.arrays import Floats

Operand: TypeAlias = "Series | float"


class Series:
    """The coefficients of s^0, s^1 and so on. Those that are combined have one length."""

    __array_priority__ = 1.0  # or numpy's numbers would try to broadcast over it

    def __init__(self, terms: Floats) -> None:
        self.terms = terms

    @classmethod
    def variable(cls, order: int) -> "Series":
        return cls(np.eye(1, order + 1, 1)[0])

    @classmethod
    def of_moments(cls, moment: Callable[[int], float], order: int) -> "Series":
        """E[exp(-s X)]."""
        return cls(np.array([1.0, *((-1) ** k * moment(k) / math.factorial(k) for k in range(1, order + 1))]))

    def moment(self, n: int) -> float:
        """E[X^n], if this is E[exp(-s X)]."""
        return (-1) ** n * math.factorial(n) * float(self.terms[n])

    def over_variable(self) -> "Series":
        """Without its constant, and divided by s. That is one term shorter."""
        return Series(self.terms[1:])

    def at(self, inner: "Series") -> "Series":
        """With `inner`, which has no constant, in place of s."""
        total = 0.0 * inner
        for term in self.terms[::-1]:
            total = total * inner + term
        return total

    def _terms_of(self, other: Operand) -> Floats:
        return other.terms if isinstance(other, Series) else np.eye(1, len(self.terms))[0] * other

    def __add__(self, other: Operand) -> "Series":
        return Series(self.terms + self._terms_of(other))

    def __sub__(self, other: Operand) -> "Series":
        return Series(self.terms - self._terms_of(other))

    def __rsub__(self, other: float) -> "Series":
        return Series(self._terms_of(other) - self.terms)

    def __mul__(self, other: Operand) -> "Series":
        if isinstance(other, Series):
            return Series(np.convolve(self.terms, other.terms)[: len(self.terms)])
        return Series(self.terms * other)

    def __truediv__(self, other: Operand) -> "Series":
        divisor, quotient = self._terms_of(other), np.empty(len(self.terms))
        for n, term in enumerate(self.terms):
            quotient[n] = (term - quotient[:n] @ divisor[n:0:-1]) / divisor[0]
        return Series(quotient)

    def __rtruediv__(self, other: float) -> "Series":
        return Series(self._terms_of(other)) / self

    __radd__, __rmul__ = __add__, __mul__


def polynomial(coefficients: Floats, x: Any) -> Any:
    """The sum of coefficients[k] x^k, at each point of an array, or as a series if x is one that starts with 1."""
    if len(coefficients) == 1:
        return 0.0 * x + float(coefficients[0])
    if not isinstance(x, Series):
        return polynomials(coefficients[None], x[:, None, None]).ravel()
    taylor, weights = [], coefficients
    for n in range(len(x.terms)):
        taylor.append(weights.sum())
        weights = weights * (np.arange(len(weights)) - n) / (n + 1)
    return Series(np.array(taylor)).at(x - 1.0)
