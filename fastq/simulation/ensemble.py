"""Far tails by a weighted ensemble (Huber and Kim, 1996) whose flows are balanced.

Knots cut the level x, the work in the queue, into cells. Each lane has weighted copies of the state, and keeps some in
every cell by splitting and merging them, which leaves each cell's weight as it is. So a tail of 1e-9 is visited as
often as the body.

The weights of the cells drift as slowly as the queue forgets, and are corrected by a balance. Let F_k' be the hat
function at knot k, and z and v a stride's noise and its variance. A stride from x in cell j to y, of weight w, adds

    w [F_k(y) - F_k(x) - F_k'(x) z - F_k''(x) (z^2 - v) / 2]

to A[j, k]. In steady state each column of A has a mean sum of 0. So the samples of cell j are weighed by the r_j that
solve sum over j of r_j A[j, k] = 0, which takes out nearly all the variance, as `controls` do for a mean.
"""

import copy
import math
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass

import numpy as np

from fastq.numerics.arrays import tail_sums
from fastq.simulation.experiment import prime_stride
from fastq.simulation.splitting import NO_ROWS, Splitting, Strides, as_words
from fastq.simulation.tally import Tally
from fastq.simulation.threads import Job
from fastq_kernels.arrays import Floats, Ints
from fastq_kernels.simulation import ensemble as kernels
from fastq_kernels.vectors import LANES

DEEPEST = 36.0
"""The level is followed down to a tail of exp(-this), or 2e-16."""

_GAP = 0.5
"""The fall in the logarithm of the level's tail from one knot to the next."""
_EPOCHS = 8
"""Selections in a relaxation time."""
_SCATTER = 1.5
"""The most variance that a copy's level may gain between two selections, in e-folds of its tail."""
_SHORTEST_RELAXATION = 16
_MOST_STRIDES = 32
_MOST_KNOTS, _MOST_STALLED = 160, 12
_MEMORY = 0.85
"""The share of what the climb has seen that it keeps from one round to the next."""
_PACES, _SHORTFALL = (0.1, 0.5, 2.0), 2.0
"""Relaxation times in a round of the climb. A fast one can outrun the weights and take the tail for steeper than it is.
So if the top knot turns out this many e-folds too shallow, the climb begins again at the next pace."""
_STEEPEST = 1.5
"""The most by which the logarithm of r may change from one cell to the next. More is noise."""
_STRIDE_SECONDS, _STEP_SECONDS = 1e-8, 6e-5
"""What the shared code adds to a stride of one particle, and to a step of them all."""
_UNWEIGHTED = np.empty((0, 0, LANES))


@dataclass
class Sums:
    """What an ensemble has seen since its knots were laid."""

    flows: Floats
    """[lane, cell, column], as `add_flows` has them."""
    bands: Floats
    """[cell, band, lane]: the weight of the samples."""
    examples: Floats
    tally: Tally
    """Some of the samples, in fine bins and not balanced. They give the shape within a band."""

    @property
    def shift(self) -> float:
        """Of the bands. Counts up to it have one each."""
        return self.tally.shift or 64.0


class Ensemble:
    _report: Callable[[float], None]
    """Hears of the events as they are done."""

    def __init__(self, splitting: Splitting, rng: np.random.Generator, tail: float | None) -> None:
        """For the quantile at that tail; or with None, for a law that is seldom above 0."""
        self._splitting, self._tail, self._rng = splitting, tail, rng
        self._crowd = 2 if tail and tail > 5e-3 else 4
        """The copies in a cell."""
        self._relaxation = max(splitting.relaxation, _SHORTEST_RELAXATION)
        self.events = 0.0
        self._start()

    def _start(self) -> None:
        self._set_epoch(self._relaxation / _EPOCHS)
        self._particles = self._splitting.start(self._rng)
        self._knots, self._controlled = np.zeros(1), True
        self._weights, self._levels, self._cells = np.ones((1, LANES)), np.zeros((1, LANES)), np.zeros((1, LANES), int)
        self._widen(4 * self._crowd)
        self.slope, self.depth = 0.0, 0.0
        """At the top, the slope and the fall of the logarithm of the level's tail."""
        self.sums = self._new_sums()

    def _set_epoch(self, length: float) -> None:
        """Taylor's two terms hold better over a short stride, and a long relaxation time can afford more of them."""
        splitting, fineness = self._splitting, min(max(2 * math.sqrt(self._relaxation), 32), 256)
        longest = min(self._relaxation / fineness, length / 3, splitting.longest_stride)
        self._stride = prime_stride(longest, splitting.period)
        self._steps = math.ceil(length / self._stride / _MOST_STRIDES)
        self._strides = prime_stride(round(length / self._stride / self._steps), splitting.period)

    def _epochs(self, relaxations: float) -> int:
        return math.ceil(relaxations * self._relaxation / (self._stride * self._strides * self._steps))

    @property
    def epoch_events(self) -> float:
        return self._weights.size * self._steps * self._strides * self._stride * self._splitting.events

    @property
    def epoch_seconds(self) -> float:
        stride = self._stride * self._splitting.seconds + _STRIDE_SECONDS
        each = self._steps * self._strides * stride + self._splitting.copy_seconds
        return self._weights.size * each + self._steps * _STEP_SECONDS

    @property
    def settling_events(self) -> float:
        """Roughly, before it has begun: seven relaxation times, with most of the copies."""
        copies = self._crowd * (3 - math.log(self._tail or 1e-6)) / _GAP
        return 7 * _EPOCHS * self.epoch_events * 0.8 * copies / len(self._weights)

    @property
    def fewest_epochs(self) -> int:
        """Of a measurement whose interval is honest."""
        return self._epochs(self._crowd)

    def fork(self, rng: np.random.Generator) -> "Ensemble":
        """The same particles with a future of their own, and nothing seen yet. Each stays in its lane."""
        twin = copy.copy(self)
        twin._rng, twin._particles, twin.events, twin.sums = rng, self._particles.copy(rng), 0.0, self._new_sums()
        twin._weights, twin._levels, twin._cells = self._weights.copy(), self._levels.copy(), self._cells.copy()
        return twin

    def measure(self, epochs: int, report: Callable[[float], None]) -> Job[None]:
        self._report = report
        yield from self._run(epochs, self.sums, observed=True)

    def settle(self, budget: float, report: Callable[[float], None]) -> Job[bool]:
        """Find the knots, and forget the start. False if the budget of events does not reach."""
        self._report = report
        for pace in _PACES:
            if (promised := (yield from self._climb(pace, budget))) is None:
                return False
            warm_up = self._epochs(max(self._crowd / 2, self.depth / 2 * self._splitting.hidden))
            if self.events + (warm_up + self.fewest_epochs) * self.epoch_events > budget:
                return False
            yield from self._run(warm_up, sums := self._new_sums(), observed=False)
            flows = sums.flows.sum(axis=0)
            if flows[-1, 0] * balance(flows)[-1] < math.exp(_SHORTFALL - promised) or pace == _PACES[-1]:
                break
            self._start()
        self.sums = self._new_sums()
        return True

    def _climb(self, pace: float, budget: float) -> Generator[None, None, float | None]:
        """Lay knots up the tail, in rounds of `pace` relaxation times. Gives its depth, or None past the budget."""
        last = yield from self._run(_EPOCHS, self._new_sums(), observed=False)
        variance = max(last.variance.mean() / self._stride, self._splitting.motion)
        spread = 1.5 * math.sqrt(variance * self._stride)
        self._lay_first_knots(max(spread, self._splitting.grain) or 1.0)
        sums, top, stalled, deep = self._new_sums(), 0, 0, 0
        # One round's noise can overstate the depth, and a climb that ends early ruins the top: hence three.
        while deep < 3 and stalled < _MOST_STALLED:
            if self.events > budget / 2:
                return None
            yield from self._run(max(self._epochs(pace), 2), sums, observed=self._tail is None)
            falls, wanted = self._survey(sums)
            reached, self.depth = len(falls) - 1, float(falls[-1])
            stalled, top = (0, reached) if reached > top else (stalled + 1, top)
            deep = deep + 1 if self.depth > wanted else 0
            if self.depth > 0:
                back = int(np.searchsorted(falls, self.depth - 3).clip(1, reached)) - 1
                self.slope = (self.depth - falls[back]) / (self._knots[reached] - self._knots[back])
                # Where the tail is steep, copies fall back so fast that they must be selected more often, and one
                # stride may move too far for Taylor's series.
                half = int(np.searchsorted(falls, self.depth / 2).clip(1, reached)) - 1
                slope = (self.depth - falls[half]) / (self._knots[reached] - self._knots[half])
                self._set_epoch(max(min(self._relaxation / _EPOCHS, _SCATTER / (slope**2 * variance or 1e-300)), 1.0))
                spread = min(spread, 1.5 * math.sqrt(variance * self._stride))
                self._controlled = slope * spread < 2
            if deep == 3:
                self._lay(self._final_knots(falls[: int(np.searchsorted(falls, wanted)) + 2]))
            elif self.depth < wanted + 1 and len(self._knots) < min(reached + 4, _MOST_KNOTS):
                sums = self._extended(sums, reached + 4 - len(self._knots), spread)
        return wanted if deep == 3 else 0.0

    def misses_jumps(self, epochs: float) -> bool:
        """Whether the tail may rest on single inputs that are too rare to have been drawn.

        A jump by J multiplies the level's tail by exp(slope J), as far as the depth that was reached.
        """
        steps = epochs * self.epoch_events / self._splitting.events
        slope = min(self.slope, self.depth / (self._knots[-1] - self._knots[0]))  # a bound steepens the top
        for sizes, chances in self._splitting.jumps:
            unmet = np.cumsum(chances[::-1])[::-1] * steps / len(self._knots) < 3
            gains = np.exp(np.minimum(slope * sizes[unmet], self.depth))
            if chances[unmet] @ gains * max(self._splitting.relaxation, 1.0) > 0.2:
                return True
        return False

    def _survey(self, sums: Sums) -> tuple[Floats, float]:
        """Give each lane's cells the balanced weights. Returns the fall of the level's tail at the knots that enough
        copies have passed, and the fall that is wanted."""
        flows = sums.flows.sum(axis=0)
        factors = balance(flows)
        masses, places = flows[:, 0] * factors, self._cells * LANES + np.arange(LANES)
        own = np.bincount(places.ravel(), self._weights.ravel())[places]
        known = (masses[self._cells] > 0) & (own > 0)
        self._weights *= np.where(known, masses[self._cells] / np.where(known, own, 1.0), 1.0)
        # What has been seen counts on, in the new scale, and slowly fades.
        factors *= _MEMORY * flows[:, 0].sum()
        sums.flows *= factors[:, None]
        sums.bands *= factors[:, None, None]
        passed = tail_sums(np.bincount(self._cells.ravel(), minlength=len(masses)))
        falls = -np.log(tail_sums(masses)[: max(np.count_nonzero((passed >= LANES // 2) & (tail_sums(masses) > 0)), 1)])
        if self._tail:
            return falls, 1.5 - math.log(self._tail)
        by_band = sums.bands.sum(axis=(0, 2))
        chance = by_band[1:].sum() / by_band.sum() if by_band[1:].sum() > 0 else 0.0
        return falls, min(3 - math.log(chance), DEEPEST) if chance else DEEPEST

    def _lay_first_knots(self, least: float) -> None:
        knots = [float(self._levels.min())]
        for x in np.quantile(self._levels, -np.expm1(-_GAP * np.arange(1, 5))).tolist():
            if x - knots[-1] >= least:
                knots.append(x)
        width = max(knots[-1] - knots[-2] if len(knots) > 1 else 0.0, least)
        self._lay(np.append(knots, knots[-1] + width * np.arange(1, 3)))

    def _extended(self, sums: Sums, more: int, spread: float) -> Sums:
        """Knots are only ever added, so what was seen in the cells under the last still holds."""
        last = self._knots[-1] - self._knots[-2]
        slope = self.slope or _GAP / last
        # A cell is wider than a stride's noise, unless the tail is too steep for that.
        width = max(min(max(_GAP / slope, min(spread, 2 / slope)), 1.5 * last), last / 2, self._splitting.grain)
        cells = len(self._knots) - 1
        self._lay(np.append(self._knots, self._knots[-1] + width * np.arange(1, more + 1)))
        longer = self._new_sums()
        longer.bands, longer.examples = np.zeros((len(self._knots), *sums.bands.shape[1:])), sums.examples
        longer.flows[:, :cells, : cells + 3], longer.bands[:cells] = sums.flows[:, :cells], sums.bands[:cells]
        return longer

    def _final_knots(self, falls: Floats) -> Floats:
        """Those as far as these falls, and more between any two where the tail turned out steeper than foreseen."""
        knots, grain = self._knots[: len(falls)], self._splitting.grain
        widths = np.diff(knots)
        needed = np.diff(falls) / (2 * _GAP if self._controlled else _GAP) + 0.7
        pieces = np.minimum(needed, widths / (grain or 1e-300) + 0.3)
        inner = [np.linspace(low, low + width, max(int(n), 1), False) for low, width, n in zip(knots, widths, pieces)]
        knots = np.concatenate([*inner, knots[-1:]])
        return np.unique(np.ceil(knots / grain - 1e-9) * grain) if grain else knots

    def _lay(self, knots: Floats) -> None:
        self._knots = knots
        self._widen(self._crowd * len(knots))
        self._cells = np.searchsorted(knots[1:], self._levels, "right")

    def _widen(self, copies: int) -> None:
        """New copies have no weight, so the next selection fills them."""
        if (more := copies - len(self._weights)) > 0:
            self._particles.widen(more)
            self._weights = np.concatenate([self._weights, np.zeros((more, LANES))])
            self._levels = np.concatenate([self._levels, self._levels[:1].repeat(more, axis=0)])
            self._cells = np.concatenate([self._cells, self._cells[:1].repeat(more, axis=0)])

    def _new_sums(self) -> Sums:
        cells, scale = len(self._knots), self._splitting.scale
        tally = Tally(None if scale is None else 32 * scale)
        return Sums(np.zeros((LANES, cells, cells + 2)), np.zeros((cells, 2, LANES)), np.zeros(2), tally)

    def _run(self, epochs: int, sums: Sums, observed: bool) -> Generator[None, None, Strides]:
        parents, seen = np.empty(self._cells.shape, np.int64), None
        carried = np.empty((len(parents) * self._strides, LANES))
        origins = np.empty(carried.shape, np.int64)
        for _ in range(epochs):
            kernels.select(self._rng.random((LANES, len(self._knots) + 1)), self._cells, self._weights, parents)
            self._particles.inherit(parents)
            kernels.inherit(parents, as_words(self._levels))
            for _ in range(self._steps):
                for seen in self._particles.step(self._stride, self._strides, observed):  # noqa: B007
                    yield
                assert seen is not None
                motion = seen.levels, seen.noise if self._controlled else NO_ROWS, seen.variance, seen.ratios
                state = self._levels, self._cells, self._weights
                kernels.add_flows(*motion, self._knots, *state, sums.flows, origins, carried)
                if observed:
                    self._add_samples(seen, origins, carried, sums)
            self.events += self.epoch_events
            self._report(self.epoch_events)
        assert seen is not None
        return seen

    def _add_samples(self, seen: Strides, origins: Ints, carried: Floats, sums: Sums) -> None:
        assert seen.samples is not None
        given = seen.samples, _UNWEIGHTED if seen.weights is None else seen.weights, origins, carried, sums.shift
        while needed := kernels.add_samples(*given, sums.bands, sums.examples):
            more = needed + 16 - len(sums.examples)
            sums.bands, sums.examples = (
                np.pad(sums.bands, ((0, 0), (0, more), (0, 0))),
                np.pad(sums.examples, (0, more)),
            )
        if sums is self.sums:
            # A particle's samples in one step are much alike, so the fine bins take only its last.
            each = seen.samples.shape[1] // len(self._weights)
            last = slice(each - 1, None, each)
            weights = self._weights * (
                np.ones((len(seen.samples), 1, 1)) if seen.weights is None else seen.weights[:, last]
            )
            sums.tally.add(np.ascontiguousarray(seen.samples[:, last]).reshape(-1, LANES), weights.reshape(-1, LANES))


def balance(flows: Floats) -> Floats:
    """r for flows[..., cell, column], scaled to a total weight of 1."""
    masses = flows[..., 0]
    empty = masses <= 0
    # Equation 0 is the total. Each other is that of its knot, over the weight there, so that all are of one size.
    system = flows[..., 1:-1] / np.where(empty, 1.0, masses)[..., None, :]
    system[..., 0] = masses
    system = np.where(empty[..., None, :], np.eye(masses.shape[-1]), system)
    right = np.zeros((*masses.shape, 1))
    right[..., 0, 0] = 1
    try:
        factors = np.linalg.solve(np.swapaxes(system, -1, -2), right)[..., 0]
    except np.linalg.LinAlgError:
        factors = np.ones(masses.shape)
    # Near the top there may be too few strides to balance. From the first such cell on, the weights stand as they are.
    known = np.where(empty, 1.0, factors)
    sound = np.minimum.accumulate(known > 0, axis=-1) & ~empty
    latest = np.maximum.accumulate(np.where(sound, np.arange(masses.shape[-1]), 0), axis=-1)
    steps = np.diff(np.log(np.take_along_axis(np.where(sound, known, 1.0), latest, axis=-1)), prepend=0.0)
    steps[..., : 1 + int(np.argmax(~empty, axis=-1).max())] = 0.0
    factors = np.exp(np.cumsum(steps.clip(-_STEEPEST, _STEEPEST), axis=-1))
    return factors / (factors * masses.clip(0)).sum(axis=-1, keepdims=True)


def band_weights(sums: Sequence[Sums]) -> tuple[Floats, Floats]:
    """The balanced chance of each band, and the same with each lane left out in turn."""
    flows, longest = np.sum([each.flows for each in sums], axis=0), max(len(each.examples) for each in sums)
    bands = np.zeros((flows.shape[1], longest, LANES))
    for each in sums:
        bands[:, : len(each.examples)] += each.bands
    pooled, total = np.sum(flows, axis=0), bands.sum(axis=2)
    flows = np.concatenate([pooled[None], pooled - flows]).clip(np.append(0.0, np.full(pooled.shape[1] - 1, -np.inf)))
    flows[..., 0] *= flows[..., 0] > 1e-9 * pooled[:, 0]  # a cell that only the lane left out has been in
    factors = balance(flows)
    weights = factors @ total
    weights[1:] -= np.einsum("lc,cbl->lb", factors[1:], bands)
    weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
    return weights[0], weights[1:]
