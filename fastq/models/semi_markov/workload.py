"""The transform of a delay, by the matrix Pollaczek-Khinchine formula for the workload that a batch finds.

With S(s) the matrix of service transforms, T = sum of P(B = n) S^(n-1) and v_0 the chance of an idle server by next
type, the transform v of the work at a busy server solves v (s I - rate (I - S T)) = rate v_0 (I - S* T). A delay is
that work, and then k more services with chance a_k.
"""

import math

import numpy as np

from fastq.models.semi_markov.embedded import Embedded
from fastq.numerics.arrays import padded_rows, tails
from fastq.numerics.markov import deficit
from fastq.numerics.matrix_series import left_solve, polynomials
from fastq.numerics.octave_inversion import Line, around_removable, points_of
from fastq_kernels.arrays import Complexes, Floats

_ENTRIES_AT_ONCE = 2**21


class Workload:
    def __init__(self, chain: Embedded, position: str, served: bool) -> None:
        self.chain, self.system = chain, chain.system
        system = self.system
        self.idle = system.batch_mean * chain.empty
        means = system.moments(1).sum(axis=-1)
        self.busy = system.task_rate * float((chain.next_types - chain.empty) @ means[0] + chain.empty @ means[-1])
        self._position, self._served = position, served
        self.services = self.services_of(system.batch)
        """a_k."""
        rows = [system.batch[1:], system.batch_tails[1:], self.services, tails(self.services)[1:]]
        self._coefficients = padded_rows(rows)

    def services_of(self, batch: Floats) -> Floats:
        """a_k, for this table of the batch law."""
        places = {"first": np.ones(1), "last": batch[1:], "random": tails(batch)[:-1] / self.system.batch_mean}
        return np.append([0.0] * self._served, places[self._position])

    def complement(self, s: Complexes | Line, by_law: Complexes | None = None) -> Complexes:
        """1 - lst, away from s = 0. `by_law` is the same for each service law, if that is known."""
        system, points = self.system, points_of(s)
        with np.errstate(all="ignore"):
            values = self._complement(points, system.complements(s) if by_law is None else by_law)
        if system.types == 1:
            return values
        singular = self.chain.singular_points
        return around_removable(
            lambda z: self._complement(z, system.complements(z)), points, points.real, singular, values
        )

    def _complement(self, s: Complexes, by_law: Complexes) -> Complexes:
        solve = self._solve if self.system.types > 1 else self._solve_one_type
        return np.concatenate([solve(s[part], self.system.matrices(by_law[part])) for part in self._pieces(len(s))])

    def _pieces(self, count: int) -> list[slice]:
        step = max(_ENTRIES_AT_ONCE // (self.system.types**2 * (8 + 2 * math.isqrt(self._coefficients.shape[1]))), 1)
        return [slice(start, start + step) for start in range(0, count, step)]

    def _solve(self, s: Complexes, lost: Complexes) -> Complexes:
        system, idle = self.system, self.idle
        transforms, short = system.chances - lost, lost.sum(axis=-1)[..., None]
        ordinary, opening = transforms[:, 0], transforms[:, -1]
        others, others_above, own, own_above = polynomials(self._coefficients, ordinary)
        others_short = others_above @ short[:, 0]  # 1 - T 1
        batch_short = (short[:, 0] + ordinary @ others_short)[..., 0]
        matrix = s[:, None, None] * np.eye(system.types) - system.rate * deficit(ordinary @ others, batch_short)
        opening_short = lost[:, -1] + opening * others_short.swapaxes(1, 2)
        right = system.rate * idle @ deficit(opening @ others, opening_short.sum(axis=-1))

        # Near s = 0 the columns of each class sum to almost 0, so one of them is traded for that sum, found directly.
        period, classes = system.cycle
        for label in range(period):
            last = np.flatnonzero(classes == label)[-1]
            matrix[:, :, last] = (s[:, None] - system.rate * batch_short) * (classes == label)
            right[:, last] = system.rate * (idle @ opening_short) @ (classes == (label + 1) % period)
        found = (left_solve(right, matrix) * own.sum(axis=-1)).sum(axis=-1)
        return self._on_idle(opening, short, own_above) + (self.busy - found)

    def _solve_one_type(self, s: Complexes, lost: Complexes) -> Complexes:
        rate, idle, short, opening_short = self.system.rate, self.idle[0], lost[:, 0, 0, 0], lost[:, -1, 0, 0]
        _, others_above, own, own_above = polynomials(self._coefficients, 1 - lost[:, 0])[..., 0, 0]
        opening, others_short = 1 - opening_short, others_above * short
        batch_short = short + (1 - short) * others_short
        found = rate * idle * (opening_short + opening * others_short) / (s - rate * batch_short)
        on_idle = idle * (self.services[1:].sum() * opening_short + opening * own_above * short)
        return on_idle + (self.busy - found * own)

    def _on_idle(self, opening: Complexes, short: Complexes, own_above: Complexes) -> Complexes:
        """The share of 1 - lst from batches that find the server idle."""
        return (self.services[1:].sum() * short[:, -1] + opening @ own_above @ short[:, 0])[..., 0] @ self.idle

    def without_density(self, by_law: Complexes) -> Complexes:
        """1 less the transform of the delay's atoms, given the same for each law's."""
        values = []
        for part in self._pieces(len(by_law)):
            lost = self.system.matrices(by_law[part])
            transforms = self.system.chances - lost
            own_above = polynomials(self._coefficients[3:], transforms[:, 0])[0]
            values.append(self._on_idle(transforms[:, -1], lost.sum(axis=-1)[..., None], own_above))
        return np.concatenate(values) + self.busy

    def converges(self, t: float) -> bool:
        """Whether the mgf does at t > 0: there, the work that arrives in unit time has a log-mgf under t."""
        system = self.system
        if not system.has_mgf(t, self.chain.empty) or math.isinf(growth := system.service_growth(t)):
            return False
        return system.rate * (growth - 1 - 1e-15) * system.batch_slope(growth) < t
