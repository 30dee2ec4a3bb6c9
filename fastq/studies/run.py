"""Runs a study into a folder, and writes its tables and report."""

from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from fastq._provenance import versions
from fastq._workers import run_with_notice
from fastq.studies.plots import plain_column
from fastq.studies.report import write_report
from fastq.studies.study import Study
from fastq.tables.write import write_csv, write_parquet
from fastq_sweeps.backends import Backend
from fastq_sweeps.run import Swept
from fastq_sweeps.store import Store

PARQUET, CSV, REPORT = PRODUCTS = ("results.parquet", "results.csv", "report.html")


def open_store(study: Study, folder: Path, overwrite: bool = False) -> Store:
    return Store(folder, study.identity(), versions(), PRODUCTS, overwrite)


def compute(
    study: Study, store: Store, backend: Backend, shard: tuple[int, int] | None = None, retry_failed: bool = False
) -> Swept:
    """Compute what the store lacks."""
    costly = [line.axes for line in study.lines if not line.is_measure]
    options: dict[str, Any] = {"store": store, "shard": shard, "retry_failed": retry_failed, "costly": costly}
    return run_with_notice(study.job(), study.grid, backend, seed=study.seed, **options)


def write_results(study: Study, store: Store, swept: Swept) -> None:
    table = results_table(study, swept)
    write_parquet(table, store.folder / PARQUET)
    write_csv(table, store.folder / CSV)
    write_report(study, table, store.versions, store.folder / REPORT)


def results_table(study: Study, swept: Swept) -> Any:
    """The axes, the measures, `error` and `warning`, as an Arrow table."""
    columns = {
        name: _arrow(plain_column(values)).take(study.grid.rows(name, swept.points))
        for factor in study.grid.factors
        for name, values in factor.items()
    }
    for name in study.program.measures:  # a measure is absent if every point killed its worker
        columns[name] = swept.rows.measures[name] if name in swept.rows.measures else np.full(len(swept.points), np.nan)
    return pa.table(columns | {"error": _arrow(swept.rows.errors), "warning": _arrow(swept.rows.warnings)})


def _arrow(values: Any) -> Any:
    return pa.array(values, pa.large_string() if values.dtype == object else None)
