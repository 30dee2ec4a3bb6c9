"""A store never gives one point, or one function, the result of another."""

import collections
import dataclasses
import functools
import json
import runpy
import shutil
import threading
import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import fastq as fq
from fastq._provenance import versions

STORES = Path(__file__).parents[1] / "stores/format-1"


def written(text, **names):
    """The `it` that some source defines, as in a module of its own."""
    space = {"__name__": "elsewhere", **names}
    exec(text, space)
    return space["it"]


def keyword_default(k):
    def it(*, k=k):
        return k

    return it


def local_class(k):
    @dataclasses.dataclass
    class Model:
        n: int = 0

        def get(self):
            return k

    return Model


def with_attribute(k):
    def it():
        pass

    it.k = k
    return it


def own_family(k):
    class Family(stats.rv_continuous):
        def _stats(self):
            return k, None, None, None

    return Family(name="gamma")()


def histogram(k):
    return stats.rv_histogram(([1, 1], [0, k, 2 * k]), density=False)()


LOOK_ALIKES = {
    "histogram": (histogram, lambda x: x.mean()),
    "model with a histogram": (
        lambda k: fq.InfiniteServerQueue(rate=1, batch=1, service=histogram(k)),
        lambda x: x.load,
    ),
    "scipy family": (own_family, lambda x: x.mean()),
    "keyword default": (keyword_default, lambda x: x()),
    "function attribute": (with_attribute, lambda x: x.k),
    "global": (lambda k: written("def it(): return K", K=k), lambda x: x()),
    "helper": (lambda k: written(f"def helper(): return {k}\ndef it(): return helper()"), lambda x: x()),
    "class": (local_class, lambda x: x().get()),
    "class constant": (lambda k: type("Model", (), {"k": k}), lambda x: x.k),
    "dataclass": (lambda k: local_class(k)(), lambda x: x.get()),
    "library class": (
        lambda k: [fq.Uniform, stats.Uniform if hasattr(stats, "Uniform") else int][k - 1],
        lambda x: 1 + (x is not fq.Uniform),
    ),
    "named tuple": (lambda k: collections.namedtuple("Pair", ["a b", "b a"][k - 1])(1, 2), lambda x: x.a),
    "unit of time": (lambda k: np.timedelta64(1, "MY"[k - 1]), lambda x: 1 + (x > np.timedelta64(1, "M"))),
}


@pytest.mark.parametrize(("make", "read"), LOOK_ALIKES.values(), ids=LOOK_ALIKES)
def test_values_that_look_alike_keep_apart(tmp_path, make, read):
    calls = []

    def function(x):
        calls.append(1)
        return {"y": read(x)}

    for ks in ([1], [2], [2, 1, 2]):
        table = fq.sweep(function, {"x": list(map(make, ks))}, n_jobs=1, store=tmp_path)
        assert table["y"].tolist() == pytest.approx(ks)
    assert len(calls) == 2


class Scaled:
    def __init__(self, k):
        self.k, self.lock, self.calls = k, threading.Lock(), 0

    def __call__(self, x):
        self.calls += 1
        return {"y": self.k * x}


def applied(x, to):
    return {"y": x}


def with_default(k):
    def it(x, k=k):
        return {"y": k * x}

    return it


@pytest.mark.parametrize(
    ("make", "version", "differs"),
    [
        (Scaled, 1, "attribute k"),
        (lambda k: Scaled(k).__call__, 1, "attribute k"),
        (lambda k: functools.partial(applied, to=histogram(k)), None, "argument to"),
        (lambda k: functools.partial(applied, to=local_class(k)), 1, "argument to"),
        (with_default, None, "defaults"),
        (lambda k: [lambda x: {"y": x}, lambda x: {"y": 2 * x}][k - 1], None, "source"),
    ],
)
def test_functions_that_look_alike_are_refused(tmp_path, make, version, differs):
    first = make(1)
    for function in (first, first, make(1)):
        assert fq.sweep(function, {"x": [3]}, n_jobs=1, store=tmp_path, version=version)["y"][0] == 3
    with pytest.raises(fq.ParameterError, match=f"different sweep.*{differs}"):
        fq.sweep(make(2), {"x": [3]}, n_jobs=1, store=tmp_path, version=version)


def test_the_rest_of_its_line_is_no_part_of_a_lambda(tmp_path):
    fq.sweep(lambda x: {"y": (lambda: x)()}, {"x": [1]}, n_jobs=1, store=tmp_path)
    assert len(fq.sweep(lambda x: {"y": (lambda: x)()}, {"x": [1, 2]}, n_jobs=1, store=tmp_path)) == 2
    assert json.loads((tmp_path / "manifest.json").read_text())["sweep"]["source"] == 'lambda x: {"y": (lambda: x)()}'


@pytest.mark.parametrize(
    "text",
    [
        "def f(x):\n    return {'y': 2 * x}\n",
        "def f(x, k=2):\n    return {'y': k * x}\n",
        "f = lambda x: {'y': 2 * x}\n",
        "class F:\n    @classmethod\n    def f(cls, x):\n        return {'y': 2 * x}\nf = F.f\n",
    ],
)
def test_a_file_edited_after_its_import(tmp_path, text):
    path, store = tmp_path / "model.py", tmp_path / "store"
    path.write_text(text)
    old = runpy.run_path(path.as_posix())["f"]
    path.write_text(text.replace("2", "300"))
    assert fq.sweep(old, {"x": [1]}, n_jobs=1, store=store)["y"][0] == 2
    with pytest.raises(fq.ParameterError, match="different sweep"):
        fq.sweep(runpy.run_path(path.as_posix())["f"], {"x": [1]}, n_jobs=1, store=store)


def test_a_function_that_has_only_moved_in_its_file_is_the_same(tmp_path):
    path, text = tmp_path / "model.py", "def f(x):\n    return {'y': x}\n"
    path.write_text(text)
    old = runpy.run_path(path.as_posix())["f"]
    path.write_text("def g():\n    pass\n" + text)
    for function in (old, runpy.run_path(path.as_posix())["f"]):
        assert fq.sweep(function, {"x": [1]}, n_jobs=1, store=tmp_path / "store")["y"][0] == 1


RATES = {"a": 1}


def rate():
    return RATES["a"]


@pytest.mark.parametrize("version", [None, 1])
def test_a_changed_variable_is_a_warning_and_a_memo_is_not(tmp_path, monkeypatch, version):
    k, memo = 1, {}

    def function(x):
        return {"y": memo.setdefault(x, k * rate() * x)}

    def run(*xs):
        return fq.sweep(function, {"x": xs}, n_jobs=1, store=tmp_path, version=version)

    with warnings.catch_warnings(action="error"):
        run(1)
        run(1, 2)
    k = 2
    with pytest.warns(UserWarning, match=r"a change in function\.k, which") as caught:
        run(1)
    assert caught[0].filename == __file__
    k = 1
    monkeypatch.setitem(RATES, "a", 5)
    with pytest.warns(UserWarning, match="a change in RATES, which"):
        run(1)


def test_a_densely_linked_variable_is_read_at_once(tmp_path):
    nodes = [Scaled(k) for k in range(25)]
    for node in nodes:
        node.neighbours = list(nodes)
    assert fq.sweep(lambda x: {"y": nodes[x].k}, {"x": [3]}, n_jobs=1, store=tmp_path)["y"][0] == 3


def test_stores_with_short_keys_lose_only_their_doubtful_points(tmp_path):
    shutil.copytree(STORES / "objects", tmp_path, dirs_exist_ok=True)
    sweeps = runpy.run_path(str(STORES / "objects.py"))
    for computed in ({"doubtful": 4, "state": 1, "seed": 1}, {}):
        for name, table, calls in sweeps["run"](tmp_path):
            assert calls == computed.get(name, 0), name
            assert table["y"].tolist() == sweeps["RIGHT"][name], name
            assert fq.read_sweep(tmp_path / name)["y"].equals(table["y"])


RELEASED = STORES.parent / "0.2.0"


def minor(versions):
    return [versions[name].split(".")[:2] for name in ("python", "numpy")]


@pytest.mark.skipif(
    minor(json.loads((RELEASED / "axes/manifest.json").read_text("utf-8"))["versions"]) != minor(versions()),
    reason="the spelling of a signature changes with Python and numpy",
)
@pytest.mark.filterwarnings("error")
def test_stores_that_hold_our_own_functions_open_whole(tmp_path):
    shutil.copytree(RELEASED, tmp_path / "old")
    sweeps = runpy.run_path(str(RELEASED / "sweeps.py"))
    for (name, table, calls), (_, fresh, _) in zip(sweeps["run"](tmp_path / "old"), sweeps["run"](tmp_path / "new")):
        assert calls == 0, name
        assert name == "methods" or table.iloc[:, 1].equals(fresh.iloc[:, 1]), name


def test_another_of_our_functions_in_a_partial_is_another_sweep(tmp_path):
    def held(x, tool):
        return {"y": x}

    fq.sweep(functools.partial(held, tool=fq.smallest), {"x": [1]}, n_jobs=1, store=tmp_path)
    with pytest.raises(fq.ParameterError, match="arguments"):
        fq.sweep(functools.partial(held, tool=fq.largest), {"x": [1]}, n_jobs=1, store=tmp_path)


def test_a_variable_that_is_too_deep_to_watch_is_named(tmp_path):
    chain = None
    for k in range(5000):
        chain = [k, chain]
    with pytest.warns(UserWarning, match="chain are nested too deeply"):
        assert fq.sweep(lambda x: {"y": chain[0]}, {"x": [1]}, n_jobs=1, store=tmp_path)["y"][0] == 4999
