"""Several servers, a buffer, timers, measured service times and named servers."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from typer.testing import CliRunner

import fastq as fq
from fastq.cli import app
from fastq.models.threshold.replayer import TIMERS, Pool
from fastq.tune.measured import read_service
from fastq.tune.models import compare
from fastq.tune.search import SEED, Scorer, Setting, all_settings, block_cuts
from fastq.tune.service import Service

SERVICE = Service("0.05 + 0.004*n", 8)


def poisson(rate, count=2000):
    return np.append(0, np.cumsum(np.random.default_rng(1).exponential(1 / rate, count - 1)))


@pytest.fixture
def tune(tmp_path):
    def run(times, *flags, service=("--service", SERVICE.text, "--max-capacity", "8")):
        arguments = ["tune", "-", *service, "--out", str(tmp_path / "out"), *flags]
        result = CliRunner().invoke(app, arguments, input="\n".join(map(str, times)))
        assert result.exit_code in (0, 2), result.exception
        return result.output, result.exit_code or json.loads((tmp_path / "out/advice.json").read_text())

    return run


def replayed(times, advice, **own):
    names = ("capacity", "threshold", "timeout", "servers", "buffer", "timer")
    return fq.replay(times, SERVICE, **{name: advice[name] for name in names}, **own)


@given(st.integers(1, 500), st.builds(Pool, st.integers(1, 3), st.integers(0, 9), st.sampled_from(TIMERS)))
def test_scores_are_those_of_replay(count, pool):
    times = poisson(60, count).round(2)
    scorer = Scorer(times, SERVICE, block_cuts(times), 0.1, pool)
    for setting, score in scorer.scores(all_settings(SERVICE, pool.buffer)[::29], lambda _: None).items():
        run = fq.replay(times, SERVICE, *setting, seed=SEED, **pool._asdict())
        latency, lost = run.sojourn_time(), run.blocking_probability()
        assert (score.p99, score.busy_fraction, score.lost_share) == (latency.ppf(0.99), run.busy_fraction, lost)
        late = lost + (1 - lost) * latency.sf(0.1)
        assert [score.mean, score.late.sum() / count] == pytest.approx([latency.mean(), late])


def test_the_fewest_servers(tune):
    times = poisson(300)
    _, advice = tune(times, "--servers", "auto", "--target", "0.15")
    assert advice["target_met"]
    assert replayed(times, advice).sojourn_time().ppf(0.99) == advice["p99"] <= 0.15
    assert tune(times, "--servers", str(advice["servers"] - 1), "--target", "0.15")[1]["target_met"] is False
    assert "No number of servers" in tune(times[:100], "--servers", "auto", "--target", "0.01")[0]


def test_a_lost_request_is_late(tune, tmp_path):
    times = poisson(70)
    _, advice = tune(times, "--buffer", "3", "--target", "10")
    assert (advice["target_met"], advice["lost_share"]) == (False, replayed(times, advice).blocking_probability())
    table = pd.read_csv(tmp_path / "out/results.csv")
    assert advice["lost_share"] == pytest.approx(table[table.threshold == 1].lost_share.min())


@pytest.mark.parametrize(
    ("product", "timer", "name", "per_second"),
    [
        ("ray", "oldest", "batch_wait_timeout_s=", 1),
        ("litserve", "window", "batch_timeout=", 1),
        ("triton", "triton", "max_queue_delay_microseconds: ", 10**6),
    ],
)
def test_named_servers(tune, tmp_path, product, timer, name, per_second):
    times = poisson(20)
    output, advice = tune(times, "--for", product, "--target", "0.3")
    assert (advice["timer"], advice["threshold"]) == (timer, advice["capacity"])
    assert replayed(times, advice).sojourn_time().ppf(0.99) == advice["p99"] <= 0.3
    assert f"{name}{advice['timeout'] * per_second:g}" in output
    table = pd.read_csv(tmp_path / "out/results.csv")
    assert ((table.threshold == 1) | (table.threshold == table.capacity)).all()


def test_triton_waits_only_for_a_batch_that_fits_its_buffer(tune, tmp_path):
    times = poisson(60)
    _, advice = tune(times, "--for", "triton", "--target", "0.3", "--buffer", "7", "--servers", "2")
    assert pd.read_csv(tmp_path / "out/results.csv").threshold.max() == 6
    assert advice["lost_share"] == replayed(times, advice).blocking_probability()
    assert replayed(times, advice | {"capacity": 8, "threshold": 8, "timeout": 0.3}).blocking_probability() > 0.6


def test_litserve_gets_a_timeout_that_lets_it_start(tune):
    flags = "--for", "litserve", "--target", "90"
    output, advice = tune(poisson(0.25), *flags, service=("--service", "4 + 0.2*n"))
    timeout = advice["for"]["settings"]["timeout"]
    assert (timeout > advice["p99"] > advice["timeout"] > 30, f", timeout={timeout})" in output) == (True, True)


@pytest.mark.parametrize("flags", ["--percentile 99.9", "--goal P99.9", "--percentile 99.9 --goal mean --target 0.4"])
def test_another_percentile_at_another_speed(tune, tmp_path, flags):
    times = poisson(20, 3000)
    output, advice = tune(times, "--scale", "2", *flags.split())
    latency = replayed(times / 2, advice).sojourn_time()
    assert [advice["p99"], advice["latency"]] == latency.ppf([0.99, 0.999]).tolist()
    assert (advice["percentile"], advice["trace"]["seconds"]) == (99.9, times[-1])
    assert "under 20,000 requests, the 99.9th percentile" in output
    assert "99th" not in output + (tmp_path / "out/report.html").read_text("utf-8")
    table = pd.read_csv(tmp_path / "out/results.csv")
    assert table[table.advised]["p99.9"].item() == pytest.approx(advice["latency"])


def test_each_request_takes_its_own_time_and_text_stays_text(tune, tmp_path):
    rng = np.random.default_rng(1)
    times, tokens = rng.permutation(poisson(20)).round(2), rng.integers(1, 999, 2000)
    models = rng.choice(["<b>big", "__import__('os')", "1 + 1"], 2000)
    rows = ["time,Prompt tokens,req.model", *(",".join(map(str, row)) for row in zip(times, tokens, models))]
    flags = "--serial", "2e-5 * prompt_tokens", "--parallel", "0.04 if req.model == '<b>big' else 0.001 * len(model)"
    _, advice = tune(rows, *flags, "--target", "0.5")
    parallel = [0.04 if model == "<b>big" else 0.001 * len(model) for model in models]
    latency = replayed(times, advice, serial=2e-5 * tokens, parallel=parallel).sojourn_time()
    assert (advice["p99"], advice["mean"]) == pytest.approx((latency.ppf(0.99), latency.mean()))
    assert "<b>" not in (tmp_path / "out/report.html").read_text("utf-8")
    assert tune(rows, *flags, "--max-capacity", "2", service=())[1]["service"] == "0"
    for formula in ("model", "model * 2", "float(model)"):
        output, status = tune(rows, "--serial", formula)
        assert (status, "where model is '1 + 1'" in output or "row 2" in output) == (2, True)


@pytest.mark.parametrize(
    "flags",
    [
        "--servers 0",
        "--servers many",
        "--servers auto",
        "--buffer -1",
        "--timer newest",
        "--for nginx",
        "--timer window --for ray",
        "--buffer 3 --for litserve",
        "--buffer 0 --for triton",
        "--service-times times.csv",
        "--service-unit ms",
        "--where nothing",
        "--counts-as rate",
        "--times-as ends",
        "--size-column n",
        "--percentile 0.99",
        "--percentile 100",
        "--percentile nan",
        "--goal p95 --percentile 99",
        "--scale 0",
        "--serial tokens",
        "--serial -1",
        "--parallel mean(column_1)",
        "--parallel 1/column_1",
        "--parallel Exponential(1)",
        "--serial 1 --counts 1",
    ],
)
def test_bad_flags(tune, flags):
    output, status = tune([0, 1], *flags.split())
    assert (status, flags.split()[0] in output) == (2, True)


@pytest.fixture
def measured(tmp_path):
    def read(text, column=None, unit=None, largest=None, size=None):
        (tmp_path / "times").write_text(text)
        return read_service(tmp_path / "times", column, unit, largest, [], size)

    return read


@pytest.mark.parametrize(
    ("text", "flags"),
    [
        ("batch_size,latency_ms\n2,10\n6,30\n", {}),
        ("Time (s);Batch size;items/s\n0,03;6;200\n0,01;2;200\n", {}),
        ("n,time_us\n2,9000\n2,11000\n6,30000\n", {}),
        ("2,10\n6,30\n", {"unit": "ms"}),
        ("batch  ms\n2  10\n6  30\n", {}),
        ("bs,p50_ms,p99_ms\n2,10,99\n6,30,99\n", {"column": "p50_ms"}),
        ("batch,mean,std,min,max\n2,10,1,9,11\n6,30,1,29,31\n", {"unit": "ms"}),
        ("batch,min_ms,avg_ms\n2,1,10\n6,1,30\n", {}),
        ("run,batch,ms\na,2,10\nb,6,30\nTotal,8,40\n", {}),
        ("batch,ms\n2,10\n6,30\nAverage,20\n", {}),
        ("seq_len,group,ms\n128,2,10\n128,6,30\n", {"size": "group"}),
        ('[{"batch": 2, "seconds": 0.01}, {"batch": 6, "seconds": 0.03}]', {}),
    ],
)
def test_measured_times(measured, text, flags):
    service = measured(text, largest=100, **flags)
    assert [service(n).mean for n in range(1, service.largest + 1)] == pytest.approx(
        [0.01, 0.01, 0.015, 0.02, 0.025, 0.03]
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("batch,time\n1,10\n", "--service-unit"),
        ("batch,p50_ms,p99_ms\n1,10,20\n", "--service-column"),
        ("batch,ms_per_item\n1,10\n", "--service-column"),
        ("batch,min\n1,10\n", "--service-unit"),
        ("batch,time (min),time (max)\n1,10,20\n", "--service-column"),
        ("batch,ms\n1,5\n2,6\n8,9\n11,20\n", "row 5.*total"),
        ("seq_len,latency_ms\n128,5\n256,9\n", "--size-column"),
        ("seq_len,n,ms\n128,20,5\n256,20,9\n", "--size-column"),
        ("batch,ms\n1.5,10\n", "row 2.*batch size"),
        ("batch,ms\n1,10\n2,-1\n", "row 3.*above 0"),
        ("gpu,batch,ms\na,1,10\nb,1,20\na,2,11\nb,2,22\n", "more than one 'gpu'"),
    ],
)
def test_doubtful_measurements(measured, text, message):
    with pytest.raises(fq.ParameterError, match=message):
        measured(text)


def test_sizes_beyond_the_table_are_not_tried(tune, tmp_path):
    (tmp_path / "t.csv").write_text("batch,<b>ms\n1,54\n6,74\n")
    output, advice = tune(poisson(200), service=("--service-times", str(tmp_path / "t.csv")))
    assert (advice["capacity"], advice["max_capacity"], "largest that was measured" in output) == (6, 6, True)
    assert advice["mean"] == pytest.approx(replayed(poisson(200), advice).sojourn_time().mean())
    assert "<b>" not in (tmp_path / "out/report.html").read_text("utf-8")


def test_the_fitted_stream_follows_bursts_that_poisson_misses():
    rng = np.random.default_rng(1)
    ends = np.cumsum(rng.exponential(2, 400))
    counts = rng.poisson(np.diff(ends, prepend=0) * np.tile([2, 70], 200))
    times = np.sort(rng.uniform(np.repeat(np.append(0, ends[:-1]), counts), np.repeat(ends, counts)))
    real = fq.replay(times, SERVICE, 8).sojourn_time().mean()
    predicted = compare(times - times[0], SERVICE, Setting(8), Pool())
    assert predicted["modulated"].mean == pytest.approx(real, rel=0.05)
    assert predicted["poisson"].mean < 0.85 * real
