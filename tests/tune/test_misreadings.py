"""Logs whose rows are not simply the times of requests, and logs that only look so."""

import datetime
import json
import random

import numpy as np
import openpyxl
import pytest

import fastq as fq
from fastq.tables import logs
from fastq.tune.measured import read_service
from fastq.tune.trace import read_trace

GAPS = np.append(0, np.random.default_rng(1).exponential(0.7, 199)).round(3)
SECONDS = GAPS.cumsum().round(3)
UNIX = 1_742_290_200
MOMENTS = [datetime.datetime(2025, 3, 18, 9, 30) + datetime.timedelta(seconds=each) for each in SECONDS]
ISO = [moment.isoformat(timespec="milliseconds") for moment in MOMENTS]
TENS = [ISO[first : first + 10] for first in range(0, 200, 10)]


def lines(*templates, other=None):
    """The templates in turn, one for each request; and the `other` line after some of them."""
    rng, rows = random.Random(1), []
    for i, (t, moment) in enumerate(zip(ISO, MOMENTS)):
        for template in [rng.choice(templates), *([other] if other and rng.random() < 0.4 else [])]:
            text = json.dumps(template) if isinstance(template, dict) else template
            rows.append(text.replace("<t>", t).replace("<i>", str(i)).replace("<clock>", f"{moment:%T.%f}"))
    return rows


@pytest.fixture
def read(tmp_path):
    def read_lines(*rows, **flags):
        (tmp_path / "log").write_text("".join(f"{row}\n" for row in rows), "utf-8")
        return read_trace(tmp_path / "log", **flags)

    return read_lines


def assert_whole(trace):
    np.testing.assert_allclose(trace.times, SECONDS, atol=1e-6)


@pytest.mark.parametrize(
    ("header", "step", "series", "named"),
    [
        ("time,queue,Calls offered,Calls answered", 900, ["a,{n},1", "b,{n},2"], "Calls offered"),
        ("time,endpoint,status,n", 1, ["/a,200,{n}", "/a,500,{n}", "/b,200,{n}", "/b,500,{n}"], "n"),
        ("Zeit,Anrufe", 60, ["{n}"], "Anrufe"),
        ("time,store_id,orders,avg_duration", 60, ["1,{n},0.{n}", "2,{n},1.{n}"], "orders"),
        ("time,method,hits", 5, ["GET,{n}"], "hits"),
        ("time,path,served", 15.02, ["/a,{n}"], "served"),
    ],
)
def test_counts_with_missing_intervals(read, header, step, series, named):
    rng = random.Random(1)
    rows = [(UNIX + step * i, each, rng.randint(1, 9)) for i in range(120) for each in series if rng.random() < 0.6]
    text = [header, *(f"{time:.0f},{each.format(n=n)}" for time, each, n in rows)]
    with pytest.raises(fq.ParameterError, match=f"(?s)counts for an interval.*'{named}'.*first rows.*{UNIX // 1000}"):
        read(*text)
    assert len(read(*text, counts=named).times) == sum(n for _, _, n in rows)


@pytest.mark.parametrize("step", [1, 60])
def test_requests_with_rounded_times_are_no_counts(read, step):
    rows = (f"{UNIX + step * int(second)},{'abc'[i % 7 % 3]},{i % 4 + 1}" for i, second in enumerate(SECONDS))
    assert len(read("time,model,size", *rows).times) == 200


@pytest.mark.parametrize(
    ("request_line", "other", "where"),
    [
        ("R,<t>,/a,200,<i>", "G,<t>,17", "1=R"),
        ("<t>|REQ|/a|200", "<t>|STAT|1|2|3|4", "2=REQ"),
        ("<t> INFO served job <i> in 3 ms", "<t> INFO flushed cache", "3=served"),
        ("<t>,request served in <i> ms", "<t>,cache holds <i> items", "2=request*"),
        ({"time": "<t>", "type": "request"}, {"time": "<t>", "type": "heartbeat"}, "type=request"),
        ("ts=<t> code=200 took=3", "ts=<t> heap=3", "code!="),
        ({"time": "<t>", "type": "http", "ms": 1}, {"time": "<t>", "type": "gc", "heap": 1}, "type=http"),
        ({"time": "<t>", "textPayload": "predict took <i>"}, {"time": "<t>", "textPayload": "ok"}, "textPayload=pre*"),
        ({"t": "<t>", "a": {"b": "Got request r<i> now"}}, {"t": "<t>", "a": {"b": "Rate is <i>"}}, "b=Got*"),
        ({"t": "<t>", "x": '"POST /a HTTP/1.1" 200\n'}, {"t": "<t>", "x": "tick"}, "x=*HTTP/*"),
        ({"t": "<t>", "log": '{"msg": "done", "n": <i>}'}, {"t": "<t>", "log": '{"msg": "evicted"}'}, "log=*done*"),
    ],
)
def test_rows_of_several_kinds(read, request_line, other, where):
    rows = lines(request_line, other=other)
    with pytest.raises(fq.ParameterError, match="(?s)several kinds.*--where.*first rows"):
        read(*rows)
    assert_whole(read(*rows, where=[where]))


@pytest.mark.parametrize(
    ("top", "templates"),
    [
        ([], [{"t": "<t>", "status": 200, "usage": {"a": 1, "b": 2, "c": 3}}, {"t": "<t>", "status": 500}]),
        ([], [{"t": "<t>", "ttft": 1, "tokens": 2}, {"t": "<t>", "error": "timed out"}]),
        ([], [{"t": "<t>", "path": "/embed", "dims": 3}, {"t": "<t>", "path": "/chat", "heat": 1, "most": 4}]),
        ([], [{"t": "<t>", "prompt": "Translate this text <i>"}, {"t": "<t>", "prompt": "Sum up this text <i>"}]),
        ([], [{"t": "<t>", "log": '"GET /a HTTP/2" 200 OK'}, {"t": "<t>", "log": '"PUT /b HTTP/2" 404 Not Found'}]),
        ([], [{"t": "<t>", "log": "served beef for user=ann"}, {"t": "<t>", "log": "served a<i> for user=bob"}]),
        ([], [{"t": "<t>", "messages": [{"role": "user"}, {"role": "tool"}], "token_times": [0.1, 0.2]}]),
        ([], ["<t>,a,OK,", "<t>,a,KO,timed out"]),
        ([], ["<t> GET /a 200 curl/8", "<t> GET /a 200 Mozilla/5.0 (X11; Linux)"]),
        (["time,outcome,agent,talk"], ["<t>,answered,ann,<i>", "<t>,abandoned,,"]),
        ([], ["<t> GET /a?x=1,2 in|80|| <i>"]),
        ([], ["ts=<t> tags=a;b n=<i>"]),
        ([], ["<t>,a|b|c,<i>"]),
        ([], ['<t>,"Mozilla (X11; Linux; x)",<i>']),
        (["time,status,agent"], ["<t>,200,curl", "<t>,200,Mozilla (KHTML, like Gecko)"]),
        (["#Fields: time a b"], ['<t> "say ""x y"" z" "C:\\"']),
    ],
)
def test_rows_that_are_all_requests(read, top, templates):
    assert_whole(read(*top, *lines(*templates)))


def test_gaps(read):
    assert_whole(read("Time between calls", *GAPS))
    assert_whole(read("id,inter_arrival_ms,service", *(f"{i},{gap * 1000:.0f},1.5" for i, gap in enumerate(GAPS))))
    for rows in (GAPS, ["time", *GAPS], ["delta", *GAPS[:9]], ["wait", *(f"0:00:{gap:06.3f}" for gap in GAPS)]):
        with pytest.raises(fq.ParameterError, match="gaps.*--times-as"):
            read(*rows)
    assert_whole(read(*GAPS, times_as="gaps"))
    assert read(*GAPS, times_as="times").span == GAPS.max()
    assert_whole(read("time", *np.random.default_rng(1).permutation(SECONDS)))
    with pytest.raises(fq.ParameterError, match="row 202.*total"):
        read("gap", *GAPS, SECONDS[-1])
    with pytest.raises(fq.ParameterError, match="all the rows"):
        read("gap,model", "1,a", "0.5,b", "2,a", "1,a", where=["model=a"])


@pytest.mark.parametrize(
    "records",
    [
        [{"batch": 1, "requests": [{"at": t} for t in ten]} for ten in TENS],
        [{"host": "a", "hits": [[t, 200] for t in ten]} for ten in TENS],
        [{"scopes": [{"spans": [{"start": t, "end": ISO[-1]} for t in ten]}, {"spans": []}]} for ten in TENS],
        [{"user": user, "timestamps": (UNIX + SECONDS[user::5]).tolist(), "tokens": [3] * 40} for user in range(5)],
        [{"run": "a", "levels": [1, 2], "result": {"arrivals": SECONDS.tolist(), "itls": [[0.1]] * 200, "n": 200}}],
    ],
)
def test_lists_within_records(read, records, monkeypatch):
    assert_whole(read(json.dumps(records, indent=1)))
    monkeypatch.setattr(logs, "_FIRST_BYTES", 2000)
    monkeypatch.setattr(logs, "_PIECE_BYTES", 2000)
    assert_whole(read(*map(json.dumps, records)))


def test_times_both_in_a_record_and_in_its_list(read):
    rows = [json.dumps({"flushed": ten[-1], "at": ten, "size": list(range(10))}) for ten in TENS]
    with pytest.raises(fq.ParameterError, match="'flushed', 'at'.*--column"):
        read(*rows)
    assert len(read(*rows, column="flushed").times) == 20
    assert read(*rows, column="at", serial="size").own.serial.tolist() == list(range(10)) * 20


def test_series_and_their_status_codes(read):
    totals = {code: [[UNIX + 15 * i, str(code * 9 + 7 * i)] for i in range(40) if i % 7] for code in (200, 404)}
    series = [{"metric": {"method": "GET", "code": code}, "values": values} for code, values in totals.items()]
    with pytest.raises(fq.ParameterError, match="counts for an interval"):
        read(json.dumps({"result": series}))
    with pytest.raises(fq.ParameterError, match="no column that is clearly"):
        read("name,reply", "a,200", "b,404", "c,500")


@pytest.mark.parametrize("heading", ["#Date: 2025-03-{} 09:00:00", "# {} March 2025", "=== Mar {}, 2025 ==="])
@pytest.mark.parametrize("template", ["<clock>", "<clock> GET /a"])
def test_a_date_above_the_rows(read, heading, template):
    rows = lines(template)
    trace = read(heading.format(18), *rows, heading.format(20), *rows)
    np.testing.assert_allclose(trace.times, np.append(SECONDS, 2 * 86_400 + SECONDS), atol=1e-6)


def test_days_are_never_laid_on_top_of_each_other(read, tmp_path):
    rows = lines("<clock> GET /a")
    with pytest.raises(fq.ParameterError, match="line 203.*another day"):
        read("# 18 März 2025", *rows, "# 19 März 2025", *rows)
    with pytest.raises(fq.ParameterError, match="midnight"):
        read("# 2025-03-18", "23:59:00 a", "00:01:00 a", "# 2025-03-20", "00:01:00 a")
    for day in (18, 19):
        (tmp_path / str(day)).write_text("\n".join([f"Calls of 2025-03-{day}", "time,n", *lines("<clock>,<i>.5")]))
    assert read_trace(tmp_path / "18", tmp_path / "19", counts="none").span == pytest.approx(86_400 + SECONDS[-1])


def test_elapsed_times_of_a_workbook_are_converted_once(tmp_path):
    def book(*rows):
        workbook = openpyxl.Workbook()
        for row in rows:
            workbook.active.append(row)
        workbook.save(tmp_path / "log.xlsx")
        return tmp_path / "log.xlsx"

    elapsed, half = [[datetime.timedelta(seconds=each)] for each in SECONDS], datetime.timedelta(seconds=30)
    assert_whole(read_trace(book(["arrival_ms"], *elapsed)))
    ends = ([moment + i % 3 * half, i % 3 * half] for i, moment in enumerate(MOMENTS))
    assert_whole(read_trace(book(["end", "duration (min)"], *ends)))
    assert read_service(book(["batch", "minutes"], [1, half], [2, half]), None, None, None, [])(1).mean == 30
    with pytest.raises(fq.ParameterError, match="row 5.*one format"):
        read_trace(book(["arrival_ms"], *elapsed[:3], [2500]))
