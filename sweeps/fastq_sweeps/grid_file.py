"""`grid.parquet`: the points that were last asked of a store, by key and by value."""

import ast
import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from fastq_sweeps import parts
from fastq_sweeps.files import whole_file
from fastq_sweeps.grid import Factor
from fastq_sweeps.keys import Keys

_AXIS = "axis."
_LAYOUT = b"fastq.grid"


@dataclass(frozen=True)
class StoredGrid:
    table: Any

    @classmethod
    def of(cls, factors: Sequence[Factor], factor_keys: list[Keys], short_keys: bool) -> "StoredGrid":
        """`short_keys` says whether the parts that have no context count."""
        lengths = [len(keys) for keys in factor_keys]
        columns = {"factor": np.repeat(np.arange(len(lengths), dtype=np.int32), lengths)}
        columns |= parts.key_columns(np.concatenate([np.zeros((0, 2), np.uint64), *factor_keys]))
        axes: dict[str, Any] = {}
        for position, factor in enumerate(factors):
            for name, values in factor.items():
                column, as_text = _column(values)
                before, after = (pa.nulls(sum(n), column.type) for n in (lengths[:position], lengths[position + 1 :]))
                columns[f"{_AXIS}{len(axes)}"] = pa.concat_arrays([before, column, after])
                axes[name] = {"factor": position, "text": as_text}
        return cls(pa.table(columns, metadata={_LAYOUT: json.dumps({"axes": axes, "short_keys": short_keys})}))

    @classmethod
    def read(cls, path: Path) -> "StoredGrid | None":
        """None if the file is absent or damaged."""
        try:
            file = pq.ParquetFile(pa.BufferReader(path.read_bytes()), page_checksum_verification=True)
            grid = cls(file.read(use_threads=False))
            grid.factor_keys(), grid.layout()
        except (OSError, ValueError, KeyError, pa.ArrowException):
            return None
        return grid

    def write(self, path: Path) -> None:
        with whole_file(path) as file:
            pq.write_table(self.table, file, use_dictionary=["factor"], write_page_checksum=True)

    def layout(self) -> dict[str, Any]:
        return json.loads((self.table.schema.metadata or {}).get(_LAYOUT, "{}"))

    def factor_keys(self) -> list[Keys]:
        factors, keys = self.table["factor"].to_numpy(), parts.keys_of(self.table)
        return [keys[factors == factor] for factor in np.unique(factors)]

    def factors(self) -> list[Factor] | None:
        """The values of the axes, or None if the file has only their keys."""
        if "axes" not in (layout := self.layout()):
            return None
        rows = self.table["factor"].to_numpy()
        factors: list[dict[str, Any]] = [{} for _ in np.unique(rows)]
        for number, (name, axis) in enumerate(layout["axes"].items()):
            values = self.table[f"{_AXIS}{number}"].filter(rows == axis["factor"]).to_pylist()
            factors[axis["factor"]][name] = list(map(_literal, values)) if axis["text"] else values
        return list(factors)


def _column(values: Sequence[Any]) -> tuple[Any, bool]:
    """The values, and whether they had to become text. Nothing is pickled, so reading a store runs no code."""
    kinds = set(map(type, values))
    for family in (bool | np.bool_, str, datetime, int | float | np.integer | np.floating):
        if all(issubclass(kind, family) for kind in kinds) and (len(kinds) == 1 or bool not in kinds):
            with suppress(pa.ArrowException, OverflowError, ValueError, TypeError):
                return pa.array(values, pa.large_string() if family is str else None), False
    return pa.array(map(_text, values), pa.large_string()), True


def _text(value: Any) -> str:
    try:
        text = repr(value.tolist() if isinstance(value, np.ndarray | np.generic) else value)
    except Exception:
        text = f"<{type(value).__name__}>"
    return text.encode(errors="backslashreplace").decode()


def _literal(text: str) -> Any:
    try:
        return float(text) if text in ("nan", "inf", "-inf") else ast.literal_eval(text)
    except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        return text
