import csv
import gzip

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import fastq as fq
from fastq.tables.numbers import numbers
from fastq.tables.read import Table, read_table
from fastq.tables.write import write_csv

CLEAN = "name,rate,size\nZoë,0.5,1\nb,1.25,20\n"
GERMAN = "name;rate;size\r\nZoë;0,5;1\r\nb;1,25;20\r\n"


@pytest.fixture
def read(tmp_path):
    def read(content, expected=()):
        (tmp_path / "t.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(tmp_path / "t.csv", expected)

    return read


@pytest.mark.parametrize("expected", [(), ("rate",)])
@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        GERMAN,
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        gzip.compress(CLEAN.encode(), mtime=0),
        CLEAN.replace(",", "\t"),
        GERMAN.replace(";", "\t"),
        CLEAN.replace(",", ";"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", " , "),
        CLEAN.replace("\n", ",,\n"),
        CLEAN.replace("\n", "\n\n,,\n  \n"),
        "sep=;\n" + GERMAN,
        "Cases, as of May\n\n" + CLEAN,
        "My cases;;\r\nExported;2024-05-01;\r\n;;\r\n" + GERMAN,
        '"name", "rate", "size"\n"Zoë", "0,5", "1"\n"b", "1,25", "20"',
        "name,rate,size\nZoë,50%,+1\nb,1.25E+00,20\n",
    ],
)
def test_a_table_as_people_save_it(read, content, expected):
    table = read(content, expected)
    assert list(table.columns) == ["name", "rate", "size"]
    assert table.columns["name"].to_pylist() == ["Zoë", "b"]
    assert numbers(table, "rate").tolist() == [0.5, 1.25]
    assert numbers(table, "size").tolist() == [1, 20]
    assert numbers(table, "size").dtype.kind == "i"


@pytest.mark.parametrize("content", ["p\n0.5\n2\n", "p\n0,5\n2\n", "A title\n\np\n0,5\n2,0\n", "p\n0,5\n2,0\n"])
def test_one_column(read, content):
    assert numbers(read(content), "p").tolist() == [0.5, 2]


def test_without_a_header(read):
    table = read("2023-11-16 18:17:03,4\n\n2023-11-16 18:17:04,5\n")
    assert not table.has_header
    assert table.columns["column 2"].to_pylist() == ["4", "5"]
    assert table.rows.tolist() == [1, 3]


@pytest.mark.parametrize("quote", ["", '"'])
def test_rows_keep_their_numbers_in_a_long_file(read, quote):
    lines = [f"{quote}{row}{quote},x" if row % 7 else "" for row in range(4, 200_000)]
    table = read("Title\n\nrow,other\n" + "\n".join(lines))
    assert numbers(table, "row").tolist() == table.rows.tolist() == [row for row in range(4, 200_000) if row % 7]


def test_parquet_keeps_its_types(tmp_path):
    pq.write_table(pa.table({"n": [1, 2], "p": [0.5, None]}), tmp_path / "t.parquet")
    table = read_table(tmp_path / "t.parquet")
    assert numbers(table, "n").tolist() == [1, 2]
    with pytest.raises(fq.ParameterError, match="row 2, column 'p'"):
        numbers(table, "p")


@pytest.mark.parametrize(
    ("content", "expected"),
    [("a;b\n1.234,5;1\n2,5;1\n", [1234.5, 2.5]), ("a;b\n1,234;0,5\n", [1.234]), ('a,b\n"1,234.5",1\n', [1234.5])],
)
def test_separators_of_thousands_where_they_are_certain(read, content, expected):
    assert numbers(read(content), "a").tolist() == expected


def test_one_cell_can_settle_the_separator_of_thousands():
    table = Table("t", {"a": pa.chunked_array([["1,500", "1,250,000"]])}, np.array([2, 3]), True, ",", [])
    assert numbers(table, "a").tolist() == [1500, 1_250_000]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b\n1,2\n\nn/a,3\n", "row 4, column 'a': 'n/a' is not a number"),
        ("a,b\n1,2\n,3\n", "row 3, column 'a': the cell is empty"),
        ('a,b\n"1,234",2\n', "row 2, column 'a'.*two ways"),
        ("a;b\n1.234;2\n", "row 2, column 'a'.*two ways"),
        ("a;b\n0,5;2\n1.234;2\n", "row 3, column 'a'.*two ways"),
        ("a;b\n0,5;2\n0,7;2\n0.25;2\n", "row 4, column 'a'.*decimal comma"),
        ("a,b\n1,2\n1,2\n0,5,3\n", "row 4: there are 3 cells"),
        ('a,b\n1,"2\n3,4\n', "row 2: a quote"),
        ("a,a\n1,2\n", "two columns"),
        ("a,b\n1,éé\n".encode() + b"2,\xe9\n", "line 3 is not"),
        ("a,b\n", "no rows"),
        (" \n\n", "empty"),
        (b"PK\x03\x04...", "workbook"),
        (b"PAR1...", "damaged"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-6], "damaged"),
    ],
)
def test_what_is_doubtful_is_named(read, content, message):
    with pytest.raises(fq.ParameterError, match=message):
        numbers(read(content, ["a"]), "a")


def test_written_text_stays_text_and_numbers_keep_every_bit(tmp_path):
    texts, floats = ["=1+1", " @x", "-a", 'say "a,b"\nnow', ""], [0.1 + 0.2, -1e-300, float("nan"), float("inf"), 2.0]
    write_csv(pa.table({"=name": texts, "y": floats}), tmp_path / "t.csv")
    with open(tmp_path / "t.csv", newline="", encoding="utf-8") as file:
        header, *rows = csv.reader(file)
    assert header == ["'=name", "y"]
    assert [text for text, _ in rows] == ["'=1+1", "' @x", "'-a", texts[3], ""]
    assert [number and float(number) for _, number in rows] == [*floats[:2], "", *floats[3:]]


FOREIGN = {
    "cp1251": ["Москва", "да", "тест A"],
    "koi8-r": ["Москва", "нет"],
    "cp866": ["Москва", "нет"],
    "cp1253": ["Αθήνα"],
    "cp1255": ["שלום"],
    "shift_jis": ["東京", "テスト", "大阪", "小"],
    "euc_jp": ["東京"],
    "gbk": ["北京", "高", "A组"],
    "big5": ["台北", "測試", "高雄"],
    "euc_kr": ["서울", "예"],
}
WESTERN = [
    "Größe",
    "créée",
    "informação",
    "päällä",
    "þú",
    "à",
    "20 °C",
    "5 µs",
    "m²",
    "«\xa0Été\xa0»",
    "„Ää“",
    "€€",
    "¿Él?",
]


@pytest.mark.parametrize(("encoding", "word"), [(key, word) for key, words in FOREIGN.items() for word in words])
def test_another_code_page_is_refused(read, encoding, word):
    with pytest.raises(fq.ParameterError, match="line 3 is in another code page"):
        read(f"name,rate\na,1\n{word},2\n".encode(encoding))


@pytest.mark.parametrize("word", WESTERN)
def test_western_words_are_not_taken_for_another_code_page(read, word):
    assert read(f"name,rate\na,1\n{word},2\n".encode("cp1252")).columns["name"][1].as_py() == word
