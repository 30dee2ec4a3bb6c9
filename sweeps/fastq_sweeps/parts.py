"""The Parquet files of a store. Each is named by its checksum, so damage of any kind is noticed."""

import hashlib
import json
import re
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from fastq_sweeps.files import sync_folder, when_free, whole_file
from fastq_sweeps.keys import Keys
from fastq_sweeps.results import Rows

PART = re.compile(r"\d{20}-([0-9a-f]{32})\.parquet")

_MEASURE = "measure."
_SWEEP = b"fastq.sweep"
_CONTEXT = b"fastq.context"
_MERGE_COUNT = 64
_MERGE_ROWS = 500_000


def key_columns(keys: Keys) -> dict[str, Any]:
    return {"key0": np.ascontiguousarray(keys[:, 0]), "key1": np.ascontiguousarray(keys[:, 1])}


def keys_of(table: Any) -> Keys:
    return np.column_stack([table["key0"].to_numpy(), table["key1"].to_numpy()])


def rows_of(table: Any) -> Rows:
    names = [name for name in table.column_names if name.startswith(_MEASURE)]
    measures = {name.removeprefix(_MEASURE): table[name].to_numpy() for name in names}
    return Rows(measures, _texts(table["error"]), _texts(table["warning"]))


def sweep_of(table: Any) -> str:
    """The digest of the sweep that a part belongs to."""
    return (table.schema.metadata or {}).get(_SWEEP, b"").decode()


def context_of(table: Any) -> dict[str, Any] | None:
    """What a part was computed under, or None for one that does not say, whose keys are the short ones."""
    return json.loads((table.schema.metadata or {}).get(_CONTEXT, "null"))


def part_files(folder: Path) -> list[Path]:
    """The files that are named as parts, whatever they hold."""
    return [path for path in folder.glob("*.parquet") if PART.fullmatch(path.name)]


def read_parts(folder: Path, damaged: list[Path]) -> Iterator[Any]:
    """The sound parts, oldest first. The others are appended to `damaged`."""
    seen: set[Path] = set()
    vanished = True
    while vanished:  # a writer has merged its parts, so look again for the merged one
        vanished = False
        for path in sorted(set(folder.glob("*.parquet")) - seen):
            if not (name := PART.fullmatch(path.name)):
                continue
            seen.add(path)
            try:
                content = when_free(path.read_bytes)
            except FileNotFoundError:
                vanished = True
                continue
            if _checksum(content) == name[1]:
                yield pq.ParquetFile(pa.BufferReader(content)).read(use_threads=False)
            else:
                damaged.append(path)


class PartWriter:
    """Writes the parts of one process, and merges them as they pile up, so that a long run leaves few files."""

    def __init__(self, folder: Path, sweep: str, context: dict[str, Any]) -> None:
        self._folder, self._labels = folder, {_SWEEP: sweep, _CONTEXT: json.dumps(context)}
        self._tiers: list[list[tuple[Path, Any]]] = []

    def write(self, keys: Keys, rows: Rows) -> None:
        columns = key_columns(keys)
        columns |= {"error": pa.array(rows.errors, pa.string()), "warning": pa.array(rows.warnings, pa.string())}
        columns |= {_MEASURE + name: column for name, column in rows.measures.items()}
        self._add(pa.table(columns), 0)

    def _add(self, table: Any, tier: int) -> None:
        sink = pa.BufferOutputStream()
        labelled = table.replace_schema_metadata(self._labels)
        pq.write_table(
            labelled, sink, compression="snappy", use_dictionary=["error", "warning"], write_statistics=False
        )
        content = sink.getvalue()
        path = self._folder / f"{time.time_ns():020d}-{_checksum(content)}.parquet"
        with whole_file(path) as file:
            file.write(content)
        if table.num_rows >= _MERGE_ROWS:
            return
        if tier == len(self._tiers):
            self._tiers.append([])
        pile = self._tiers[tier]
        pile.append((path, table))
        if len(pile) >= _MERGE_COUNT:
            self._tiers[tier] = []
            self._add(pa.concat_tables([part for _, part in pile], promote_options="default"), tier + 1)
            with suppress(OSError):  # then the small parts stay, which does no harm
                sync_folder(self._folder)
                for merged, _ in pile:
                    merged.unlink(missing_ok=True)


def _checksum(content: Any) -> str:
    return hashlib.sha256(content).hexdigest()[:32]


def _texts(column: Any) -> Any:
    """As Python strings, with one object for all the points that share a message."""
    coded = column.combine_chunks().dictionary_encode()
    return np.array(coded.dictionary.to_pylist(), object)[coded.indices.to_numpy()]
