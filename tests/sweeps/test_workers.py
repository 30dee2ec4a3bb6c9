"""A result does not depend on where it is computed."""

import functools
import importlib
import subprocess
import sys
import textwrap

import pytest
import scipy.stats

import fastq as fq

MODEL = """
import threading
import swept_settings
from swept_settings import helper

K, TABLE, LOCK, NONE = 1, {"a": 1}, threading.Lock(), object()

class Constants:
    c = 1

def f(x, absent=NONE):
    import swept_late
    with LOCK:
        read = [K, TABLE["a"], swept_settings.L, helper(), Constants.c, swept_late.N, absent is NONE, x()]
    return dict(zip("abcdefgh", read))
"""
SETTINGS = """
import functools
L = M = P = 1
@functools.cache
def helper(): return M
def on_axis(): return P
"""


@pytest.fixture
def modules(tmp_path, monkeypatch):
    texts = {"swept_model": MODEL, "swept_settings": SETTINGS, "swept_late": "N = 1"}
    for name, text in texts.items():
        (tmp_path / f"{name}.py").write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    yield list(map(importlib.import_module, texts))
    for name in texts:
        del sys.modules[name]


def test_variables_set_at_run_time_reach_the_workers(modules):
    model, settings, late = modules
    for k in (5, 1):
        model.K = model.TABLE["a"] = model.Constants.c = settings.L = settings.M = settings.P = late.N = k
        row = fq.sweep(model.f, {"x": [settings.on_axis]}, n_jobs=2).iloc[0]
        assert row[list("abcdefgh")].tolist() == [k] * 6 + [1, k]


def test_workers_run_the_code_that_was_imported_and_not_the_edited_file(modules, tmp_path):
    settings = modules[1]
    (tmp_path / "swept_settings.py").write_text(SETTINGS.replace("return P", "return 300 * P"))
    assert fq.sweep(lambda x: {"y": settings.on_axis()}, {"x": [1]}, n_jobs=2)["y"][0] == 1
    importlib.reload(settings)
    assert fq.sweep(lambda x: {"y": settings.on_axis()}, {"x": [1]}, n_jobs=2)["y"][0] == 300


def test_a_seed_that_a_partial_has_fixed_is_kept():
    fixed = functools.partial(lambda x, seed: {"y": seed}, seed=42)
    for function in (fixed, functools.cache(fixed)):
        assert fq.sweep(function, {"x": [1]}, n_jobs=1)["y"][0] == 42


def test_a_seed_too_long_for_scipy_has_its_remedy_named():
    table = fq.sweep(lambda x, seed: {"y": scipy.stats.norm.rvs(random_state=seed)}, {"x": [1]}, n_jobs=1)
    assert "numpy.random.default_rng(seed)" in table["error"][0]


def printed(tmp_path, script):
    (tmp_path / "job.py").write_text(textwrap.dedent(script))
    done = subprocess.run([sys.executable, tmp_path / "job.py"], capture_output=True, text=True, timeout=100)
    return done.stdout.strip() or done.stderr


def test_a_cached_function_of_a_script_reaches_the_workers(tmp_path):
    script = """
        import functools, fastq as fq
        @functools.lru_cache(maxsize=9)
        def factorial(n): return n * factorial(n - 1) if n else 1
        print(fq.sweep(lambda n: {"y": factorial(n)}, {"n": [4]}, n_jobs=2).y[0])"""
    assert printed(tmp_path, script) == "24.0"


def test_a_sweep_in_a_pool_runs_in_place(tmp_path):
    script = """
        import multiprocessing, os, joblib, fastq as fq
        def inner(n): return {"pid": os.getpid()}
        def outer(n): return bool(fq.sweep(inner, {"n": [n]}, n_jobs=2).pid[0] == os.getpid())
        if __name__ == "__main__":
            with multiprocessing.Pool(1) as pool:
                print(pool.map(outer, [1]), joblib.Parallel(2)([joblib.delayed(outer)(1)]))"""
    assert printed(tmp_path, script) == "[True] [True]"


@pytest.mark.skipif(sys.version_info < (3, 14), reason="annotations are evaluated at once")
def test_annotations_may_name_what_is_not_imported(tmp_path):
    script = """
        import dataclasses, fastq as fq
        @dataclasses.dataclass
        class Case:
            k: Absent
        def f(x: Absent, seed: int) -> Absent: return {"y": x.k}
        print(fq.sweep(f, {"x": [Case(3)]}, n_jobs=2, store=__file__ + ".store").y[0])"""
    assert printed(tmp_path, script) == "3.0"
