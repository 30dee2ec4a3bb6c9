"""Sweeps and studies."""

import itertools
import os
import subprocess
import sys
import time

import joblib
import psutil

import fastq as fq
from fastq.studies.run import compute, open_store, results_table
from fastq.studies.study import read_study
from fastq_sweeps.backends import ThisProcess

STUDY = """
[grid]
rate = {{ start = 0.5, stop = 1.5, count = {rates} }}
p = {{ start = 0.1, stop = 0.9, count = {shares} }}
[define]
queue = "BatchQueue(arrivals={{1: rate*p, 3: rate*(1 - p)}}, departures={{1: 2, 2: 1.3}})"
[measures]
mean = "queue.number_in_system().mean() / rate"
"""


def write_study(folder, rates, shares):
    path = folder / f"{rates}-{shares}.toml"
    path.write_text(STUDY.format(rates=rates, shares=shares))
    return path


def command(study, out):
    return [sys.executable, "-m", "fastq", "run", study, "--out", out]


def measured(arguments):
    """The seconds that a command takes, the most memory that it and its workers hold together, and its output."""
    start, peak = time.perf_counter(), 0
    with psutil.Popen(arguments, stdout=subprocess.PIPE, text=True) as process:
        while process.poll() is None:
            try:
                peak = max(peak, sum(each.memory_info().rss for each in (process, *process.children())))
            except psutil.NoSuchProcess:
                continue
            time.sleep(0.05)
        assert process.returncode == 0
        return time.perf_counter() - start, peak, process.stdout.read()


def test_trivial_points(race):
    def trivial(n):
        return {"y": 2.0 * n}

    race(
        "sweep 100,000 trivial points, two workers",
        lambda: fq.sweep(trivial, {"n": range(100_000)}, n_jobs=2),
        "joblib.Parallel",
        lambda: joblib.Parallel(n_jobs=2)(joblib.delayed(trivial)(n) for n in range(100_000)),
        at_least=5,
        same=lambda ours, theirs: ours["y"].tolist() == [row["y"] for row in theirs],
    )


def test_one_point_study(race, tmp_path):
    study, fresh = tmp_path / "one.toml", itertools.count()
    study.write_text(
        STUDY.replace("stop = 1.5", "stop = 0.5").replace("stop = 0.9", "stop = 0.1").format(rates=1, shares=1)
    )
    race(
        "a one-point study, kernels cached",
        lambda: subprocess.run(command(study, tmp_path / str(next(fresh))), check=True, capture_output=True),
        "importing numba, pandas and pyplot",
        lambda: subprocess.run([sys.executable, "-c", "import numba, pandas, matplotlib.pyplot"], check=True),
        at_most=3,
    )


def test_what_a_study_adds_to_a_cheap_point(race, tmp_path):
    path = write_study(tmp_path, 200, 100)
    path.write_text(path.read_text() + 'p99 = "queue.number_in_system().ppf(0.99)"')
    study = read_study(path)

    def stored():
        swept = compute(study, open_store(study, tmp_path / "out", overwrite=True), ThisProcess(1))
        table = results_table(study, swept)
        return table["mean"].to_numpy(), table["p99"].to_numpy()

    def bare():
        means, percentiles = [], []
        for rate in study.grid.factors[0]["rate"]:
            for p in study.grid.factors[1]["p"]:
                queue = fq.BatchQueue(arrivals={1: rate * p, 3: rate * (1 - p)}, departures={1: 2, 2: 1.3})
                means.append(queue.number_in_system().mean() / rate)
                percentiles.append(queue.number_in_system().ppf(0.99))
        return means, percentiles

    race("a stored study of 20,000 cheap points, one process", stored, "a bare loop", bare, at_most=1.2, rtol=0)


def test_a_million_points(record, tmp_path):
    measured(command(write_study(tmp_path, 2, 2), tmp_path / "warm"))
    small, _, _ = measured(command(write_study(tmp_path, 1000, 100), tmp_path / "small"))
    million = command(write_study(tmp_path, 1000, 1000), tmp_path / "large")
    large, memory, _ = measured(million)
    again, _, output = measured(million)
    assert " 0 computed" in output
    work = "a study of 1,000,000 exact points"
    record(work, "100,000 points", large / small, at_most=12, ours=large, theirs=small)
    record(f"{work}: memory, with its workers", "1 GB", memory / 1e9, at_most=1)
    record(f"{work}: its report", "1 MB", (tmp_path / "large/report.html").stat().st_size / 1e6, at_most=5)
    record(f"{work}: running it again", "1 second", again, at_most=10)


def test_cost_that_grows_as_n(record):
    def costly(n):
        start = time.process_time()
        while time.process_time() < start + n * 4e-4:
            os.getpid()
        return {"seconds": time.process_time() - start}

    fq.sweep(costly, {"n": range(2)}, n_jobs=2)
    start = time.perf_counter()
    table = fq.sweep(costly, {"n": range(1, 201)}, n_jobs=2)
    elapsed, ideal = time.perf_counter() - start, table["seconds"].sum() / 2
    record(
        "a sweep whose cost grows as n",
        "CPU time over workers",
        elapsed / ideal,
        at_most=1.15,
        ours=elapsed,
        theirs=ideal,
    )
