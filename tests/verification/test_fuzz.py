"""Seeded fuzzers of the study language and the table reader. Any input gives the right answer or a clear refusal."""

import codecs
import csv
import gzip
import io
import math
import random
import re
import time
import tracemalloc
import warnings
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import fastq as fq
from fastq._value import Law, Model, View
from fastq.language import NUMBER, UNKNOWN, Language
from fastq.studies.bundle import bundled_studies
from fastq.studies.points import read_points
from fastq.studies.run import compute, open_store, write_results
from fastq.studies.study import read_study
from fastq.tables.numbers import numbers
from fastq.tables.read import read_table
from fastq.tune.trace import read_trace
from fastq_sweeps.backends import ThisProcess

REFUSALS = (fq.ParameterError, fq.TooLargeError)
QUEUE = "BatchQueue(arrivals={1: 1}, departures={2: 1})"
ATOMS = [
    "n",
    "x",
    "0",
    "1",
    "-1",
    "2",
    "0.5",
    "1e308",
    "10**6",
    "10**18",
    "nan",
    "inf",
    "1j",
    "'a'",
    "None",
    "True",
    "[]",
]
ATOMS += [
    "arange(4)",
    "linspace(0, 1, 3000)",
    "[[1], [2]]",
    "array([[n]]*3000)",
    "sqrt",
    "Poisson",
    "Poisson(2)",
    QUEUE,
]
ATOMS += [f"{QUEUE}.number_in_system()", "{1: 0.5, 2: 0.5}"]
ATTRIBUTES = (
    "mean load arrivals rvs cdf moment number_in_system heavy_traffic plot __class__ _arguments format real T mro"
)
FORMS = [
    "({} + {})",
    "({} - {})",
    "({} * {})",
    "({} / {})",
    "({} // {})",
    "({} % {})",
    "({} ** {})",
    "(-{})",
    "({} < {})",
]
FORMS += [
    "({} in {})",
    "({} and {})",
    "({} if {} else {})",
    "[{}, {}]",
    "({}, {})",
    "{{{}: {}}}",
    "{}[{}]",
    "{}[{}:{}]",
]
FORMS += ["(lambda x: {})", "(lambda x: {})({})", "{}({})", "{}[{}, {}]", "({} == {} != {})"]


def wild(rng, depth, functions):
    if depth == 0 or rng.random() < 0.15:
        return rng.choice(ATOMS)
    parts = [wild(rng, depth - 1, functions) for _ in range(3)]
    arguments = ", ".join(parts[: rng.choice([1, 1, 2, 3])])
    if (pick := rng.random()) < 0.3:
        return f"{rng.choice(functions)}({arguments})"
    if pick < 0.4:
        return f"({parts[2]}).{rng.choice(ATTRIBUTES.split())}" + rng.choice(["", "()", f"({arguments})"])
    return rng.choice(FORMS).format(*parts)


def is_harmless(value):
    if isinstance(value, dict):
        return all(map(is_harmless, [*value, *value.values()]))
    if isinstance(value, list | tuple):
        return all(map(is_harmless, value[:50]))
    if isinstance(value, np.ndarray):
        return value.dtype.kind in "biufc" and value.size <= 10**7
    if callable(value):
        return value.__module__.startswith("fastq.")
    if isinstance(value, int):
        return value.bit_length() < 1100
    return isinstance(value, float | complex | str | None | np.generic | Law | Model | View | fq.Distribution)


@pytest.mark.parametrize("seed", range(4))
def test_no_expression_escapes_hangs_or_fills_the_memory(seed):
    rng, functions, ran = random.Random(seed), sorted(Language().functions), 0
    fq.BatchQueue(arrivals={1: 1}, departures={2: 1}).number_in_system().rvs(2)
    tracemalloc.start()
    for _ in range(3000):
        text, language = wild(rng, rng.choice([1, 2, 2, 3]), functions), Language()
        language.variables |= {language.slot("n"): rng.choice([3, 10**7, 0.5]), language.slot("x"): [1, 2]}
        start = time.process_time()
        with suppress(*REFUSALS):
            compiled = language.compile(text, {"n": NUMBER, "x": UNKNOWN})
            try:
                with warnings.catch_warnings(action="ignore"):
                    value = compiled.run()
            except Exception as problem:  # it fails its point
                assert not isinstance(problem, MemoryError | RecursionError | NameError), text
            else:
                assert is_harmless(value), text
                assert not compiled.kind.scalar or np.ndim(value) == 0, text
                ran += 1
        assert time.process_time() - start < 30, text
        assert tracemalloc.get_traced_memory()[1] < 1.5e9, text
    tracemalloc.stop()
    assert ran > 400


def arithmetic(rng, depth):
    if depth == 0:
        return rng.choice(["n", "n", "2", "3", "0.25", "7.5", "pi"])
    forms = [form for form in FORMS[:9] if "**" not in form] + ["({} ** 2)", "({} or {})", "({} if {} else {})"]
    forms += ["abs({})", "sqrt(abs({}))", "min({}, {})", "max({}, {})", "floor({})", "[{}, {}][1]", "({} <= {} < {})"]
    return rng.choice(forms).format(*(arithmetic(rng, rng.randrange(depth)) for _ in range(3)))


def test_arithmetic_agrees_with_python():
    rng = random.Random(0)
    for _ in range(4000):
        text, n, language = arithmetic(rng, 5), rng.choice([0, 3, -2, 0.7]), Language()
        language.variables[language.slot("n")] = n
        try:
            expected = eval(text, {"n": n, "pi": math.pi, "sqrt": math.sqrt, "floor": math.floor})
        except ZeroDivisionError:
            expected = None
        try:
            found = language.compile(text, {"n": rng.choice([NUMBER, UNKNOWN])}).run()
        except (ZeroDivisionError, fq.ParameterError):
            found = None
        assert found == expected, text


VALUES = [
    "0",
    "-1",
    "1e400",
    "nan",
    "true",
    '""',
    '"n"',
    '"y"',
    '"tag"',
    "[]",
    "[[]]",
    "{}",
    "[{}]",
    "1979-05-27",
    "1e-320",
]
VALUES += [
    '["n", 3]',
    "{ n = 1 }",
    '{ y = "n" }',
    '{ y = ["y", "z"] }',
    "9" * 30,
    '"\\u0000"',
    "[1, 1]",
    "[nan, inf]",
    '"z"',
]
VALUES += [
    "[1e308, -1e308]",
    '[true, 1, "1"]',
    "{ start = 1, stop = 1, count = 1, log = true }",
    '["n", "tag"]',
    "[0, 1]",
]
SMALL = """title = "t"
description = "d"
seed = 1
time_limit = 100
[grid]
n = [1, 2, 4]
tag = ["a", "b"]
[define]
d = "n - 2"
[measures]
y = "1 / d + len(tag)"
z = "n * 10"
[[plots]]
x = "n"
y = ["y"]
by = []
panels = "tag"
where = {}
log = true
markers = []
dashed = []
intervals = { y = ["y", "z"] }
labels = {}
"""


def test_a_study_with_a_wrong_value_is_refused_or_runs_to_its_report(tmp_path):
    rng, finished = random.Random(0), 0
    for _ in range(600):
        lines = SMALL.splitlines()
        place = rng.choice([place for place, line in enumerate(lines) if " = " in line])
        lines[place] = f"{lines[place].split()[0]} = {rng.choice(VALUES)}"
        (tmp_path / "s.toml").write_text("\n".join(lines))
        try:
            study = read_study(tmp_path / "s.toml")
        except REFUSALS:
            continue
        store = open_store(study, tmp_path / "out", overwrite=True)
        write_results(study, store, compute(study, store, ThisProcess(1)))
        finished += 1
    assert finished > 50


def mutated(rng, content):
    content = bytearray(content)
    for _ in range(rng.choice([1, 1, 2, 5])):
        start = rng.randrange(len(content) + 1)
        other = rng.randrange(len(content) + 1)
        inserts = [b"", rng.randbytes(1), content[other : other + 20], bytes([rng.choice(b'",;\n\r\t.[]{}()=\0 ')])]
        content[start : start + rng.choice([0, 1, 1, 10])] = rng.choice(inserts)
    return bytes(content)


def test_a_mangled_study_is_read_or_refused(tmp_path):
    rng, refused = random.Random(0), 0
    for _ in range(1000):
        (tmp_path / "s.toml").write_bytes(mutated(rng, bundled_studies()["heavy-traffic"].read_bytes()))
        try:
            read_study(tmp_path / "s.toml")
        except REFUSALS as problem:
            assert "s.toml" in str(problem)
            refused += 1
    assert 250 < refused < 1000


def saved_table(rng):
    """Random columns, the bytes that some spreadsheet might save them as, and the row that each case lands in."""
    count = rng.randint(1, 12)
    makers = {
        "rate": lambda: round(rng.uniform(-9, 999), rng.choice([1, 2, 4])),
        "size": lambda: rng.randrange(10**6),
        "name": lambda: rng.choice(["Zoë", "a b", "x, y", "p; q", 'say "no"', "two\nlines", "=A"]),
    }
    names = rng.sample(list(makers), rng.randint(1, 3))
    columns = {name: [makers[name]() for _ in range(count)] for name in names}
    separator, mark, pad = rng.choice(",;\t"), rng.choice(".,"), rng.choice(["", " "])
    blank = rng.choice([[], [""] * len(names)])
    lines = rng.choice([[], [["My cases"]], [["My cases", *blank[1:]], blank], [blank]])
    lines.append([pad + name + pad for name in names])
    rows = []
    for case in zip(*columns.values()):
        lines += [blank] * (rng.random() < 0.2)
        lines.append([repr(cell).replace(".", mark) if isinstance(cell, float) else cell for cell in case])
        rows.append(len(lines))
    text = io.StringIO()
    quoting = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    csv.writer(text, delimiter=separator, quoting=quoting, lineterminator=rng.choice(["\n", "\r\n"])).writerows(lines)
    content = codecs.encode(text.getvalue(), rng.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]))
    return columns, gzip.compress(content, mtime=0) if rng.random() < 0.2 else content, rows


def test_a_table_is_read_the_same_however_it_was_saved(tmp_path):
    rng, path = random.Random(0), tmp_path / "t.csv"
    for _ in range(1500):
        columns, content, rows = saved_table(rng)
        path.write_bytes(content)
        try:
            assert read_points(path, list(columns), [], []) == columns, content
        except fq.ParameterError as problem:
            assert re.search(r"\d[.,]\d{3}' could be read two ways", str(problem)), content
        assert read_table(path, list(columns)).rows.tolist() == rows, content
        if set(columns) != {"name"}:  # without a hint, only a number shows where a title ends
            assert read_table(path).rows.tolist() == rows, content


def test_a_mangled_table_is_read_or_refused(tmp_path):
    rng, path, refused = random.Random(0), tmp_path / "t.csv", 0
    for _ in range(3000):
        columns, content, _ = saved_table(rng)
        if rng.random() < 0.15:
            pq.write_table(pa.table(columns), path)
            content = path.read_bytes()
        path.write_bytes(mutated(rng, content))
        try:
            table = read_table(path, rng.choice([[], list(columns)]))
            assert {len(column) for column in table.columns.values()} == {len(table.rows)}
            for name in table.columns:
                with suppress(fq.ParameterError):
                    assert not np.isnan(numbers(table, name)).any()
            read_points(path, list(columns), [], [])
        except REFUSALS as problem:
            assert "t.csv" in str(problem)
            refused += 1
    assert 600 < refused < 3000


LOGS = [
    '{{"batch": {i}, "requests": [{{"at": 17422902{i:02}.5, "n": [1, 2]}}, {{"at": 17422903{i:02}}}], "x": [[1], 2]}}',
    '{{"time": "2025-03-18T09:30:{i:02}Z", "log": "served {i} in time", "n": {i}}}',
    '{{"run": "a", "times": [{i}, {i}.5], "n": [1, 2], "more": {{"times": []}}}}',
    "#Date: 2025-03-{day}\n09:30:{i:02} GET /a|b {i}",
    "R,2025-03-18 09:30:{i:02},/a,{i}\nG,2025-03-18 09:30:{i:02}",
    "1742290{i:02}0;a;{day}",
    "0.{day}",
]


def test_a_mangled_log_is_read_or_refused(tmp_path):
    rng, path, refused = random.Random(0), tmp_path / "log", 0
    for _ in range(1500):
        template, count = rng.choice(LOGS), rng.choice([1, 2, 6, 40])
        content = "\n".join(template.format(i=i, day=rng.randint(10, 28)) for i in range(count)).encode()
        path.write_bytes(mutated(rng, content) if rng.random() < 0.7 else content)
        flags = rng.choice([*[{}] * 6, {"column": "at"}, {"serial": "n"}, {"times_as": "gaps"}, {"where": ["1=R"]}])
        try:
            times = read_trace(path, **flags).times
            assert (times[0], (np.diff(times) >= 0).all(), np.isfinite(times[-1])) == (0, True, True)
        except REFUSALS:
            refused += 1
    assert 500 < refused < 1400
