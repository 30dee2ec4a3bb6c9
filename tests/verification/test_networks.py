from itertools import count

import numpy as np
import pytest
from harness import LOADS, assert_coverage, assert_within_error, covers, just_enough, random_stream
from numpy.testing import assert_allclose

import fastq as fq
from twins import networks, sojourn


def random_streams(rng, loads, nodes=2, largest=4):
    step = rng.choice([1, 1, 1, 2])
    return [random_stream(rng, largest, rate, step) for rate in [1.0, *(1 / rng.choice(loads, nodes))]]


def random_tandem(seed, loads, nodes=2):
    rng = np.random.default_rng(seed)
    arrivals, *departures = random_streams(rng, loads, nodes)
    return fq.Tandem(arrivals, departures, ["forward", "discard"][seed % 2])


def random_geometric_tandem(seed, loads, largest=4):
    rng = np.random.default_rng(seed)
    arrivals, first, last, side = random_streams(rng, loads, 3, largest)
    side = {size: 0.2 * rate / sum(s * r for s, r in side.items()) for size, rate in side.items()} if seed % 2 else {}
    inflow = fq.GeometricTandem(arrivals, [first, last], {1: side}).node(1).arrivals
    scale = sum(size * rate for size, rate in inflow.items())
    tandem = fq.GeometricTandem(arrivals, [first, {size: rate * scale for size, rate in last.items()}], {1: side})
    choices = {"position": ["random", "first", "last"], "enters": ["any", "normal"], "leaves": ["any", "full"]}
    return tandem, {keyword: rng.choice(values).item() for keyword, values in choices.items()}


@pytest.mark.parametrize("seed", range(120))
def test_second_node_against_the_chain(seed):
    for attempt in count(seed, 1000):  # until the twin's box is small enough
        tandem = random_tandem(attempt, LOADS[:6])
        laws = [tandem.number_in_system(node) for node in (0, 1)]
        tops = [int(1.5 * law.isf(1e-11)) + 16 for law in laws]
        if tops[0] * tops[1] < 10_000:
            break
    joint = networks.tandem_law(tandem.arrivals, tandem.departures, tandem.partial, tops)
    assert_within_error(laws[1], np.arange(tops[1]), np.cumsum(networks.marginal(joint, 1))[:-1], 1e-12)
    assert_allclose(tandem.covariance(), networks.covariance(joint), rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("seed", range(60))
def test_second_node_conserves_tasks_in_heavy_traffic(seed):
    rng = np.random.default_rng(seed)
    loads = rng.choice(LOADS[:7]), rng.choice(LOADS[-3:])
    arrivals, *departures = (random_stream(rng, 4, rate) for rate in (1, 1 / loads[0], 1 / loads[1]))
    tandem = fq.Tandem(arrivals, departures, ["forward", "discard"][seed % 2])
    law = tandem.number_in_system(1)
    unused = sum(rate * law.cdf(np.arange(size)).sum() for size, rate in departures[1].items())
    assert abs(unused * loads[1] - (1 - tandem.load[1])) < 2 * law.error < 1e-8
    assert (np.diff(law.sf(np.linspace(0, law.isf(1e-9), 300))) <= 0).all()
    if loads[1] == 0.9999 and tandem.partial == "forward":
        assert law.distance(tandem.heavy_traffic().number_in_system(1)) < 0.01


@pytest.mark.parametrize("seed", range(40))
def test_second_node_conserves_tasks_behind_a_busy_node_with_bursts(seed):
    rng = np.random.default_rng(seed)
    loads, block = (rng.choice([0.9, 0.99]), rng.choice([0.2, 0.9])), rng.choice([1, 1, 2, 3])
    arrivals, first = random_stream(rng, 3, 1, block), random_stream(rng, 14, 1 / loads[0], block)
    last = random_stream(rng, 4, 1 / loads[1])
    tandem = fq.Tandem(arrivals, [first, last], ["forward", "discard"][seed % 2])
    law = tandem.number_in_system(1)
    unused = sum(rate * law.cdf(np.arange(size)).sum() for size, rate in last.items())
    assert abs(unused * loads[1] - (1 - tandem.load[1])) < 2 * law.error < 1e-7


@pytest.mark.parametrize("seed", range(20))
def test_third_node_against_the_chain(seed):
    rng = np.random.default_rng(seed)
    arrivals, *departures = random_streams(rng, [1e-6, 1e-3, 0.03], 3, 2)
    tandem = fq.Tandem(arrivals, departures, ["forward", "discard"][seed % 2])
    step = np.gcd.reduce([size for stream in (arrivals, *departures) for size in stream])
    small = [{size // step: rate for size, rate in stream.items()} for stream in (arrivals, *departures)]
    joint = networks.tandem_law(small[0], small[1:], tandem.partial, (15, 15, 15))
    cdf = np.cumsum(networks.marginal(joint, 2))
    edge = max(networks.marginal(joint, node)[-2:].sum() for node in range(3))
    assert_within_error(tandem.number_in_system(2), step * np.arange(16), cdf, 1e-12 + 10 * edge)


@pytest.mark.parametrize("seed", range(150))
def test_the_brownian_limit_is_a_law_with_its_own_moments(seed):
    limit = random_tandem(seed, [0.9, 0.97, 0.99, 0.9999]).heavy_traffic()
    for law in (limit.number_in_system(1), limit.sojourn_time()):
        t = np.geomspace(1e-9 * law.mean(), law.isf(1e-8), 300)
        assert_allclose(np.trapezoid(law.sf(t) * t, np.log(t)), law.mean(), rtol=1e-6)
        assert law.error < 1e-9 and (np.diff(law.cdf(t)) > -2 * law.error).all()


@pytest.mark.parametrize("seed", range(40))
def test_tandem_sojourn_against_the_chain(seed):
    tandem, path = random_geometric_tandem(seed, [0.02, 0.05], 2)
    chain = sojourn.tandem_sojourn(tandem.arrivals, tandem.departures, tandem.side_arrivals[1], **path, cut=1e-12)
    law = tandem.sojourn_time(**path)
    assert_allclose([law.mean(), law.lst(1 / law.mean())], [chain.mean(), chain.lst(*[1 / law.mean()] * 2)], rtol=1e-6)


@pytest.mark.parametrize("seed", range(200))
def test_the_two_routes_agree(seed):
    tandem, path = random_geometric_tandem(seed, LOADS)
    path |= {"enters": "any", "node": [None, 0, 1][seed % 3]}
    exact = tandem.sojourn_time(**path)
    times = exact.mean() * np.array([0.01, 0.3, 1, 3, 8])
    assert exact.error < 1e-8
    try:
        second = tandem.by_contour().sojourn_time(**path)
        assert_within_error(second, times, exact.cdf(times), exact.error, worst=1e-7)
    except fq.AccuracyError:
        assert tandem.path_probability(path["position"], leaves=path["leaves"]) < 1e-6


def random_network(seed):
    rng = np.random.default_rng(seed)
    nodes = rng.integers(1, 5)
    routing = rng.dirichlet(np.full(nodes + 1, 0.5), nodes)[:, :-1] * 0.95
    arrivals = [
        random_stream(rng, 3, rng.uniform(0.01, 0.1)) if j == 0 or rng.random() < 0.5 else None for j in range(nodes)
    ]
    return fq.GeometricNetwork(
        arrivals, [random_stream(rng, 4) for _ in range(nodes)], routing, {(0, 0): {2: {1: 0.5, 2: 0.5}}}
    )


def stable_network(seed):
    while (network := random_network(seed)).load.max() > 0.95:
        seed += 10**6
    return network


@pytest.mark.parametrize(
    "case",
    [
        lambda seed: (random_tandem(seed, LOADS[2:7]), lambda view: view.number_in_system(1)),
        lambda seed: (stable_network(seed), lambda view: view.number_in_system(0)),
        lambda seed: ((pair := random_geometric_tandem(seed, LOADS[2:7]))[0], lambda v: v.sojourn_time(**pair[1])),
    ],
    ids=["tandem", "network", "sojourn"],
)
def test_intervals_cover_at_the_smallest_budget(case):
    hits = []
    for seed in range(300):
        model, measure = case(seed)
        if law := just_enough(lambda *run, m=model, of=measure: of(m.simulate(*run)), seed):
            hits.append(covers(law, measure(model).mean()))
    assert len(hits) > 200
    assert_coverage(hits)
