"""Several servers by brute force: whole Markov chains, solved as linear systems. `arrivals` is {size: rate}."""

import mpmath
import numpy as np
from scipy import integrate, stats


def admitted(size, space, whole):
    return size if size <= space else 0 if whole else space


def tagged_places(count, position):
    """How many of its own batch are ahead of each tagged task."""
    return {"random": range(count), "first": range(count)[:1], "last": range(count)[-1:]}[position]


def explore(starts, moves):
    """The states that can be reached, and the generator. A move to None leaves the chain."""
    states, index, entries = list(starts), {state: i for i, state in enumerate(starts)}, []
    for i, state in enumerate(states):
        for target, rate in moves(state):
            if rate and target is not None and target not in index:
                index[target] = len(states)
                states.append(target)
            entries += [(i, i, -rate)] + [(i, index.get(target), rate)] * bool(rate and target is not None)
    generator = np.zeros((len(states), len(states)))
    for i, j, rate in entries:
        generator[i, j] += rate
    return states, generator


def stationary(generator):
    """By removing one state after another, so that small probabilities keep their digits."""
    rates = generator.copy()
    for k in range(len(rates) - 1, 0, -1):
        rates[:k, k] /= rates[k, :k].sum()
        rates[:k, :k] += np.outer(rates[:k, k], rates[k, :k])
    law = np.ones(len(rates))
    for k in range(1, len(rates)):
        law[k] = law[:k] @ rates[:k, k]
    return law / law.sum()


class Chain:
    """The service is a mixture of Erlang laws, [(weight, stages, mean)], and `theta` the rate of abandoning.

    A state is the sorted phases of the busy servers and the number waiting. A phase is a part and its stages left.
    """

    def __init__(self, arrivals, parts, servers, buffer, theta=0.0, whole=False):
        self.arrivals, self.parts, self.servers, self.theta, self.whole = arrivals, parts, servers, theta, whole
        self.room = servers + buffer
        self.states, generator = explore([((), 0)], self.moves)
        self.law = stationary(generator)
        self.levels = np.bincount([len(busy) + waiting for busy, waiting in self.states], self.law, self.room + 1)

    def opened(self, busy):
        return [(tuple(sorted((*busy, (i, stages)))), weight) for i, (weight, stages, _) in enumerate(self.parts)]

    def joined(self, busy, waiting, count):
        """The states after `count` tasks have come in, with their chances."""
        if count == 0 or len(busy) == self.servers:
            return [((busy, waiting + count), 1.0)]
        return [(state, p * q) for more, p in self.opened(busy) for state, q in self.joined(more, waiting, count - 1)]

    def steps(self, busy):
        """The phases after one server's stage ends, whether its task has left, and the rate."""
        for place, (part, left) in enumerate(busy):
            others, (_, stages, mean) = busy[:place] + busy[place + 1 :], self.parts[part]
            yield others if left == 1 else tuple(sorted((*others, (part, left - 1)))), left == 1, stages / mean

    def moves(self, state):
        busy, waiting = state
        for size, rate in self.arrivals.items():
            count = admitted(size, self.room - len(busy) - waiting, self.whole)
            yield from ((target, rate * chance) for target, chance in self.joined(busy, waiting, count))
        yield from self.without_arrivals(busy, waiting)

    def without_arrivals(self, busy, waiting):
        for after, left, rate in self.steps(busy):
            starts = int(left and waiting > 0)
            yield from ((target, rate * chance) for target, chance in self.joined(after, waiting - starts, starts))
        yield (busy, waiting - 1), waiting * self.theta

    def tagged(self, position):
        """{state that a tagged task finds, with those of its own batch: rate}."""
        found = {}
        for (busy, waiting), p in zip(self.states, self.law):
            for size, rate in self.arrivals.items():
                for ahead in tagged_places(admitted(size, self.room - len(busy) - waiting, self.whole), position):
                    for state, chance in self.joined(busy, waiting, ahead):
                        found[state] = found.get(state, 0.0) + p * rate * chance
        return found

    def delay(self, position, fate, with_service, times):
        """The sf at these times, the first three moments, and the share of the tagged tasks with this fate."""
        found = self.tagged(position)

        def moves(state):
            if state[0] == "own":
                [(after, left, rate)] = self.steps(state[1])
                yield None if left else ("own", after), rate
                return
            yield None, self.theta
            for (busy, waiting), rate in self.without_arrivals(*state):
                if len(busy) == self.servers:
                    yield (busy, waiting), rate
                else:
                    yield from ((("own", phase), rate * chance) for phase, chance in self.opened(()))

        start = {state: rate for state, rate in found.items() if len(state[0]) == self.servers}
        at_once = sum(rate for state, rate in found.items() if state not in start)
        start |= {("own", phase): at_once * chance for phase, chance in self.opened(())}
        states, generator = explore(start, moves)
        own = np.array([state[0] == "own" for state in states])
        weights = np.array([start.get(state, 0.0) for state in states])
        abandons = np.linalg.solve(-generator, self.theta * ~own)
        chances = {"served": 1 - abandons, "abandoned": abandons, "admitted": np.ones(len(own))}[fate]
        total, kept = weights @ chances, ~own | with_service
        weights, generator, chances = weights[kept] / total, generator[np.ix_(kept, kept)], chances[kept]
        # By uniformization: scipy's expm loses digits on a triangular matrix whose diagonal nearly ties.
        rate, left, moments = -generator.diagonal().min(initial=-1.0), [chances], []
        ticks = np.arange(int(2 * rate * max(times)) + 100)
        for _ in ticks[1:]:
            left.append(left[-1] + generator @ left[-1] / rate)
        chance = stats.poisson.pmf(ticks, rate * times[:, None])
        sf = chance @ (np.array(left) @ weights) / chance.sum(axis=1)
        for order in (1, 2, 3):
            chances = order * np.linalg.solve(-generator, chances)
            moments.append(weights @ chances)
        return sf, moments, total / sum(found.values())


def erlang_shares(offered, servers, buffer, theta):
    """The blocking, wait and abandonment probabilities of single arrivals, in 40 digits."""
    with mpmath.workdps(40):
        terms = [mpmath.mpf(1)]
        for n in range(1, servers + buffer + 1):
            terms.append(terms[-1] * offered / (min(n, servers) + mpmath.mpf(theta) * max(n - servers, 0)))
        inside, queue = sum(terms[:-1]), sum(j * term for j, term in enumerate(terms[servers:]))
        shares = terms[-1] / sum(terms), sum(terms[servers:-1]) / inside, theta * queue / (offered * inside)
        return [float(share) for share in shares]


def arrived(arrivals, time, length):
    """The law of the tasks that come in this time."""
    law = np.eye(length)[0]
    for size, rate in arrivals.items():
        spread = np.zeros(length)
        spread[::size] = stats.poisson.pmf(np.arange(len(spread[::size])), rate * time)
        law = np.convolve(law, spread)[:length]
    return law


def constant_levels(arrivals, service, servers, length):
    """The number in system, from its chain at intervals of one service."""
    coming, chain = arrived(arrivals, service, length), np.zeros((length, length))
    for n in range(length):
        chain[n, max(n - servers, 0) :] = coming[: length - max(n - servers, 0)]
    return stationary(chain)


def constant_wait_sf(arrivals, service, servers, levels, position, t):
    """Of those present a time y before the task comes, all but the waiting have left a service later."""
    queue = np.append(levels[: servers + 1].sum(), levels[servers + 1 :])
    own = np.zeros(max(arrivals))
    for size, rate in arrivals.items():
        own[list(tagged_places(size, position))] += rate
    rounds = int(t // service) + 1
    ahead = np.convolve(np.convolve(queue, own / own.sum()), arrived(arrivals, rounds * service - t, len(levels)))
    return ahead[rounds * servers :].sum()


def one_server_levels(arrivals, expect, room, whole):
    """From the chain at the starts of services. `expect(f)` is the mean of the array f(service)."""
    moves = np.zeros((room + 1, room + 1))
    for n in range(room + 1):
        for size, rate in arrivals.items():
            moves[n, n + admitted(size, room - n, whole)] += rate
    rate = sum(arrivals.values())
    powers = [np.eye(room + 1)]
    while len(powers) < 600:
        powers.append(powers[-1] @ moves / rate)
    m = np.arange(len(powers))
    counts, times = expect(lambda x: np.array([stats.poisson.pmf(m, rate * x), stats.poisson.sf(m, rate * x) / rate]))
    counts[-1] += 1 - counts.sum()
    times[-1] += expect(lambda x: np.array(x)) - times.sum()
    ends, spent = np.tensordot(counts, powers, 1)[1:, 1:], np.tensordot(times, powers, 1)[1:, 1:]
    opening = moves[0, 1:] / moves[0, 1:].sum()
    starts = stationary(np.pad(ends[:, 1:], ((0, 0), (0, 1))) + np.outer(ends[:, 0], opening))
    levels = np.append(starts @ ends[:, 0] / moves[0, 1:].sum(), starts @ spent)
    return levels / levels.sum()


def impatient_shares(rate, servers, stays, edges, t):
    """With services of mean 1 and a patience of sf `stays`: P(wait), P(abandon) and P(W > t, served), as an ODE."""
    below = stats.poisson.cdf(servers - 1, rate) / stats.poisson.pmf(servers - 1, rate)
    state, at = np.array([np.log(rate), 0.0, 0.0]), {}

    def slopes(x, y):
        return [rate * stays(x) - servers, np.exp(y[0]), np.exp(y[0]) * stays(x)]

    points = sorted({0.0, t, *edges, 400.0})
    for left, right in zip(points, points[1:]):  # noqa: RUF007
        span = np.nextafter([left, right], [right, left])
        at[right] = state = integrate.solve_ivp(slopes, span, state, "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]
    return np.array([state[1], state[1] - state[2], state[2] - at[t][2]]) / (below + state[1])
