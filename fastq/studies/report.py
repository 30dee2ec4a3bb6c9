"""The report of a study."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow.compute as pc

from fastq._provenance import versions
from fastq.report import page
from fastq.report.figure import figures
from fastq.report.table import cell_text, table
from fastq.studies.study import Study

_MOST_REASONS = 20
_EXAMPLES = 3
_FIGURE = re.compile(r"\d[\d,.]*(?:e[-+]?\d+)?")


def write_report(study: Study, results: Any, first_versions: Mapping[str, str], path: Path) -> None:
    """`results` is the Arrow table of all points, and `first_versions` are those that began the store."""
    failed, warned = (np.flatnonzero(pc.not_equal(results[name], "").to_numpy()) for name in ("error", "warning"))
    counts = {"points": results.num_rows, "failed": len(failed), "with warnings": len(warned)}
    shown = results.drop_columns(["error", "warning"])
    parts = [page.paragraphs(study.description), page.facts({name: f"{count:,}" for name, count in counts.items()})]
    parts += [page.notice(note) for note in study.notes]
    if len(failed):
        parts.append(page.notice(f"{len(failed):,} of the {results.num_rows:,} points failed. The reasons are below."))
    parts += figures(study.plots, results)
    for heading, column, rows in (("Failed points", "error", failed), ("Warnings", "warning", warned)):
        if len(rows):
            parts.append(page.section(heading, _reasons(study, results, column, rows)))
    parts.append(
        page.section("Results", table(shown), page.paragraphs("Every row is in results.csv and results.parquet."))
    )
    parts.append(page.section("The study", page.listing(study.text)))
    made = {"study": study.path.name, "seed": str(study.seed), **versions()}
    earlier = ", ".join(f"{name} {version}" for name, version in first_versions.items() if made.get(name) != version)
    note = page.notice(f"Some points may have been computed earlier, with {earlier}.") if earlier else ""
    parts.append(page.section("Versions and seed", page.facts(made, small=True), note))
    page.write_page(path, study.title, parts)


def grouped(messages: Any, rows: Any) -> list[Any]:
    """These rows in groups whose messages differ only in their figures, the largest group first."""
    shapes = pc.replace_substring_regex(messages.take(rows), _FIGURE.pattern, "#").combine_chunks()
    codes = shapes.dictionary_encode().indices.to_numpy()
    commonest = np.argsort(-np.bincount(codes), kind="stable")[:_MOST_REASONS]
    return [rows[codes == code] for code in commonest]


def _reasons(study: Study, results: Any, column: str, rows: Any) -> str:
    groups = grouped(results[column], rows)
    entries = []
    for group in groups:
        examples = results.take(group[:_EXAMPLES]).to_pylist()
        places = [", ".join(f"{name} = {cell_text(row[name])}" for name in study.grid.names[:8]) for row in examples]
        more = f"; and {len(group) - len(examples):,} more" if len(group) > len(examples) else ""
        entries.append((examples[0][column], f"At {'; '.join(places)}{more}." if study.grid.names else ""))
    others = len(rows) - sum(map(len, groups))
    return page.explained(entries) + page.paragraphs(f"{others:,} more points have other reasons." if others else "")
