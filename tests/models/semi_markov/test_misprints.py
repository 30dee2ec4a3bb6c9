"""Places where Abhishek, Boon and Núñez-Queija print one thing and the model gives another."""

import numpy as np
import pytest

import fastq as fq
from twins.semi_markov import PhaseQueue


def test_the_boundary_term_of_3_20_and_3_23_has_the_index_j():
    chain, first_chain = np.array([[0.8, 0.2], [0.3, 0.7]]), np.array([[0.1, 0.9], [0.6, 0.4]])
    means, rate = [0.5, 2.0], 0.5
    queue = fq.SemiMarkovQueue(rate, 1, chain, [fq.Exponential(mean) for mean in means], first_chain)
    stages = [[[(1, 1, mean)]] * 2 for mean in means]
    truth = PhaseQueue(rate, {1: 1}, chain, stages, first_chain, stages, 400).at_departures().sum(axis=0)

    empty, alpha, first_alpha = queue.empty_probabilities(), *(rate * np.c_[means] * p for p in (chain, first_chain))
    cofactors, slopes = np.array([1 - chain[1, 1], chain[1, 0]]), np.array([1 - alpha[1, 1], alpha[1, 0]])
    scale = (chain[0, 1] + chain[1, 0]) * (1 - queue.load)

    def first_type(subtracted):
        return empty @ ((first_chain - subtracted) @ slopes + (first_chain + first_alpha - alpha) @ cofactors) / scale

    assert first_type(chain) == pytest.approx(truth[0]) == queue.type_probabilities()[0]
    assert abs(first_type(chain[:, [0]]) - truth[0]) > 0.01


def test_the_cofactors_4_27_and_4_28_have_ones_on_the_diagonal_only():
    chain, means = 0.5 * np.eye(4) + 0.125, np.array([0.25, 0.75, 1, 2])
    queue = fq.SemiMarkovQueue(1 - 1e-7, 1, chain, [fq.Exponential(mean) for mean in means])

    def scaled_mean(misprint):
        rows = np.column_stack([1 - means, (np.eye(4) - chain)[:, 1:]])[1:]
        first = np.linalg.det(rows[:, 1:])
        cofactors = []
        for k in (1, 2, 3):
            minor = np.delete(rows, k, axis=1)
            minor[1, -1] += misprint * (k < 3)
            cofactors.append((-1) ** k * np.linalg.det(minor))
        return np.mean(means**2) - (1 - means @ chain)[1:] @ cofactors / 4 / first

    assert scaled_mean(0) == pytest.approx(1.8125) == queue.heavy_traffic().scaled_mean
    assert 1e-7 * queue.number_in_system().mean() == pytest.approx(1.8125, rel=1e-5)
    assert abs(scaled_mean(1) - 1.8125) > 0.1


def test_a_root_of_3_24_may_lie_on_the_circle():
    queue = fq.SemiMarkovQueue(0.3, 2, [[0, 1], [1, 0]], [0.5, 1.5], [[0.5, 0.5]] * 2)
    z = queue.roots()[1]
    assert z == pytest.approx(-1)
    assert z**2 - np.exp(-0.3 * (1 - z**2) * 2) == pytest.approx(0, abs=1e-12)
