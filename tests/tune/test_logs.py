"""Logs as real tools write them."""

import bz2
import datetime
import gzip
import json
import lzma
import sys

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest

import fastq as fq
from fastq.tables import logs
from fastq.tables.read import read_table
from fastq.tune.trace import read_trace

SECONDS = np.append(0, np.cumsum(np.random.default_rng(1).integers(0, 9, 59)))
UNIX = 1_709_035_170
MOMENTS = [datetime.datetime(2024, 2, 27, 23, 59, 30) + datetime.timedelta(seconds=int(each)) for each in SECONDS]
ACCESS = '::1 - ann lee [{t:%d/%b/%Y:%H:%M:%S} +0100] "GET /a?b=1,2 HTTP/1.1" 200 {i}'


def lines(template):
    return [template.format(t=t, s=s, u=UNIX + s, i=i, odd=i % 2) for i, (t, s) in enumerate(zip(MOMENTS, SECONDS))]


@pytest.fixture(params=[None, 900], ids=["whole", "in pieces"])
def read(tmp_path, monkeypatch, request):
    if request.param:
        monkeypatch.setattr(logs, "_FIRST_BYTES", request.param)
        monkeypatch.setattr(logs, "_PIECE_BYTES", request.param)

    def read_lines(*rows, encoding="utf-8", **flags):
        (tmp_path / "log").write_bytes("".join(f"{row}\n" for row in rows).encode(encoding))
        return read_trace(tmp_path / "log", **flags)

    return read_lines


@pytest.mark.parametrize(
    ("top", "template", "flags"),
    [
        ([], ACCESS, {}),
        ([], "shop:443 " + ACCESS + r' "-" "Bot \"x\" (a, b; c)" 0.25', {}),
        ([], ACCESS + ' "-" "x" {u}.000', {"column": "10"}),
        ([], '{{"req": {{"at": "{t:%FT%T}Z", "tags": [1]}}, "n": {i}}}', {}),
        ([], '{{"a": {{"b": {{"ts": {u}000}}}}, "more": null}}', {"column": "ts"}),
        ([], '{{"ts": {u}.5, "ts": {u}.5}}', {}),
        ([], 'level=info note="a ts=1 b" ts={t:%FT%T}Z took=3', {}),
        (["#Version: 1.0", "#Fields: date time cs-method"], "{t:%F %T} GET", {}),
        (["#Version: 1.0", "#Fields: date time cs(Agent)"], "{t:%F\t%T}\tBot 1", {}),
        (["#separator \\x09", "#fields\tts\tuid"], "{u}.25\tC{i}", {}),
        (["; Version: 2.2", ";"], "  {i:5} {s:8}   -1", {"column": "2"}),
        (["# id arrival_s size"], "{i} {s} 7", {}),
        (["# Run: 1.2", "# arrival time (ms)"], "{s}000", {}),
        (["when status"], "{t:%F %T} 200", {}),
        (["A title", "day clock agent"], '{t:%m/%d/%Y %I:%M:%S %p} "a b"', {}),
        ([], "{t:%F %T},120 INFO served /a", {}),
        ([], "{t:%b %d %T} host app[1]: served {i}", {}),
        ([], '[{t:%FT%T}.000Z] "POST /a HTTP/2" 200 - {i}', {}),
        ([], 'h2 2030-01-01T00:00:00Z "GET /a b" "x, y" {t:%FT%T}Z', {"column": "5"}),
        (["at,n"], "{t:%d %b %Y %T},{i}.5", {}),
        ([], '{t:%FT%T}Z {{"a": {i}, "b": "x y"}}', {}),
        (["timeStamp,elapsed,Latency,IdleTime,Connect"], "{u}000,{i},5,0,0", {}),
        (["date,entry,exit"], "{t:%F},{t:%T},0:00:00", {"column": "entry"}),
        (["date,entry,answered"], "{t:%y%m%d},{t:%T},0:00:00", {"column": "entry", "date_order": "ymd"}),
        (["day,billed,x,at"], "{t:%F},2030-01-01,x,{t:%T}", {"column": "day+at"}),
        (["end_time,start_time"], "2030-01-01 10:00,{t}", {}),
        (["time,type,user_id,retry_count"], "{t},kind{odd},{odd},{odd}", {}),
    ],
)
def test_formats(read, top, template, flags):
    np.testing.assert_allclose(read(*top, *lines(template), **flags).times, SECONDS, atol=1e-6)


@pytest.mark.parametrize("orient", ["records", "columns", "index", "split", "table", "values"])
@pytest.mark.parametrize("indent", [0, 2])
def test_json_documents(read, orient, indent):
    text = pd.DataFrame({"at": MOMENTS, "size": 3}).to_json(orient=orient, indent=indent, date_format="iso")
    np.testing.assert_array_equal(read(text).times, SECONDS)


def test_json_of_other_shapes(read):
    records = [{"request": {"time": str(moment)}} for moment in MOMENTS]
    for text in (
        json.dumps(SECONDS.tolist()),
        json.dumps({"times": SECONDS.tolist()}),
        json.dumps({"version": [1, 2], "log": {"entries": records}}, indent=1),
        "\n".join(json.dumps(record, indent=2) for record in records),
    ):
        np.testing.assert_array_equal(read(text).times, SECONDS)
    both = json.dumps({"requests": records, "responses": records[:9]})
    with pytest.raises(fq.ParameterError, match="several kinds"):
        read(both)
    assert len(read(both, where=["(list)=requests"]).times) == 60


def test_a_field_may_change_its_type(read):
    rows = lines('{{"t": {s}}}')
    rows[-2:] = [f'{{"t": "{SECONDS[-2]}"}}', f'{{"t": {SECONDS[-1]}.0}}']
    np.testing.assert_array_equal(read(*rows).times, SECONDS)


def test_fields_may_be_declared_anew(read):
    rows = ["#Fields: date time a", *lines("{t:%F %T} x")[:50], "#Fields: a b time date", *lines("x y {t:%T %F}")[50:]]
    np.testing.assert_array_equal(read(*rows).times, SECONDS)


@pytest.mark.parametrize(
    ("template", "bad"),
    [
        (ACCESS, '::1 - - [28/Feb/2024:00:00:00 +0100] "GET /a'),
        (ACCESS, ACCESS.format(t=MOMENTS[0], i=1).replace("27/", "31/")),
        ('{{"time": "{t}", "a": 1}}', '{"time": "2024-'),
        ('{{"time": "{t}", "a": 1}}', '{"a": 1}'),
        ('{{"time": "{t}", "a": 1}}', "[1]"),
        ('{{"time": "{t}", "a": 1}}', '{"time": "2024-02-28 00:00:00"} {"time": "2024-02-28 00:00:00"}'),
        ("{i} {u} 1 1", f"{UNIX} 1 1"),
        ("{t:%F %T} GET /some/path", "yesterday noon GET /some/path"),
    ],
)
def test_an_unreadable_line_is_named(read, template, bad):
    rows = lines(template)
    rows[55:55] = ["", bad]
    with pytest.raises(fq.ParameterError, match="line 57"):
        read(*rows)


@pytest.mark.parametrize(
    ("top", "templates", "where"),
    [
        (["time,event"], ["{t},in", "{t},out"], "event=in"),
        (["time,what"], ["{t},RequestStarted", "2030-01-01 10:00:00,RequestFinished"], "what=RequestStarted"),
        (["time,request_id,step"], ["{t},r{i},a", "2030-01-01 10:00:00,r{i},b"], "step=a"),
        (["time,job,event_type"], ["{u},{i},0", "{u}.5,{i},4"], "event_type=0"),
        (["time,order,activity"], ["{u},{i},pick", "{u}.5,{i},pack"], "activity=pick"),
        (["JobID|Submit"], ["{i}|{t}", "{i}.batch|{t}"], "JobID!=*.*"),
        (["time,name,x"], ["{t},bytes,{i}", "{t},wait,{i}"], "name=wait"),
        ([], ['{{"ts": {u}, "msg": "handled"}}', '{{"ts": {u}, "msg": "cache miss"}}'], "msg!=cache*"),
        ([], ['{{"ts": {u}, "path": "/a"}}', '{{"ts": {u}, "heap": 1}}'], "path!="),
        ([], ["{t:%FT%T} GET /a", "{t:%FT%T} cache miss"], "2=GET"),
        (["timeStamp,responseMessage"], ["{u}000,OK", "{u}001,Number of samples in transaction"], "2!=Number*"),
    ],
)
def test_rows_that_are_not_all_requests(read, top, templates, where):
    rows = [*top, *(row for group in zip(*map(lines, templates)) for row in group)]
    with pytest.raises(fq.ParameterError, match="several.*--where"):
        read(*rows)
    np.testing.assert_array_equal(read(*rows, where=[where]).times, SECONDS)


def test_where(read):
    rows = ["time,event", *lines("{t},a.{odd}")]
    assert len(read(*rows, where=["event=*"]).times) == len(read(*rows, where=["event=a.0", "event=a.1"]).times) == 60
    with pytest.raises(fq.ParameterError, match="leaves no row.*'a.0'"):
        read(*rows, where=["event=a.."])
    assert len(read(*lines(ACCESS), where=["path=/a", "bytes=5*"]).times) == 11


def test_k6(read):
    point = '{{"type":"Point","metric":"%s","data":{{"time":"{t:%%FT%%T}+01:00","value":1}}}}'
    as_json = ['{"type":"Metric","metric":"http_reqs"}', *lines(point % "http_reqs"), *lines(point % "vus")]
    as_csv = ["metric_name,timestamp,metric_value", *lines("vus,{u},3"), *lines("http_reqs,{u},1")]
    for rows in (as_json, as_csv):
        trace = read(*rows)
        np.testing.assert_array_equal(trace.times, SECONDS)
        assert "k6" in trace.notes[0]


@pytest.mark.parametrize("name", ["value", "requests", "RequestCount", "shop"])
def test_counts(read, name):
    counts = [3, 0, 8, 1, 5, 2, 9, 4]
    rows = [f"time,{name}", *(f"{UNIX + 60 * i},{count}" for i, count in enumerate(counts))]
    with pytest.raises(fq.ParameterError, match=f"counts for an interval.*--counts {name}"):
        read(*rows)
    trace = read(*rows, counts=name)
    assert (len(trace.times), 360 < trace.span < 480, "bursts" in trace.warnings[0]) == (32, True, True)
    assert len(read(*rows, counts="none").times) == 8


def test_counts_in_other_shapes(read):
    for rows in (
        ["Time,api", *(f"{UNIX + 30 * i},{i % 4} req/s" for i in range(9))],
        ["second,n_req", *(f"{i},{i % 4}" for i in range(9))],
        ["app," + ",".join(map(str, range(1, 61))), "a" + ",3" * 60, "b" + ",0" * 60],
    ):
        with pytest.raises(fq.ParameterError, match="counts for .* interval"):
            read(*rows)


def test_running_totals_and_rates(read):
    rates = [2, 5, 0, 7, 1, 3, 3, 4]
    rows = ["Timestamp,Requests/s,50%,99%,99.9%,Total Request Count"]
    rows += [f"{UNIX + 2 * i},{rate},N/A,9,9,{2 * sum(rates[:i])}" for i, rate in enumerate(rates)]
    with pytest.raises(fq.ParameterError, match="--counts 'Total Request Count'"):
        read(*rows)
    assert len(read(*rows, counts="Total Request Count").times) == 2 * sum(rates[:-1])
    assert len(read(*rows, counts="Requests/s").times) == 2 * sum(rates)
    with pytest.raises(fq.ParameterError, match="--counts-as"):
        read("time,hits", *(f"{i},{i * i}" for i in range(9)), counts="hits")
    with pytest.raises(fq.ParameterError, match="add up the others"):
        read("time,name,n", "0,a,1", "0,Aggregated,1", "5,a,2", "5,Aggregated,2", counts="n")


def test_ends(read):
    rows = [f"{second + i % 7 / 4},{i % 7 * 250}" for i, second in enumerate(SECONDS)]
    with pytest.raises(fq.ParameterError, match="'end_time' seems to be the end.*--duration duration"):
        read("end_time,duration", *rows)
    np.testing.assert_allclose(read("end_time,duration", *rows, duration="2", duration_unit="ms").times, SECONDS)
    np.testing.assert_allclose(read("finished_at,latency_ms", *rows).times, SECONDS)
    assert "ends" in read("end_time,duration", *rows, column="end_time").warnings[0]


@pytest.mark.parametrize(("encoding", "word"), [("cp1251", "Москва"), ("shift_jis", "東京都"), ("utf-16", "서울")])
@pytest.mark.parametrize("template", ["{t},%s", '{{"time": "{t}", "city": "%s"}}', ACCESS + ' "-" "%s"'])
def test_other_columns_may_be_in_any_code_page(read, encoding, word, template):
    np.testing.assert_array_equal(read(*lines(template.replace("%s", word)), encoding=encoding).times, SECONDS)


def test_rotated_logs(tmp_path):
    rows = lines(ACCESS + "\r\n")
    packers = [bytes, gzip.compress, bz2.compress, lzma.compress, lambda data: pa.compress(data, "zstd", asbytes=True)]
    paths = [tmp_path / f"access.log.{k}" for k in range(6)]
    paths[5].touch()
    for k, pack in enumerate(packers):
        paths[4 - k].write_bytes(pack("".join(rows[12 * k : 12 * k + 12]).encode()))
    np.testing.assert_array_equal(read_trace(*paths).times, SECONDS)
    with pytest.raises(fq.ParameterError, match="count twice"):
        read_trace(paths[0], paths[0])
    paths[1].write_text("0\n1\n7\n")
    paths[2].write_text("0\n2\n5\n")
    with pytest.raises(fq.ParameterError, match="differently"):
        read_trace(*paths[:2])
    with pytest.raises(fq.ParameterError, match="their own start"):
        read_trace(*paths[1:3])


def test_workbooks(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "log.xlsx"
    book.active.append(["Read me"])
    sheet = book.create_sheet("calls")
    for row in [["A title"], [], ["day", "clock", "rate"], *([t.date(), t.time(), 1.234] for t in MOMENTS)]:
        sheet.append(row)
    book.save(path)
    np.testing.assert_array_equal(read_trace(path).times, SECONDS)
    table = read_table(path, ["rate"])
    assert (table.rows[0], table.columns["rate"][0].as_py()) == (4, "1.234")
    book.copy_worksheet(sheet)["B9"] = "#N/A"
    book.save(path)
    with pytest.raises(fq.ParameterError, match="--sheet"):
        read_trace(path)
    with pytest.raises(fq.ParameterError, match="row 9"):
        read_trace(path, sheet="calls copy")


def test_a_workbook_without_the_extra(tmp_path, monkeypatch):
    openpyxl.Workbook().save(tmp_path / "log.xlsx")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(fq.ParameterError, match="pip install openpyxl"):
        read_trace(tmp_path / "log.xlsx")
