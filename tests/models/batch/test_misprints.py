"""The right values on the manual's page of differences, for Harrison, Hayden and Knottenbelt and for Bor."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastq as fq

FIGURE_4_9 = fq.GeometricTandem({1: 2, 2: 1}, [{1: 2, 2: 10}, {1: 8, 2: 1}], {1: {1: 3, 2: 1}})
BOTH = {"enters": "normal", "leaves": "full"}


def table_1(n):
    return {1: 4 - n**-0.5}, [fq.Batches(4 / 1.5 + n**-0.5, {1: 0.5, 2: 0.5}), {1: 4 + n**-0.5 / 8}]


def figure_1(n):
    return fq.Batches(4 / (9 / 7) - n**-0.5, {1: 6 / 7, 3: 1 / 7}), table_1(n)[1][0]


def close(value, printed_to_six_places):
    assert_allclose(value, printed_to_six_places, atol=5e-7)


def test_table_1():
    law = fq.Tandem(*table_1(5)).number_in_system(1)
    assert (round(law.mean(), 3), round(law.std(), 3)) == (7.856, 8.081)
    assert round(fq.Tandem(*table_1(50), "discard").number_in_system(1).std(), 2) == 21.31


def test_the_utilisations_are_rho():
    queue = fq.GeometricBatchQueue(*figure_1(1))
    close([queue.rho, queue.load, fq.BatchQueue(*figure_1(1)).number_in_system().sf(0)], [0.664720, 0.493506, 0.559979])
    close(fq.GeometricBatchQueue(*figure_1(5)).rho, 0.832338)


def test_the_footnotes_double_the_excess_burstiness():
    def burstiness(sizes):
        return sum(k * k * p for k, p in sizes.items()) / sum(k * p for k, p in sizes.items())

    for arriving, served, ratio in (
        ({1: 0.6, 3: 0.4}, {1: 0.5, 2: 0.5}, 1.4),
        ({1: 55 / 69, 10: 14 / 69}, {1: 0.4, 8: 0.6}, 1.0),
    ):
        assert_allclose(burstiness(arriving) / burstiness(served), ratio)
        limit = fq.Tandem(fq.Batches(0.1, arriving), [fq.Batches(9, served), {1: 9}]).heavy_traffic()
        assert limit.skew_symmetric == (ratio == 1)
    assert_allclose((burstiness({1: 0.6, 3: 0.4}) - 1) / (burstiness({1: 0.5, 2: 0.5}) - 1), 2)


def test_the_quadratic_of_section_2_2():
    assert_allclose(fq.GeometricBatchQueue({1: 1, 2: 0.5}, {1: 3}).rho, max(np.roots([3, -1.5, -0.5])))


def test_the_mean_after_10_uses_the_diagonal():
    limit = fq.Tandem({1: 2 / 3, 3: 1 / 9}, [{1: 2 / 3, 2: 2 / 3}, {1: 1.5}]).heavy_traffic()
    assert_allclose(limit.covariance_matrix, np.array([[10, -5], [-5, 8]]) / 3)
    assert_allclose([limit.number_in_system(node).mean() for node in (0, 1)], [5 / 3, 8 / 3])


def test_corollary_1_needs_skew_symmetry():
    assert round(fq.GeometricTandem(*table_1(1e8)).sojourn_time(node=1).mean()) == 7619


def test_the_appendix_weighs_batches_in_transit_by_rho():
    close(FIGURE_4_9.sojourn_lst(1, 1), 0.463464)


def test_proposition_8():
    departures = [{1: 2, 2: 1.5}, fq.Batches(2, fq.Geometric(1 / 0.6))]
    close(fq.GeometricTandem(fq.Batches(1, fq.Geometric(1 / 0.7)), departures).sojourn_lst(1, 1), 0.267929)


def test_processor_sharing_given_the_size():
    close(fq.ProcessorSharingQueue(0.5, fq.Exponential(1)).sojourn_time(size=1).lst(1), 0.212975)


def test_the_transform_of_a_random_task():
    close(fq.GeometricBatchQueue({1: 2, 2: 1, 3: 1, 4: 1}, {1: 20, 2: 10}).sojourn_time().lst(1), 0.917044)


def test_proposition_4_2_3_is_a_transform():
    close(FIGURE_4_9.sojourn_lst([0, 1], [0, 1]), [1, 0.463464])


def test_formula_4_6_is_approximate():
    def joint(view):
        return view.sojourn_lst(1, 1, **BOTH) * view.path_probability(**BOTH), view.sojourn_time(**BOTH).mean()

    close(joint(FIGURE_4_9), [0.375470, 1.038617])
    with pytest.warns(fq.ApproximationWarning):
        close(joint(FIGURE_4_9.by_contour()), [0.377719, 1.031219])


def test_special_arrivals_at_node_1_count_its_whole_input():
    node = FIGURE_4_9.node(1)
    close([math.fsum(node.special_arrivals.values()), node.number_in_system().pmf(0)], [2.650886, 0.117372])
