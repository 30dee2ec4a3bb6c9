"""`race` times fastq beside its rivals in one run, checks that they agree, and reports the ratios."""

import json
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

with suppress(ImportError):  # its Numba extensions only take effect if they are there before anything compiles
    import cimba  # noqa: F401

ROWS = []


def pytest_addoption(parser):
    parser.addoption("--ratios", type=Path, help="also write the table of ratios to this JSON file")


def best_times(functions, seconds=1.5, most_rounds=200):
    """The least time of each, taken in turns so that a noisy spell hits all alike."""
    best = [np.inf] * len(functions)
    calls = [1] * len(functions)
    deadline = time.perf_counter() + seconds * len(functions)
    for done in range(1, most_rounds + 1):
        for index, function in enumerate(functions):
            start = time.perf_counter()
            for _ in range(calls[index]):
                function()
            best[index] = min(best[index], (time.perf_counter() - start) / calls[index])
            calls[index] = max(1, int(2e-3 / best[index]))
        if time.perf_counter() > deadline and (done >= 3 or sum(best) > 3):
            break
    return best


@pytest.fixture
def record(request):
    """record(work, against, ratio, at_least= or at_most=) adds a row that was measured some other way."""

    def add(work, against, ratio, at_least=None, at_most=None, ours=None, theirs=None, raced=False):
        met = (at_least is None or ratio >= at_least) and (at_most is None or ratio <= at_most)
        goal = f">= {at_least:g}" if at_least is not None else f"<= {at_most:g}" if at_most is not None else ""
        topic = (request.module.__doc__ or request.module.__name__).split("\n")[0].rstrip(".")
        row = {"topic": topic, "work": work, "against": against, "ours": ours, "theirs": theirs, "raced": raced}
        ROWS.append(row | {"ratio": float(ratio), "goal": goal, "met": bool(met)})

    return add


@pytest.fixture
def race(benchmark, record):
    """race(work, ours, against, theirs, ...) for two functions without arguments. Call it once in a test.

    With `at_least` the ratio is their time over ours; with `at_most` it is ours over theirs. Their answers must agree
    to `rtol` and `atol`, or pass `same(ours, theirs)`; a row that compares two sizes of problem gives neither.
    """

    def run(work, ours, against, theirs, *, at_least=None, at_most=None, rtol=None, atol=None, same=None):
        our_answer, their_answer = ours(), theirs()
        if same is not None:
            assert same(our_answer, their_answer)
        elif rtol is not None or atol is not None:
            np.testing.assert_allclose(our_answer, their_answer, rtol=rtol or 0, atol=atol or 0)
        else:
            assert at_most is not None, "say how closely the answers must agree"
        our_time, their_time = best_times([ours, theirs])
        benchmark.pedantic(ours, rounds=int(np.clip(0.2 / our_time, 1, 200)))
        ratio = their_time / our_time if at_most is None else our_time / their_time
        benchmark.extra_info.update(against=against, ratio=ratio)
        record(work, against, ratio, at_least, at_most, our_time, their_time, raced=True)

    return run


def pytest_terminal_summary(terminalreporter, config):
    terminalreporter.section("ratios")
    for row in ROWS:
        times = "".join(f" [{row[side] * 1e3:.4g} ms]" for side in ("ours", "theirs") if row[side] is not None)
        verdict = "ok   " if row["met"] else "SHORT"
        terminalreporter.line(f"{verdict} {row['ratio']:9.2f} {row['goal']:8} {row['work']} | {row['against']}{times}")
    if path := config.getoption("--ratios", None):
        path.write_text(json.dumps(ROWS, indent=1) + "\n")
