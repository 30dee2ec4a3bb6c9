"""Random phase-type queues, each as a model and as its twin."""

import numpy as np

import fastq as fq
from twins.semi_markov import PhaseQueue


def random_chain(rng, types):
    """Irreducible: dense, sparse, sticky or a pure cycle."""
    cycle = np.roll(np.eye(types), 1, axis=1)
    dense = rng.uniform(0.05, 1, (types, types))
    kinds = [dense, cycle + dense * (rng.random(dense.shape) < 0.3), np.eye(types) + 0.05 * dense, cycle]
    chain = kinds[rng.integers(len(kinds))]
    return chain / chain.sum(axis=1, keepdims=True)


def random_services(rng, types):
    def branches():
        chances = rng.dirichlet(np.ones(rng.choice([1, 1, 2])))
        return [(chance, int(rng.integers(1, 4)), 10 ** rng.uniform(-0.5, 0.5)) for chance in chances]

    return [[branches() for _ in range(types)] if rng.random() < 0.4 else [branches()] * types for _ in range(types)]


def as_laws(table):
    def law(branches):
        return fq.Mixture([chance for chance, _, _ in branches], [fq.Erlang(k, mean) for _, k, mean in branches])

    return [[law(branches) for branches in row] for row in table]


def random_phase_queue(rng, load, most_types=3):
    """The model, and a function from a number of levels to its twin."""
    types = int(rng.integers(1, most_types + 1))
    sizes = rng.choice([1, 1, 2, 3]) * rng.choice(np.arange(1, 4), rng.integers(1, 3), replace=False)
    batch = dict(zip(sizes.tolist(), rng.dirichlet(np.full(len(sizes), 2)).tolist()))
    chain = first_chain = random_chain(rng, types)
    service = first_service = random_services(rng, types)
    if rng.random() < 0.5 or np.gcd.reduce(sizes) > 1:
        first_chain, first_service = rng.dirichlet(np.ones(types), types), random_services(rng, types)
    arguments = (batch, chain, as_laws(service), first_chain, as_laws(first_service))
    rate = load / fq.SemiMarkovQueue(1, *arguments).load
    return fq.SemiMarkovQueue(rate, *arguments), lambda levels: PhaseQueue(
        rate, batch, chain, service, first_chain, first_service, levels
    )
