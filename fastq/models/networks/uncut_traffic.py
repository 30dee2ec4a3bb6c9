"""The traffic equations again, for the decay rates alone, where they rest on batches that no table reaches.

A lightly loaded node has a small rho, and rho^-k makes the far tail of a geometric size count. With M the mgf of a
stream's sizes, what a sender of decay u adds to the equation of `traffic` has the closed form M(t - u) - M(-u).
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeGuard

import numpy as np

from fastq._late import optimize
from fastq.laws import Stream
from fastq.laws.counts import PanjerCount
from fastq.laws.streams import CutStream
from fastq.models.networks.routing import Links
from fastq_kernels.arrays import Floats, Ints

_MOST_SWEEPS = 300
_SETTLED = 1e-14
_NUDGE = 1e-9
"""The error is read off a second solution, with every flow larger by this share."""
_LARGEST_DECAY = 600.0


class _Flow(NamedTuple):
    source: int
    """-1 for the outside, whose decay counts as 0."""
    added: Callable[[float, float], float]
    """From t and u, the sum over its batches of rate exp(-taken u) (exp(given t) - 1)."""


def uncut_decays(outside: list[Stream], departures: list[Stream], links: Links) -> tuple[Floats, Floats] | None:
    """Each node's decay and its relative error, or None if some tail has no closed form or the sweeps are slow."""
    streams = [*outside, *departures]
    if any(_is_cut(stream) and not isinstance(stream.law, PanjerCount) for stream in streams):
        return None
    inflows = [[_Flow(-1, _whole(stream, 1.0))] if stream.task_rate else [] for stream in outside]
    for source, target in sorted(set(zip(links.sources.tolist(), links.targets.tolist()))):
        own, sent = (links.sources == source) & (links.targets == target), departures[source]
        taken, given, rates = links.taken[own], links.given[own], links.rates[own]
        if not _is_cut(sent):
            inflows[target].append(_Flow(source, partial(_listed, taken, given, rates)))
        elif np.array_equal([taken, given], [sent.sizes] * 2) and np.ptp(rates / sent.rates) < 1e-15:
            inflows[target].append(_Flow(source, _whole(sent, float(rates[0] / sent.rates[0]))))
        else:
            return None
    served = [_whole(stream, 1.0) for stream in departures]
    decays = _swept(inflows, served, [math.inf] * len(served) + [0.0], 1.0)
    if decays is None or (nudged := _swept(inflows, served, decays.copy(), 1 + _NUDGE)) is None:
        return None
    found, moved = np.array([decays[:-1], nudged[:-1]])
    if not (live := (found > 0) & (found < math.inf)).any():
        return None
    # M(t - u) - M(-u) loses the digits by which t is smaller than u.
    rounding = _SETTLED * (1 + min(found[live].max(), 1.0) / found[live].min())
    errors = np.zeros(len(found))
    errors[live] = (1 - moved[live] / found[live]) * rounding / _NUDGE + 10 * _SETTLED
    return found, errors


def _is_cut(stream: Stream) -> TypeGuard[CutStream]:
    return isinstance(stream, CutStream) and stream.largest < stream.law.high


def _whole(stream: Stream, share: float) -> Callable[[float, float], float]:
    if isinstance(stream, CutStream) and isinstance(stream.law, PanjerCount):
        return partial(_closed, stream.law, share * stream.rate)
    return partial(_listed, stream.sizes, stream.sizes, share * stream.rates)


def _listed(taken: Ints, given: Ints, rates: Floats, t: float, u: float) -> float:
    if t < 0:
        return float(rates @ np.expm1(given * t))
    return float(rates @ (np.exp(np.minimum(given * t - taken * u, 600)) * -np.expm1(-given * t)))


def _closed(law: PanjerCount, rate: float, t: float, u: float) -> float:
    def log_mgf(x: float) -> float:
        moved = law.excess * math.expm1(x)
        if moved * law.spread >= 1:
            return math.inf
        return law.low * x + (-law.order * math.log1p(-moved * law.spread) if law.order else moved)

    low, high = log_mgf(-u), min(log_mgf(t - u), 600)
    return rate * (math.expm1(high) if t < 0 else math.exp(high) * -math.expm1(low - high))


def _swept(
    inflows: list[list[_Flow]], served: list[Callable[[float, float], float]], decays: list[float], scale: float
) -> list[float] | None:
    """Gauss-Seidel sweeps, under which the decays only fall."""
    for _ in range(_MOST_SWEEPS):
        settled = True
        for node, flows in enumerate(inflows):
            if live := [(flow.added, decays[flow.source]) for flow in flows if decays[flow.source] < math.inf]:
                if math.isnan(decay := _solved(live, served[node], scale)):
                    return None
                settled &= decay >= decays[node] * (1 - _SETTLED)
                decays[node] = min(decay, decays[node])
        if settled:
            return decays
    return None


def _solved(
    flows: list[tuple[Callable[[float, float], float], float]], served: Callable[[float, float], float], scale: float
) -> float:
    def excess(log_t: float) -> float:
        t = math.exp(log_t)
        up, down = scale * sum(added(t, u) for added, u in flows), -served(-t, 0.0)
        return (up - down) / (up + down)

    low, high = math.log(1e-8), math.log(_LARGEST_DECAY)
    if excess(low) >= 0:
        return 0.0
    return math.exp(optimize.brentq(excess, low, high, xtol=1e-15, rtol=1e-15)) if excess(high) > 0 else math.nan
