"""What `fastq tune` prints and writes."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa

from fastq._provenance import versions
from fastq.errors import ParameterError
from fastq.report import page
from fastq.report.table import table
from fastq.tables.write import write_csv
from fastq.tune import figures, wording
from fastq.tune.advice import SPEED_UP, Advice
from fastq.tune.models import MODELS, Prediction, compare
from fastq.tune.search import SEED, Score, Setting
from fastq.tune.wording import named, percent, seconds
from fastq_sweeps.files import whole_file

ADVICE, RESULTS, REPORT = "advice.json", "results.csv", "report.html"

_SIGNATURE = "fastq tune"


def prepare_folder(folder: Path, inputs: Sequence[Path]) -> None:
    """Make the folder. Only the files of an earlier run of this command are ever replaced."""
    try:
        taken = [name for name in (ADVICE, RESULTS, REPORT) if (folder / name).exists()]
        read = any((folder / name).samefile(path) for name in taken for path in inputs if path.exists())
        if read or (taken and not _is_ours(folder / ADVICE)):
            raise ParameterError(f"--out: {folder} holds a {taken[0]} that would be lost. Choose another folder.")
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as problem:
        raise ParameterError(f"--out: {folder} cannot be used: {problem.strerror}.") from None


def _is_ours(path: Path) -> bool:
    try:
        return bool(json.loads(path.read_bytes())["made_by"] == _SIGNATURE)
    except (OSError, ValueError, LookupError, TypeError):
        return False


class Findings:
    def __init__(self, advice: Advice) -> None:
        self._advice = advice
        self._predicted = compare(advice.trace.times, advice.service, advice.setting, advice.pool, advice.percentile)
        self._settings = advice.product.settings(advice.setting, advice.pool, advice.peaks) if advice.product else {}
        self._warnings = wording.warnings_about(advice)
        self._verdict = wording.verdict(advice)
        self._summary = [
            wording.rule(advice.setting, advice.pool),
            f"On this trace, {wording.outcome(advice.score, advice)}.",
        ]
        self._details = [*wording.reasons(advice), *wording.comparison(advice, self._predicted)]

    def paragraphs(self) -> list[list[str]]:
        """For the terminal."""
        advice = self._advice
        several = f", on {wording.servers(advice.pool)}" * (advice.fewest or advice.pool.servers > 1)
        headline = [f"Advice: {named(advice.setting)}{several}", *self._summary]
        paste = [f"For {advice.product.name}:", advice.product.text(self._settings)] if advice.product else []
        blocks = [headline, paste, [self._verdict], self._details, [f"Warning: {text}" for text in self._warnings]]
        return [block for block in [*blocks, [wording.assumptions(advice)]] if any(block)]

    def write(self, folder: Path) -> None:
        with whole_file(folder / ADVICE) as file:  # first, since it marks the folder as this command's
            file.write(json.dumps(self._record(), indent=2, allow_nan=False).encode() + b"\n")
        write_csv(self._table(list(self._advice.scores)), folder / RESULTS)
        page.write_page(folder / REPORT, f"Batching advice for {self._advice.trace.source}", self._parts())

    def _record(self) -> dict[str, Any]:
        advice, trace, best = self._advice, self._advice.trace, self._advice.best("tail")
        product, percentile = advice.product, advice.percentile
        return {
            **advice.setting._asdict(),
            **advice.pool._asdict(),
            **_figures(advice.score),
            "for": product and {"name": product.name, "settings": self._settings, "text": product.text(self._settings)},
            "goal": "mean" if advice.goal == "mean" else percentile.label,
            "percentile": percentile.level,
            "scale": trace.scale,
            "target": advice.target,
            "target_met": advice.target_met,
            "warnings": [self._verdict] * (advice.target_met is False) + self._warnings,
            "no_waiting": advice.no_waiting._asdict() | _figures(advice.scores[advice.no_waiting]),
            f"lowest_{percentile.label}": best._asdict() | _figures(advice.scores[best]),
            "faster_traffic": {"factor": SPEED_UP, **_figures(advice.faster)},
            **{f"{name}_model": None if isinstance(p, str) else p._asdict() for name, p in self._predicted.items()},
            "service": advice.service.text,
            **{name: trace.formulas.get(name) for name in ("serial", "parallel")},
            "max_capacity": advice.service.largest,
            "trace": {
                "file": trace.source,
                "column": trace.column,
                "read_as": trace.reading,
                "requests": len(trace.times),
                "seconds": trace.span * trace.scale,
                "notes": trace.notes,
            },
            "made_by": _SIGNATURE,
            "seed": SEED,
            "versions": versions(),
        }

    def _table(self, settings: Sequence[Setting]) -> Any:
        advice, rows = self._advice, []
        for setting in settings:
            score = advice.scores[setting]
            row = setting._asdict() | self._labelled(_figures(score))
            if advice.target is not None:
                row |= {
                    "late_share": score.late.sum() / len(advice.latencies),
                    "confidence": advice.confidence[setting],
                }
            rows.append(row | {"advised": setting == advice.setting})
        return pa.Table.from_pylist(rows)

    def _labelled(self, figures: dict[str, float]) -> dict[str, float]:
        """For a table, in which a percentile other than the 99th is a column such as p99.9."""
        return {self._advice.percentile.label if name == "latency" else name: value for name, value in figures.items()}

    def _parts(self) -> list[str]:
        advice, setting, score = self._advice, self._advice.setting, self._advice.score
        headline = {
            "capacity": f"{setting.capacity:,}",
            "threshold": f"{setting.threshold:,}",
            "timeout": "none" if setting.timeout is None else f"{setting.timeout:g} s",
            "mean latency": seconds(score.mean),
            str(advice.percentile): seconds(score.latency),
            "server busy": percent(score.busy_fraction),
        }
        if advice.fewest or advice.pool.servers > 1:
            headline["servers"] = f"{advice.pool.servers:,}"
        if advice.pool.buffer is not None:
            headline["lost"] = percent(score.lost_share)
        product = advice.product
        return [
            page.paragraphs(" ".join(self._summary)),
            page.facts(headline),
            page.notice(self._verdict) if advice.target_met is False else page.paragraphs(self._verdict),
            *map(page.paragraphs, self._details),
            *map(page.notice, self._warnings),
            page.aside(
                " ".join([wording.what_was_read(advice.trace), *advice.trace.notes, wording.assumptions(advice)])
            ),
            page.section(f"For {product.name}", page.listing(product.text(self._settings))) if product else "",
            self._models(),
            figures.traffic(advice.trace),
            figures.frontier(advice),
            figures.latency_law(advice),
            page.section(
                "The settings on the frontier",
                table(self._table(figures.efficient(advice)).drop_columns("advised"), 200),
                page.paragraphs(f"Times are in seconds. All {len(advice.scores):,} settings are in {RESULTS}."),
            ),
            page.section("Versions and seed", page.facts({"seed": str(SEED), **versions()}, small=True)),
        ]

    def _models(self) -> str:
        score = self._advice.score
        solved = {MODELS[name]: each for name, each in self._predicted.items() if isinstance(each, Prediction)}
        rows = {"the trace, replayed": Prediction(score.mean, score.p99, score.latency), **solved}
        cells = pa.Table.from_pylist([{"arrivals": name} | self._labelled(row._asdict()) for name, row in rows.items()])
        aside = page.paragraphs("Latency in seconds, at the advised setting. Only the replay decides.")
        return page.section("Replay beside the exact queues", table(cells, 3), aside) if solved else ""


def _figures(score: Score) -> dict[str, float]:
    return {
        "mean": score.mean,
        "p99": score.p99,
        "latency": score.latency,
        "busy_fraction": score.busy_fraction,
        "mean_batch": score.mean_batch,
        "lost_share": score.lost_share,
    }
