"""The sums of `lookback` for random service times, on a `Grid`.

Only the few numbers of each table F(r) that the sums need are kept.
Far out, Phi falls by the same factor in equal times.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import legendre

from fastq._late import fft
from fastq._value import lazy
from fastq.errors import TooLargeError
from fastq.laws.durations import AtomDuration, DurationLaw, GammaDuration
from fastq.laws.transforms import accurate_sf
from fastq.models.bulk_service import lookback
from fastq.models.bulk_service.grid import DEGREES, Grid, convolved, toeplitz
from fastq.models.bulk_service.ladder import Leftovers
from fastq.models.bulk_service.lookback import Starts, held_level, last_level, levels_within, snap
from fastq.models.bulk_service.serving import Serving
from fastq.models.bulk_service.ticks import padded
from fastq.numerics.arrays import tail_sums, tails, totals_at
from fastq.numerics.budget import require_terms
from fastq.numerics.quadrature import gauss_panels, to_legendre, unit_rule
from fastq_kernels.arrays import Floats

_MOST_SUMS, _MOST_ATOMS = 30, 20_000
_GMRES_STEPS = 10
"""Seldom fewer."""
_LONGEST = 2**16
"""Panels, before the tail takes over."""


class RandomLookback:
    def __init__(self, grid: Grid, starts: Starts) -> None:
        self._grid, self._server, self._starts = grid, grid.server, starts
        server, width = grid.server, grid.width
        if server.buffer is not None and held_level(server) >= 0:  # counted first, so that a refusal is quick
            room, m = server.buffer % server.capacity + 1, server.phases
            grid.spend(grid.panels * grid.order * m * room * (1.0 * room * m + 10 * server.ticks.terms))
        self._total, self._period, self._fall, self.error = self._backlog()
        self._end = len(self._total) * width
        self._width = server.capacity if len(server.laws) > 1 else server.threshold
        if self._width > 1:
            panels = int(min(len(self._total), server.ticks.time_to_fill(self._width) / width + 1))
            self._ends, self._freed = _tables(grid, starts, panels, self._width, self._levels(panels * width))

    def _levels(self, time: float) -> int:
        """The terms that count. The k-th needs both a queue of k c and k services within the time."""
        server, starts = self._server, self._starts
        batches = starts.left.total.sum() + starts.by_law.sum()
        low, high = 1, int(min(levels_within(server, time), last_level(server, starts))) + 1
        while low < high:
            k = (low + high) // 2
            share = starts.left.between((k - 1) * server.capacity, (k - 1) * server.capacity).sum() / batches
            enough = share < 1e-15 or levels_within(server, time, 1e-15 / share) < k
            low, high = (low, k) if enough else (k + 1, high)
        return high

    def _backlog(self) -> tuple[Floats, float, float, float]:
        """The sum of min(j, c) Phi(j), until it is negligible or has settled. Then as `horizon`, and the doubt."""
        grid, server, left, c = self._grid, self._server, self._starts.left, self._server.capacity
        served = c * left.total.sum() + self._starts.by_law.sum()
        length, reach = len(left.head), server.reach
        if grid.left_out > 1e-12:  # with the longest services go the longest queues, which only they bring about
            needed = int((tail_sums(left.head.sum(axis=1)) * c > grid.left_out * served).sum())
            if left.between(needed, needed).sum() * c < 2 * grid.left_out * served:
                left, length = Leftovers(left.head), needed
            reach = min(reach, server.ticks.reach(int(1.2 * grid.mean * grid.panels) + 50))
        levels = int(min(last_level(server, self._starts), (length + reach) // c + 2))

        ramps = np.repeat(np.column_stack([np.ones(c), np.arange(c)]), server.phases, axis=0)

        def beyond(tables: Floats) -> Floats:
            """[table, k]: the sum of min(j, c) times the count k c + j."""
            whole, sums = tables.shape[1] // c, np.zeros((len(tables), levels + 2, 2))
            sums[:, :whole] = tables[:, : whole * c].reshape(len(tables), whole, len(ramps)) @ ramps
            sums[:, whole] = tables[:, whole * c :].reshape(len(tables), -1) @ ramps[: tables[0, whole * c :].size]
            return (c * tails(sums[:, :, 0]) + sums[:, :, 1])[:, :levels]

        terms = Serving(grid, self._starts, levels * c).reduced(beyond).transpose(2, 0, 1)[..., None]
        rate = float(np.linalg.eigvals(server.stream.tilted(left.decay)).real.max()) if left.has_tail else math.inf
        full = server.laws[0]
        atoms = np.round(np.concatenate([getattr(part, "values", [0]) for _, part in full.parts]) / grid.width)
        span = int(np.gcd.reduce(atoms.astype(int))) or 1
        half = span * math.ceil(max(grid.panels, 4 * server.scale / grid.width) * 0.6 / span)
        if not left.has_tail:
            half = max(half, int(levels * full.mean / grid.width / 4))
        best: tuple[Floats, float, float, float] | None = None
        while True:
            count = int(min(levels_within(server, 2 * half * grid.width) + 1, math.inf if left.has_tail else levels))
            try:
                require_terms(count * terms[0].size, "The delay under this random service")
                further = np.exp(-left.decay * c * np.arange(1, count - levels + 1))[:, None, None, None] * terms[-1]
                total = grid.summed(np.concatenate([terms[:count], further]), 2 * half)[:, :, 0]
            except TooLargeError:
                if best is None:
                    raise
                return best
            period = half * grid.width
            if (rest := float(np.abs(total[-1]).sum() / served)) < max(1e-14, grid.left_out / 10):
                kept = int((np.abs(total).sum(axis=1) > 1e-15 * served).nonzero()[0].max(initial=0)) + 1
                return total[:kept], period, math.inf, max(rest, 1e-14)
            best = total, period, math.inf, rest
            if left.has_tail:  # the last quarter against the one before it, or the last half if no period fits
                step = half // 2 if half // 2 % span == 0 else half
                ratio = math.exp(-rate * step * grid.width)
                miss = float(np.abs(total[-step:, 0] - ratio * total[-2 * step : -step, 0]).max() / served)
                best = total, step * grid.width, rate * step * grid.width, 2 * miss
            if best[3] < max(1e-11, grid.left_out) or 4 * half > _LONGEST:
                return best
            half *= 2

    def at(self, times: Floats, width: int, freed: bool = True) -> tuple[Floats, Floats, Floats]:
        """Those who overflow a dormant server wait exactly tau_k. Its cdf may be rough, so it is put in as it is."""
        total, ends, found = self._polynomials_at(times, width, freed)
        server, c, marks = self._server, self._server.capacity, snap(self._server, times)
        overshoot = padded(self._starts.overshoot, len(self._starts.overshoot) + c)
        for k, (law, terms) in enumerate(self._sums):
            exact = law.cdf(marks if isinstance(law, AtomDuration) else times)
            misses = (self._grid.values(terms, times, marks) - exact) * (marks < len(terms) * self._grid.width)
            total += misses * (overshoot[k * c :].sum(axis=1) @ np.minimum(np.arange(len(overshoot) - k * c), c))
            if k != held_level(server):
                ends[:, 1:] += misses[:, None, None] * overshoot[k * c + 1 : k * c + ends.shape[1]]
        return total, ends, found

    @lazy
    def _sums(self) -> list[tuple[DurationLaw, Floats]]:
        """tau_1, tau_2 and so on while they are known and matter, each with the polynomials of its cdf."""
        grid, full = self._grid, self._server.laws[0]
        law, sums = full, []
        terms = np.zeros((1, len(self._total), DEGREES, 1))
        terms[:, :, 0] = 1
        for k in range(1, min(-(-(len(self._starts.overshoot) - 1) // self._server.capacity), _MOST_SUMS) + 1):
            terms = convolved(grid.shift, terms, len(self._total))
            sums.append((law, terms[0, : k * grid.panels, :, 0]))
            if isinstance(full, GammaDuration) and k * full.shape < 4:
                law = GammaDuration((k + 1) * full.shape, (k + 1) * full.mean)
            elif isinstance(full, AtomDuration) and isinstance(law, AtomDuration):
                if len(full.values) * len(law.values) > _MOST_ATOMS:
                    break
                values = np.add.outer(law.values, full.values).ravel()
                codes = np.round(values / self._server.scale, 13)
                _, firsts, places = np.unique(codes, return_index=True, return_inverse=True)
                law = AtomDuration(
                    values[firsts], totals_at(places, np.outer(law.probabilities, full.probabilities).ravel())
                )
            else:
                break
        return sums

    @lazy
    def jumps(self) -> Floats:
        atoms = [part.values for law, _ in self._sums for _, part in law.parts if isinstance(part, AtomDuration)]
        places = np.concatenate([np.empty(0), *atoms])
        return places[places < self._end]

    def _polynomials_at(self, times: Floats, width: int, freed: bool) -> tuple[Floats, Floats, Floats]:
        grid, server = self._grid, self._server
        marks, back, shrink = snap(server, times), np.zeros(len(times)), np.ones(len(times))
        if self._fall < math.inf:
            back = (np.floor((marks - self._end) / self._period) + 1).clip(0)
            shrink = np.exp(-self._fall * back)
        times, marks = times - back * self._period, marks - back * self._period
        total = grid.values(self._total, times, marks) * shrink
        if self._width == 1:
            return total, np.zeros((len(times), 1, server.phases)), np.zeros((len(times), 1, server.phases))
        ends = grid.values(self._ends[:, :, :width], times, marks) * shrink[:, None, None]
        if not freed:
            return total, ends, ends[:, :0]
        last = (len(self._freed) - 1e-9) * grid.width
        found = grid.values(self._freed, np.minimum(times, last), np.minimum(marks, last))
        if back.any():  # what Theta gains in a period falls as Phi does
            before = grid.values(self._freed, times - self._period, np.clip(marks - self._period, 0, last))
            gains = -np.expm1(-self._fall * back) * math.exp(-self._fall) / -math.expm1(-self._fall)
            found += (found - before) * gains[:, None, None]
        return total, ends, found

    def held(self, times: Floats) -> Floats:
        return self._grid.values(self._held, times, snap(self._server, times))

    @lazy
    def _held(self) -> Floats:
        """The tagged tasks and those after them are held at the buffer while r passes, and run free for tau_k."""
        grid, server, ticks = self._grid, self._server, self._server.ticks
        assert server.buffer is not None
        c, m, level, panels = server.capacity, server.phases, held_level(server), len(self._total)
        room = server.buffer % c + 1
        first = level * c

        def last_counts(tables: Floats) -> Floats:
            return padded(tables[:, first:].swapaxes(0, 1), room).swapaxes(0, 1).reshape(len(tables), -1)

        tables = Serving(grid, self._starts, server.buffer).reduced(last_counts)
        order = grid.order
        nodes = (np.arange(grid.panels)[:, None] + unit_rule(order)[0]).ravel() * grid.width
        tagged = (legendre.legvander(2 * unit_rule(order)[0] - 1, DEGREES - 1) @ tables).reshape(
            -1, room, m
        ) * np.arange(room)[:, None]
        moved = np.zeros(tagged.shape)
        for a, unit in enumerate(np.eye(m)):
            later = ticks.after(unit[None], nodes, room, hold=True)
            above = np.cumsum(later[:, ::-1], axis=1)
            for j in range(1, room):
                moved[:, j:-1] += tagged[:, j, a, None, None] * later[:, : room - 1 - j]
                moved[:, -1] += tagged[:, j, a, None] * above[:, j]
        terms = np.einsum("pnja,nd->pdja", moved.reshape(-1, order, room, m), to_legendre(order)[:, :DEGREES])
        if level == 0:
            return np.pad(terms.sum(axis=3), ((0, 0), (0, 0), (0, c - room)))
        near = int(min(panels, ticks.time_to_fill(c) / grid.width + 1))
        if level > levels_within(server, near * grid.width):
            return np.zeros((1, DEGREES, c))
        masses = grid.masses_of_sum(level, near)
        nodes = (np.arange(len(masses))[:, None] + unit_rule(masses.shape[1])[0]).ravel() * grid.width
        columns = ticks.backward.after(np.ones((1, m)), nodes, c).reshape(*masses.shape, c, m)
        shape = (fft.next_fast_len(len(masses) + len(terms) + 1), c + room)
        require_terms(shape[0] * shape[1] * DEGREES**2 / 2, "The delay under this random service")
        grid.spend(50.0 * m * shape[0] * shape[1] * DEGREES**2)
        spectrum = 0.0
        for a in range(m):
            blocks = toeplitz((columns[..., a] * masses[:, :, None]).transpose(0, 2, 1), DEGREES)
            own = fft.rfftn(terms[..., a].transpose(0, 2, 1), shape, axes=(0, 1))
            spectrum = spectrum + fft.rfftn(blocks, shape, axes=(0, 1)) @ own[..., None]
        return fft.irfftn(spectrum, shape, axes=(0, 1))[:, :c, :, 0].transpose(0, 2, 1)

    def horizon(self) -> tuple[Floats, float, float]:
        return np.linspace(0, self._end, len(self._total) + 1), self._period, self._fall

    def missed(self, n: int) -> float:
        """What the services longer than the grid would add to the n-th moment of a delay."""
        server, end = self._server, self._grid.panels * self._grid.width
        nodes, weights = gauss_panels(end * 1.5 ** np.arange(60), end * 1.5 ** np.arange(1, 61))
        far = max(float((accurate_sf(law, nodes) * weights * nodes**n).sum()) for law in server.laws)
        return far / server.scale * (server.capacity / server.spare if server.buffer is None else 1.0)


def freed_within_timeout(grid: Grid) -> Callable[[Starts], Floats]:
    """Theta(T), as a linear function of the starts."""
    server, is_first = grid.server, True

    def freed(starts: Starts) -> Floats:
        nonlocal is_first
        time = np.array([min(server.timeout, (last_level(server, starts) + 1) * grid.panels * grid.width)])
        marks = snap(server, time)
        panels = int(marks[0] // grid.width) + 1
        levels = int(min(levels_within(server, panels * grid.width), last_level(server, starts))) + 1
        table = _tables(grid, starts, panels, 1, levels)[1]
        if is_first:
            grid.spend(0.0, later=_GMRES_STEPS * (grid.work - grid.work_of_masses))
            is_first = False
        return grid.values(table, time, marks)[0]

    return freed


def _tables(grid: Grid, starts: Starts, panels: int, width: int, levels: int) -> tuple[Floats, Floats]:
    """Phi on `width` counts, and Theta, on so many panels and from so many terms."""
    server, c, m, low = grid.server, grid.server.capacity, grid.server.phases, grid.server.threshold
    kept = max(width, low)

    def near(tables: Floats) -> Floats:
        filled = np.zeros((len(tables), levels * c, m))
        filled[:, : tables.shape[1]] = tables[:, : levels * c]
        parts = [filled.reshape(len(tables), levels, c, m)[:, :, :kept]]
        if low > 1:
            parts.append(lookback.crossing_groups(server, filled, np.arange(levels) * c))
        return np.concatenate(parts, axis=2).reshape(len(tables), -1)

    whole, grid = grid, grid.until((panels - 0.5) * grid.width)
    serving = Serving(grid, starts, levels * c, hold=False)  # no term reads a full buffer
    terms = serving.reduced(near).reshape(grid.panels, DEGREES, levels, -1, m)
    terms[:, :, :, 0] = 0
    if server.buffer is not None:
        terms[:, :, -(-server.buffer // c) :] = 0
    ends = terms[:, :, :, :width].copy()
    if 0 <= held_level(server) < levels:
        ends[:, :, held_level(server)] = 0

    def summed(tables: Floats) -> Floats:
        flat = tables.transpose(2, 0, 1, 3, 4).reshape(levels, len(tables), DEGREES, -1)
        return grid.summed(flat, panels).reshape(panels, DEGREES, -1, m)

    ends, freed = summed(ends) if width > 1 else np.zeros((panels, DEGREES, 1, m)), np.zeros((panels, DEGREES, 1, m))
    if low > 1:
        freed = terms[:, :, :, :low] - grid.beyond(terms[:, :, :, kept:])
        if grid.is_short:
            past = lookback.crossing_groups(
                server, padded(serving.time_past_end(), levels * c)[None], np.arange(levels) * c
            )[0]
            past[levels if server.buffer is None else -(-server.buffer // c) :] = 0
            freed[:, 0] -= past
        # Each term tends to a constant, so its changes from panel to panel are summed, which come to an end.
        freed = np.diff(freed, axis=0, prepend=0.0, append=0.0)
        freed[0, 0] += lookback.settled_terms(server, starts, levels)
        freed[0, 0, 0] += lookback.into_empty_queue(server, starts)
        freed = np.cumsum(summed(freed), axis=0)
    whole.work += 0.0 if grid is whole else grid.work
    return ends, freed
