"""One server, any service S and a finite buffer, by level crossings within a service.

With y(n, m) the rate of the services that are at level n after m batches, R the rest of the service under way and lam
the rate of batches,

    E[f(R); N = n] = sum over m of y(n, m) integral of E[f(S - u); S > u] Poisson(m; lam u) du.

f = 1 gives p(n). A task with j ahead of it waits for R and j - 1 services, or for j services if the server was idle.
"""

import math

import numpy as np

from fastq._late import special
from fastq._value import lazy, remembered
from fastq.distributions import ContinuousDistribution
from fastq.distributions.given import GivenDuration, atoms_of, density_of
from fastq.errors import AccuracyError
from fastq.laws.transforms import (
    DurationTransform,
    IntegratedTransform,
    accurate_sf,
    mixed_poisson_pmf,
    poisson_edges,
    transform_of,
)
from fastq.models.multi_server.constant import split
from fastq.models.multi_server.length import Solution, no_wait, places
from fastq.models.multi_server.system import System
from fastq.numerics.arrays import tail_sums, tails
from fastq.numerics.budget import in_slices, require_terms, require_work
from fastq.numerics.exponential_sums import exponential_terms
from fastq.numerics.moments import raw_of_sum
from fastq.numerics.octave_inversion import Line, OctaveInverse
from fastq.numerics.quadrature import gauss_panels
from fastq.numerics.sequences import TailedSequence
from fastq_kernels.arrays import Complexes, Floats, Ints
from fastq_kernels.solvers.many_servers import climb_services

WORST_ERROR = 1e-2

_TOLERANCE = 2e-11
_MOST_ATOMS = 20_000


class OneServer(Solution):
    def __init__(self, system: System) -> None:
        super().__init__(system)
        self._rates = system.rates[: system.room + 1] if system.whole else system.rates
        self.rate = float(self._rates.sum())
        self.parts: list[tuple[float, DurationTransform]] = [(w, transform_of(law)) for w, law in system.service.parts]

    def more_than(self, most: int) -> Floats:
        """P(more than m batches in a service), for m under `most` or until it is negligible."""
        own = [weight * part.arrival_tails(self.rate, most) for weight, part in self.parts]
        total = np.zeros(max(map(len, own)))
        for chances in own:
            total[: len(chances)] += chances
        return total

    @lazy
    def _batches(self) -> tuple[Floats, Floats]:
        """`during` and `spent`. Their last entries take the rest: by then no batch fits, or it is negligible."""
        system, rates = self.system, self._rates
        require_terms(2 * system.room, "This queue", "Give a smaller buffer, or none with SemiMarkovQueue.")
        least_fit = rates[np.flatnonzero(rates)[0]] / self.rate if system.whole else 1.0
        most = system.room + (0 if least_fit == 1 else int(min((3 * len(rates) + 80) / least_fit, 2**15)))
        more = self.more_than(most)
        rest = self._time_after(most) if len(more) == most else 0.0
        during = -np.diff(np.append(more, 0.0), prepend=1.0)
        if few := int(np.count_nonzero(more > 0.999)):  # where those differences cancel
            during[:few] = sum(weight * _few_batches(part, self.rate, few) for weight, part in self.parts)
        return during.clip(0), np.append(more / self.rate, rest)

    def _time_after(self, batches: int) -> float:
        """The mean time that a service runs on after so many batches."""
        rest = 0.0
        for weight, part in self.parts:
            edges, extra = part.edges(), poisson_edges(batches) / self.rate
            edges = np.union1d(edges, extra[extra < edges[-1]])
            x, weights = gauss_panels(edges[:-1], edges[1:])
            areas = weights * accurate_sf(part.law, x)
            rest += weight * (float((areas * special.gammainc(batches, self.rate * x)).sum()) + _missed(part, 1))
        return rest

    @lazy
    def reached(self) -> Floats:
        """y, with P(idle) in its first corner."""
        (during, spent), room = self._batches, self.system.room
        require_terms((room + 1) * len(during), "This queue", "Give a smaller buffer, or none with SemiMarkovQueue.")
        reached, live = np.zeros((room + 1, len(during))), np.zeros(1, np.int64)
        reached[0, 0] = 1.0
        arguments = (self._rates.copy(), self.system.whole, during, spent, reached, np.zeros(room + 1), live)
        in_slices(climb_services, room + 1, len(during) * (int(np.count_nonzero(self._rates)) + 8), *arguments)
        return reached / (reached[0, 0] + (reached[1:] @ spent).sum())

    def _solve(self) -> TailedSequence:
        return TailedSequence(0, np.append(self.reached[0, 0], self.reached[1:] @ self._batches[1]))

    @lazy
    def error(self) -> float:
        quadrature = 1e-15 + sum(weight * part.error for weight, part in self.parts)
        return super().error + quadrature * (4 + min(self.system.room, self.system.room * self.levels.head[-1] * 1e3))

    @remembered
    def rest_moments(self, n: int) -> Floats:
        """[r, m] is the integral for f(R) = R^r, up to r = n."""
        most, total = self.reached.shape[1], np.zeros((n + 1, self.reached.shape[1]))
        for weight, part in self.parts:
            mixtures = part.excess_mixtures(self.rate, most, n + 1) if n else total
            for r in range(1, n + 1):
                total[r, : mixtures.shape[1]] += weight * math.factorial(r) * mixtures[r]
                total[r] += weight * _missed(part, r) / self.rate
        total[0] = self._batches[1]
        return total

    @remembered
    def _during(self, most: int) -> Floats:
        """Far enough for the recursion of `rest_transforms` to forget where it started."""
        during = -np.diff(np.append(self.more_than(9 * most), 0.0), prepend=1.0)
        return np.pad(during, (0, max(most + 1 - len(during), 0)))

    def rest_transforms(self, s: Complexes, service: Complexes, most: int) -> Complexes:
        """[m, point] is the integral g for f(R) = exp(-s R): (lam - s) g(m) = lam g(m - 1) - P(m batches).

        lam g(-1) is the service's transform. The recursion runs in the direction in which errors do not grow.
        """
        during, ratio = self._during(most) / self.rate, 1 - s / self.rate
        values, upwards = np.empty((most, len(s)), complex), np.abs(ratio) > 0.01 ** (1 / most)
        latest, factor = service[upwards] / self.rate, ratio[upwards]
        for m in range(most if upwards.any() else 0):
            values[m, upwards] = latest = (latest - during[m]) / factor
        latest, factor = np.zeros(len(s) - upwards.sum(), complex), ratio[~upwards]
        for m in range(len(during) - 1, 0, -1) if len(latest) else ():
            latest = factor * latest + during[m]
            if m <= most:
                values[m - 1, ~upwards] = latest
        return values

    @remembered
    def delay(self, position: str, fate: str, with_service: bool) -> ContinuousDistribution:
        service = self.system.service
        if self.system.room == 1 or not self.tagged(position).head[1:].any():
            return no_wait(self.system, with_service)
        return (_ConstantDelay if service.low == service.high else _InvertedDelay)(self, position, with_service)


def _few_batches(part: DurationTransform, rate: float, most: int) -> Floats:
    """P(m batches in a service) for m under `most`, from P(at most m), the integral of cdf(u) lam Poisson(m; lam u)."""
    edges = poisson_edges(most) / rate
    edges = np.union1d(edges, part.edges()[part.edges() < edges[-1]])
    x, weights = gauss_panels(edges[:-1], edges[1:])
    at_most = mixed_poisson_pmf(rate * x.ravel(), rate * (weights * part.law.cdf(x)).ravel(), most)[:-1]
    return np.diff(at_most, prepend=0.0)


def _missed(part: DurationTransform, order: int) -> float:
    """What a power tail adds to a moment past the last edge of its quadrature."""
    if not (isinstance(part, IntegratedTransform) and part.law.has_power_tail):
        return 0.0
    x, weights = gauss_panels(part.edges()[:-1], part.edges()[1:])
    missed = part.law.moment(order) - order * float((weights * accurate_sf(part.law, x) * x ** (order - 1)).sum())
    return missed if missed > 1e-13 * part.law.moment(order) else 0.0


class _Delay(ContinuousDistribution):
    """`_busy[m, k]` and `_idle[k]` weigh the tasks that need k whole services, after R and without it."""

    def __init__(self, solution: OneServer, position: str, with_service: bool) -> None:
        system, self._solution = solution.system, solution
        self._law, self._service = system.service, GivenDuration(system.service)
        found = np.zeros((solution.reached.shape[1] + 1, system.room + 1))
        found[0, 0], found[1:, 1:] = solution.reached[0, 0], solution.reached[1:].T
        ahead = places(system, position, found, 0) / solution.tagged(position).mass
        ahead = np.pad(ahead, ((0, 0), (int(with_service), 1)))
        length = int(np.flatnonzero(ahead.any(axis=0))[-1]) + 1
        self._idle, self._busy = ahead[0, :length], ahead[1:, 1 : length + 1]
        self._low, self._high = self._law.low * with_service, self._law.high * (system.room - 1 + with_service)

    def _moment(self, n: int) -> float:
        if self._law.moment(n) == math.inf:
            return math.inf
        rests, one = self._solution.rest_moments(n) @ self._busy, [self._law.moment(k) for k in range(n + 1)]
        rests[0] += self._idle
        total = np.zeros(n + 1)
        for column in rests.T[::-1]:  # Horner's rule, in sums of independent times
            total = column + raw_of_sum(total.tolist(), one)
        return float(total[n])

    def _transforms(self, s: Complexes, service: Complexes, least: float = 0.0) -> Complexes:
        """Services with so many batches that they hold under `least` of the tasks are left out."""
        shares = tail_sums(self._solution.rest_moments(0)[0] * self._busy.sum(axis=1))
        busy, values = self._busy[: max(int(np.count_nonzero(shares >= least)), 1)], np.empty(len(s), complex)
        at_once = max(2**21 // sum(busy.shape), 1)
        for first in range(0, len(s), at_once):
            part = slice(first, first + at_once)
            rests = self._solution.rest_transforms(s[part], service[part], len(busy))
            weights = (busy.T @ rests.view(float)).view(complex) + self._idle[:, None]
            values[part] = np.polynomial.polynomial.polyval(service[part], weights, tensor=False)
        return values

    def _lst(self, s: Complexes) -> Complexes:
        return self._transforms(s, self._service._lst(s))

    def _mgf(self, t: Floats) -> Floats:
        values = self._service._mgf(t)
        finite = values < math.inf
        with np.errstate(invalid="ignore"):
            values[finite] = self._transforms(-t[finite].astype(complex), values[finite].astype(complex)).real
        return values

    def _cdf(self, x: Floats) -> Floats:
        return np.subtract(1.0, self._sf(x))


class _ConstantDelay(_Delay):
    """The integral for R > u is P(more than m batches in D - u) / lam."""

    def _estimate_error(self) -> float:
        return 2 * self._solution.error

    def _within(self, x: Floats) -> tuple[Ints, Ints, Floats]:
        whole, rest = split(x, self._law.mean)
        counts, means = np.arange(len(self._busy))[:, None], self._solution.rate * (self._law.mean - rest)
        return np.minimum(whole, len(self._idle) - 1).astype(int), counts, means

    def _sf(self, x: Floats) -> Floats:
        k, counts, means = self._within(x)
        later = tails(self._idle + self._solution.rest_moments(0)[0] @ self._busy)
        return later[k] + (self._busy[:, k] * special.gammainc(counts + 1, means)).sum(axis=0) / self._solution.rate

    def _pdf(self, x: Floats) -> Floats:
        k, counts, means = self._within(x)
        chances = np.exp(special.xlogy(counts, means) - means - special.gammaln(counts + 1))
        return (self._busy[:, k] * chances).sum(axis=0)

    def _atoms(self, limit: float) -> Floats:
        atoms: Floats = self._law.mean * np.flatnonzero(self._idle).astype(float)
        return atoms[atoms <= limit]


class _InvertedDelay(_Delay):
    """The transform is inverted without the atoms, and without the tasks whose delay is just one service."""

    @lazy
    def _jumps(self) -> tuple[Floats, Floats]:
        """The atoms of two or more services from an idle start. Any that are left out show in the error."""
        one, found = atoms_of(self._law), [(np.zeros(1), self._idle[:1])]
        at, masses = one
        for weight, later in zip(self._idle[2:], tail_sums(self._idle)[2:]):
            if not later or not len(at):
                break
            kept = np.argsort(-masses)[: max(_MOST_ATOMS * 10 // len(one[0]), 1)]
            at, masses = _merged(np.add.outer(at[kept], one[0]).ravel(), np.outer(masses[kept], one[1]).ravel())
            found.append((at, weight * masses))
        return _merged(*map(np.concatenate, zip(*found)))

    @lazy
    def _alone(self) -> float:
        return float(self._idle[1:2].sum())

    @lazy
    def _inverse(self) -> OctaveInverse:
        return OctaveInverse(self._sample, 2e-16 * (4 + math.sqrt(len(self._idle))), 2**14)

    def _sample(self, top: float, line: Line) -> Complexes:
        """The transforms of the smooth part's sf, and of its density times `top`."""
        require_work(line.length * self._busy.size, "This delay")
        service = np.ones(line.length, complex)
        for weight, part in self._solution.parts:
            service -= weight * part.complement(line)
        smooth = self._transforms(line.points, service, 1e-14) - self._alone * service
        smooth -= exponential_terms(*self._jumps, line, 0)
        return np.array([(1 - self._jumps[1].sum() - self._alone - smooth) / line.points, smooth * top])

    def _sf(self, x: Floats) -> Floats:
        at, masses = self._jumps
        smooth, errors = self._inverse.invert(np.clip(x, 1e-14 * self._law.mean, 1e100 * self._law.mean), _TOLERANCE)
        if (errors > 50 * _TOLERANCE).any() and not (errors <= self.error).all():
            raise AccuracyError(f"The inversion of this law's transform has not settled at t = {x[errors.argmax()]:g}.")
        atoms = np.append(tail_sums(masses), 0.0)[np.searchsorted(at, x * (1 + 1e-13), "right")]
        smooth = np.where(x > 0, np.where(smooth > errors / 8, smooth, 0.0), 1 - masses.sum() - self._alone)
        return smooth + atoms + self._alone * self._law.sf(x)

    def _pdf(self, x: Floats) -> Floats:
        t = np.clip(x, 1e-7 * self._law.mean, 1e100 * self._law.mean)
        tops = 2.0 ** np.ceil(np.log2(t))
        values, errors = self._inverse.invert(t, _TOLERANCE, np.ones(len(t), np.int64))
        if (unsettled := ~(errors <= 0.05 * np.maximum(values, 1.0))).any():
            raise AccuracyError(f"The density is too rough to be found at t = {t[unsettled][0]:g}. Use cdf.")
        return values / tops + (self._alone and self._alone * density_of(self._law, x))

    def _atoms(self, limit: float) -> Floats:
        atoms = np.union1d(self._jumps[0], atoms_of(self._law)[0] if self._alone else [])
        return atoms[atoms <= limit]

    def _estimate_error(self) -> float:
        marks = np.concatenate([[self._law.mean], *(part.landmarks for _, part in self._solution.parts)])
        early, late = max(marks.min(), 1e-6 * self._law.mean), marks.max() * len(self._idle)
        tops = 2.0 ** np.arange(math.floor(math.log2(early)) - 1, math.log2(late) + 2)
        error = 2 * self._solution.error + max(self._inverse.worst(top, _TOLERANCE, 0.0)[0] for top in tops.tolist())
        if not error < WORST_ERROR:
            raise AccuracyError(f"The inversion of this law's transform is only good to {error:.1e}. Use simulate().")
        return error + 2 * _TOLERANCE

    def _least_tail(self) -> float:
        return min(50 * self.error, 1e-3)


def _merged(at: Floats, masses: Floats) -> tuple[Floats, Floats]:
    """Places that differ only by rounding become one, and only the heaviest are kept."""
    order = np.argsort(at, kind="stable")
    at, masses = at[order], masses[order]
    firsts = np.flatnonzero(np.diff(at, prepend=-1.0) > 1e-13 * at)
    at, masses = at[firsts], np.add.reduceat(masses, firsts)
    kept = np.sort(np.argsort(-masses)[: min(_MOST_ATOMS, max(int((masses > 1e-17).sum()), 1))])
    return at[kept], masses[kept]
