import datetime
import gzip
import re

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import fastq as fq
from fastq.tune.trace import read_trace

SECONDS = np.array([0, 0.007, 0.25, 0.25, 61.5, 3600, 43_000.125, 86_400 * 3 + 0.5])
START = datetime.datetime(2024, 2, 27, 11, 59, 30)
MOMENTS = [START + datetime.timedelta(seconds=second) for second in SECONDS]
UNIX_MS = (SECONDS * 1000).round().astype(int) + 1_709_035_170_000


@pytest.fixture
def read(tmp_path):
    def read_lines(*lines, **flags):
        (tmp_path / "log.csv").write_text("".join(f"{line}\n" for line in lines), "utf-8")
        return read_trace(tmp_path / "log.csv", **flags)

    return read_lines


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%d %H:%M:%S.%f0",
        "%Y-%m-%dT%H:%M:%S.%fZ",
        "%Y-%m-%dT%H:%M:%S.%f+05:30",
        "%Y-%m-%d %H:%M:%S.%f UTC",
        "%Y-%m-%d %H:%M:%S.%f +0000 UTC",
        "%Y-%m-%d %H:%M:%S,%f",
        "%Y/%m/%d %H:%M:%S.%f",
        "%Y-%m-%d_%H-%M-%S.%f",
        "%Y%m%dT%H%M%S.%fZ",
        "%Y%m%d%H%M%S%f",
        "%Y年%m月%d日 %H:%M:%S.%f",
        "%d.%m.%Y %H:%M:%S.%f",
        "%m/%d/%y %I:%M:%S.%f %p",
        "%d-%b-%y %H:%M:%S.%f",
        "[%d/%b/%Y:%H:%M:%S.%f -0700]",
        '"%a, %d %b %Y %H:%M:%S.%f GMT"',
        '"%B %d, %Y at %I:%M:%S.%f %p"',
        "%a %b %d %H:%M:%S.%f CET %Y",
        "%b %d %H:%M:%S.%f",
        "%Y-%m-%d;%H:%M:%S.%f",
    ],
)
@pytest.mark.parametrize("header", [False, True])
def test_spellings_of_dates(read, spelling, header):
    def spelled(moment, spelling):  # on Windows, strftime takes only the letters of the locale
        return re.sub("%.", lambda code: moment.strftime(code[0]), spelling)

    names = ["day;clock;size" if ";" in spelling else "when;size"] * header
    trace = read(*names, *(f"{spelled(moment, spelling)};{17 * i}" for i, moment in enumerate(MOMENTS)))
    np.testing.assert_allclose(trace.times, SECONDS, atol=1e-9)


@pytest.mark.parametrize(
    ("name", "values", "reading"),
    [
        ("t", SECONDS, "seconds"),
        ("t", UNIX_MS / 1000, "Unix times in seconds"),
        ("x", UNIX_MS, "Unix times in milliseconds"),
        ("x", UNIX_MS * 1000, "Unix times in microseconds"),
        ("x", UNIX_MS * 10**6, "Unix times in nanoseconds"),
        ("Arrival (ms)", SECONDS * 1000, "milliseconds"),
    ],
)
def test_numbers(read, name, values, reading):
    trace = read(f"id,{name},response_time", *(f"{i},{value},0.5" for i, value in enumerate(values[::-1])))
    np.testing.assert_allclose(trace.times, SECONDS, atol=1e-6)
    assert (trace.column, trace.reading[: len(reading)]) == (name, reading)
    assert "sorted" in trace.notes[0]


def test_offsets_are_applied(read):
    assert read("2024-03-31 01:59:59+01:00", "2024-03-31 03:00:01+02:00").span == 2
    assert read("31 Mar 2024 01:59:59 +0100", "31 Mar 2024 01:00:01 GMT").span == 2


def test_a_comma_before_the_milliseconds(read):
    assert read("2024-03-01 10:00:00,007", "2024-03-01 10:00:01,507").span == 1.5
    assert read("2024-03-01 10:00:00,200", "2024-03-01 10:00:01,404").span == 1


def test_parquet_and_gzip(tmp_path):
    for column in (pa.array(MOMENTS, pa.timestamp("us", "Europe/Paris")), UNIX_MS, list(map(str, MOMENTS))):
        pq.write_table(pa.table({"size": range(8), "tags": [[1]] * 8, "at": column}), tmp_path / "log.parquet")
        (tmp_path / "log.gz").write_bytes(gzip.compress((tmp_path / "log.parquet").read_bytes()))
        np.testing.assert_allclose(read_trace(tmp_path / "log.gz").times, SECONDS, atol=1e-9)
    pq.write_table(pa.table({"at": [START, None]}), tmp_path / "log.parquet")
    with pytest.raises(fq.ParameterError, match="row 2.*empty"):
        read_trace(tmp_path / "log.parquet")


@pytest.mark.parametrize(
    ("lines", "message", "flags", "span"),
    [
        (
            ["a,B", "2024-01-01 10:00,2024-01-01 10:01", "2024-01-01 10:02,2024-01-01 10:05"],
            "--column",
            {"column": "b"},
            240,
        ),
        (["3,7", "4,9"], "--column", {"column": "2"}, 2),
        (["user,tokens", "ann,90", "bob,7"], "--column", {"column": "tokens"}, 83),
        (["01/02/2024 10:00", "02/02/2024 10:00"], "--date-order dmy", {"date_order": "dmy"}, 86_400),
        (["16/11/23 10:00", "17/11/23 10:00"], "--date-order ymd", {"date_order": "dmy"}, 86_400),
        (["52000000000000", "52001000000000"], "--unit", {"unit": "ns"}, 1),
        (["0", "1700000000", "1700000001"], "row 1.*--unit", {"unit": "s"}, 1_700_000_001),
        (["45000.25", "45000.75"], "--unit d", {"unit": "d"}, 43_200),
    ],
)
def test_a_doubt_names_the_flag_that_settles_it(read, lines, message, flags, span):
    with pytest.raises(fq.ParameterError, match=message):
        read(*lines)
    assert read(*lines, **flags).span == span


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ([], "empty"),
        (["time"], "no rows"),
        (["name,city", "ann,Oslo", "bob,Rome"], "no column"),
        (["time", "1", "2", "oops", "4"], "row 4.*'oops'"),
        (["n/a", "1", "2"], "row 1.*not a time"),
        (["1717163100,025", "1717163101,5"], "decimal mark"),
        (["time", "1", "2", "inf"], "row 4.*finite"),
        (["at,n", "2024-01-01 10:00,1", ",2", "2024-01-01 10:01,3"], "row 3.*empty"),
        (["2024-01-01 10:00", "2024-02-30 10:00", "2024-03-01 10:00"], "row 2.*not a date"),
        (["2024-01-01 10:00", "2024-01-01 25:00", "2024-03-01 10:00"], "row 2.*not a date"),
        (["2024-01-01 10:00", "2024-01-01 10:00Z"], "row 2.*zone"),
        (["13/01/2024 10:00", "01/13/2024 10:00"], "row 2.*order"),
        (["23:59:58", "00:00:01"], "row 2.*midnight"),
        (["Dec 31 23:59:58", "Jan  1 00:00:01"], "year"),
    ],
)
def test_bad_traces(read, lines, message):
    with pytest.raises(fq.ParameterError, match=message):
        read(*lines)


def test_empty_rows_are_counted(read):
    assert read("time", "1", "", "", "4").notes == ["log.csv: skipped 2 empty rows."]
