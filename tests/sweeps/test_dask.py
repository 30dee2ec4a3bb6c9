import os
import sys
import time
import warnings
from contextlib import contextmanager, suppress

import pandas as pd
import pytest
from typer.testing import CliRunner

import fastq as fq
from fastq.cli import app

STUDY = '[grid]\nn = { start = 1, stop = 50, step = 1 }\n[measures]\ngiven = "seed + 0*n"\n'


@contextmanager
def cluster_of(workers, threads):
    distributed = pytest.importorskip("distributed")
    import dask

    loopback = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with dask.config.set({"distributed.scheduler.allowed-failures": 1}):
        cluster = distributed.LocalCluster(
            n_workers=workers, threads_per_worker=threads, scheduler_kwargs=scheduler, **loopback
        )
        try:
            with distributed.Client(cluster) as client:
                yield client
        finally:
            with suppress(TimeoutError):  # dask's own closing can hang after a worker was killed
                cluster.close(timeout=30)


@pytest.fixture(scope="module")
def client():
    with cluster_of(2, 2) as client:
        yield client


def noisy(n, seed):
    time.sleep(0.002)
    if n % 3 == 0:
        warnings.warn(f"at {n}", stacklevel=1)
    return {"y": seed / (n - 5)}


def test_a_cluster_gives_the_local_results(client, tmp_path):
    table = fq.sweep(noisy, {"n": range(200)}, client=client, store=tmp_path)
    pd.testing.assert_frame_equal(table, fq.sweep(noisy, {"n": range(200)}, n_jobs=1), check_exact=True)
    assert table["warning"][3] == "UserWarning: at 3"


def test_a_study_runs_on_a_scheduler(client, tmp_path):
    (tmp_path / "s.toml").write_text(STUDY)
    for out, options in (("there", ["--scheduler", client.scheduler.address]), ("here", [])):
        assert (
            CliRunner().invoke(app, ["run", str(tmp_path / "s.toml"), "--out", str(tmp_path / out), *options]).exit_code
            == 0
        )
    assert (tmp_path / "there/results.csv").read_bytes() == (tmp_path / "here/results.csv").read_bytes()


def test_the_time_limit_holds_on_a_cluster(client, tmp_path):
    slow = "BatchQueue({1: 1}, {1: 4}).simulate(events, seed=1).number_in_system().mean()"
    (tmp_path / "s.toml").write_text(f'time_limit = 0.5\n[grid]\nevents = [1e5, 1e11]\n[measures]\ny = "{slow}"')
    options = ["--out", str(tmp_path / "out"), "--scheduler", client.scheduler.address]
    CliRunner().invoke(app, ["run", str(tmp_path / "s.toml"), *options])
    assert [error.partition(":")[0] for error in fq.read_sweep(tmp_path / "out")["error"]] == ["", "OutOfTime"]


def test_a_sweep_in_a_dask_worker_runs_in_place(client):
    def outer(n):
        return {"same": fq.sweep(lambda m: {"pid": os.getpid()}, {"m": [n]}, n_jobs=2)["pid"][0] == os.getpid()}

    assert fq.sweep(outer, {"n": [1, 2]}, client=client)["same"].tolist() == [1, 1]


def test_an_empty_cluster_is_announced_and_a_long_sweep_makes_it_grow(capsys, monkeypatch):
    def nap(n):
        time.sleep(0.05)
        return {"pid": os.getpid()}

    monkeypatch.setattr("fastq_sweeps.cluster._RECOUNT_SECONDS", 0.01)
    with cluster_of(0, 1) as client:
        client.cluster.adapt(minimum=0, maximum=2, interval="0.5s", target_duration="1s")
        assert fq.sweep(nap, {"n": range(160)}, client=client)["pid"].nunique() > 1
    assert "no workers" in capsys.readouterr().err


def test_a_lost_worker_costs_nothing_and_a_killer_is_named(client, tmp_path):
    def function(n):
        if n == 0 and not (tmp_path / "lost").exists():
            (tmp_path / "lost").touch()
            os._exit(1)
        if n == 5:
            os._exit(1)
        return {"y": n}

    table = fq.sweep(function, {"n": range(6)}, client=client)
    assert table["y"][:5].tolist() == list(range(5))
    assert table["error"][5].startswith("WorkerDied")
    client.wait_for_workers(2, timeout=60)


def test_without_dask_the_message_says_how_to_get_it(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    (tmp_path / "s.toml").write_text(STUDY)
    arguments = ["run", str(tmp_path / "s.toml"), "--out", str(tmp_path / "out"), "--scheduler", "tcp://127.0.0.1:1"]
    result = CliRunner().invoke(app, arguments)
    assert result.exit_code == 2
    assert 'pip install ".[cluster]"' in result.output
    assert not (tmp_path / "out").exists()
