"""Renewal arrivals and priority classes against their twins, and the coverage of their simulated intervals."""

import pytest
from harness import assert_coverage, covers, least_budget

import fastq as fq
from priority_cases import check_against_the_chain
from renewal_cases import check_exponential_servers, check_whole_numbers

ONE = fq.Exponential(1)
QUESTIONS = [
    (fq.Queue(fq.Renewal(fq.Erlang(4, 1.1)), fq.Uniform(0, 2)), "waiting_time()"),
    (fq.Queue(fq.Renewal(fq.LogNormal(1, 2), {1: 0.5, 4: 0.5}), ONE, servers=3), "number_in_system()"),
    (fq.Queue(fq.Renewal(0.3), ONE, servers=3, buffer=5, patience=ONE), "waiting_time()"),
    (fq.PriorityQueue([0.4, {2: 0.2}], [ONE, fq.Uniform(0, 2)]), "waiting_time(0)"),
    (fq.PriorityQueue([0.4, {2: 0.2}], [ONE, fq.Uniform(0, 2)], preemptive=True), "sojourn_time(1)"),
    (fq.PriorityQueue([2, 1.5, 4], ONE, 5), "number_in_system(1)"),
    (fq.PriorityQueue([0.3, 0.3], [1, ONE]), "busy_period()"),
]


@pytest.mark.parametrize("seed", range(100, 160))
def test_against_the_twins(seed):
    check_exponential_servers(seed)
    check_whole_numbers(seed)
    check_against_the_chain(seed)


@pytest.mark.parametrize(("queue", "question"), QUESTIONS, ids=range(len(QUESTIONS)))
def test_intervals_cover_at_the_least_budget(queue, question):
    def measure(events, seed):
        return eval(f"view.{question}", {"view": queue.simulate(events, seed, n_jobs=1)})

    truth, events = eval(f"queue.{question}").mean(), least_budget(measure)
    assert_coverage([covers(measure(events, seed), truth) for seed in range(400)], highest=0.999)
