"""JSON and JSON lines as columns of text. A nested field is named by its path, as in request.time."""

import json
import re
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.json

from fastq.errors import ParameterError, TooLargeError
from fastq.tables.read import Table, check_width
from fastq.tables.source import MOST_BYTES

MOST_DOCUMENT_BYTES = 3 * 10**8
LIST = "(list)"
"""The column that says which list a record is from, in a document with several."""

_WIDEST_ROW = 8
_START = re.compile(r'\s*(\{\s*["}]|\[\s*([{\[\]]|"[^"\n]*"\s*[,\]]|-?\d[\d.eE+-]*\s*(,|\]\s*\Z)))')
_SPACE = re.compile(r"\s*")
_TYPES = {
    frozenset([str]): pa.string(),
    frozenset([bool]): pa.bool_(),
    frozenset([int]): pa.int64(),
    frozenset([float]): pa.float64(),
    frozenset([int, float]): pa.float64(),
}


def _keeping_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """A name that comes twice with different values is two fields."""
    record: dict[str, Any] = {}
    for name, value in pairs:
        record[name if record.get(name, value) == value else f"{name} ({len(record) + 1})"] = value
    return record


_DECODER = json.JSONDecoder(object_pairs_hook=_keeping_repeats, strict=False)


def is_json(sample: str) -> bool:
    return bool(_START.match(sample))


def is_json_lines(lines: list[str]) -> bool:
    """Whether most of these lines, which are not empty, are objects that start at the margin."""
    return len(lines) > 1 and 2 * sum(line.startswith('{"') or line.startswith('{ "') for line in lines) > len(lines)


class Records:
    """Python reads the first lines, which shows each field's type. Arrow then reads only the wanted ones."""

    def __init__(self, source: str) -> None:
        self._source = source
        self._paths: dict[str, tuple[str, ...]] = {}
        self._types: dict[str, set[type]] = {}
        self.lists: dict[str, list[Any]] = {}
        """As in `Table`, for the records that were read last."""

    def lines(self, block: bytes, lines: Any, numbers: Any, wanted: Collection[str]) -> dict[str, Any]:
        """`lines` are those of the `block` that are not empty, and `numbers` theirs."""
        self.lists = {}
        if wanted:
            with suppress(pa.ArrowException, KeyError):
                columns = self._by_arrow(block, wanted)
                if all(len(column) == len(lines) for column in columns.values()):
                    return columns
        return self._columns(map(self._record, lines.to_pylist(), numbers), wanted)

    def document(self, content: bytes, notes: list[str]) -> dict[str, Any]:
        """A list of records, wherever it lies in the document; records one after another; or a table by columns."""
        if len(content) > MOST_DOCUMENT_BYTES:
            raise TooLargeError(
                f"{self._source} is past the limit of {MOST_DOCUMENT_BYTES:,} bytes for one JSON document. "
                "Write it as JSON lines, with a record on each."
            )
        text, values, place = content.decode(), [], 0
        try:
            while (place := _SPACE.match(text, place).end()) < len(text):  # type: ignore[union-attr]
                value, place = _DECODER.raw_decode(text, place)
                values.append(value)
            if len(values) > 1:
                values = [each for value in values for each in (value if _holds_records(value) else [value])]
            elif lists := dict(_lists(values[0], "")):
                longest = max((len(rows) for rows in lists.values() if _holds_records(rows)), default=-1)
                lists = {
                    name: rows
                    for name, rows in lists.items()
                    if _holds_records(rows) or len(rows) > max(longest, _WIDEST_ROW) or longest < 0
                }
                values = next(iter(lists.values()))
                if len(lists) > 1:
                    values = [{LIST: name, **_as_record(row)} for name, rows in lists.items() for row in rows]
                elif name := next(iter(lists)):
                    notes.append(f"{self._source}: read the list {name!r}.")
        except (ValueError, RecursionError) as problem:
            raise self._broken(problem, getattr(problem, "lineno", text.count("\n", 0, place) + 1)) from None
        return self._columns(values, ())

    def _record(self, line: str, number: int) -> Any:
        try:
            if isinstance(record := _DECODER.decode(line), dict):
                return record
        except (ValueError, RecursionError) as problem:
            raise self._broken(problem, number) from None
        raise ParameterError(f"{self._source}, line {number}: this is not a JSON object. Mend or remove the line.")

    def _broken(self, problem: Exception, line: int) -> ParameterError:
        cause = getattr(problem, "msg", "too deep or too long").removesuffix(" at").removesuffix(" starting")
        return ParameterError(f"{self._source}, line {line}: this is not JSON ({cause}). Mend or remove the line.")

    def _columns(self, records: Iterable[Any], wanted: Collection[str]) -> dict[str, Any]:
        columns: dict[str, list[str]] = {name: [] for name in wanted}
        count = 0
        for count, record in enumerate(records, 1):
            nested: list[tuple[tuple[str, ...], dict[str, Any]]] = [((), _as_record(record))]
            for path, fields in nested:
                for key, value in fields.items():
                    name = ".".join((*path, key)) if path else key
                    if isinstance(value, dict):
                        nested.append(((*path, key), value))
                    elif value is not None and (name in columns or not wanted):
                        if name not in columns:
                            check_width(len(columns) + 1, self._source)
                            columns[name], self._paths[name] = [], (*path, key)
                        self._types.setdefault(name, set()).add(type(value))
                        cells = columns[name]
                        cells += [""] * (count - 1 - len(cells))
                        cells[count - 1 :] = [_text(value)]
                        if isinstance(value, list):
                            held = self.lists.setdefault(name, [])
                            held += [None] * (count - 1 - len(held))
                            held[count - 1 :] = [value]
        return {name: pa.array(cells + [""] * (count - len(cells)), pa.string()) for name, cells in columns.items()}

    def _by_arrow(self, block: bytes, wanted: Collection[str]) -> dict[str, Any]:
        tree: dict[str, Any] = {}
        for name in wanted:
            branch = tree
            for key in self._paths[name][:-1]:
                if not isinstance(branch := branch.setdefault(key, {}), dict):
                    raise KeyError(key)
            branch[self._paths[name][-1]] = _TYPES[frozenset(self._types[name])]
        options = pyarrow.json.ParseOptions(pa.schema(_fields(tree)), unexpected_field_behavior="ignore")
        table = pyarrow.json.read_json(pa.BufferReader(block), parse_options=options)
        while any(pa.types.is_struct(field.type) for field in table.schema):
            table = table.flatten()
        return {name: table[name].cast(pa.string()).fill_null("") for name in wanted}


def unfolded(table: Table, name: str, most: int | None = None) -> Table:
    """A row for each entry of the lists in a field, up to the `most`. It has the other fields of its record too.

    Lists beside it that have its length in every record are taken to run in step with it.
    """

    def lengths(field: str) -> list[int]:
        return [len(each or ()) for each in table.lists.get(field, ())]

    sizes = lengths(name)
    fields = [field for field in table.lists if _parent(field) == _parent(name) and lengths(field) == sizes]
    entries = (row for lists in zip(*map(table.lists.__getitem__, fields)) if lists[0] for row in zip(*lists))
    owners, records = np.repeat(np.arange(len(sizes)), sizes)[:most], Records(table.source)
    outer = {field: cells for field, cells in table.columns.items() if field not in table.lists}
    if len(owners) * sum(cells.nbytes for cells in outer.values()) > MOST_BYTES * len(table.rows):
        raise TooLargeError(
            f"{table.source} unfolds past the limit of {MOST_BYTES:,} bytes. Keep only the fields needed."
        )
    inner = records._columns((dict(zip(fields, map(_as_entry, row))) for row in islice(entries, len(owners))), ())
    columns = {field: cells.take(owners) for field, cells in outer.items()}
    columns |= {field: pa.table({"": cells})[0] for field, cells in inner.items()}
    return replace(table, columns=columns, rows=table.rows[owners], lists=records.lists)


def _parent(field: str) -> str:
    return field.rpartition(".")[0]


def _as_entry(value: Any) -> Any:
    """A short list within a list is a row, such as [time, value]."""
    return _as_record(value) if isinstance(value, list) and len(value) <= _WIDEST_ROW else value


def _fields(tree: dict[str, Any]) -> list[tuple[str, Any]]:
    return [(key, pa.struct(_fields(kind)) if isinstance(kind, dict) else kind) for key, kind in tree.items()]


def _text(value: Any) -> str:
    """As Arrow writes it."""
    if isinstance(value, str):
        return value if value.isascii() else value.encode(errors="replace").decode()
    return "[...]" if isinstance(value, list) else repr(value).lower().removesuffix(".0")


def _as_record(value: Any) -> dict[str, Any]:
    if isinstance(value, dict):
        return value
    return {f"column {place}": cell for place, cell in enumerate(value if isinstance(value, list) else [value], 1)}


def _holds_records(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and isinstance(value[0], dict | list)


def _lists(value: Any, path: str) -> Iterator[tuple[str, list[Any]]]:
    """The lists that could be the table, by their paths. Tables as pandas writes them become lists of records."""
    if isinstance(value, list):
        inner = [found for found in _lists(value[0], path) if _holds_records(found[1])] if len(value) == 1 else []
        yield from inner or [(path, value)] * bool(value or not path)
    elif isinstance(value, dict) and value:
        names, rows, parts = value.get("columns"), value.get("data"), list(value.values())
        if isinstance(names, list) and isinstance(rows, list) and all(isinstance(row, list) for row in rows):
            yield path, [dict(zip(map(str, names), row)) for row in rows]
        elif isinstance(rows, list) and "schema" in value:
            yield path, rows
        elif all(isinstance(part, dict) and part and all(map(str.isdecimal, part)) for part in parts):
            keys = dict.fromkeys(key for part in parts for key in part)
            yield path, [{name: part.get(key) for name, part in value.items()} for key in keys]
        elif all(map(str.isdecimal, value)) and all(isinstance(part, dict) for part in parts):
            yield path, parts
        else:
            columns = _in_step(value)
            if columns:
                yield path, [dict(zip(columns, row)) for row in zip(*columns.values())]
            for key, part in value.items():
                if key not in columns and not (columns and isinstance(part, list) and not _holds_records(part)):
                    yield from _lists(part, f"{path}.{key}" if path else key)


def _in_step(fields: dict[str, Any]) -> dict[str, list[Any]]:
    """The lists that are the columns of one table: the longest of plain values, and any others of that length."""
    lists = {key: part for key, part in fields.items() if isinstance(part, list) and part}
    length = max((len(part) for part in lists.values() if not _holds_records(part)), default=0)
    columns = {key: part for key, part in lists.items() if len(part) == length}
    is_table = len(columns) == len(fields) or (len(columns) > 1 and length == max(map(len, lists.values())))
    return columns if is_table else {}
