import functools
import math
import os
import signal
import time
import types
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

import fastq as fq
from fastq.simulation.threads import thread_count
from fastq_sweeps.cores import available_cores
from fastq_sweeps.grid import Grid, share


def drawn(n, p, seed):
    return {"draw": np.random.default_rng(seed).random() + n * p, "given": seed}


def test_rows_come_in_grid_order():
    table = fq.sweep(lambda n, p: {"product": n * p}, {"n": range(1, 3), "p": np.array([0.5, 2])}, n_jobs=2)
    assert list(table) == ["n", "p", "product", "error", "warning"]
    assert table.to_numpy().tolist() == [
        [1, 0.5, 0.5, "", ""],
        [1, 2, 2, "", ""],
        [2, 0.5, 1, "", ""],
        [2, 2, 4, "", ""],
    ]


def test_a_frame_of_points_keeps_its_types():
    points = pd.DataFrame({"n": [3, 1], "p": [0.5, 0.25], "tag": ["a", "b"]}, index=[7, 9])
    table = fq.sweep(lambda n, p, tag: {"y": len(range(n)) * p}, points, n_jobs=1)
    pd.testing.assert_frame_equal(table[["n", "p", "tag"]], points.reset_index(drop=True))
    assert table["y"].tolist() == [1.5, 0.25]


def test_seeds_depend_on_values_alone():
    grid = {"n": range(300), "p": [0.2, 0.5]}
    table = fq.sweep(drawn, grid, n_jobs=1)
    assert table["given"].is_unique
    # Ciw installs a package named `tests`, which hides this module from a worker. A copy is sent by value.
    copy = types.FunctionType(drawn.__code__, globals())
    pd.testing.assert_frame_equal(table, fq.sweep(copy, grid, n_jobs=2), check_exact=True)
    assert fq.sweep(drawn, {"p": [0.5], "n": [7.0]}, n_jobs=1)["given"][0] == table["given"][15]
    assert not set(fq.sweep(drawn, grid, n_jobs=1, seed=1)["given"]) & set(table["given"])


def test_a_drawn_seed_is_recorded():
    table = fq.sweep(drawn, {"n": [1], "p": [1]}, n_jobs=1, seed=None)
    assert table.equals(fq.sweep(drawn, {"n": [1], "p": [1]}, n_jobs=1, seed=table.attrs["seed"]))


def test_objects_on_an_axis_are_told_apart_by_value():
    def values():
        long = [fq.Empirical([1] * 20 + [last]) for last in (2, 3)]
        closures = list(map(lambda k: lambda x: x + k, (1, 2)))
        others = [
            lambda x: x,
            lambda x: 2 * x,
            scipy.stats.poisson(1),
            scipy.stats.poisson(2),
            functools.partial(max, 1),
        ]
        return [*long, *closures, *others, {1: 2}, {1: 3}, [1], "1", 1, True, None, 1j, math.nan]

    first, second = (fq.sweep(lambda x, seed: {"given": seed}, {"x": values()}, n_jobs=1)["given"] for _ in "12")
    assert first.is_unique
    assert first.equals(second)


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_failures_and_warnings_stay_with_their_point(n_jobs):
    def function(n):
        if n == 1:
            raise fq.UnstableError("Overloaded.", 2.0)
        if n in (2, 3):
            warnings.warn("Rough.", fq.ApproximationWarning, stacklevel=1)
        if n == 4:
            raise SystemExit(3)
        return {5: 1.0, 6: {"y": 1j}, 7: {"y": [1, 2]}, 8: {"error": 1}, 9: {"y": None, "z": True}}.get(n, {"y": n})

    table = fq.sweep(function, {"n": range(10)}, n_jobs=n_jobs)
    assert table["error"][1] == "UnstableError: Overloaded."
    assert (table["error"] != "").tolist() == [n in (1, 4, 5, 6, 7, 8) for n in range(10)]
    assert table["warning"].tolist() == ["ApproximationWarning: Rough." * (n in (2, 3)) for n in range(10)]
    assert table["y"].dropna().to_dict() == {0: 0, 2: 2, 3: 3}
    assert table["z"].dropna().to_dict() == {9: 1}


def test_a_point_that_kills_its_worker_harms_no_other():
    def function(n):
        if n == 700:
            os._exit(7)
        if n == 2:
            os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
        return {"y": n}

    table = fq.sweep(function, {"n": range(1000)}, n_jobs=2)
    for n, cause in ((700, "exit status 7"), (2, "SIGKILL")):
        assert ("killed its worker" if os.name == "nt" else cause) in table["error"][n]
    assert table["y"].dropna().tolist() == [n for n in range(1000) if n not in (2, 700)]


def test_a_worker_killed_once_from_outside_costs_nothing(tmp_path):
    def function(n):
        if n == 0 and not (tmp_path / "killed").exists():
            (tmp_path / "killed").touch()
            os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
        return {"y": n}

    assert fq.sweep(function, {"n": range(5)}, n_jobs=2)["y"].tolist() == list(range(5))


def test_slow_points_after_many_cheap_ones_are_shared():
    def function(n):
        if n >= 3000:
            time.sleep(0.1)
        return {"worker": os.getpid()}

    fq.sweep(function, {"n": range(2)}, n_jobs=2)
    assert fq.sweep(function, {"n": range(3020)}, n_jobs=2)["worker"][3000:].nunique() == 2


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_workers_share_the_cores(n_jobs, monkeypatch):
    def function(n):
        from threadpoolctl import threadpool_info

        blas = max((pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"), default=1)
        return {"threads": int(os.environ["FASTQ_THREADS"]), "blas": blas}

    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "8")
    monkeypatch.delenv("FASTQ_THREADS", raising=False)
    table = fq.sweep(function, {"n": range(4)}, n_jobs=n_jobs)
    assert set(table["threads"]) == {max(1, available_cores() // n_jobs)}
    assert set(table["blas"]) == {1}
    assert "FASTQ_THREADS" not in os.environ


def test_slurm_limits_the_cores(monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    assert available_cores() == thread_count() == 1


@given(st.lists(st.integers(1, 9), min_size=1, max_size=3), st.integers(1, 12), st.booleans())
def test_shares_cover_the_grid_once(lengths, shares, reused):
    grid = Grid([{f"axis{k}": range(length)} for k, length in enumerate(lengths)])
    order, run = grid.order([[grid.names[-1]]] * reused)
    assert sorted(np.concatenate([share(order, run, i, shares) for i in range(shares)])) == list(range(grid.size))


@pytest.mark.parametrize("shape", [(200, 1), (100, 4), (4, 100), (8, 60), (60, 8)])
def test_shares_get_equal_work_where_cost_rises(shape):
    grid = Grid([{"n": range(1, shape[0] + 1)}, {"m": range(1, shape[1] + 1)}])
    shares = [share(*grid.order([]), i, 4) for i in range(4)]
    work = [np.sum(np.multiply(grid.values("n", points), grid.values("m", points)) ** 2) for points in shares]
    assert max(work) < 1.07 * np.mean(work)


def test_shares_of_a_sweep_add_up_to_it():
    grid = {"n": range(10), "p": [0.2, 0.5]}
    shares = [fq.sweep(drawn, grid, n_jobs=1, shard=(i, 3)) for i in range(3)]
    pd.testing.assert_frame_equal(pd.concat(shares).sort_index(), fq.sweep(drawn, grid, n_jobs=1), check_exact=True)


def test_a_progress_bar_on_a_terminal(capsys, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    fq.sweep(lambda n: {"y": n}, {"n": range(5)}, n_jobs=1)
    assert "5/5" in capsys.readouterr().err


def test_no_progress_bar_in_a_log(capfd):
    fq.sweep(lambda n: {"y": n}, {"n": range(5)}, n_jobs=2)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"function": 3}, "function must be"),
        ({"grid": [1, 2]}, "grid must be a dict"),
        ({"grid": {"n": 3}}, "must be a list"),
        ({"grid": {"n": "abc"}}, "must be a list"),
        ({"grid": {"n": []}}, "no values"),
        ({"grid": {"m": [1]}}, "must take the grid's names"),
        ({"grid": {"error": [1]}}, "another name"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"seed": -1}, "seed"),
        ({"shard": (2, 2)}, "counted from 0"),
        ({"client": "tcp://127.0.0.1:1"}, "dask.distributed Client"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(fq.ParameterError, match=message):
        fq.sweep(**{"function": lambda n: {"y": n}, "grid": {"n": [1]}, **arguments})


@pytest.mark.parametrize("grid", [{"n": range(10**30)}, {"n": range(10**4), "m": range(10**4)}])
def test_a_grid_past_the_limit_is_refused(grid):
    with pytest.raises(fq.TooLargeError, match="10,000,000"):
        fq.sweep(lambda **point: {}, grid)
