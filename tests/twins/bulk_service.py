"""Slow solvers of the batching server: a Markov chain for Erlang service, and the rule played on given times."""

import math
from collections import defaultdict, deque

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

DONE = "done"


def explored(starts, moves):
    """The states that `starts` lead to, and the generator on them."""
    places, entries = {state: k for k, state in enumerate(starts)}, []
    pending = deque(places)
    while pending:
        state = pending.popleft()
        for target, rate in moves(state):
            if target not in places:
                places[target] = len(places)
                pending.append(target)
            entries += [(places[state], places[target], rate), (places[state], places[state], -rate)]
    rows, columns, rates = zip(*entries)
    return list(places), sparse.csr_array((rates, (rows, columns)), shape=(len(places),) * 2)


class StageChain:
    """States are (waiting, batch in service, stages left, phase). `matrices` maps a group size to its D, 0 included."""

    def __init__(self, matrices, mean_of, stages, capacity, threshold, buffer):
        self.mean_of, self.stages = mean_of, stages
        self.capacity, self.threshold, self.buffer = capacity, threshold, buffer
        self.events = defaultdict(list)
        for size, matrix in matrices.items():
            for i, j in np.argwhere(np.asarray(matrix) > 0).tolist():
                self.events[i].append((size, j, matrix[i][j]))
        self.states, generator = explored([(0, 0, 0, 0)], self.moves)
        equations = sparse.vstack([np.ones((1, len(self.states))), generator.T.tocsr()[1:]]).tocsc()
        self.shares = linalg.spsolve(equations, np.eye(1, len(self.states))[0])

    def settled(self, waiting, batch, left):
        """After any start that is due, and then any losses."""
        if not batch and waiting >= self.threshold:
            batch, left = min(waiting, self.capacity), self.stages
            waiting -= batch
        return min(waiting, self.buffer), batch, left

    def moves(self, state):
        waiting, batch, left, phase = state
        for size, target, rate in self.events[phase]:
            yield (*self.settled(waiting + size, batch, left), target), rate
        if batch:
            after = self.settled(waiting, 0, 0) if left == 1 else (waiting, batch, left - 1)
            yield (*after, phase), self.stages / self.mean_of(batch)

    def law(self, value, weight=lambda state: 1.0):
        table = np.bincount(list(map(value, self.states)), self.shares * list(map(weight, self.states)))
        return table / table.sum()

    def ending(self, state):
        return self.stages / self.mean_of(state[1]) if state[2] == 1 else 0.0

    def arrivals(self):
        """The rates at which tasks find their place in the line (0 is in service) and a state, and are lost."""
        found, lost = defaultdict(float), 0.0
        for (waiting, batch, left, phase), share in zip(self.states, self.shares):
            for size, target, rate in self.events[phase]:
                state = (*self.settled(waiting + size, batch, left), target)
                for place in range(waiting + 1, waiting + size + 1):
                    place = max(place - (state[1] - batch), 0)
                    if place > self.buffer:
                        lost += share * rate
                    else:
                        found[self.tagged(place, state)] += share * rate
        return found, lost

    def tagged(self, place, state):
        """Those far behind the tagged task cannot join its batch, so they need no count."""
        return (place, min(state[0], place + self.capacity), *state[1:]) if place else (0, 0, *state[1:3], 0)

    def blocking(self):
        found, lost = self.arrivals()
        return lost / (lost + sum(found.values()))

    def delay_sf(self, times, serving):
        def moves(tagged):
            if tagged == DONE:
                return
            place, *state = tagged
            if not place:
                yield (
                    (DONE if state[2] == 1 else (0, 0, state[1], state[2] - 1, 0)),
                    self.stages / self.mean_of(state[1]),
                )
                return
            for k, (target, rate) in enumerate(self.moves(tuple(state))):
                may_start = not state[1] or (k == len(self.events[state[3]]) and state[2] == 1)
                yield self.tagged(max(place - target[1] * may_start, 0), target), rate

        found, _ = self.arrivals()
        states, generator = explored(found, moves)
        start = np.array([found.get(state, 0.0) for state in states]) / sum(found.values())
        inside = [state != DONE and (serving or state[0] > 0) for state in states]
        return np.array([linalg.expm_multiply(generator.T * t, start) @ inside for t in times])


def play(times, service, capacity, threshold=1, timeout=math.inf, buffer=math.inf, servers=1):
    """Each served task's wait and sojourn, the batch sizes, and the number lost. `service(n)` draws a time."""
    free, line, waits, sojourns, batches, lost = [0.0] * servers, deque(), [], [], [], 0

    def start_until(now, limit):
        while line:
            start = max(now, min(free), now if len(line) >= threshold else line[0] + timeout)
            if start > limit:
                return
            batch = [line.popleft() for _ in range(min(capacity, len(line)))]
            free[free.index(min(free))] = end = start + service(len(batch))
            waits.extend(start - came for came in batch)
            sojourns.extend(end - came for came in batch)
            batches.append(len(batch))
            now = start

    last = 0.0
    for now, size in zip(*(part.tolist() for part in np.unique(times, return_counts=True))):
        start_until(last, math.nextafter(now, 0))
        line.extend([now] * size)
        if min(free) <= now and len(line) >= threshold:
            start_until(now, now)
        while len(line) > buffer:
            line.pop()
            lost += 1
        last = now
    return np.array(waits), np.array(sojourns), np.array(batches), lost
