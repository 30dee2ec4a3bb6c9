"""Two priority classes with exponential services, as whole Markov chains. Each stream is {size: rate}."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import expm_multiply, spsolve

from twins.multi_server import explore, tagged_places


class Chain:
    """A state is the two counts, and how many of the later class are in service. Batches past `most` are dropped."""

    def __init__(self, arrivals, means, servers, preemptive, most):
        self.arrivals, self.means, self.servers, self.preemptive, self.most = arrivals, means, servers, preemptive, most
        self.states, generator = explore([(0, 0, 0)], self.moves)
        balance = sparse.csc_array(generator.T)
        law = np.append(1.0, spsolve(balance[1:, 1:], -generator[0, 1:]))
        self.law = law / law.sum()

    def settled(self, urgent, later, serving):
        busy = min(urgent, self.servers - (0 if self.preemptive else serving))
        return urgent, later, min(later, self.servers - busy)

    def in_service(self, state):
        return min(state[0], self.servers - state[2]), state[2]

    def joined(self, state, k, size):
        return self.settled(state[0] + size * (k == 0), state[1] + size * (k == 1), state[2])

    def moves(self, state, tagged=2):
        """The `tagged` class and any after it get no arrivals, so its last task is the tagged one."""
        for k, serving in enumerate(self.in_service(state)):
            for size, rate in self.arrivals[k].items():
                if k < tagged and state[k] + size <= self.most[k]:
                    yield self.joined(state, k, size), rate
            if serving:
                own = k == tagged and serving == state[k]
                yield self.settled(state[0] - (k == 0), state[1] - k, state[2] - k), (serving - own) / self.means[k]
                yield None, own / self.means[k]

    def counts(self, k):
        return np.bincount([state[k] for state in self.states], self.law)

    def delay_sf(self, k, position, served, times):
        starts = {}
        for state, chance in zip(self.states, self.law):
            for size, rate in self.arrivals[k].items():
                for ahead in tagged_places(size, position):
                    start = self.joined(state, k, ahead + 1)
                    starts[start] = starts.get(start, 0) + chance * rate
        total = sum(starts.values())
        over = (lambda state: False) if served else (lambda state: self.in_service(state)[k] == state[k])
        return self.absorption_sf({state: chance / total for state, chance in starts.items()}, k, over, times)

    def busy_period_sf(self, times):
        total, starts = sum(sum(stream.values()) for stream in self.arrivals), {}
        for k, stream in enumerate(self.arrivals):
            starts |= {self.joined((0, 0, 0), k, size): rate / total for size, rate in stream.items()}
        return self.absorption_sf(starts, 2, lambda state: state == (0, 0, 0), times)

    def absorption_sf(self, starts, tagged, over, times):
        def moves(state):
            return [(None if to is None or over(to) else to, rate) for to, rate in self.moves(state, tagged) if rate]

        states, generator = explore([state for state in starts if not over(state)], moves)
        first, generator = np.array([starts.get(state, 0.0) for state in states]), sparse.csr_array(generator)
        return np.array([first @ expm_multiply(generator * t, np.ones(len(states))) for t in times])
