"""Places where Claeys, Walraevens, Laevens and Bruneel print one thing and the model gives another."""

import numpy as np
import pytest

import fastq as fq
from twins.threshold import Twin


def test_the_heavy_traffic_variance_42_has_a_quarter_and_not_a_half():
    queue = fq.ThresholdQueue(fq.Poisson(4.995), 2, 10, 5)
    bracket = (2 * 4.995**2 + 2 * 4.995**2 - 10 * 9) / (10 - 2 * 4.995)
    exact = queue.number_in_system().var()
    assert exact == pytest.approx(bracket**2 / 4, rel=0.05)
    assert bracket**2 / 2 > 1.9 * exact
    assert queue.heavy_traffic().number_in_system().mean() - (10 + 9.99 - 1) / 2 == pytest.approx(bracket / 2)


def test_the_interpolation_30_has_the_factor_z_once():
    """It must take the value E[T] A'(0, e) / (1 - e), which is -E[T] for Poisson arrivals, at each root of unity e."""
    unity, mean_service = np.exp(2j * np.pi * np.arange(1, 5) / 5), 3.3

    def interpolation(z, power):
        others = [np.delete(unity, i) for i in range(4)]
        terms = [z**power / e * np.prod((z - rest) / (e - rest)) for e, rest in zip(unity, others)]
        return -mean_service * sum(terms)

    assert [interpolation(e, 1) for e in unity] == pytest.approx([-mean_service] * 4)
    assert interpolation(unity[0], 2) != pytest.approx(-mean_service)
    # The same polynomial is the sum of beta(n) (z^c - z^n) / (z - 1); the light-traffic law has beta(1) = E[T] alone.
    light = fq.ThresholdQueue(fq.Poisson(1e-3), {3: 0.7, 4: 0.3}, 5).light_traffic().number_in_system()
    assert interpolation(0.5, 1) == pytest.approx(light.pmf(1) / 1e-3 * (0.5**5 - 0.5) / (0.5 - 1))
    assert (interpolation(0.5, 2), interpolation(0.5, 1)) == pytest.approx((1.547, 3.094), abs=1e-3)


def test_periodic_input_defeats_the_equations_5_at_threshold_1_too():
    arguments = {1: 0.7, 3: 0.3}, lambda size: {2: 1}, 6, 1
    queue = fq.ThresholdQueue(*arguments)
    assert np.abs(queue.roots() + 1).min() < 1e-12
    pmf = Twin(*arguments).contents()["number_in_system()"]
    assert queue.number_in_system().mean() == pytest.approx(np.arange(len(pmf)) @ pmf) == pytest.approx(4)
