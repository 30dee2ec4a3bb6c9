import base64
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from typer.testing import CliRunner

import fastq as fq
from fastq.cli import app
from fastq.report.curves import select_curves
from fastq.report.plot import Plot
from fastq.report.sheets import select_sheets
from fastq.studies.axes import read_axis
from fastq.studies.bundle import bundled_studies
from fastq.studies.run import compute, open_store, results_table
from fastq.studies.study import read_study
from fastq_sweeps.backends import ThisProcess

STUDY = """
title = "Queues"
[grid]
rate = [1, 3, 5]
size = [1, 2]
[define]
queue = "BatchQueue(arrivals={size: rate/size}, departures={1: 4})"
[measures]
load = "queue.load"
mean = "queue.number_in_system().mean()"
"""
DRAWS = '[grid]\nn = { start = 1, stop = 40, step = 1 }\n[measures]\ngiven = "seed + 0*n"\n'


@pytest.fixture(autouse=True)
def in_a_fresh_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def fastq(*arguments):
    return CliRunner().invoke(app, list(arguments), catch_exceptions=False)


def run(text, *options):
    Path("s.toml").write_bytes(text.encode() if isinstance(text, str) else text)
    return fastq("run", "s.toml", "--out", "out", "--jobs", "1", *options)


def table_of(text):
    """The results, without workers or a report."""
    Path("s.toml").write_bytes(text.encode() if isinstance(text, str) else text)
    study = read_study(Path("s.toml"))
    return results_table(study, compute(study, open_store(study, Path("out"), True), ThisProcess(1))).to_pandas()


def test_a_study_from_start_to_report():
    result = run(STUDY)
    assert result.exit_code == 0
    assert result.output.splitlines()[-1] == f"Report: {Path('out/report.html')}"
    table = pd.read_parquet("out/results.parquet")
    np.testing.assert_allclose(table["mean"], [1 / 3, 1 / 2, 3, 4.5, np.nan, np.nan])
    assert table["load"][4] == 1.25
    assert [error.partition(":")[0] for error in table["error"]] == [""] * 4 + ["UnstableError"] * 2
    pd.testing.assert_frame_equal(pd.read_csv("out/results.csv").iloc[:, :4], table.iloc[:, :4])
    report = Path("out/report.html").read_text()
    assert report.count("<img") == 2
    assert all(text in report for text in ("no steady state", "rate = 5, size = 2", "[measures]", fq.__version__))
    assert not re.search(r"https?://|<script|<link", report)
    assert "4 done, 2 failed, 0 missing" in fastq("status", "out").output
    assert "0 computed" in run(STUDY.replace("Queues", "Other").replace("rate/size", "rate / size")).output
    assert "4 computed" in run(STUDY.replace("[1, 3, 5]", "[1, 2, 3, 5]"), "--retry-failed").output


def test_another_sweep_is_refused_unless_overwritten():
    run(DRAWS)
    Path("out/notes.txt").write_text("mine")
    Path("out/parts/mine.parquet").write_text("mine")
    before = {path: path.read_bytes() for path in Path("out").rglob("*.*")}
    result = run("seed = 2\n" + DRAWS)
    assert (result.exit_code, "--overwrite" in result.output) == (2, True)
    assert before == {path: path.read_bytes() for path in Path("out").rglob("*.*")}
    assert "40 computed" in run("seed = 2\n" + DRAWS, "--overwrite").output
    assert Path("out/notes.txt").exists() and Path("out/parts/mine.parquet").exists()


@pytest.mark.parametrize("name", ["results.csv", "manifest.json"])
def test_files_of_the_user_are_never_replaced(name):
    Path("out").mkdir()
    Path("out", name).write_text("mine")
    assert run(DRAWS, "--overwrite").exit_code == 2
    assert [path.read_text() for path in Path("out").iterdir()] == ["mine"]


@pytest.mark.skipif(os.name == "nt", reason="the script is for bash")
def test_shares_run_at_once_and_a_plain_run_finishes():
    Path("a b'$x.toml").write_text(DRAWS)
    Path("job.sh").write_text(fastq("slurm", "a b'$x.toml", "--out", "o; ut", "--shards", "3").output)
    assert shlex.quote(os.path.abspath("o; ut")) in Path("job.sh").read_text()
    tasks = [subprocess.Popen(["bash", "job.sh"], env=os.environ | {"SLURM_ARRAY_TASK_ID": task}) for task in "02"]
    assert [task.wait(600) for task in tasks] == [0, 0]  # they may have every kernel to compile
    assert not Path("o; ut/results.csv").exists()
    assert "27 done, 0 failed, 13 missing" in fastq("status", "o; ut").output
    assert "13 computed" in fastq("run", "a b'$x.toml", "--out", "o; ut").output
    assert pd.read_parquet("o; ut/results.parquet").equals(table_of(DRAWS))


SLOW = """
[grid]
events = [1e4, 1e11]
[measures]
mean = "BatchQueue(arrivals={1: 1}, departures={1: 4}).simulate(events, seed=1).number_in_system().mean()"
"""


@pytest.mark.skipif(os.name == "nt", reason="SIGTERM cannot be caught there")
def test_sigterm_ends_a_run_with_status_1():
    Path("s.toml").write_text(SLOW)
    command = [sys.executable, "-m", "fastq", "run", "s.toml", "--out", "out", "--jobs", "1"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        while process.poll() is None and not any(Path("out").glob("parts/*.parquet")):
            time.sleep(0.05)
        process.send_signal(signal.SIGTERM)
        assert "same command" in process.communicate(timeout=30)[1]
    assert process.returncode == 1
    assert "1 done, 0 failed, 1 missing" in fastq("status", "out").output


def test_a_point_is_given_up_at_the_time_limit():
    result = run("time_limit = 0.5\n" + SLOW.replace("1e4, ", ""))
    assert result.exit_code == 1
    assert "time_limit" in result.output
    assert re.search("0 computed.*--retry-failed", run("time_limit = 0.5\n" + SLOW.replace("1e4, ", "")).output, re.S)
    assert "1 computed" in run("time_limit = 0.6\n" + SLOW.replace("1e4, ", "")).output


def test_importing_and_compiling_do_not_count_towards_the_time_limit(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    assert "6 computed" in run("time_limit = 0.2\n" + STUDY.replace("mean()", "ppf(0.9)").replace("5]", "2]")).output
    assert set(fq.read_sweep("out")["error"]) == {""}
    assert any((tmp_path / "cache").rglob("*.nbc"))


@pytest.mark.parametrize("damage", [b"", b"\0" * 50, b"0"])
def test_overwrite_starts_afresh_in_a_wholly_damaged_store(damage):
    run(DRAWS)
    for path in (Path("out/manifest.json"), Path("out/grid.parquet"), *Path("out/parts").iterdir()):
        path.write_bytes(damage)
    assert "--overwrite" in run(DRAWS).output
    assert "40 computed" in run(DRAWS, "--overwrite").output


@pytest.mark.parametrize("name", ["results.csv", "report.html"])
def test_a_file_that_cannot_be_replaced_is_named(name):
    run(DRAWS)
    Path("out", name).unlink()
    Path("out", name).mkdir()
    assert name in run(DRAWS).output
    assert name in run(DRAWS, "--overwrite").output


@pytest.mark.skipif(os.name == "nt", reason="the variables of the locale do nothing there")
def test_a_title_in_an_ascii_locale():
    Path("s.toml").write_text('title = "Noë"\n' + DRAWS, "utf-8")
    ascii_only = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    command = [sys.executable, "-m", "fastq", "run", "s.toml", "--out", "out", "--jobs", "1"]
    assert subprocess.run(command, env=ascii_only, capture_output=True).stdout.startswith(rb"No\xeb")


def test_reading_a_study_gives_its_table():
    run(STUDY)
    pd.testing.assert_frame_equal(fq.read_sweep("out"), pd.read_parquet("out/results.parquet"))
    keys_only = pd.read_parquet("out/grid.parquet")[["factor", "key0", "key1"]]
    keys_only.to_parquet("out/grid.parquet")
    pd.testing.assert_frame_equal(fq.read_sweep("out"), pd.read_parquet("out/results.parquet"))


def test_a_study_in_a_store_of_format_1_still_opens():
    shutil.copytree(Path(__file__).parents[1] / "stores/format-1/study", "old")
    assert "0 computed, 4 reused" in fastq("run", "old/study.toml", "--out", "old").output
    assert pd.read_parquet("old/results.parquet").equals(table_of(Path("old/study.toml").read_text()))


def test_a_definition_is_computed_once_for_each_value_of_its_axes(monkeypatch):
    built = []
    monkeypatch.setitem(vars(fq), "balanced_batch_law", lambda n: built.append(n) or n)
    grid = "[grid]\nx = { start = 0, stop = 1, count = 50 }\nn = [1, 2]\n"
    table = table_of(grid + '[define]\nm = "balanced_batch_law(n)"\n[measures]\ny = "m * x"\ns = "seed + 0*m"')
    assert built == [1, 2]
    assert table["y"].equals(table["n"] * table["x"])
    assert table["s"].nunique() == table["s"][:2].nunique() == 2


def test_a_reused_line_repeats_its_warning_and_its_failure():
    table = table_of("""
        [grid]
        rate = [3.99, 5]
        x = [0, 1, 2]
        [define]
        run = "BatchQueue(arrivals={1: rate}, departures={1: 4}).simulate(events=1000, seed=seed).number_in_system()"
        [measures]
        cdf = "run.cdf(x) if x < 2 else nan"
    """)
    assert ["too few" in warning for warning in table["warning"]] == [True] * 3 + [False] * 3
    assert [error.endswith("(in run)") for error in table["error"]] == [False] * 3 + [True, True, False]


def test_axes_of_text_lists_and_laws():
    table = table_of("""
        [grid]
        law = [{ 1 = 0.5, 3 = 0.5 }, 2]
        pair = [[1, 2]]
        mean = ["=a"]
        [measures]
        load = "BatchQueue(arrivals=Batches(mean(pair), law), departures={1: 6}).load + (mean != '=a')"
    """)
    assert table.iloc[0].tolist() == ["{1: 0.5, 3: 0.5}", "[1, 2]", "=a", 0.5, "", ""]


@pytest.mark.parametrize(
    ("entry", "values"),
    [
        ({"start": 5, "stop": 16, "step": 5}, [5, 10, 15]),
        ({"start": 0.1, "stop": 0.4, "step": 0.1}, [0.1, 0.2, 0.3, 0.4]),
        ({"start": 3, "stop": 1, "step": -1}, [3, 2, 1]),
        ({"start": 0, "stop": 1, "count": 3}, [0.0, 0.5, 1.0]),
        ({"start": 1, "stop": 1000, "count": 4, "log": True}, [1, 10, 100, 1000]),
        ({"start": 1, "stop": 4, "count": 6, "log": True, "whole": True}, [1, 2, 3, 4]),
        ({"start": 2**60, "stop": 2**60 + 1, "step": 1}, [2**60, 2**60 + 1]),
    ],
)
def test_ranges(entry, values):
    assert repr(list(read_axis(entry).values())) == repr(values)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_study_from_a_windows_editor(encoding):
    assert table_of(("# Zoë\n" + DRAWS).replace("\n", "\r\n").encode(encoding)).equals(table_of(DRAWS))


def test_points_from_a_spreadsheet():
    study = 'points = "cases.csv"\n[grid]\nk = [1, 2]\n[measures]\ny = "k * rate + seed"'
    Path("cases.csv").write_text("id,rate\n007,0.5\n2b,1.25\n")
    clean = table_of(study)
    assert clean["id"].tolist() == ["007", "007", "2b", "2b"]
    Path("cases.csv").write_bytes("Cases;\r\n;\r\n id ; Rate \r\n007;0,5\r\n;\r\n2b;1,25\r\n".encode("utf-16"))
    assert table_of(study).equals(clean)
    Path("cases.csv").write_text("id,rate\na,0.5\nb,O.7\n")
    result = run(study)
    assert (result.exit_code, "row 3, column 'rate'" in result.output) == (2, True)
    Path("cases.csv").write_text("id,rate\na,0.5\nb,0.7\nTotal,1.2\n")
    assert "row of totals" in run(study).output


def test_text_stays_text():
    nasty = "<script>alert(1)</script> $\\bad{ \u0007"
    Path("cases.csv").write_text(f"n,name\n1,=cmd|{nasty}\n2,_b\n")
    quoted = '"' + nasty.replace("\\", "\\\\").replace("\u0007", "\\u0007") + '"'
    plot = f'[[plots]]\nx = "n"\ny = "y"\nby = "name"\ntitle = {quoted}\ny_label = {quoted}\n'
    assert (
        run(f'title = {quoted}\ndescription = {quoted}\npoints = "cases.csv"\n[measures]\ny = "n"\n{plot}').exit_code
        == 0
    )
    report = Path("out/report.html").read_text()
    assert "<script" not in report and "&lt;script&gt;" in report
    image = ElementTree.fromstring(base64.b64decode(re.search(r"base64,([^\"]*)", report)[1]))
    assert not [element for element in image.iter() if "script" in element.tag]
    assert pd.read_csv("out/results.csv")["name"][0].startswith("'=cmd")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[grid]", "[grid", "line 3"),
        ("title", "titel", "'title'"),
        ('"Queues"', "\u201cQueues\u201d", "straight quotes"),
        ('"Queues"', "[" * 5000, "too deep"),
        ("title", "a." * 5000 + "a", "too deep"),
        ("number_in_system", "number_in_sistem", "measures.mean: .*'number_in_system'"),
        (".mean()", "", "measures.mean: A measure must be a number"),
        ("rate/size", "rat/size", "define.queue: .*'rate'"),
        ("queue.load", "9**9**9", "measures.load: .*limit"),
        ("load =", "rate =", "already an axis"),
        ("load =", "error =", "taken"),
        ("[1, 2]", "[]", "grid.size: .*empty"),
        ("[1, 2]", "{ start = 1, stop = 1e15, step = 1 }", "limit of 10,000,000"),
        ("[1, 2]", "{ start = 1, stop = 2, step = 0 }", "never leads"),
        ("[1, 2]", "{ start = 1, stop = 2, cont = 3 }", "'count'"),
        ("[1, 2]", "{ start = 0, stop = 2, count = 3, log = true }", "above 0"),
        ("[grid]", "seed = -1\n[grid]", "seed"),
        ("[grid]", 'points = "none.csv"\n[grid]', "points: .*cannot be read"),
        ("[grid]", '[[plots]]\nx = "rate"\ny = ["maen"]\n[grid]', "plots, number 1: .*'mean'"),
        ("[grid]", '[[plots]]\nx = "rate"\ny = "mean"\nwhere = { size = 3 }\n[grid]', "not among"),
    ],
    ids=lambda text: text[:20],
)
def test_a_mistake_is_reported_before_any_work(old, new, message):
    result = run(STUDY.replace(old, new))
    assert result.exit_code == 2
    assert re.search(f"s.toml: .*{message}", result.output)
    assert not Path("out").exists()


@pytest.mark.parametrize("options", ["--shard 2/2", "--shard x", "--jobs 0", "--shard 0/2 --overwrite", "--out s.toml"])
def test_bad_options(options):
    assert run(DRAWS, *options.split()).exit_code == 2


def test_the_small_commands():
    assert fastq("--version").output == f"fastq {fq.__version__}\n"
    assert "heavy-traffic" in fastq("studies").output
    assert fastq("studies", "heavy-traffic").stdout_bytes == bundled_studies()["heavy-traffic"].read_bytes()
    for arguments in (["studies", "heavy-trafic"], ["run", "heavy-trafic", "--out", "out"]):
        result = fastq(*arguments)
        assert (result.exit_code, "'heavy-traffic'" in result.output) == (2, True)
    assert fastq("status", ".").exit_code == 2


@pytest.mark.parametrize("name", bundled_studies())
def test_every_bundled_study_passes_its_checks(name):
    study = read_study(bundled_studies()[name])
    assert study.title != name and study.plots


def test_the_study_in_the_manual_runs():
    text = re.search(r"```toml\n(.*?)```", (Path(__file__).parents[2] / "docs/studies.md").read_text(), re.DOTALL)[1]
    table = table_of(text)
    np.testing.assert_allclose(table["simulated"], table["exact"], rtol=0.15)


def test_a_long_curve_is_thinned_but_keeps_its_spike():
    y = np.zeros(200_000)
    y[123_456] = 7
    table = pa.table({"x": np.arange(200_000) // 2, "group": np.arange(200_000) % 2, "y": y})
    spiked, flat = select_curves(Plot("x", ["y"], by=["group"]), table).curves
    assert (spiked.y.max(), flat.y.max(), spiked.joined) == (7, 0, True)
    assert len(spiked.x) < 1000


HEAT = """
[grid]
rate = [1, 3, 5]
size = [1, 2, 0]
speed = [4, 8]
unused = [1, 2]
[measures]
mean = "BatchQueue({size: rate/size}, speed).number_in_system().mean()"
[[plots]]
x = "rate"
y = "size"
color = "mean"
"""


def test_a_heat_map_has_each_value_in_its_cell_and_says_why_one_is_missing():
    assert run(HEAT + 'levels = [2, 1]\nlog = ["x", "color"]\nlabels = { mean = "<$tasks$>" }').exit_code == 0
    table = pa.Table.from_pandas(pd.read_parquet("out/results.parquet"))
    sheets = select_sheets(read_study(Path("s.toml")).plots[0], table)
    assert sheets.panels == ["speed = 4", "speed = 8"]
    np.testing.assert_allclose(sheets.values[0], [[np.nan] * 3, [1 / 3, 3, np.nan], [0.5, 4.5, np.nan]])
    assert sheets.gaps[:, :, 2].tolist() == [[2, 1, 1], [2, 0, 0]]
    image = base64.b64decode(re.search(r'base64,(.*?)"', Path("out/report.html").read_text("utf-8"))[1]).decode()
    assert all(f"<!-- {text} -->" in image for text in ("unstable", "failed", "&lt;$tasks$&gt;"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('y = "size"', 'y = "mean"', "one axis for x"),
        ('y = "size"', 'y = "rate"', "another for y"),
        ('color = "mean"', 'color = "mena"', "Did you mean 'mean'"),
        ('color = "mean"', "levels = [1]", "for a heat map"),
        ('x = "rate"', 'x = "rate"\nby = "speed"', "by is for curves"),
        ('x = "rate"', 'x = "rate"\nlevels = ["high"]', "must be a number"),
    ],
)
def test_a_wrong_heat_map_is_named(old, new, message):
    Path("s.toml").write_text(HEAT.replace(old, new))
    with pytest.raises(fq.ParameterError, match=message):
        read_study(Path("s.toml"))
