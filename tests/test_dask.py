import os
import sys
import time
import warnings

import pandas as pd
import pytest
from typer.testing import CliRunner

import fastq as fq
from fastq.cli import app

STUDY = '[grid]\nn = { start = 1, stop = 50, step = 1 }\n[measures]\ngiven = "seed + 0*n"\n'


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    import dask

    loopback = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 1}),
        distributed.LocalCluster(n_workers=2, threads_per_worker=2, scheduler_kwargs=scheduler, **loopback) as cluster,
        distributed.Client(cluster) as client,
    ):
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


def test_without_dask_the_message_says_how_to_get_it(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    (tmp_path / "s.toml").write_text(STUDY)
    arguments = ["run", str(tmp_path / "s.toml"), "--out", str(tmp_path / "out"), "--scheduler", "tcp://127.0.0.1:1"]
    result = CliRunner().invoke(app, arguments)
    assert result.exit_code == 2
    assert 'pip install ".[cluster]"' in result.output
    assert not (tmp_path / "out").exists()
