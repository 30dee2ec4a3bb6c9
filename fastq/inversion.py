"""Numerical inversion of Laplace transforms on whole grids of times.

`talbot` and `euler` are the bare rules, for models that know where their transforms are singular. `invert_laplace`
is for any transform, and checks its answer.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastq import _checks
from fastq.errors import AccuracyError, ParameterError
from fastq.numerics.singularities import growth_rate, resonances
from fastq_kernels.arrays import Complexes, Floats
from fastq_kernels.numerics.inversion import extend_alternating_sums, place_nodes, weighted_sums

Transform = Callable[[Complexes], Complexes]
"""Takes a flat array of points and gives the values there."""

_SPARE_TERMS, _FIRST_SPAN = 16, 20  # Euler's first average is over 16 partial sums, and looks back 4
_TIMES_PER_BLOCK = 2048

_AGREEMENT = 1e-6
_CHECK_TERMS, _MOST_TERMS = 160, 2560
# The first line is the kinder to a transform that cancels, and the second to a function that grows.
_CHECK_DAMPINGS = 18.4, 28.0


def _talbot_rule(order: int) -> tuple[Complexes, Complexes]:
    """The fixed Talbot rule of Abate and Valko (2004) for t = 1, without the nodes too light to count."""
    angles = np.arange(1, order) * np.pi / order
    cotangents = 1 / np.tan(angles)
    nodes = 0.4 * order * np.append(1, angles * (cotangents + 1j))
    weights = 0.4 * np.exp(nodes) * np.append(0.5, 1 + 1j * (angles + (angles * cotangents - 1) * cotangents))
    counts = np.abs(weights) > 1e-18
    return nodes[counts], weights[counts]


_TALBOT_NODES, _TALBOT_WEIGHTS = _talbot_rule(24)  # a higher order loses more to rounding than it gains


def talbot(transform: Transform, times: Floats) -> Floats:
    """The inverse at a flat array of positive times, unchecked, from one call of `transform`.

    Good to about 1e-12 if there is no delay and every singularity has |Im s| t < 9 or is far to the left.
    """
    times = np.array(times, np.float64)
    inverse = np.empty(len(times))
    weighted_sums(_sample(transform, _TALBOT_NODES, times), _TALBOT_WEIGHTS, times, inverse)
    return inverse


def euler(
    transform: Transform,
    times: Floats,
    tolerance: float | Floats = 1e-9,
    *,
    terms: int = 20,
    most_terms: int = 640,
    damping: float = 23.0,
) -> tuple[Floats, Floats]:
    """The inverse at a flat array of positive times by the Euler rule of Abate and Whitt (1995), and its last change.

    Each time doubles its own `terms` (at least 20), keeping the values that it has, until the latest terms change it
    by no more than `tolerance` (one number, or one a time). The caller must look at the change: it is larger, or NaN,
    where `most_terms` were too few. It leaves out the aliasing error, exp(-damping) f(3t).
    """
    times = np.array(times, np.float64)
    allowed = np.broadcast_to(tolerance, times.shape)
    inverse, change = np.empty((2, len(times)))
    active, totals = np.arange(len(times)), np.zeros(len(times))
    # The average spans all the new terms: only a long one damps the slow wave that an earlier jump of f leaves.
    summed, span = 0, _FIRST_SPAN
    while len(active):
        unit_nodes = damping / 2 + 1j * np.pi * np.arange(summed, terms + _SPARE_TERMS)
        partial_sums = np.empty((len(active), span))
        extend_alternating_sums(_sample(transform, unit_nodes, times[active]), summed, totals, partial_sums)
        latest, *earlier = _binomial_averages(span) @ partial_sums.T * (math.exp(damping / 2) / times[active])
        moved = np.abs(latest - earlier).max(axis=0)
        # More terms can be worse, where the transform loses digits at large s.
        better = ~(moved > change[active]) if summed else slice(None)
        inverse[active[better]], change[active[better]] = latest[better], moved[better]
        unsettled = (moved > allowed[active]) & (2 * terms <= most_terms)
        active, totals = active[unsettled], totals[unsettled]
        summed, span, terms = terms + _SPARE_TERMS, terms, 2 * terms
    return inverse, change


@cache
def _binomial_averages(span: int) -> Floats:
    """Weights on `span` partial sums: Euler's average of the latest, and two that end about a fifth earlier."""
    lag = span // 5
    order = span - lag - 1
    binomial = np.ones(1)
    for _ in range(order):
        binomial = np.convolve(binomial, [0.5, 0.5])
    return np.array([np.pad(binomial / math.fsum(binomial), (start, lag - start)) for start in (lag, 1, 0)])


def _sample(transform: Transform, unit_nodes: Complexes, times: Floats) -> Complexes:
    """The transform at unit_nodes / t, a row for each time."""
    nodes = np.empty((len(times), len(unit_nodes)), np.complex128)
    place_nodes(unit_nodes, times, nodes)
    return np.require(transform(nodes.ravel()), np.complex128, ["C", "A", "W"]).reshape(nodes.shape)


def invert_laplace(transform: Callable[[Any], Any], t: ArrayLike, method: str = "talbot", check: bool = True) -> Any:
    """The real function f whose Laplace transform is `transform`, at times `t` > 0, in the shape of `t`.

    `transform` takes a complex array, or only one complex number. `method="talbot"` is the quicker and the more
    accurate. `"euler"` needs the transform only where Re s > 0, and copes with oscillation and with delays.

    With `check`, the answer is compared with a second rule, and the transform is searched for oscillation or growth
    that both would miss. A discrepancy of over 1e-6 of the size of f raises `AccuracyError`.

    >>> fq.invert_laplace(lambda s: 1 / (s + 1), [1, 2]).round(9)
    array([0.36787944, 0.13533528])
    """
    _checks.choice("method", method, ("talbot", "euler"))
    if not isinstance(check, bool | np.bool_):
        raise ParameterError(f"check must be True or False, not {_checks.shown(check)}.")
    function = _UserTransform(transform)
    given = _checks.reals("t", t)
    times = given.ravel()
    if not (valid := (times > 0) & (times < np.inf)).all():
        raise ParameterError(
            f"t must be finite and above 0, but holds {times[valid.argmin()]:g}. For the limit at 0, take a small t."
        )
    inverse = np.empty(len(times))
    with np.errstate(all="ignore"):
        for start in range(0, len(times), _TIMES_PER_BLOCK):
            block = slice(start, start + _TIMES_PER_BLOCK)
            inverse[block] = _invert(function, times[block], method, check)
    return inverse.reshape(given.shape)[()]


class _UserTransform:
    """A user's function, made to take arrays and to give finite numbers or an error."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        if not callable(function):
            raise ParameterError(f"transform must be a function of s, not {_checks.shown(function)}.")
        self._function = function
        self._takes_arrays = True

    def __call__(self, points: Complexes) -> Complexes:
        values = self.unchecked(points)
        if np.isfinite(values.sum()) or not (wrong := ~np.isfinite(values)).any():
            return values
        point = points[wrong][points[wrong].real.argmax()]
        fault = f"transform returned NaN or infinity at s = {point:.6g}"
        if point.real > 0:
            raise ParameterError(f"{fault}. It must be finite wherever Re s > 0: look for an overflow or a 0/0.")
        raise AccuracyError(f'{fault}, as one with a delay does. Try method="euler", which keeps to Re s > 0.')

    def unchecked(self, points: Complexes) -> Complexes:
        if self._takes_arrays:
            try:
                values = np.ascontiguousarray(self._function(points.copy()), np.complex128)
                if values.shape == points.shape:
                    return values
            except Exception:  # a fault that is not about arrays will be raised again below
                pass
            self._takes_arrays = False
        return np.array([self._at(point) for point in points.tolist()], np.complex128)

    def _at(self, point: complex) -> complex:
        try:
            value = self._function(point)
        except (OverflowError, ZeroDivisionError):
            return math.nan
        try:
            return complex(value)
        except (TypeError, ValueError):
            raise ParameterError(f"transform must return a number for each s, not {_checks.shown(value)}.") from None


def _invert(transform: _UserTransform, times: Floats, method: str, check: bool) -> Floats:
    if method == "talbot":
        inverse = _finite(talbot(transform, times), times)
        if check:
            _check(transform, times, inverse, _size(transform, times), method)
        return inverse
    size = _size(transform, times)

    def from_terms(terms: int) -> Floats:
        inverse = _finite(euler(transform, times, 1e-9 * size, terms=terms, most_terms=_MOST_TERMS)[0], times)
        if check:
            _check(transform, times, inverse, size, method)
        return inverse

    with suppress(AccuracyError):  # a short series may have settled before it reached an oscillation
        return from_terms(20)
    return from_terms(2 * _CHECK_TERMS)


def _size(transform: Transform, times: Floats) -> Floats:
    """The size of f around each time, even where f crosses 0. The point is off the real axis, where poles often are."""
    return np.abs(_sample(transform, np.array([1 + 0.3j]), times)[:, 0]) / times


def _finite(inverse: Floats, times: Floats) -> Floats:
    if not (finite := np.isfinite(inverse)).all():
        raise AccuracyError(f"The inverse overflows at t = {times[finite.argmin()]:g}. Rescale the transform or t.")
    return inverse


def _check(transform: _UserTransform, times: Floats, inverse: Floats, size: Floats, method: str) -> None:
    allowed = _AGREEMENT * np.maximum(np.abs(inverse), size)
    _refuse_growth(transform, times)
    _compare_with_euler(transform, times, inverse, allowed, method)
    _refuse_fast_oscillation(transform, times, inverse, allowed)


def _compare_with_euler(transform: Transform, times: Floats, inverse: Floats, allowed: Floats, method: str) -> None:
    for damping in _CHECK_DAMPINGS:
        second, change = euler(
            transform, times, allowed / 10, terms=_CHECK_TERMS, most_terms=_MOST_TERMS, damping=damping
        )
        differs = ~(np.maximum(np.abs(second - inverse), change) <= allowed)
        if not differs.any():
            return
        times, inverse, allowed, second = times[differs], inverse[differs], allowed[differs], second[differs]
    advice = (
        'Try method="euler".' if method == "talbot" else "Keep t away from jumps, and avoid cancellation at large s."
    )
    raise AccuracyError(
        f"At t = {times[0]:g}, {method.title()}'s rule gives {inverse[0]:.9g} and a second rule {second[0]:.9g}. "
        f"A delay, an oscillation, growth or a misplaced branch cut can cause this. {advice}"
    )


def _refuse_growth(transform: _UserTransform, times: Floats) -> None:
    """Every rule passes to the left of a singularity with Re s > 14/t, so they can agree and all be wrong."""
    rate = growth_rate(transform.unchecked, _CHECK_DAMPINGS[0] / 2 / times.max(), 1e3 / times.min())
    if rate is not None:
        raise AccuracyError(
            f"The transform has a pole or a branch cut with Re s > 0 and |s| of the order of {rate:.1g}, too far right "
            f"for t = {times.max():g}. If f grows like exp(a t), invert transform(s + a) and multiply by exp(a t)."
        )


def _refuse_fast_oscillation(transform: _UserTransform, times: Floats, inverse: Floats, allowed: Floats) -> None:
    """Sum the terms of Euler's series around each resonance that lies past its last term. They should add nothing."""
    damping, reach = _CHECK_DAMPINGS[0], _CHECK_TERMS * np.pi / times
    offsets = np.arange(-72, 73)
    window = np.convolve(np.ones(len(offsets) - 64), [math.comb(64, k) / 2**64 for k in range(65)])
    for frequency in resonances(transform.unchecked, damping / 2 / times.max(), reach.min() / 2, 1e7 * reach.max()):
        beyond = np.flatnonzero(frequency > reach)
        t = times[beyond, None]
        terms = np.round(frequency * t / np.pi) + offsets
        points: Complexes = ((damping / 2 + 1j * np.pi * terms) / t).astype(np.complex128)
        values = transform.unchecked(points.ravel()).reshape(terms.shape)
        # Complex, so that this is the wave's amplitude whatever its phase at t.
        amplitude = np.abs(((-1) ** terms * values) @ window) * math.exp(damping / 2) / times[beyond]
        noise = np.abs(np.diff(values, 24)).min(axis=1, initial=np.inf) / 2**12 * math.exp(damping / 2) / times[beyond]
        for index in beyond[amplitude > np.maximum(allowed[beyond], 100 * noise)]:
            # With enough terms, Euler's rule may have taken this wave in.
            needed = math.ceil(frequency * times[index] / np.pi) + 60
            if needed <= 2 * _MOST_TERMS:
                second, _ = euler(transform, times[[index]], terms=needed, most_terms=needed)
                if abs(second[0] - inverse[index]) <= allowed[index]:
                    continue
            raise AccuracyError(
                f"The function oscillates at about {frequency:.4g} radians per unit time, too fast to follow as far "
                f"as t = {times[index]:g}. Subtract that pole from the transform and invert it by hand."
            )
