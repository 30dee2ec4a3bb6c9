"""A folder that keeps the finished points of one sweep. docs/store-format.md is its specification."""

import hashlib
import json
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from fastq_sweeps import parts
from fastq_sweeps.errors import OtherSweepError, SweepInputError
from fastq_sweeps.files import TEMPORARY, whole_file
from fastq_sweeps.grid import Grid, Points
from fastq_sweeps.grid_file import StoredGrid
from fastq_sweeps.keys import KeyIndex, crossed
from fastq_sweeps.progress import tell
from fastq_sweeps.results import MISSING, Results, Rows

FORMAT = "fastq-store"
FORMAT_VERSION = 1

_MANIFEST, _GRID, _PARTS = "manifest.json", "grid.parquet", "parts"
_GRID_KEYS = ["factor", "key0", "key1"]
_ABANDONED_SECONDS = 3600


@dataclass(frozen=True)
class Context:
    """Digests, by name, of what decides results beside the manifest's `sweep`.

    A change in `fixed` makes another sweep. One in `read` is a warning.
    """

    fixed: dict[str, str] = field(default_factory=dict)
    read: dict[str, str] = field(default_factory=dict)


class Store:
    """Opens or creates the store of a sweep. Any number of processes may do so at once.

    `sweep` is plain data that says what is computed, and `versions` with what. `products` names the files that the
    caller will write in the folder. A refusal leaves the folder untouched.

    `earlier` lists other ways in which a manifest may state this sweep. Parts that have no context were written with
    short keys, and are used only if `short_is_sound`.
    """

    def __init__(
        self,
        folder: Path,
        sweep: Mapping[str, Any],
        versions: Mapping[str, str],
        products: Sequence[str] = (),
        overwrite: bool = False,
        *,
        earlier: Sequence[Mapping[str, Any]] = (),
        context: Callable[[], Context] = Context,
        short_is_sound: bool = True,
    ) -> None:
        self.folder = folder
        self.damaged: list[Path] = []
        self._observe, self._context, self._short_is_sound = context, context(), short_is_sound
        self._version = versions["fastq"]
        self._writer: parts.PartWriter | None = None
        if folder.exists() and not folder.is_dir():
            raise SweepInputError(f"{folder} is a file, but a store is a folder. Choose another name.")
        ours = {_digest(each): each for each in (sweep, *earlier)}
        taken = [name for name in (_GRID, *products) if (folder / name).exists()]  # before another process starts
        manifest = read_manifest(folder)
        if manifest is None:
            sweep = self._unlabelled(ours, taken, overwrite) or sweep
        if overwrite:
            self._clear(products)
        if overwrite or manifest is None:
            self._create(sweep, versions)
            manifest = read_manifest(folder)
        if manifest is None or _digest(manifest["sweep"]) not in ours:
            stored = manifest["sweep"] if manifest else {}
            raise self._another([key for key in {**stored, **sweep} if stored.get(key) != sweep.get(key)])
        self._digest = _digest(manifest["sweep"])
        self.versions: dict[str, str] = manifest.get("versions", {})

    def load(self, grid: Grid) -> tuple[Results, Points, Points]:
        """What is stored of a grid, which becomes the one that `status` counts. Also its repeated points."""
        full, short = grid.factor_keys()
        self._keys = crossed(full)
        index = KeyIndex(self._keys)
        short_keys = self._keys if all(map(np.array_equal, full, short)) else crossed(short)
        short_index = index if short_keys is self._keys else KeyIndex(short_keys)
        results, keyed_in_full = Results(grid.size), np.zeros(grid.size, bool)
        changed: set[str] = set()
        writers: set[str] = set()
        for part in parts.read_parts(self.folder / _PARTS, self.damaged):
            if parts.sweep_of(part) != self._digest:
                continue
            context = parts.context_of(part)
            if context is not None and (differences := _changed(context.get("fixed", {}), self._context.fixed)):
                raise self._another(differences)
            writers.add((context or self.versions).get("fastq", self._version))
            if context is not None or self._short_is_sound:
                points = (short_index if context is None else index).find(parts.keys_of(part))
                results.record(points, parts.rows_of(part))
                if context is not None and (points >= 0).any():
                    keyed_in_full[points[points >= 0]] = True
                    changed.update(_changed(context.get("read", {}), self._context.read))
        self._report(changed, writers - {self._version})

        (self.folder / _PARTS).mkdir(exist_ok=True)
        self._keep_grid(StoredGrid.of(grid.factors, full, self._short_is_sound))
        if short_index is not index:  # `status` knows only the full keys, so copy what it would miss
            renamed = (short_keys != self._keys).any(axis=1) & ~keyed_in_full & (results.states != MISSING)
            if len(points := np.flatnonzero(renamed)):
                with suppress(OSError):
                    labels = {"fastq": self.versions.get("fastq", self._version), **vars(self._context)}
                    copier = parts.PartWriter(self.folder / _PARTS, self._digest, labels)
                    copier.write(self._keys[points], results.rows(points))
        for path in self.damaged + self._temporaries():
            with suppress(OSError):
                if path in self.damaged or path.stat().st_mtime < time.time() - _ABANDONED_SECONDS:
                    path.unlink()
        repeats, originals = index.repeats()
        results.copy(originals, repeats)
        return results, repeats, originals

    def save(self, points: Points, rows: Rows) -> None:
        """Keep the results of some points of the loaded grid."""
        if self._writer is None:
            # What the first points have themselves changed is a counter or a memo, and no input.
            before, now = vars(self._context), vars(self._observe())
            steady = {kind: dict(sorted(before[kind].items() & now[kind].items())) for kind in before}
            self._writer = parts.PartWriter(self.folder / _PARTS, self._digest, {"fastq": self._version, **steady})
        self._writer.write(self._keys[points], rows)

    def _another(self, differences: list[str]) -> OtherSweepError:
        return OtherSweepError(f"{self.folder} holds a different sweep (what differs: {', '.join(differences)}).")

    def _report(self, changed: set[str], writers: set[str]) -> None:
        if changed:
            warnings.warn(
                f"{self.folder} has points that were computed before a change in {', '.join(sorted(changed))}, which "
                "the function reads. They are used as they are. To compute them again, choose another folder.",
                stacklevel=7,
            )
        if writers:
            tell(
                f"{self.folder} has points from fastq {', '.join(sorted(writers))}, which are kept. "
                f"This is fastq {self._version}, whose numbers may differ."
            )

    def _keep_grid(self, grid: StoredGrid) -> None:
        stored = StoredGrid.read(self.folder / _GRID)
        if stored is None or stored.table.select(_GRID_KEYS) != grid.table.select(_GRID_KEYS):
            grid.write(self.folder / _GRID)
        elif stored.layout() != grid.layout() or stored.table != grid.table:
            with suppress(OSError):  # a finished store may be read-only
                grid.write(self.folder / _GRID)

    def _unlabelled(self, ours: Mapping[str, Any], taken: list[str], overwrite: bool) -> Any:
        """Without a sound manifest, the parts say whose folder this is. Returns the sweep that they name, if any."""
        part = next(parts.read_parts(self.folder / _PARTS, []), None)
        if part is not None:
            if parts.sweep_of(part) not in ours and not overwrite:
                raise OtherSweepError(f"{self.folder} holds a different sweep, whose manifest is damaged or missing.")
            return ours.get(parts.sweep_of(part)) if not overwrite else None
        manifest = self.folder / _MANIFEST
        if manifest.exists() and read_manifest(self.folder) is None:
            taken = [_MANIFEST]
        if not taken or read_manifest(self.folder) is not None:  # another process may have just begun the store
            return None
        if not (parts.part_files(self.folder / _PARTS) or StoredGrid.read(self.folder / _GRID)):
            raise SweepInputError(
                f"{self.folder} is not a store, yet has a file {taken[0]} that would be replaced. "
                "Move that file, or choose another folder."
            )
        if not overwrite:
            raise OtherSweepError(f"{self.folder} is a store whose manifest and parts are all damaged or missing.")
        return None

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
        old_parts = parts.part_files(self.folder / _PARTS)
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
        if parts.part_files(folder / _PARTS):
            return None
        raise SweepInputError(f"{path} was not written by fastq. Choose another folder.")
    if manifest.get("version") != FORMAT_VERSION:
        raise SweepInputError(
            f"{folder} is a store of format {manifest.get('version')}, newer than the format {FORMAT_VERSION} "
            "that this fastq reads. Upgrade fastq, or choose another folder."
        )
    return manifest if isinstance(manifest.get("sweep"), dict) else None


@dataclass(frozen=True)
class Contents:
    """A store as it stands: the results of the grid that was last asked of it, and the number of damaged parts."""

    manifest: dict[str, Any]
    grid: StoredGrid
    results: Results
    damaged: int


def read_store(folder: Path) -> Contents:
    """Nothing is changed, so the sweep may be running."""
    manifest = read_manifest(folder)
    if manifest is None:
        raise SweepInputError(f"{folder} is not a store: it has no readable {_MANIFEST}.")
    grid = StoredGrid.read(folder / _GRID)
    if grid is None:
        raise SweepInputError(f"{folder} has no readable {_GRID}. Run the sweep again, which writes it anew.")
    keys, digest = crossed(grid.factor_keys()), _digest(manifest["sweep"])
    index, results, short_keys = KeyIndex(keys), Results(len(keys)), grid.layout().get("short_keys", True)
    damaged: list[Path] = []
    for part in parts.read_parts(folder / _PARTS, damaged):
        if parts.sweep_of(part) == digest and (short_keys or parts.context_of(part) is not None):
            results.record(index.find(parts.keys_of(part)), parts.rows_of(part))
    results.copy(*index.repeats()[::-1])
    return Contents(manifest, grid, results, len(damaged))


def status(folder: Path) -> tuple[Results, int]:
    """The results of `read_store`, and its number of damaged parts."""
    contents = read_store(folder)
    return contents.results, contents.damaged


def _changed(stored: Mapping[str, str], present: Mapping[str, str]) -> list[str]:
    return [name for name, digest in stored.items() if present.get(name, digest) != digest]


def _digest(sweep: Mapping[str, Any]) -> str:
    return hashlib.sha256(json.dumps(sweep, sort_keys=True, separators=(",", ":")).encode()).hexdigest()
