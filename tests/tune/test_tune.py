import json
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from typer.testing import CliRunner

import fastq as fq
from fastq.cli import app
from fastq.models.threshold.replayer import Pool
from fastq.tune.advice import advise
from fastq.tune.models import compare
from fastq.tune.search import SEED, Scorer, Setting, all_settings, block_cuts
from fastq.tune.service import Service
from fastq.tune.trace import Trace
from fastq.tune.wording import warnings_about

SERVICE = "0.05 + 0.004*n"


def poisson(rate, count, seed=1):
    return np.append(0, np.cumsum(np.random.default_rng(seed).exponential(1 / rate, count - 1)))


def advice_for(times, goal="tail", target=None, largest=32):
    return advise(Trace("log", times, "t", "seconds", []), Service(SERVICE, largest), goal, target)


@pytest.fixture
def tune(tmp_path):
    def run(times, *flags, service=SERVICE):
        log = tmp_path / ("log.csv" if sys.platform == "win32" else "<b>log.csv")  # Windows forbids such a name
        np.savetxt(log, times, "%.17g")
        arguments = ["tune", str(log), "--service", service, "--out", str(tmp_path / "out")]
        return CliRunner().invoke(app, [*arguments, *flags])

    return run


@given(st.integers(1, 700), st.sampled_from([1, 30, 1000]), st.sampled_from([SERVICE, "Exponential(0.01*n)", "n - 1"]))
def test_scores_are_those_of_replay(count, rate, text):
    times, service = poisson(rate, count).round(2), Service(text, 12)
    cuts, settings = block_cuts(times), all_settings(service)[::29]
    assert (cuts[0], cuts[-1], np.diff(cuts).min() > 0) == (0, count, True)
    scorer = Scorer(times, service, cuts, 0.1)
    for setting, score in scorer.scores(settings, lambda _: None).items():
        run = fq.replay(times, service, *setting, seed=SEED)
        latency = run.sojourn_time()
        assert (score.p99, score.busy_fraction) == (latency.ppf(0.99), run.busy_fraction)
        assert [score.mean, score.late.sum() / count] == pytest.approx([latency.mean(), latency.sf(0.1)])
        half = scorer.latencies(setting)[np.repeat(scorer._chosen[1], np.diff(cuts)) > 0]
        assert score.halves["mean"][0, 0] == pytest.approx(half.mean())
        exact = np.quantile(half, 0.99, method="inverted_cdf")
        assert score.halves["tail"][0, 0] == pytest.approx(exact, abs=0.0011 * (exact + service.shortest))


def test_the_grid():
    settings = all_settings(Service(SERVICE, 256))
    assert len(set(settings)) == 1609
    assert all((setting.threshold > 1) == (setting.timeout is not None) for setting in settings)
    assert {setting.capacity for setting in all_settings(Service(SERVICE, 10))} == {1, 2, 4, 8, 10}


def test_noise_is_not_mistaken_for_a_gain():
    advices = [advice_for(poisson(3, 1500, seed)) for seed in range(8)]
    assert any(advice.best("tail").threshold > 1 for advice in advices)
    assert all(advice.setting.threshold == 1 for advice in advices)


def test_requests_that_come_in_groups_are_waited_for():
    times = np.sort((poisson(0.2, 600)[:, None] + np.arange(4) * 0.001).ravel())
    advice = advice_for(times)
    assert advice.setting.threshold == 4
    assert advice.score.p99 < 0.9 * advice.scores[advice.no_waiting].p99


def test_a_target_holds_on_fresh_traffic():
    advice = advice_for(poisson(20, 20_000), target=0.3)
    fresh = fq.replay(poisson(20, 50_000, seed=2), advice.service, *advice.setting)
    assert advice.target_met
    assert fresh.sojourn_time().ppf(0.99) <= 0.3
    assert fresh.busy_fraction < 0.5 * advice.scores[advice.no_waiting].busy_fraction


def test_the_exact_model_agrees_on_poisson_traffic():
    service, setting, times = Service(SERVICE, 16), Setting(16, 6, 0.108), poisson(30, 200_000)
    latency = fq.replay(times, service, *setting).sojourn_time()
    predicted = compare(times - times[0], service, setting, Pool())["poisson"]
    assert predicted[:2] == pytest.approx((latency.mean(), latency.ppf(0.99)), rel=0.01)
    assert compare(np.arange(100) / 1000, service, setting, Pool())["poisson"] == "the load is 1 or more"


@pytest.mark.parametrize(
    ("times", "flags", "warning"),
    [
        (poisson(3, 500), {}, "under 2,000"),
        (poisson(500, 3000), {}, "cannot keep up"),
        (poisson(500, 3000), {}, "--max-capacity"),
        (poisson(150, 3000), {}, "headroom"),
        (poisson(1, 3000), {"target": 100}, "longest that was tried"),
        (np.sort(np.append(poisson(3, 3000), np.full(100, 400))), {}, "One stretch"),
        (np.floor(poisson(9, 3000)), {}, "rounded"),
        (np.append(poisson(3, 3000), 1e6), {}, "stray time"),
    ],
)
def test_warnings(times, flags, warning):
    assert warning in " ".join(warnings_about(advice_for(times, **flags)))


def test_calm_traffic_has_no_warning():
    assert warnings_about(advice_for(poisson(3, 20_000))) == []


def test_the_command(tune, tmp_path):
    times = poisson(10, 3000)
    result = tune(times, "--target", "0.3", "--max-capacity", "16")
    advice = json.loads((tmp_path / "out/advice.json").read_text())
    run = fq.replay(times, lambda n: 0.05 + 0.004 * n, advice["capacity"], advice["threshold"], advice["timeout"])
    assert result.exit_code == 0
    assert f"threshold {advice['threshold']}, timeout {advice['timeout']} s" in result.stdout
    assert (advice["p99"], advice["busy_fraction"]) == (run.sojourn_time().ppf(0.99), run.busy_fraction)
    table = pd.read_csv(tmp_path / "out/results.csv")
    assert (len(table), table[table.advised].p99.tolist()) == (405, [pytest.approx(advice["p99"])])
    report = (tmp_path / "out/report.html").read_text("utf-8")
    assert (report.count("<img"), "<b>" in report) == (3, False)

    result = tune(times, "--target", "0.01", "--max-capacity", "16")
    advice = json.loads((tmp_path / "out/advice.json").read_text())
    assert (result.exit_code, advice["target_met"], advice["timeout"]) == (0, False, None)
    assert "No setting meets the target of 0.01 s. The best" in result.stdout


@pytest.mark.parametrize("times", [[5], [5, 5, 5], [0, 1]])
def test_tiny_traces(tune, times):
    result = tune(times, "--max-capacity", "2")
    assert (result.exit_code, "Advice: capacity" in result.stdout) == (0, True)


@pytest.mark.parametrize(
    ("service", "flags", "message"),
    [
        ("0.05 - 0.004*n", [], "n = 13: it is negative"),
        ("__import__('os')", [], "--service"),
        ("0.05 + 0.004n", [], "--service"),
        ("size", [], "size"),
        ("1/(n - 1)", [], "n = 1"),
        ("nan", [], "finite"),
        ("0", [], "nothing to tune"),
        ("1", ["--target", "-1"], "--target"),
        ("1", ["--goal", "median"], "--goal"),
        ("1", ["--max-capacity", "0"], "--max-capacity"),
        ("1", ["--unit", "weeks"], "--unit"),
        ("1", ["--column", "when"], "--column"),
    ],
)
def test_bad_input(tune, tmp_path, service, flags, message):
    result = tune([0, 1], *flags, service=service)
    assert (result.exit_code, message in result.stderr, (tmp_path / "out").exists()) == (2, True, False)


def test_other_files_are_never_replaced(tune, tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out/results.csv").write_text("mine")
    assert (tune([0, 1]).exit_code, (tmp_path / "out/results.csv").read_text()) == (2, "mine")
