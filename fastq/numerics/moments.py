"""Conversions between kinds of moment. Lists run from order 0."""

import math
from collections.abc import Iterable, Sequence
from fractions import Fraction


def raw_from_factorial(factorial: Sequence[float]) -> float:
    """E[X^n] from E[X (X - 1) ... (X - k + 1)] for k = 0..n."""
    stirling = [1.0]
    for _ in factorial[1:]:
        stirling = [k * same + lower for k, (same, lower) in enumerate(zip([*stirling, 0.0], [0.0, *stirling]))]
    return sum(weight * moment for weight, moment in zip(stirling, factorial) if weight)


def raw_from_cumulants(cumulants: Sequence[float]) -> list[float]:
    """All the raw moments up to the order of the last cumulant."""
    raw = [1.0]
    for n in range(1, len(cumulants)):
        terms = (math.comb(n - 1, k - 1) * cumulants[k] * raw[n - k] for k in range(1, n + 1) if raw[n - k])
        raw.append(sum(terms, 0.0))
    return raw


def cumulants_from_raw(raw: Sequence[float]) -> list[float]:
    """All the cumulants up to the order of the last moment; infinite where that moment is."""
    cumulants = [0.0]
    for n in range(1, len(raw)):
        lower = sum(math.comb(n - 1, k - 1) * cumulants[k] * raw[n - k] for k in range(1, n))
        cumulants.append(raw[n] - lower if abs(raw[n]) < math.inf else math.inf)
    return cumulants


def raw_of_sum(first: Sequence[float], second: Sequence[float]) -> list[float]:
    """The raw moments of the sum of two independent variables."""
    return [
        sum((math.comb(n, k) * first[k] * second[n - k] for k in range(n + 1) if first[k] and second[n - k]), 0.0)
        for n in range(len(first))
    ]


def weights_for(places: Iterable[int], moments: Sequence[float]) -> list[float]:
    """The weights, of either sign, that give these whole places those moments: Lagrange's polynomials, exactly."""
    nodes, weights = [int(place) for place in places], []
    for node in nodes:
        basis, scale = [1], 1
        for other in nodes:
            if other != node:
                basis, scale = (
                    [low - other * same for low, same in zip([0, *basis], [*basis, 0])],
                    scale * (node - other),
                )
        weights.append(float(sum(term * Fraction(moment) for term, moment in zip(basis, moments)) / scale))
    return weights


def powers(base: float, n: int) -> list[float]:
    """The raw moments of a constant, to order n. They overflow to infinity where `**` would raise."""
    result = [1.0]
    for _ in range(n):
        result.append(result[-1] * base)
    return result
