"""A folder that keeps the finished points of one sweep. docs/store-format.md is its specification."""

import hashlib
import json
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from fastq_sweeps import parts
from fastq_sweeps.errors import OtherSweepError, SweepInputError
from fastq_sweeps.files import TEMPORARY, whole_file
from fastq_sweeps.grid import Points
from fastq_sweeps.keys import KeyIndex, Keys, crossed
from fastq_sweeps.results import Results, Rows

FORMAT = "fastq-store"
FORMAT_VERSION = 1

_MANIFEST, _GRID, _PARTS = "manifest.json", "grid.parquet", "parts"
_ABANDONED_SECONDS = 3600


class Store:
    """Opens or creates the store of a sweep. Any number of processes may do so at once.

    `sweep` is plain data that says what is computed, and `versions` with what. `products` names the files that the
    caller will write in the folder. A refusal leaves the folder untouched.
    """

    def __init__(
        self,
        folder: Path,
        sweep: Mapping[str, Any],
        versions: Mapping[str, str],
        products: Sequence[str] = (),
        overwrite: bool = False,
    ) -> None:
        self.folder = folder
        self.damaged: list[Path] = []
        self._digest = _digest(sweep)
        if folder.exists() and not folder.is_dir():
            raise SweepInputError(f"{folder} is a file, but a store is a folder. Choose another name.")
        taken = [name for name in (_GRID, *products) if (folder / name).exists()]  # before another process starts
        manifest = read_manifest(folder)
        if manifest is None:
            self._check_unlabelled(taken, overwrite)
        if overwrite:
            self._clear(products)
        if overwrite or manifest is None:
            self._create(sweep, versions)
            manifest = read_manifest(folder)
        if manifest is None or _digest(manifest["sweep"]) != self._digest:
            stored = manifest["sweep"] if manifest else {}
            changed = [key for key in {**stored, **sweep} if stored.get(key) != sweep.get(key)]
            raise OtherSweepError(f"{folder} holds a different sweep (what differs: {', '.join(changed)}).")
        self.versions: dict[str, str] = manifest.get("versions", {})
        self._writer = parts.PartWriter(folder / _PARTS, self._digest)

    def load(self, factor_keys: list[Keys]) -> tuple[Results, Points, Points]:
        """What is stored of a grid, which becomes the one that `status` counts. Also its repeated points."""
        self._keys = crossed(factor_keys)
        (self.folder / _PARTS).mkdir(exist_ok=True)
        stored = _read_grid(self.folder)
        if stored is None or len(stored) != len(factor_keys) or not all(map(np.array_equal, stored, factor_keys)):
            _write_grid(self.folder, factor_keys)
        loaded = _load(self.folder, self._digest, self._keys, self.damaged)
        for path in self.damaged + self._temporaries():
            with suppress(OSError):
                if path in self.damaged or path.stat().st_mtime < time.time() - _ABANDONED_SECONDS:
                    path.unlink()
        return loaded

    def save(self, points: Points, rows: Rows) -> None:
        """Keep the results of some points of the loaded grid."""
        self._writer.write(self._keys[points], rows)

    def _check_unlabelled(self, taken: list[str], overwrite: bool) -> None:
        """Without a sound manifest, the parts say whose folder this is."""
        part = next(parts.read_parts(self.folder / _PARTS, []), None)
        if part is not None:
            if parts.sweep_of(part) != self._digest and not overwrite:
                raise OtherSweepError(f"{self.folder} holds a different sweep, whose manifest is damaged or missing.")
            return
        if (self.folder / _MANIFEST).exists() and read_manifest(self.folder) is None:
            taken = [_MANIFEST]
        if taken:
            raise SweepInputError(
                f"{self.folder} is not a store, yet has a file {taken[0]} that would be replaced. "
                "Move that file, or choose another folder."
            )

    def _create(self, sweep: Mapping[str, Any], versions: Mapping[str, str]) -> None:
        created = datetime.now(UTC).isoformat(timespec="seconds")
        manifest = {
            "format": FORMAT,
            "version": FORMAT_VERSION,
            "created": created,
            "sweep": sweep,
            "versions": versions,
        }
        self.folder.mkdir(parents=True, exist_ok=True)
        path = self.folder / _MANIFEST
        with whole_file(path, replace=path.exists() and read_manifest(self.folder) is None) as file:
            file.write(json.dumps(manifest, indent=2).encode() + b"\n")

    def _clear(self, products: Sequence[str]) -> None:
        old_parts = [path for path in (self.folder / _PARTS).glob("*") if parts.PART.fullmatch(path.name)]
        for path in (*old_parts, *self._temporaries(), *(self.folder / name for name in (*products, _GRID, _MANIFEST))):
            path.unlink(missing_ok=True)

    def _temporaries(self) -> list[Path]:
        hidden = (*self.folder.glob(".*.tmp"), *(self.folder / _PARTS).glob(".*.tmp"))
        return [path for path in hidden if TEMPORARY.fullmatch(path.name)]


def read_manifest(folder: Path) -> dict[str, Any] | None:
    """The manifest, or None if it is absent or damaged. One that is not ours to read is refused."""
    path = folder / _MANIFEST
    try:
        manifest = json.loads(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError, ValueError):
        return None
    if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
        raise SweepInputError(f"{path} was not written by fastq. Choose another folder.")
    if manifest.get("version") != FORMAT_VERSION:
        raise SweepInputError(
            f"{folder} is a store of format {manifest.get('version')}, newer than the format {FORMAT_VERSION} "
            "that this fastq reads. Upgrade fastq, or choose another folder."
        )
    return manifest if isinstance(manifest.get("sweep"), dict) else None


def status(folder: Path) -> tuple[Results, int]:
    """The state of the grid that was last asked of a store, and the number of damaged parts. Nothing is changed."""
    manifest = read_manifest(folder)
    if manifest is None:
        raise SweepInputError(f"{folder} is not a store: it has no readable {_MANIFEST}.")
    factor_keys = _read_grid(folder)
    if factor_keys is None:
        raise SweepInputError(f"{folder} has no readable {_GRID}. Run the sweep again, which writes it anew.")
    damaged: list[Path] = []
    return _load(folder, _digest(manifest["sweep"]), crossed(factor_keys), damaged)[0], len(damaged)


def _load(folder: Path, digest: str, keys: Keys, damaged: list[Path]) -> tuple[Results, Points, Points]:
    index, results = KeyIndex(keys), Results(len(keys))
    for part in parts.read_parts(folder / _PARTS, damaged):
        if parts.sweep_of(part) == digest:
            results.record(index.find(parts.keys_of(part)), parts.rows_of(part))
    repeats, originals = index.repeats()
    results.copy(originals, repeats)
    return results, repeats, originals


def _digest(sweep: Mapping[str, Any]) -> str:
    return hashlib.sha256(json.dumps(sweep, sort_keys=True, separators=(",", ":")).encode()).hexdigest()


def _write_grid(folder: Path, factor_keys: list[Keys]) -> None:
    factors = np.repeat(np.arange(len(factor_keys), dtype=np.int32), [len(keys) for keys in factor_keys])
    table = pa.table(
        {"factor": factors, **parts.key_columns(np.concatenate([np.zeros((0, 2), np.uint64), *factor_keys]))}
    )
    with whole_file(folder / _GRID) as file:
        pq.write_table(table, file, use_dictionary=["factor"], write_page_checksum=True)


def _read_grid(folder: Path) -> list[Keys] | None:
    try:
        content = pa.BufferReader((folder / _GRID).read_bytes())
        table = pq.ParquetFile(content, page_checksum_verification=True).read(use_threads=False)
        factors, keys = table["factor"].to_numpy(), parts.keys_of(table)
    except (OSError, ValueError, KeyError, pa.ArrowException):
        return None
    return [keys[factors == factor] for factor in np.unique(factors)]
