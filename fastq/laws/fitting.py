"""A Markov-modulated Poisson stream from recorded times, by the EM algorithm of Ryden (1996).

With D_0 = V diag(r) V^-1, and a and b the forward and backward vectors of a gap t in that basis, the sum over gaps of

    Z[p, q] = a_p b_q (exp(r_p t) - exp(r_q t)) / (r_p - r_q)

gives Y = V^-T Z V^T. Its diagonal is the time in each phase, and D_0[i, j] Y[i, j] the number of switches. Phases are
added one at a time, by splitting each in turn and keeping the best, so the fit needs no seed.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fastq import _checks as check
from fastq.errors import ParameterError
from fastq.laws.times import recorded
from fastq.numerics.budget import in_slices, require_terms
from fastq.numerics.markov import stationary
from fastq_kernels.arrays import Floats, Ints
from fastq_kernels.numerics import baum_welch
from fastq_sweeps.progress import progress_bar

MOST_CHOSEN = 8
MOST_GIVEN = 16

_TRIAL_ROUNDS = 12
_MOST_ROUNDS = 600
_TRIAL_GAPS = 40_000
_LONG_TRACE = 50_000
_CHUNK = 2**14
_LEAST_RATE = 1e-9
"""In events over the whole trace. It keeps every phase within reach."""


class _Fit(NamedTuple):
    likelihood: float
    rates: Floats
    """The switching rates, with the arrival rates on the diagonal. The mean gap is the unit of time."""


def fit_modulated(times: Any, phases: Any) -> tuple[Floats, Floats, Any, tuple[int, Ints, Floats]]:
    """The rates, the switching rates and the law of a group, and the trace's peaks as `Modulated` keeps them."""
    seconds = recorded(times).seconds
    places = np.flatnonzero(np.append(True, seconds[1:] > seconds[:-1]))
    if len(places) < 2:
        raise ParameterError("times must hold at least 2 distinct times to fit a stream to.")
    if phases is not None:
        phases = check.integer("phases", phases, 1, MOST_GIVEN)
    unit = (float(seconds[-1]) - float(seconds[0])) / (len(places) - 1)
    if not 1e-100 < unit < 1e100:
        raise ParameterError(f"times are {unit:.3g} apart on average. Give them in a unit nearer to that.")
    require_terms(len(places) * (phases or MOST_CHOSEN) / 2, "A fit to so many times", "Fit a part of the trace.")
    gaps = np.diff(seconds[places]) / unit
    if len(gaps) < _LONG_TRACE:
        rates = _grown(gaps, phases, lambda _: None)
    else:
        with progress_bar("phases tried", phases or MOST_CHOSEN, 1) as advance:
            rates = _grown(gaps, phases, advance)
    order = np.argsort(rates.diagonal())
    arriving, switching = rates.diagonal()[order], (rates - np.diag(rates.diagonal()))[np.ix_(order, order)]
    # A trace does not end in the phase that it began in, so the fit's long-run rate is a little off the trace's.
    arriving = arriving / (_shares(switching) @ arriving)
    sizes, repeats = np.unique(np.diff(places, append=len(seconds)), return_counts=True)
    batch = dict(zip(sizes.tolist(), (repeats / len(places)).tolist())) if len(sizes) > 1 else int(sizes[0])
    counts = np.unique(np.geomspace(2, len(seconds), 4 * len(seconds).bit_length()).astype(np.int64))
    spans = np.array([(seconds[count - 1 :] - seconds[: len(seconds) - count + 1]).min() for count in counts])
    return arriving / unit, switching / unit, batch, (len(seconds), counts, spans)


def _grown(gaps: Floats, phases: int | None, advance: Callable[[int], None]) -> Floats:
    """Add phases until there are enough, or until Schwarz's (1978) criterion first worsens."""
    fit, sample = _Fit(-float(len(gaps)), np.ones((1, 1))), gaps
    if len(gaps) > _TRIAL_GAPS:  # stretches from all over the trace are enough to choose a split
        starts = np.linspace(0, len(gaps) - _TRIAL_GAPS // 20, 20).astype(int)
        sample = gaps[np.add.outer(starts, np.arange(_TRIAL_GAPS // 20)).ravel()]
    for size in range(2, (phases or MOST_CHOSEN) + 1):
        splits = [_split(fit.rates, phase, pace) for phase in range(size - 1) for pace in (0.3, 0.01)]
        trial = max((_climbed(sample, rates, _TRIAL_ROUNDS) for rates in splits), key=lambda fit: fit.likelihood)
        if sample is not gaps:
            trial = _climbed(sample, trial.rates, _MOST_ROUNDS)
        price = (2 * size - 1) * math.log(len(gaps)) / 2
        needed = -math.inf if phases else fit.likelihood + price
        larger = _climbed(gaps, trial.rates, _MOST_ROUNDS, needed)
        if not phases and not larger.likelihood > needed:
            break
        fit = larger
        advance(1)
    return fit.rates


def _split(rates: Floats, phase: int, pace: float) -> Floats:
    """A slower and a faster copy of one phase, which turn into each other at `pace` times its rate of events."""
    copied = np.append(np.arange(len(rates)), phase)
    larger = rates[np.ix_(copied, copied)]
    larger[:, [phase, -1]] /= 2
    larger[phase, phase], larger[-1, -1] = 0.4 * rates[phase, phase], 2 * rates[phase, phase]
    larger[phase, -1] = larger[-1, phase] = pace * rates[phase].sum()
    return larger


def _climbed(gaps: Floats, rates: Floats, rounds: int, needed: float = -math.inf) -> _Fit:
    """Rounds of EM, extrapolated in the logarithms of the rates as by Varadhan and Roland (2008).

    It gives up once the `needed` likelihood is out of reach at the present pace.
    """
    rows, scales = np.empty((len(gaps) + 1, 3, len(rates))), np.empty(len(gaps))
    best, longest = _Fit(-math.inf, rates), 2.0
    for count in range(0, rounds, 3):
        likelihood, once = _round(gaps, rates, rows, scales)
        gain = likelihood - best.likelihood
        if likelihood > best.likelihood:
            best = _Fit(likelihood, once)
        if not gain > max(0.03, 3e-6 * len(gaps)) or (count > 20 and likelihood + 30 * gain < needed):
            break
        second, twice = _round(gaps, once, rows, scales)
        step, bend = np.log(once / rates), np.log(twice / once) - np.log(once / rates)
        weights = rates / rates.sum(axis=1, keepdims=True)  # rates on their way to 0 must not set the stride
        stride = math.sqrt((weights * step**2).sum() / max((weights * bend**2).sum(), 1e-300))
        stride = min(max(stride, 1.0), longest)
        leap = twice * np.exp(np.clip(2 * (stride - 1) * step + (stride**2 - 1) * bend, -3, 3))
        third, beyond = _round(gaps, leap, rows, scales)
        rates, longest = (beyond, longest * (3 if stride == longest else 1)) if third >= second else (twice, 2.0)
    else:
        return _Fit(max(second, third), rates)
    return best


def _round(gaps: Floats, rates: Floats, rows: Floats, scales: Floats) -> tuple[float, Floats]:
    """The log-likelihood of these rates, and better ones."""
    size, arriving = len(rates), rates.diagonal()
    switching = rates - np.diag(arriving)
    # The nudge keeps the eigenvalues apart, and is far below the sampling error.
    values, vectors = np.linalg.eig(switching - np.diag(rates.sum(axis=1) * (1 + 1e-9 * np.arange(size))))
    partner = np.arange(size) + np.sign(values.imag).astype(np.int64)
    basis = np.where(values.imag < 0, -vectors.imag, vectors.real)
    inverse, slowest = np.linalg.inv(basis), values.real.max()
    jump, column = inverse @ (arriving[:, None] * basis), inverse.sum(axis=1)
    start = _shares(switching) * arriving
    rows[0, 0] = start @ basis / start.sum()
    falls, turns = values.real - slowest, -np.asarray(values.imag)
    in_slices(baum_welch.forward, len(gaps), 60 * size, gaps, falls, turns, partner, jump, column, rows, scales)
    if not (scales > 0).all():
        return -math.inf, rates
    arrivals, across, within = np.zeros((3, size, size))
    for first in range(0, len(gaps), _CHUNK):
        out = np.empty((min(_CHUNK, len(gaps) - first), 4, size))
        baum_welch.backward(first, first + len(out), partner, jump, rows, scales, column, out)
        places = slice(len(gaps) - first - len(out), len(gaps) - first)
        ends = out[:, 0].T
        arrivals += ends @ out[:, 1]
        across += ends @ out[:, 2] - rows[places, 0][::-1].T.copy() @ out[:, 3]
        within += (ends * gaps[places][::-1]) @ out[:, 2]
    change = inverse @ vectors
    across, within = (change.T @ sums @ np.linalg.inv(change).T for sums in (across, within))
    apart = np.subtract.outer(values, values)
    close = np.abs(apart) * gaps.max() < 1e-6
    sums = (np.linalg.inv(vectors).T @ np.where(close, within, across / np.where(close, 1, apart)) @ vectors.T).real
    events = switching * sums + np.diag(arriving * (inverse.T @ arrivals @ basis.T).diagonal())
    better = np.clip(events / sums.diagonal().clip(1e-12)[:, None], _LEAST_RATE / len(gaps), 1e12)
    return float(np.log(scales).sum() + slowest * gaps.sum()), better


def _shares(switching: Floats) -> Floats:
    return stationary(switching / (2 * switching.sum(axis=1).max() or 1.0))
