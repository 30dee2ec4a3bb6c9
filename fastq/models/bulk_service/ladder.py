"""Runs of full batches, by a matrix Wiener-Hopf factorization.

With A(z) the arrivals in a full service and c the capacity, the Wiener-Hopf factors are

    I - A(z) z^-c = (I - sum over k >= 0 of R_k z^k) (I - sum over i = 1..c of H_i z^-i).

H_i is the chance that the queue first falls below its present length by i. Dividing a table X by the second factor
leaves the ends of runs as the remainder, and the quotient times (I - R)^-1 is L, the full starts by the number that
they leave waiting. A buffer spoils the factors, and the chain from one full start to the next is eliminated instead.
"""

import math

import numpy as np

from fastq._value import lazy
from fastq.errors import AccuracyError
from fastq.models.bulk_service.server import Server
from fastq.models.bulk_service.ticks import added, padded
from fastq.numerics.arrays import EPSILON, tail_sums
from fastq.numerics.budget import in_slices, require_terms, require_work
from fastq.numerics.fixed_points import accelerated
from fastq.numerics.sequences import TailedSequence
from fastq.numerics.wiener_hopf import Walk
from fastq_kernels.arrays import Floats
from fastq_kernels.solvers import blocks

_LEAK = 1e-100
"""The chance that any full start is followed by an empty queue. Without it a deep overloaded buffer divides by 0."""


class Leftovers:
    """L: the table `head`, and past it L(j) = exp(-decay block) L(j - block)."""

    def __init__(self, head: Floats, decay: float = math.inf, block: int = 1, error: float = 0.0) -> None:
        self.head, self.decay, self.block, self.error = head, decay, block, error
        self.has_tail = decay < math.inf

    @lazy
    def _sums(self) -> Floats:
        fall = self.decay * self.block
        return tail_sums(self.head) + self.head[-self.block :].sum(axis=0) * math.exp(-fall) / -math.expm1(-fall)

    @property
    def total(self) -> Floats:
        return self._sums[0]

    def between(self, low: int, high: int) -> Floats:
        """The counts from `low` to `high`, of which the last holds all higher ones."""
        require_terms((high - low) * self.head.shape[1], "The number waiting, with these arrivals,")
        if not self.has_tail or high < len(self.head):
            table = padded(self.head[low:], high + 1 - low)
            table[-1] = self._sums[high] if high < len(self.head) else 0.0
            return table
        counts = np.arange(low, high + 1)
        back = ((counts - len(self.head)) // self.block + 1).clip(0) * self.block
        table = self.head[counts - back]
        table[-1] = self._sums[high - back[-1]]
        return table * np.exp(-self.decay * back)[:, None]

    def scaled(self, factor: float) -> "Leftovers":
        return Leftovers(self.head * factor, self.decay, self.block, self.error)


class Ladder:
    """The matrix Wiener-Hopf factors, for a queue with no buffer."""

    def __init__(self, server: Server) -> None:
        self._server, c, m = server, server.capacity, server.phases
        self._arrived = np.zeros((m, max(server.arrived.shape[1], c + 2), m))
        self._arrived[:, : server.arrived.shape[1]] = server.arrived
        require_work(20 * m**3 * c * (self._arrived.shape[1] - c), "This queue")
        ladder, self.error = accelerated(self._improved, self._first_guess(), 8 * EPSILON * m)
        self._ladder = self._stochastic(ladder)
        self._returns = self._folded(self._arrived, self._ladder, c)[:, c:]
        self._stays = np.linalg.inv(np.eye(m) - self._returns[:, 0]).clip(0)
        self._rises = np.ascontiguousarray(self._returns[:, 1:]).reshape(m, -1)

    def _first_guess(self) -> Floats:
        """[a, n * phases + b] is H_(c - n). One phase has the scalar factors, and then needs no more passes.

        But a table that is cut short ends in a step, which their FFT would take seconds to resolve.
        """
        server, c = self._server, self._server.capacity
        if server.phases == 1 and c > 1 and not server.faintest:
            arrived = TailedSequence(0, server.arrived[0, :, 0].copy()).trimmed(1e-32)
            return Walk(arrived, c, server.spare).ladder[None].clip(0)
        period, offsets = server.lattice
        possible = (np.arange(c)[:, None] + offsets[:, None, None] - offsets) % period == 0
        return self._stochastic((possible * server.stream.shares).reshape(server.phases, -1))

    @staticmethod
    def _stochastic(ladder: Floats) -> Floats:
        ladder = ladder.clip(0)
        return ladder / ladder.sum(axis=1, keepdims=True)

    def _improved(self, ladder: Floats) -> Floats:
        c, m = self._server.capacity, self._server.phases
        sums = self._folded(self._arrived, self._stochastic(ladder), c + 1)
        return self._stochastic(np.linalg.inv(np.eye(m) - sums[:, c]) @ sums[:, :c].reshape(m, -1))

    @staticmethod
    def _folded(tables: Floats, ladder: Floats, lowest: int) -> Floats:
        flat = np.array(tables, order="C").reshape(len(tables), -1)
        in_slices(blocks.fold, tables.shape[1] - lowest, len(tables) * ladder.size, flat, ladder)
        return flat.reshape(tables.shape)

    def run(self, ending: Floats, overshoot: Floats) -> tuple[Floats, Floats]:
        """Serve full batches, from services that end with `ending` waiting and full starts that leave `overshoot`.

        Gives the ends of the runs, and `run_starts`: the full starts at which the number left is at a new low.
        """
        c = self._server.capacity
        table = padded(ending, max(len(ending), c + len(overshoot)))
        table[c : c + len(overshoot)] += overshoot
        table = self._folded(table[None], self._ladder, c)[0]
        return table[:c], table[c:]

    def totals(self, run_starts: Floats) -> tuple[Floats, float]:
        """The sum of L(j) by phase, and the sum of j L(j)."""
        returns = self._returns
        visits = np.linalg.inv(np.eye(len(returns)) - returns.sum(axis=1))
        total = run_starts.sum(axis=0) @ visits
        weighted = np.arange(len(run_starts)) @ run_starts + total @ (np.arange(returns.shape[1]) @ returns)
        return total, float(weighted @ visits.sum(axis=1))

    def leftovers(self, run_starts: Floats, most: float = math.inf) -> Leftovers:
        """L, until it is geometric or negligible, or as far as `most` counts."""
        c = self._server.capacity
        blocks_of_half = -(-max(len(run_starts), self._returns.shape[1]) // c)
        while True:
            half = blocks_of_half * c
            length = int(min(2 * half + c, most))
            require_terms(length * len(self._stays), "This queue, whose phases or groups take long to average out,")
            self._server.require_seconds(6e-10 * length * self._rises.size, "The queue behind so long a service")
            table = padded(run_starts, length)
            in_slices(blocks.renew, length, self._rises.size, table.reshape(1, -1), self._stays, self._rises)
            sizes = np.abs(table)
            if length == most or not sizes[half:].any():
                return Leftovers(table)
            last, total = sizes[-c:].sum(), sizes.sum()
            rest = 0.0
            if most == math.inf and last > 1e-200 * total:
                miss = np.abs(table[-c:] - table[half : half + c] * math.exp(-self.decay * half)).sum() / last
                rest = last / -math.expm1(-self.decay * c)
                share = rest / (rest + total)
                if miss < 1e-12 + EPSILON * half or (length > 2**14 and miss < 1e-3 and miss * share < 1e-13):
                    return Leftovers(table, self.decay, c, miss * share)
            if rest + sizes[half:].sum() < 1e-20 * total or 0 < rest < 1e-22 * total:
                return Leftovers(table[: int((tail_sums(sizes.sum(axis=1)) > 1e-24 * total).sum()) + 1])
            blocks_of_half *= 2

    @lazy
    def decay(self) -> float:
        """The t at which R(exp(t)) has spectral radius 1. The radius is log-convex, so Newton's method is safe."""
        with np.errstate(divide="ignore"):
            logs = np.log(self._returns)
        steps = np.arange(logs.shape[1])[:, None]
        decay, highest = 0.0, float((-logs[:, 1:].max(axis=(0, 2)) / steps[1:, 0]).clip(0).min())
        for _ in range(200):
            tilted = np.exp(np.minimum(logs + decay * steps, 300))
            values, right = np.linalg.eig(tilted.sum(axis=1))
            top = values.real.argmax()
            others, left = np.linalg.eig(tilted.sum(axis=1).T)
            u, v, radius = np.abs(left[:, others.real.argmax()]), np.abs(right[:, top]), values[top].real
            slope = u @ (tilted * steps).sum(axis=1) @ v / max(u @ v, 1e-300)
            step = -math.log(max(radius, 1e-300)) * radius / slope if slope > 0 else 1.0
            if abs(radius - 1) < 8 * EPSILON or abs(step) < 1e-13 * decay:
                return decay + step
            decay += min(step, max(highest, decay, 1e-3))
        raise AccuracyError("The decay rate of the queue's tail has not converged.")


class BufferedRuns:
    """What `Ladder` does, for a queue with a buffer. Here `run_starts` is L itself."""

    error = 0.0

    def __init__(self, server: Server) -> None:
        assert server.buffer is not None
        self._server, c, m, room = server, server.capacity, server.phases, server.buffer
        arrived = server.arrived
        length = int((tail_sums(arrived.sum(axis=(0, 2))) > 1e-60).sum())
        width = max(length, c + 1) if room >= c else 1
        self._below = c * m if room >= c else 0
        advice = "Give a smaller buffer, or none if it never fills, or use simulate()."
        require_terms((room + 1) * width * m * m, "This buffer", advice)
        band = np.zeros((room + 1, m, width, m))
        leaks = np.full((room + 1, m), _LEAK if room >= c else 1.0)
        if room >= c:
            band[:, :, :length] = arrived[:, :length]
            above = tail_sums(arrived.transpose(1, 0, 2))
            for free in range(length):
                band[room - free, :, free], band[room - free, :, free + 1 :] = above[free], 0.0
            for left in range(c):
                leaks[left] += band[left, :, : c - left].sum(axis=(1, 2))
                band[left, :, : c - left] = 0.0
        self._band = band.reshape((room + 1) * m, -1)
        work = (self._below + m) * (width * m - self._below)
        in_slices(blocks.eliminate, len(self._band), work, self._band, leaks.ravel(), m, self._below)

    def run(self, ending: Floats, overshoot: Floats) -> tuple[Floats, Floats]:
        server, c = self._server, self._server.capacity
        left = padded(added(ending[c:], overshoot), len(self._band) // server.phases)
        blocks.substitute(self._band, server.phases, self._below, left.reshape(-1))
        falling = server.ticks.mix(left[:c], server.during[0], min(c, len(left)), hold=len(left) <= c)
        return padded(added(ending[:c], falling, _LEAK * left.sum(axis=0, keepdims=True)), c), left

    def totals(self, run_starts: Floats) -> tuple[Floats, float]:
        return run_starts.sum(axis=0), float(np.arange(len(run_starts)) @ run_starts.sum(axis=1))

    def leftovers(self, run_starts: Floats, most: float = math.inf) -> Leftovers:
        return Leftovers(run_starts)
