"""Far tails by a weighted ensemble (Huber and Kim, 1996) whose flows are balanced.

Knots cut the level x, the work in the queue, into cells. Each lane has weighted copies of the state, and keeps some in
every cell by splitting and merging them, which leaves each cell's weight as it is. So a tail of 1e-9 is visited as
often as the body. `balance` then corrects the weights of the cells.
"""

import copy
import math
from collections.abc import Callable, Generator

import numpy as np

from fastq.numerics.arrays import tail_sums
from fastq.simulation.balance import Sums, balance
from fastq.simulation.experiment import prime_stride
from fastq.simulation.splitting import NO_FAR_DRAWS, NO_ROWS, Splitting, Strides, as_words
from fastq.simulation.tally import Tally
from fastq.simulation.threads import Job
from fastq_kernels.arrays import Floats, Ints
from fastq_kernels.simulation import ensemble as kernels
from fastq_kernels.simulation.plane import add_plane_flows
from fastq_kernels.vectors import LANES

DEEPEST = 36.0
"""The level is followed down to a tail of exp(-this), or 2e-16."""

_GAP = 0.7
"""The fall in the logarithm of the level's tail from one knot to the next."""
_EPOCHS = 8
"""Selections in a relaxation time."""
_STRIDES = 80, 700
"""The fewest and the most in a relaxation time."""
_SCATTER = 1.5
"""The most variance that a copy's level may gain between two selections, in e-folds of its tail."""
_SHORTEST_RELAXATION = 16
_MOST_STRIDES = 32
_MOST_KNOTS, _MOST_STALLED = 160, 12
_MEMORY = 0.85
"""The share of what the climb has seen that it keeps from one round to the next."""
_PACES = 0.1, 0.25, 0.5, 2.0
"""Relaxation times in a round of the climb. A fast one can outrun the weights and take the tail for steeper than it is.
So if the top knot turns out too shallow, the climb goes on at the next pace."""
_HEADROOM, _FOOLED = 1.07, 0.75
"""Shares of the depth: that the first pace aims at, and under which its knots are so crowded that it begins again."""
_STEEP_CROWD = 4
"""Times as many copies up a steep tail, where few of them rise from one cell to the next."""
_REACH = 1.2
"""Of Taylor's series: the e-folds of the tail in the spread of a stride."""
_SAFE_TILT = 2.5
"""Services need no far draws if their tail stays light when it is tilted by so many times the level's slope."""
_MOST_PIECES, _PLANE_RUN = 16, 6
"""Along each axis of a plane; and the fewest relaxation times that fit so many splines."""
_PLANE_DEPTH = 18.0
"""Further out, its pieces would be too wide to gain anything."""
_STRIDE_SECONDS, _STEP_SECONDS = 1e-8, 6e-5
"""What the shared code adds to a stride of one particle, and to a step of them all."""
_UNWEIGHTED = np.empty((0, 0, LANES))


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
        self._variance, self._spread, self._pieces = 0.0, 0.0, 0
        """Of the level in a step, of a stride, and along each axis of the plane, if the balance is on one."""
        self._knots, self._controlled = np.zeros(1), True
        self._weights, self._levels, self._cells = np.ones((1, LANES)), np.zeros((1, LANES)), np.zeros((1, LANES), int)
        self._widen(4 * self._crowd)
        self.slope, self.depth = 0.0, 0.0
        """At the top, the slope and the fall of the logarithm of the level's tail."""
        self.sums = self._new_sums()

    def _set_epoch(self, length: float) -> None:
        """Taylor's two terms hold better over a short stride, and a long relaxation time can afford more of them."""
        splitting, fineness = self._splitting, min(max(2 * math.sqrt(self._relaxation), _STRIDES[0]), _STRIDES[1])
        longest = min(self._relaxation / fineness, length / 3, splitting.longest_stride)
        self._stride = prime_stride(longest, splitting.period)
        self._steps = math.ceil(length / self._stride / _MOST_STRIDES)
        self._strides = prime_stride(round(length / self._stride / self._steps), splitting.period)

    def _epochs(self, relaxations: float) -> int:
        return math.ceil(relaxations * self._relaxation / (self._stride * self._strides * self._steps))

    @property
    def epoch_events(self) -> float:
        return self._weights.size * self._steps * self._strides * self._stride * self._splitting.events

    def _events_after(self, epochs: int) -> float:
        return self.events + epochs * self.epoch_events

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
        return self._epochs(_PLANE_RUN if self._pieces else self._crowd)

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
        sums = None
        for pace in _PACES:
            if sums is None:
                if self._events_after(4 * _EPOCHS) > budget:  # no measurement takes less, with the fewest copies
                    return False
                sums = yield from self._lay_first_knots()
            if not (yield from self._climb(sums, pace, budget)) or self._events_after(self._epochs(1)) > budget:
                return False
            yield from self._run(self._epochs(1), sums := self._new_sums(), observed=self._tail is None)
            falls, wanted = self._survey(sums)
            if self.depth < wanted - 1 or falls[-1] > wanted - 0.7:  # the level goes no higher, or this is deep enough
                break
            if falls[-1] < _FOOLED * wanted and pace != _PACES[-1]:
                self._start()
                sums = None
        self.depth = float(falls[-1])
        if self._splitting.hidden and self._controlled and self.depth < _PLANE_DEPTH:
            self._pieces = min(math.ceil(self.depth / _GAP), _MOST_PIECES)
        warm_up = self._epochs(max(self._crowd / 2, self.depth / 2 * self._splitting.hidden) - 1)
        if self._events_after(warm_up + self.fewest_epochs) > budget:
            return False
        if warm_up:
            yield from self._run(warm_up, self._new_sums(), observed=False)
        self.sums = self._new_sums()
        return True

    def _climb(self, sums: Sums, pace: float, budget: float) -> Job[bool]:
        """Lay knots up the tail, in rounds of `pace` relaxation times. False past the budget."""
        top, stalled, deep = 0, 0, 0
        # One round's noise can overstate the depth, and a climb that ends early ruins the top: hence three.
        while deep < 3 and stalled < _MOST_STALLED:
            epochs = max(self._epochs(pace), 2)
            if self._events_after(epochs) > budget / 2:
                return False
            yield from self._run(epochs, sums, observed=self._tail is None)
            falls, wanted = self._survey(sums)
            wanted *= _HEADROOM if pace == _PACES[0] else 1.0
            reached, self.depth = len(falls) - 1, float(falls[-1])
            stalled, top = (0, reached) if reached > top else (stalled + 1, top)
            deep = deep + 1 if self.depth > wanted else 0
            if reached and self.depth > 0:
                self._suit(falls, wanted)
            if deep == 3:
                self._lay(self._final_knots(falls[: int(np.searchsorted(falls, wanted)) + 2]))
            elif self.depth < wanted + 1 and len(self._knots) < min(reached + 4, _MOST_KNOTS):
                sums = self._extended(sums, reached + 4 - len(self._knots))
        return True

    def _suit(self, falls: Floats, wanted: float) -> None:
        """Where the tail is steep, copies fall back so fast that they must be selected more often, and one stride may
        move too far for Taylor's series. Where it is not, far draws would only add noise."""

        def slope_from(fall: float) -> float:
            back = int(np.searchsorted(falls, fall).clip(1, len(falls) - 1)) - 1
            return float((self.depth - falls[back]) / (self._knots[len(falls) - 1] - self._knots[back]))

        self.slope, slope = slope_from(self.depth - 3), slope_from(self.depth / 2)
        self._set_epoch(max(min(self._relaxation / _EPOCHS, _SCATTER / (slope**2 * self._variance or 1e-300)), 1.0))
        self._spread = min(self._spread, 1.5 * math.sqrt(self._variance * self._stride))
        self._controlled = slope * self._spread < _REACH
        drops, services = self._splitting.far
        # A long tail flattens further out, so it is judged where it is steepest, less what an atom at 0 adds.
        steepest = max(slope, ((falls[1:] - 2) / (self._knots[1 : len(falls)] - self._knots[0])).max())
        tilts = _SAFE_TILT * steepest * self._splitting.far_effect * np.diff(services).cumsum()
        is_light = -np.diff(np.exp(-drops)) @ np.exp(np.minimum(tilts, wanted)) < 3
        self._particles.draw_far(NO_FAR_DRAWS if is_light and self.depth > 3 else self._splitting.far)

    def misses_jumps(self, epochs: float, tail: float) -> bool:
        """Whether this tail may rest on single inputs that are too rare to have been drawn.

        A jump by J multiplies it by exp(slope J), until it is certain. Past that it only lengthens the spell.
        """
        certain = min(self.depth, -math.log(tail))
        steps = epochs * self.epoch_events / self._splitting.events
        slope = min(self.slope, self.depth / (self._knots[-1] - self._knots[0]))  # a bound steepens the top
        for sizes, chances in self._splitting.jumps:
            unmet = np.cumsum(chances[::-1])[::-1] * steps / len(self._knots) < 3
            rises = slope * sizes[unmet]
            gains = np.exp(np.minimum(rises, certain)) * np.maximum(1 + rises - certain, 1.0)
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

    def _lay_first_knots(self) -> Job[Sums]:
        last = yield from self._run(_EPOCHS, self._new_sums(), observed=False)
        self._variance = max(last.variance.mean() / self._stride, self._splitting.motion)
        self._spread = 1.5 * math.sqrt(self._variance * self._stride)
        # At a light load the noise is mostly that of idle time, which the level does not follow.
        least = max(min(self._spread, 2 * float(self._levels.std()) or math.inf), self._splitting.grain) or 1.0
        knots = [float(self._levels.min())]
        for x in np.quantile(self._levels, -np.expm1(-_GAP * np.arange(1, 5))).tolist():
            if x - knots[-1] >= least:
                knots.append(x)
        width = max(knots[-1] - knots[-2] if len(knots) > 1 else 0.0, least)
        self._lay(np.append(knots, knots[-1] + width * np.arange(1, 3)))
        self._particles.draw_far(self._splitting.far)  # not before, since those quantiles ignore the weights
        return self._new_sums()

    def _extended(self, sums: Sums, more: int) -> Sums:
        """Knots are only ever added, so what was seen in the cells under the last still holds."""
        last = self._knots[-1] - self._knots[-2]
        slope = self.slope or _GAP / last
        # A cell is wider than a stride's noise, unless the tail is too steep for that.
        width = max(_GAP / slope, min(self._spread, 2 / slope) if self._controlled else 0.0)
        width = max(min(width, 1.5 * last), last / 2, self._splitting.grain)
        cells = len(self._knots) - 1
        self._lay(np.append(self._knots, self._knots[-1] + width * np.arange(1, more + 1)))
        longer = self._new_sums()
        longer.bands, longer.examples = np.zeros((len(self._knots), *sums.bands.shape[1:])), sums.examples
        longer.flows[:, :cells, : cells + 3], longer.bands[:cells] = sums.flows[:, :cells], sums.bands[:cells]
        return longer

    def _final_knots(self, falls: Floats) -> Floats:
        """Those as far as these falls, and more between any two where the tail turned out steeper than foreseen.

        Taylor's terms are mere noise in a cell that is much narrower than a stride's spread, so those are merged.
        """
        knots, grain = self._knots[: len(falls)], self._splitting.grain
        widths = np.diff(knots)
        needed = np.diff(falls) / (2 * _GAP if self._controlled else _GAP) + 0.7
        pieces = np.minimum(needed, widths / (grain or 1e-300) + 0.3)
        inner = [np.linspace(low, low + width, max(int(n), 1), False) for low, width, n in zip(knots, widths, pieces)]
        kept, least = [knots[0]], 0.8 * self._spread * self._controlled
        for x in np.concatenate([*inner, knots[-1:]])[1:].tolist():
            if x - kept[-1] >= least or x == knots[-1]:
                kept.append(max(x, kept[-1] + least))
        knots = np.array(kept)
        return np.unique(np.ceil(knots / grain - 1e-9) * grain) if grain else knots

    def _lay(self, knots: Floats) -> None:
        self._knots = knots
        self._widen(self._crowd * len(knots) * (1 if self._controlled else _STEEP_CROWD))
        self._cells = np.searchsorted(knots[1:], self._levels, "right")

    def _widen(self, copies: int) -> None:
        """New copies have no weight, so the next selection fills them."""
        if (more := copies - len(self._weights)) > 0:
            self._particles.widen(more)
            self._weights = np.concatenate([self._weights, np.zeros((more, LANES))])
            self._levels = np.concatenate([self._levels, self._levels[:1].repeat(more, axis=0)])
            self._cells = np.concatenate([self._cells, self._cells[:1].repeat(more, axis=0)])

    def _new_sums(self) -> Sums:
        cells = (self._pieces + 2) ** 2 if self._pieces else len(self._knots)
        tally = Tally(None if self._splitting.scale is None else 32 * self._splitting.scale)
        flows, bands = np.zeros((LANES, cells, cells + 2)), np.zeros((cells, 2, LANES))
        return Sums(flows, bands, np.zeros(2), tally, self._pieces > 0)

    def _run(self, epochs: int, sums: Sums, observed: bool) -> Generator[None, None, Strides]:
        parents, seen = np.empty(self._cells.shape, np.int64), None
        carried = np.empty((len(parents) * self._strides, LANES))
        origins, count = np.empty(carried.shape, np.int64), len(self._knots)
        on_line = np.zeros((LANES, count, count + 2)) if sums.on_plane else sums.flows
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
                kernels.add_flows(*motion, self._knots, *state, on_line, origins, carried)
                if sums.on_plane and seen.plane:
                    scale, spot = self._pieces / (self._knots[-1] - self._knots[0]), self._rng.random()
                    add_plane_flows(*seen.plane(), scale, spot, carried, sums.flows, origins)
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
