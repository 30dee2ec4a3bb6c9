"""fastq tune from end to end, and the replay of requests as they were."""

import json
import subprocess
import sys
import time
import tracemalloc

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pytest

import fastq as fq

PEAK_OF_A_CHILD = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""
"""A child's peak memory starts from its parent's, so a small process must stand between."""


def write_trace(path, count, form):
    """Dates and two numbers, at a rate that swings between 10 and 70 a second."""
    rng = np.random.default_rng(1)
    seconds = np.cumsum(rng.exponential(1, count) / (40 + 30 * np.sin(np.arange(count) / 5000)))
    moments = np.datetime64("2024-05-31", "us") + (seconds * 1e6).astype("timedelta64[us]")
    sizes = rng.integers(1, 5000, (2, count))
    table = pa.table({"time": moments, "input": sizes[0], "output": sizes[1]})
    if form == "CSV":
        return pyarrow.csv.write_csv(table, path)
    with open(path, "w") as file:
        for moment, *numbers in (batch.columns for batch in table.to_batches(10**5)):
            first, second = (column.cast(pa.string()) for column in numbers)
            if form == "JSON lines":
                opening = '{"request": {"time": "', moment.cast(pa.string()), '", "path": "/v1/rank"}, "input": '
                parts = *opening, first, ', "output": ', second, ', "tags": ["a", "b"], "status": 200}\n'
            else:
                stamp = pc.strftime(moment.cast(pa.timestamp("s"), safe=False), "%d/%b/%Y:%H:%M:%S")
                opening = "192.0.2.1 - - [", stamp, ' +0000] "POST /v1/rank?n='
                parts = *opening, first, ' HTTP/1.1" 200 ', second, ' "-" "Mozilla/5.0 (X11; Linux x86_64) Gecko"\n'
            file.writelines(pc.binary_join_element_wise(*parts, "").to_pylist())


def tune(folder, count, form="CSV"):
    """The seconds and the bytes that it takes."""
    write_trace(folder / "trace", count, form)
    command = [sys.executable, "-m", "fastq", "tune", "trace", "--service", "0.05 + 0.004*n", "--out", "advice"]
    start = time.perf_counter()
    kilobytes = int(subprocess.check_output([sys.executable, "-c", PEAK_OF_A_CHILD, *command], cwd=folder))
    seconds = time.perf_counter() - start
    (folder / "trace").unlink()
    assert json.loads((folder / "advice/advice.json").read_text())["trace"]["requests"] == count
    return seconds, kilobytes * 1024


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory as Linux reports it")
def test_ten_times_the_requests(record, tmp_path):
    tune(tmp_path, 1000)
    (small, _), (large, memory) = tune(tmp_path, 10**6), tune(tmp_path, 10**7)
    record("tune: ten million requests", "one million", large / small, at_most=12, ours=large, theirs=small)
    record("tune: ten million requests (memory)", "1 GB", memory / 1e9, at_most=2)
    for form in ("JSON lines", "an access log"):
        seconds, memory = tune(tmp_path, 10**7, form)
        record(f"tune: ten million requests as {form}", "CSV", seconds / large, at_most=3, ours=seconds, theirs=large)
        record(f"tune: ten million requests as {form} (memory)", "1 GB", memory / 1e9, at_most=2)


def requests(count):
    rng = np.random.default_rng(1)
    own = {"serial": 1e-4 * rng.random(count), "parallel": 1e-3 * rng.random(count)}
    return np.cumsum(rng.exponential(0.02, count)), own | {"priorities": rng.integers(0, 3, count)}


@pytest.mark.parametrize(
    ("server", "rule", "pool", "at_most"),
    [
        ("one server", (lambda n: 0.05 + 0.004 * n, 32, 8, 0.1), {}, 4),
        ("four servers at load 0.9", (lambda n: 0.27 + 0.004 * n, 4, 4, 0.1), {"servers": 4}, 4),
        ("one server at load 0.93", (lambda n: 0.058 + 0.004 * n, 4), {}, 10),
    ],
)
def test_requests_of_their_own(race, server, rule, pool, at_most):
    times, own = requests(10**6)
    race(
        f"replay with serial, parallel and priorities: {server}",
        lambda: fq.replay(times, *rule, **pool, **own).sojourn_time().mean(),
        "a plain replay",
        lambda: fq.replay(times, *rule, **pool).sojourn_time().mean(),
        at_most=at_most,
    )


def test_memory_of_a_pipeline(record):
    """The first stage cannot keep up, so nearly all the requests are in its line at once."""

    def peak(count):
        times, own = requests(count)
        tracemalloc.start()
        fq.replay(times, 1, 4, **own).then(0.5, 8, 8, 0.1).requests()
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    peak(100)
    record("replay of two stages: a million requests (memory)", "100,000", peak(10**6) / peak(10**5), at_most=10.5)
