"""The threshold queue by brute force: the chain of its slot rule, cut at a longest queue, and a tagged task.

Laws are {value: probability}, and `service` is a function from batch size to one.
"""

import math
from collections import defaultdict

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve


class Twin:
    def __init__(self, arrivals, service, capacity, threshold, timeout=None, longest=150, horizon=300):
        self.arrivals, self.capacity, self.threshold, self.horizon = arrivals, capacity, threshold, horizon
        self.service = {size: service(size) for size in range(1, capacity + 1)}
        self.timeout = math.inf if timeout is None else timeout
        self.oldest_age = timeout or 0
        self.states, chain = self._explore(longest)
        self.chances = long_run_average(chain)
        self.waiting, _, self.serving, self.left = (np.array(column, object) for column in zip(*self.states))
        self.waiting, self.serving, self.left = (x.astype(int) for x in (self.waiting, self.serving, self.left))
        self.cut_off = self.chances[self.waiting > longest - capacity].sum()

    def _join(self, ages, arrived):
        """The ages of the newest threshold - 1 tasks, a slot later. With more waiting, no age matters."""
        if self.timeout == math.inf:
            return ()
        ages = tuple(min(age + 1, self.timeout) for age in ages) + (0,) * arrived
        return ages[max(len(ages) - self.threshold + 1, 0) :]

    def _next(self, state, longest):
        before, old_ages, serving, left = state
        for arrived, chance in self.arrivals.items():
            waiting, ages = before + arrived, self._join(old_ages, arrived)
            while waiting > longest:  # whole batches, so as to stay on any lattice
                waiting -= self.capacity
            if left > 1:
                yield (waiting, ages, serving, left - 1), chance
            elif waiting >= self.threshold or (ages and ages[0] >= self.timeout):
                batch = min(waiting, self.capacity)
                rest = waiting - batch
                for slots, share in self.service[batch].items():
                    yield (rest, ages[max(len(ages) - rest, 0) :], batch, slots), chance * share
            else:
                yield (waiting, ages, 0, 0), chance

    def _explore(self, longest):
        states, places, moves = [(0, (), 0, 0)], {(0, (), 0, 0): 0}, []
        for source, state in enumerate(states):
            for target, chance in self._next(state, longest):
                if target not in places:
                    places[target] = len(states)
                    states.append(target)
                moves.append((chance, source, places[target]))
        chances, sources, targets = zip(*moves)
        return states, sparse.csr_matrix((chances, (sources, targets)), shape=(len(states),) * 2, dtype=float)

    def contents(self):
        """The pmf of each measure of the contents that can happen."""
        waiting, serving, chances = self.waiting, self.serving, self.chances
        slot = np.bincount(list(self.arrivals), list(self.arrivals.values()))
        ahead_in_slot = np.cumsum(slot[::-1])[::-1][1:]
        tables = {
            "number_in_system()": np.bincount(waiting + serving, chances),
            "number_waiting()": np.bincount(waiting, chances),
            "number_in_service()": np.bincount(serving, chances),
            "batch_size()": np.bincount(serving, chances * (self.left == 1)),
            "number_waiting('dormant')": np.bincount(waiting, chances * (serving == 0)),
            "number_waiting('partial')": np.bincount(waiting, chances * (serving > 0) * (serving < self.capacity)),
            "number_in_system('departure')": np.convolve(np.bincount(waiting, chances * (self.left == 1)), slot),
            "number_in_system('customer_arrival')": np.convolve(np.bincount(waiting + serving, chances), ahead_in_slot),
        }
        rarest = {name: 1e-4 if "dormant" in name or "partial" in name else 0 for name in tables}
        return {name: table / table.sum() for name, table in tables.items() if table.sum() > rarest[name]}

    def content_covariance(self):
        return self.chances @ (self.waiting * (self.serving - self.chances @ self.serving))

    def joint_pgf(self, z, x, y):
        return self.chances @ (z**self.waiting * x**self.serving * y**self.left)

    def waits(self):
        """The pmfs of the waits below the horizon, and the joint one of the backlog and filling parts."""
        horizon, sizes = self.horizon, self.capacity + 1
        ready = self._ends_of_backlog().reshape(horizon, -1)
        # For each (size, oldest age) of a batch when its backlog ends: the slots until it starts, and its size then.
        filling = np.eye(ready.shape[1]).reshape(-1, sizes, self.oldest_age + 1)
        starts = (np.arange(sizes)[:, None] >= self.threshold) | (np.arange(self.oldest_age + 1) >= self.timeout)
        started = np.zeros((ready.shape[1], horizon, sizes))
        for slots in range(horizon):
            started[:, slots] = (filling * starts).sum(axis=2)
            filling = self._a_slot_later(filling * ~starts)
        joint = np.tensordot(ready, started, 1)
        by_size = np.zeros((2 * horizon, sizes))
        for backlog in range(horizon):
            by_size[backlog : backlog + horizon] += joint[backlog]
        sojourn = sum(
            np.convolve(by_size[:, size], np.bincount(list(law), list(law.values())))[:horizon]
            for size, law in self.service.items()
        )
        tables = {
            "waiting_time(part='backlog')": ready.sum(axis=1),
            "waiting_time()": by_size[:horizon].sum(axis=1),
            "sojourn_time()": sojourn,
        }
        if ready.sum() > 1 - 1e-13:
            tables["waiting_time(part='filling')"] = joint.sum(axis=(0, 2))
        return tables, joint.sum(axis=2)

    def _a_slot_later(self, masses):
        """The last two axes are the size of the tagged task's batch and the age of its oldest."""
        grown, older = np.zeros(masses.shape), np.zeros(masses.shape)
        for arrived, chance in self.arrivals.items():
            for size in range(self.capacity + 1):
                grown[..., min(size + arrived, self.capacity), :] += chance * masses[..., size, :]
        for age in range(self.oldest_age + 1):
            older[..., min(age + 1, self.oldest_age)] += grown[..., age]
        return older

    def _ends_of_backlog(self):
        """[w, size, oldest age]: w slots after it joins, the server is free and the tagged task's batch is next."""
        capacity, rate = self.capacity, sum(arrived * chance for arrived, chance in self.arrivals.items())
        found = defaultdict(float)
        for (before, old_ages, _, left), chance in zip(self.states, self.chances):
            for arrived, share in self.arrivals.items():
                ages = self._join(old_ages, arrived)
                for ahead in range(before, before + arrived):
                    own = before + arrived - ahead // capacity * capacity
                    age = ages[-own] if own <= len(ages) else 0
                    found[ahead // capacity, max(left - 1, 0), min(own, capacity), age] += chance * share / rate
        blocks = max(key[0] for key in found) + 1
        masses = np.zeros((blocks, max(map(max, self.service.values())) + 1, capacity + 1, self.oldest_age + 1))
        for key, mass in found.items():
            masses[key] = mass
        ready = np.zeros((self.horizon, *masses.shape[2:]))
        for slots in range(self.horizon):
            ready[slots] = masses[0, 0]
            for length, share in self.service[capacity].items():
                masses[:-1, length] += share * masses[1:, 0]
            masses[:, 0] = 0
            masses = self._a_slot_later(np.roll(masses, -1, axis=1))
        return ready


def long_run_average(chain):
    """From state 0: each closed class's stationary law, weighted by the chance of ending there."""
    moves = chain - sparse.diags(chain.diagonal())
    balance = (sparse.diags(np.asarray(moves.sum(axis=1)).ravel()) - moves).T.tocsr()
    _, classes = connected_components(chain, connection="strong")
    sources, targets = chain.nonzero()
    passing = np.isin(classes, classes[sources[classes[sources] != classes[targets]]])
    reached = (np.arange(len(classes)) == 0).astype(float)
    if passing.any():
        reached = moves[passing].T @ np.atleast_1d(spsolve(balance[passing][:, passing].tocsc(), reached[passing]))
    chances = np.zeros(len(classes))
    for closed in np.unique(classes[~passing]):
        members = np.flatnonzero(classes == closed)
        block, law = balance[members][:, members].tocsc(), np.ones(len(members))
        for _ in range(2 * (len(members) > 1)):  # the second time, the likeliest state is the one held fixed
            others = np.arange(len(members)) != (fixed := int(np.abs(law).argmax()))
            law[fixed], law[others] = 1, spsolve(block[others][:, others], -block[others][:, fixed].toarray().ravel())
        chances[members] = reached[members].sum() * law / law.sum()
    return chances / chances.sum()


def replay(times, service, capacity, threshold, timeout=None):
    """The waits in order of arrival, the batch sizes and the last departure, by stepping from event to event."""
    coming, waiting, waits, batches = sorted(times), [], [], []
    timeout, free, now = math.inf if timeout is None else timeout, -math.inf, min(times)
    while coming or waiting:
        while coming and coming[0] <= now:
            waiting.append(coming.pop(0))
        last_call = not coming and timeout == math.inf
        if waiting and free <= now and (len(waiting) >= threshold or waiting[0] + timeout <= now or last_call):
            batch, waiting = waiting[:capacity], waiting[capacity:]
            waits += [now - arrived for arrived in batch]
            batches.append(len(batch))
            free = now + service(len(batch))
        else:
            now = min(time for time in [*coming[:1], free, *(x + timeout for x in waiting[:1])] if time > now)
    return waits, batches, free


def random_case(rng):
    """Arguments for `Twin`: small, often awkward (lattices, gaps, no empty slots), at loads from 1e-6 to 0.85."""

    def law(values):
        return dict(zip(values.tolist(), rng.dirichlet(np.ones(len(values))).tolist()))

    def some(low, high):
        return rng.choice(np.arange(low, high + 1), rng.integers(1, 4), replace=False)

    while True:
        capacity = int(rng.integers(1, 9))
        threshold = int(rng.choice([capacity, rng.integers(1, capacity + 1), rng.integers(1, capacity + 1)]))
        timeout = int(rng.integers(0, 5)) if rng.random() < 0.45 and threshold <= 5 else None
        laws = [law(some(1, 4)) for _ in range(capacity + 1 if rng.random() < 0.5 else 1)]
        groups = law(some(1, rng.choice([3, 6, 12])) * rng.choice([1, 1, 1, 2, 3]))
        full = laws[capacity % len(laws)]
        peak = sum(n * p for n, p in groups.items()) * sum(n * p for n, p in full.items()) / capacity
        load = 10 ** rng.uniform(-6, -1) if rng.random() < 0.2 else rng.uniform(0.1, 0.85)
        if peak >= 0.9 or (peak > load and rng.random() < 0.5):
            arrivals = {0: 1 - load / peak, **{n: p * load / peak for n, p in groups.items()}}
        else:
            arrivals = groups
        if max(arrivals) <= 3 * capacity + 2:
            return arrivals, lambda size, laws=laws: laws[size % len(laws)], capacity, threshold, timeout
