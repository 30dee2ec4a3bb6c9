"""The semi-Markov queue by brute force: a continuous-time chain for phase-type services, and sums for one type."""

import math
from functools import partial

import mpmath
import numpy as np
from scipy import sparse
from scipy.sparse import linalg

spsolve = partial(linalg.spsolve, permc_spec="NATURAL")  # the matrices are banded


class PhaseQueue:
    """A service is a list of branches (chance, stages, mean). A state is a level and a stage, or idle with a type."""

    def __init__(self, rate, batch, transitions, service, first_transitions, first_service, levels):
        self.rate, self.batch, self.levels, self.types = rate, batch, levels, len(transitions)
        speeds, onward, ends, starts = [], [], [], []
        for opening, (chances, laws) in enumerate([(transitions, service), (first_transitions, first_service)]):
            for (i, j), chance in np.ndenumerate(chances):
                for share, stages, mean in laws[i][j] if chance else []:
                    starts.append((opening, i, len(speeds), chance * share))
                    onward += range(len(speeds), len(speeds) + stages - 1)
                    speeds += [stages / mean] * stages
                    ends.append((len(speeds) - 1, j))
        size = self.stages = len(speeds)
        self.within, self.finish = -np.diag(speeds), np.zeros((size, self.types))
        self.begin = np.zeros((2, self.types, size))
        for stage in onward:
            self.within[stage, stage + 1] = speeds[stage]
        for stage, j in ends:
            self.finish[stage, j] = speeds[stage]
        for opening, i, stage, chance in starts:
            self.begin[opening, i, stage] = chance

        sizes = np.zeros(levels)
        sizes[np.array(list(batch)) - 1] = list(batch.values())
        rises = sum(chance * sparse.eye(levels, k=k) for k, chance in batch.items())
        rises = rises - sparse.diags(np.asarray(rises.sum(axis=1)).ravel())  # batches that overflow are lost
        generator = sparse.bmat(
            [
                [-rate * sparse.eye(self.types), rate * sparse.kron(sizes[None], self.begin[1])],
                [
                    sparse.kron(np.eye(levels, 1), self.finish),
                    self._serving(levels) + rate * sparse.kron(rises, sparse.eye(size), "csr"),
                ],
            ],
            "csc",
        )
        generator.eliminate_zeros()
        # Fix the weight of a state that surely recurs, found by a short run of the resolvent.
        count = generator.shape[0]
        near = spsolve((1e-9 * rate * sparse.eye(count) - generator.T).tocsc(), np.eye(1, count)[0])
        pinned = int(near.argmax())
        rest = np.arange(count) != pinned
        law = np.ones(count)
        law[rest] = spsolve(generator[rest][:, rest].T.tocsc(), -generator[[pinned]][:, rest].toarray()[0])
        law /= law.sum()
        self.idle, self.busy = law[: self.types], law[self.types :].reshape(levels, size)

    def _serving(self, levels):
        restart = self.finish @ self.begin[0]
        stays, falls = sparse.eye(levels), sparse.eye(levels, k=-1)
        return sparse.kron(stays, self.within, "csr") + sparse.kron(falls, restart, "csr")

    def over_time(self):
        return np.append(self.idle.sum(), self.busy.sum(axis=1))

    def at_departures(self):
        """[number left, next type]"""
        flows = self.busy @ self.finish
        return flows / flows.sum()

    def delay(self, position, served):
        """The start and the generator of the chain that counts down the services which a task must sit through."""
        largest = max(self.batch)
        places = np.zeros(largest)
        for size, chance in self.batch.items():
            places[{"first": 0, "last": size - 1, "random": slice(size)}[position]] += chance
        start = np.zeros((self.levels + largest, self.stages))
        for ahead, chance in enumerate(places / places.sum()):
            count = ahead + served
            start[count : count + self.levels] += chance * self.busy
            if count:
                start[count - 1] += chance * self.idle @ self.begin[1]
        return start.ravel(), self._serving(len(start)).tocsc()

    def delay_sf(self, position, served, times):
        state, generator = self.delay(position, served)
        values = []
        for gap in np.diff(times, prepend=0.0):
            state = linalg.expm_multiply(generator.T * gap, state)
            values.append(state.sum())
        return np.array(values)

    def delay_moment(self, position, served, n):
        state, generator = self.delay(position, served)
        for _ in range(n):
            state = spsolve(-generator.T.tocsc(), state)
        return math.factorial(n) * state.sum()


def single_type_pmf(tails, load, levels):
    """M/G/1 by level crossing, from tails[k] = P(more than k arrivals in a service)."""
    tails, pmf = np.asarray(tails, np.longdouble), np.zeros(levels, np.longdouble)
    pmf[0] = 1 - np.longdouble(load)
    for n in range(1, levels):
        pmf[n] = (pmf[0] * tails[n - 1] + pmf[1:n] @ tails[n - 1 : 0 : -1]) / (1 - tails[0])
    return pmf


def md1_wait_sf(rate, t):
    """Erlang's sum for services of length 1, in enough digits to outlast its cancellation."""
    with mpmath.workdps(60 + int(t)):
        terms = ((mpmath.mpf(rate) * (k - mpmath.mpf(t)), k) for k in range(int(t) + 1))
        return float(1 - (1 - mpmath.mpf(rate)) * sum(x**k / mpmath.factorial(k) * mpmath.exp(-x) for x, k in terms))


def lomax_sf(rate, shape, level):
    """P(more than `level` in an M/G/1 queue) for a service sf of (1 + x)^-shape, along the pgf's branch cut."""
    with mpmath.workdps(40):
        rate, shape = mpmath.mpf(rate), mpmath.mpf(shape)

        def jump(y):
            z = 1 + y / level
            u = mpmath.mpc(rate * (1 - z), -(mpmath.mpf(10) ** -60))
            lst = 1 - u**shape * mpmath.exp(u) * mpmath.gammainc(1 - shape, u)
            pgf = (1 - rate / (shape - 1)) * (1 - z) * lst / (lst - z)
            return pgf.imag / (z - 1) * z ** -(level + 1) / level

        return float(mpmath.quad(jump, [1e-22, 1e-3, 1, 5, 20, 60], maxdegree=2) / mpmath.pi)
