import errno
import json
import os
import shutil
import signal
import stat
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest

import fastq as fq
from fastq._provenance import versions
from fastq_sweeps import parts, store
from fastq_sweeps.files import whole_file
from fastq_sweeps.results import DONE, FAILED, MISSING

CALLS = []
BROKEN = set()


def counted(n, seed):
    CALLS.append(n)
    if n in BROKEN:
        raise ValueError("broken")
    return {"y": np.random.default_rng(seed).random()}


def run(folder, values, **options):
    CALLS.clear()
    return fq.sweep(counted, {"n": values}, n_jobs=1, store=folder, **options)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_only_new_points_are_computed(tmp_path):
    run(tmp_path, [1, 2, 3])
    table = run(tmp_path, [4, 3.0, 2, 2, 0, 0])
    assert CALLS == [4, 0]
    assert table.equals(run(None, [4, 3.0, 2, 2, 0, 0]))
    run(tmp_path, [0, 1, 2, 3, 4])
    assert CALLS == []


@pytest.mark.filterwarnings("ignore:.*a change in BROKEN")
def test_failures_are_kept_until_retried(tmp_path):
    BROKEN.add(2)
    try:
        run(tmp_path, range(4))
    finally:
        BROKEN.clear()
    assert run(tmp_path, range(4))["error"][2] == "ValueError: broken"
    assert store.status(tmp_path)[0].states.tolist() == [DONE, DONE, FAILED, DONE]
    run(tmp_path, range(4), retry_failed=True)
    assert CALLS == [2]
    assert run(tmp_path, range(4)).equals(run(None, range(4)))


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:40] + bytes([b[40] ^ 1]) + b[41:]])
def test_a_damaged_part_costs_only_its_points(tmp_path, damage):
    whole = run(tmp_path, range(50))
    part = min((tmp_path / "parts").iterdir())
    lost = len(pd.read_parquet(part))
    part.write_bytes(damage(part.read_bytes()))
    assert store.status(tmp_path)[1] == 1
    assert run(tmp_path, range(50)).equals(whole)
    assert len(CALLS) == lost < 50
    assert store.status(tmp_path)[1] == 0


@pytest.mark.parametrize("name", ["manifest.json", "grid.parquet"])
def test_the_other_files_are_mended_from_the_parts(tmp_path, name):
    run(tmp_path, range(5))
    (tmp_path / name).write_bytes(b'{"form')
    with pytest.raises(fq.ParameterError, match="different sweep"):
        run(tmp_path, range(5), seed=1)
    run(tmp_path, range(5))
    assert CALLS == []
    assert set(store.status(tmp_path)[0].states) == {DONE}


def test_a_full_disk_keeps_what_was_written(tmp_path, monkeypatch):
    syncs = iter(range(3))  # the manifest, the grid and one part

    def sync(descriptor):
        if next(syncs, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(os, "fsync", sync)
        run(tmp_path, range(50))
    assert not list(tmp_path.rglob(".*"))
    table = run(tmp_path, range(50))
    assert 0 < len(CALLS) < 50
    assert table.equals(run(None, range(50)))


def test_another_sweep_or_a_newer_format_is_left_untouched(tmp_path):
    run(tmp_path, [1])
    before = contents(tmp_path)
    for attempt in (lambda: run(tmp_path, [2], seed=1), lambda: fq.sweep(lambda n: {}, {"n": [1]}, store=tmp_path)):
        with pytest.raises(fq.ParameterError, match="different sweep"):
            attempt()
    assert contents(tmp_path) == before
    manifest = tmp_path / "manifest.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"version": 2}))
    before = contents(tmp_path)
    with pytest.raises(fq.ParameterError, match="newer"):
        run(tmp_path, [1])
    assert contents(tmp_path) == before


def test_a_function_without_source_needs_a_version(tmp_path):
    function = eval("lambda n: {'y': n}")
    with pytest.raises(fq.ParameterError, match="version="):
        fq.sweep(function, {"n": [1]}, store=tmp_path)
    assert fq.sweep(function, {"n": [1]}, store=tmp_path, version=1, n_jobs=1)["y"][0] == 1
    with pytest.raises(fq.ParameterError, match="version"):
        fq.sweep(function, {"n": [1]}, store=tmp_path, version=2)


def test_parts_are_merged_as_they_pile_up(tmp_path, monkeypatch):
    monkeypatch.setattr(parts, "_MERGE_COUNT", 3)
    monkeypatch.setattr("fastq_sweeps.run._SAVE_SECONDS", 0)
    monkeypatch.setattr("fastq_sweeps.chunks.SLICE_SECONDS", -1)
    whole = run(tmp_path, range(14))
    assert len(list((tmp_path / "parts").iterdir())) == 1 + 1 + 2  # 14 is 112 in base 3
    assert run(tmp_path, range(14)).equals(whole)
    assert CALLS == []


@pytest.mark.skipif(os.name == "nt", reason="a folder cannot be synced there")
def test_merged_parts_are_deleted_only_after_their_folder_is_synced(tmp_path, monkeypatch):
    counts = []

    def sync(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            counts.append(len(list((tmp_path / "parts").iterdir())))

    monkeypatch.setattr(os, "fsync", sync)
    monkeypatch.setattr(parts, "_MERGE_COUNT", 3)
    monkeypatch.setattr("fastq_sweeps.run._SAVE_SECONDS", 0)
    monkeypatch.setattr("fastq_sweeps.chunks.SLICE_SECONDS", -1)
    run(tmp_path, range(3))
    assert counts == [3 + 1]


def test_another_version_says_so_and_keeps_the_points(tmp_path, monkeypatch, capsys):
    with monkeypatch.context() as patch:
        patch.setitem(versions(), "fastq", "0.0.7")
        run(tmp_path, [1, 2])
        run(tmp_path, [1, 2, 3])
    assert capsys.readouterr().err == ""
    run(tmp_path, range(1, 5))
    (line,) = capsys.readouterr().err.splitlines()
    assert "fastq 0.0.7" in line and fq.__version__ in line
    assert CALLS == [4]


AXES = [[1, 2], [0.5, 2], [True, False], ["é", "=1"], [None, "1", 1, True], [{1: 0.5}, [1, (2, 3)]], [10**30, np.nan]]


@pytest.mark.parametrize(
    "grid", [*({"a": [7, 7, 8], "x": x} for x in AXES), pd.DataFrame({"x": pd.to_datetime(["2020", "2021"]), "a": 1})]
)
def test_reading_a_store_gives_the_table_of_its_sweep(tmp_path, grid):
    def function(a, x, seed):
        return {"y": seed / (a - 8)}

    table = fq.sweep(function, grid, n_jobs=1, seed=3, store=tmp_path)
    before = contents(tmp_path)
    read = fq.read_sweep(str(tmp_path))
    pd.testing.assert_frame_equal(read, table, check_exact=True)
    assert (read.attrs["seed"], read.attrs["missing"], contents(tmp_path)) == (3, 0, before)


def test_reading_an_unfinished_or_damaged_store(tmp_path):
    share = run(tmp_path, range(10), shard=(1, 3))
    pd.testing.assert_frame_equal(fq.read_sweep(tmp_path), share)
    assert fq.read_sweep(tmp_path).attrs["missing"] == 10 - len(share)
    for part in (tmp_path / "parts").iterdir():
        part.write_bytes(b"")
    with pytest.warns(UserWarning, match="damaged"):
        assert fq.read_sweep(tmp_path).empty
    for folder in (tmp_path / "absent", tmp_path / "manifest.json", 3):
        with pytest.raises(fq.ParameterError, match="store"):
            fq.read_sweep(folder)


def test_reading_a_store_that_has_only_keys():
    with pytest.warns(UserWarning, match="Run the same sweep again"):
        table = fq.read_sweep(Path(__file__).parents[1] / "stores/format-1/function")
    assert table["place on axis 0"].tolist() == [0, 0, 1, 1]
    assert table["double"][:3].tolist() == [2, 2, 5]


def test_a_store_of_format_1_still_opens(tmp_path):
    def example(n, law, tag, seed):
        raise AssertionError("a stored point was computed again")

    shutil.copytree(Path(__file__).parents[1] / "stores/format-1/function", tmp_path / "store")
    grid = {"n": [1, 2.5], "law": [fq.Poisson(2), {1: 0.5, 3: 0.5}], "tag": ["é"]}
    table = fq.sweep(example, grid, n_jobs=1, seed=7, version="1", store=tmp_path / "store")
    assert table["error"].tolist() == ["", "", "", "ValueError: as intended"]
    assert table["warning"].tolist() == ["UserWarning: as intended", "", "", ""]
    assert table["double"][:3].tolist() == [2, 2, 5]
    today = fq.sweep(lambda seed, **point: {"given": seed}, grid, n_jobs=1, seed=7)
    assert table["given"][:3].equals(today["given"][:3])


SCRIPT = """
import sys, time, fastq as fq
def slow(n, seed):
    time.sleep(600 if n >= 20 and sys.argv[2] == "stall" else 0.01)
    return {"y": seed}
fq.sweep(slow, {"n": range(30)}, n_jobs=2, store=sys.argv[1]).to_pickle(sys.argv[1] + ".pickle")
"""


def wait_for(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_a_file_is_replaced_although_another_has_it_open_for_a_moment(tmp_path):
    (path := tmp_path / "grid").write_bytes(b"old")
    with path.open("rb") as reader:
        threading.Timer(0.2, reader.close).start()
        with whole_file(path) as file:
            file.write(b"new")
    assert path.read_bytes() == b"new"


# On Windows SIGTERM cannot be caught, and the other two cannot be sent.
@pytest.mark.parametrize("sent", [signal.SIGTERM, *([] if os.name == "nt" else [signal.SIGINT, signal.SIGKILL])])
def test_a_killed_sweep_carries_on_and_leaves_no_worker(tmp_path, sent):
    script, folder = tmp_path / "script.py", tmp_path / "store"
    script.write_text("import signal; signal.signal(signal.SIGINT, signal.default_int_handler)" + SCRIPT)
    with subprocess.Popen([sys.executable, script, folder, "stall"], stderr=subprocess.DEVNULL) as parent:
        try:
            wait_for(lambda: any(folder.glob("parts/*.parquet")) and sum(store.status(folder)[0].states == DONE) >= 5)
            children = psutil.Process(parent.pid).children()
            parent.send_signal(sent)
            parent.wait(30)
        finally:
            parent.kill()
    assert len(children) >= 2
    wait_for(lambda: all(map(is_gone, children)))
    assert 10 <= sum(store.status(folder)[0].states == MISSING) <= 25
    subprocess.run([sys.executable, script, folder, "finish"], check=True, timeout=60)
    unbroken = fq.sweep(lambda n, seed: {"y": seed}, {"n": range(30)}, n_jobs=1)
    assert pd.read_pickle(f"{folder}.pickle").equals(unbroken)
