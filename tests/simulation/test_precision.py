"""`precision=`, the controls, and what they promise."""

import math
import pickle
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import fastq as fq
from fastq.simulation import progress
from fastq.simulation.controls import Controls

HEAVY = {
    "length": (fq.BatchQueue({1: 1.3, 3: 0.5}, {1: 1, 2: 1}), "number_in_system()"),
    "geometric": (fq.GeometricBatchQueue({1: 1.3, 3: 0.5}, {1: 1, 2: 1}), "number_in_system()"),
    "sojourn": (fq.BatchQueue({1: 1.3, 3: 0.5}, {1: 1, 2: 1}), "sojourn_time()"),
    "feedback": (fq.GeometricNetwork([{1: 0.45}, None], [{1: 1}] * 2, [[0, 1], [0.5, 0]]), "number_in_system(1)"),
    "three nodes": (fq.Tandem({1: 1}, [{1: 2}, {1: 1.5}, {1: 1.1}]), "number_in_system(2)"),
    "large batches": (fq.Tandem({2000: 1}, [{2000: 2}, {2000: 1.1}]), "number_in_system(1)"),
    "lognormal": (fq.SemiMarkovQueue(0.9, service=fq.LogNormal(1, 1)), "waiting_time()"),
    "types": (
        fq.SemiMarkovQueue(0.45, 2, [[0.9, 0.1], [0.1, 0.9]], [0.5, fq.Erlang(2, 1.5)], None, 2),
        "sojourn_time()",
    ),
    "threshold": (fq.ThresholdQueue(fq.Poisson(0.92), fq.Geometric(10), 10, 5, 3), "number_waiting()"),
    "by size": (fq.ThresholdQueue(fq.Poisson(0.93), lambda n: {n: 0.5, n + 4: 0.5}, 30, 5), "number_in_system()"),
    "skipping": (fq.ThresholdQueue(fq.Poisson(0.018), fq.Geometric(100), 2), "waiting_time()"),
}
OTHERS = {
    "sharing": (fq.ProcessorSharingQueue(0.7, fq.Exponential(1)), "sojourn_time(size=2)"),
    "infinite": (fq.InfiniteServerQueue(3, fq.Geometric(3), fq.LogNormal(1, 1)), "number_in_system()"),
    "light": (fq.SemiMarkovQueue(1e-3, service=1), "waiting_time()"),
}


def ask(view, measure):
    return eval(f"view.{measure}")


def half_width(law, statistic="mean"):
    low, high = law.confidence_interval(statistic)
    return (high - low) / 2


@pytest.mark.parametrize("case", HEAVY | OTHERS)
def test_simulate_alone_is_right_to_one_percent(case):
    model, measure = (HEAVY | OTHERS)[case]
    law, truth = ask(model.simulate(seed=1), measure), ask(model, measure).mean()
    low, high = law.confidence_interval(level=0.9999)
    assert half_width(law) <= 0.01 * law.mean() and low <= truth <= high


@pytest.mark.parametrize("case", HEAVY)
def test_controls_narrow_the_mean_and_leave_a_law(case):
    model, measure = HEAVY[case]
    events = 10**8 if case == "skipping" else 10**7
    law, plain = (ask(model.simulate(events, 2, controls=on), measure) for on in (True, False))
    exact, (low, high) = ask(model, measure), law.confidence_interval(level=0.9999)
    assert half_width(law) < half_width(plain) / 2 and low <= exact.mean() <= high
    cdf = law.cdf(np.linspace(0, law.support()[1], 500))
    assert (np.diff(cdf) >= 0).all() and cdf[0] >= 0 and cdf[-1] == 1
    assert law.distance(exact) < law.error
    assert law._centres @ law._chances == pytest.approx(law.mean(), rel=0.001)


@pytest.mark.parametrize("case", HEAVY)
def test_the_noise_has_the_mean_and_the_variance_that_the_rules_give(case, monkeypatch):
    terms, add = [], Controls.add

    def spy(self, batch, motion):
        pairs = zip(*np.triu_indices(len(motion.noise)), motion.variance)
        products = [motion.noise[i] * motion.noise[j] - variance for i, j, variance in pairs]
        terms.append(np.reshape([*motion.noise, *products], (len(products) + len(motion.noise), -1)))
        add(self, batch, motion)

    monkeypatch.setattr(Controls, "add", spy)
    model, measure = HEAVY[case]
    ask(model.simulate(10**8 if case == "skipping" else 10**7, 3, n_jobs=1), measure)
    table = np.hstack([each for each in terms if len(each) == len(terms[-1])])
    assert (np.abs(table.mean(axis=1)) < 4.5 * table.std(axis=1) / math.sqrt(table.shape[1])).all()


@pytest.mark.parametrize(("statistic", "value"), [("var", lambda law: law.var()), (0.99, lambda law: law.ppf(0.99))])
def test_precision_is_for_the_chosen_statistic_on_any_number_of_threads(statistic, value):
    queue = fq.SemiMarkovQueue(0.8, service=fq.Erlang(2, 1))
    one, two = (queue.simulate(None, 4, n, precision=0.005, statistic=statistic).sojourn_time() for n in (1, 2))
    assert one.confidence_interval(statistic) == two.confidence_interval(statistic)
    assert 0.001 * value(one) < half_width(one, statistic) <= 0.005 * value(one)
    assert value(one) == pytest.approx(value(queue.sojourn_time()), rel=0.01)


def test_a_measure_does_not_depend_on_those_asked_before_it():
    tandem = fq.GeometricTandem({1: 1}, [{1: 2}, {1: 1.5}])
    first, second = (tandem.simulate(seed=1, precision=0.003) for _ in range(2))
    first.sojourn_time(node=0), first.number_in_system(0)
    assert first.sojourn_time().mean() == second.sojourn_time().mean()
    assert first.number_in_system(1).mean() == second.number_in_system(1).mean()


def test_a_cap_warns_each_time_and_names_the_budget():
    run = fq.BatchQueue({1: 0.9}, {1: 1}).simulate(10**6, 1, precision=0.005, controls=False)
    for _ in range(2):
        with pytest.warns(fq.ApproximationWarning, match="cap of 1,000,000") as caught:
            run.number_in_system()
    assert 5e7 < float(re.search(r"events=(.*)\.", str(caught[0].message))[1]) < 2e9
    assert (run.events, run.precision) == (10**6, 0.005) and "precision=0.005, controls=False" in repr(run)


def test_a_quantile_on_a_jump_of_the_cdf_ends_with_a_warning():
    with pytest.warns(fq.ApproximationWarning, match="0 or 1"):
        fq.BatchQueue({1: 1}, {1: 2}).simulate(seed=1, statistic=0.5).number_in_system()


@pytest.mark.parametrize(("load", "precision"), [(1 - 1e-7, 0.01), (0.5, 1e-9)])
def test_days_of_work_are_refused_with_the_estimate(load, precision):
    with pytest.raises(fq.TooLargeError, match="events, or .* days"):
        fq.SemiMarkovQueue(load, service=1).simulate(seed=1, precision=precision).waiting_time()


@pytest.mark.parametrize(
    "wrong", [{"precision": 0}, {"precision": 5}, {"precision": "1%"}, {"statistic": 99}, {"controls": "no"}]
)
def test_wrong_arguments_are_named(wrong):
    with pytest.raises(fq.ParameterError, match=next(iter(wrong))):
        fq.BatchQueue({1: 1}, {1: 2}).simulate(**wrong)


def test_without_the_moments_there_are_no_controls_and_without_a_mean_no_precision():
    queue = fq.SemiMarkovQueue(0.5, service=stats.lomax(3.5, scale=2.5))
    with pytest.warns(fq.ApproximationWarning):
        on, off = (queue.simulate(10**6, 1, controls=controls).waiting_time().mean() for controls in (True, False))
    assert on == off
    with pytest.raises(fq.AccuracyError, match="infinite variance"):
        fq.SemiMarkovQueue(0.3, service=stats.lomax(1.8)).simulate().waiting_time()


@pytest.mark.filterwarnings("ignore::fastq.ApproximationWarning")
def test_power_law_batches_are_simulated():
    sizes = stats.zipf(3.5)
    idle = 1 - 0.6 * sizes.mean()
    for queue in (fq.BatchQueue(fq.Batches(0.6, sizes), {1: 1}), fq.SemiMarkovQueue(0.6, sizes, service=1)):
        assert queue.simulate(4 * 10**6, 1).number_in_system().cdf(0) == pytest.approx(idle, abs=0.01)
    busy = fq.ThresholdQueue(stats.zipf(3.5, loc=-1), 3, 1).simulate(10**6, 1).number_in_service().mean()
    assert busy == pytest.approx(3 * (sizes.mean() - 1), abs=0.02)


@given(st.floats(0.05, 0.9), st.integers(1, 4), st.integers(0, 100))
def test_an_estimate_is_a_float_inside_its_interval(load, size, seed):
    share = fq.BatchQueue({1: load * size}, {size: 1}).simulate(10**6, seed).full_batch_probability()
    low, high = share.confidence_interval()
    assert isinstance(share, fq.Estimate) and 0 <= low <= share <= high <= 1 and low < high
    assert pickle.loads(pickle.dumps(share)).confidence_interval() == (low, high) and repr(share) == repr(share + 0)


def test_a_long_run_shows_progress_on_a_terminal(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_PATIENCE", -1)
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    fq.BatchQueue({1: 1}, {1: 2}).simulate(10**7, 1).number_in_system()
    assert "million events" in capsys.readouterr().err


def test_subqueues_of_the_infinite_server_queue():
    queue = fq.InfiniteServerQueue(3, {0: 0.1, 1: 0.3, 2: 0.2, 4: 0.4}, fq.Uniform(0, 2))
    run = queue.simulate(seed=1, precision=0.02)
    for name in ("subqueue_covariance", "subqueue_correlation"):
        low, high = getattr(run, name)().confidence_interval(0.999)
        assert low < getattr(queue, name)() < high < 1.15 * low
    assert run.ordered_subqueue_means() == pytest.approx(queue.ordered_subqueue_means(), rel=0.03)


def test_a_study_caps_a_precision():
    from fastq.language.access import MOST_EVENTS, limited

    run = limited(fq.BatchQueue({1: 1}, {1: 2}).simulate)(seed=1)
    assert (run.events, run.precision) == (MOST_EVENTS, 0.01)
