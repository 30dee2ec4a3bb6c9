"""Write the manual's benchmark page and its chart from the ratios of one run: `write_page.py RATIOS.json`."""

import json
import os
import platform
import sys
from importlib.metadata import version
from itertools import groupby
from pathlib import Path

import llvmlite.binding
from matplotlib.figure import Figure

DOCS = Path(__file__).parents[1] / "docs"
PACKAGES = "numba numpy scipy cimba line-solver most-queue nilt-python lossmodels pyqueueing simpy ciw"

INTRODUCTION = """# Benchmarks

```console
$ make bench       # installs the peers, and runs every row below
$ make bench-page  # rewrites this page from that run
```

Each row times fastq and its rival in turns and keeps the best time of each. Except under "First use", kernels are
already compiled. Wherever the two do the same work, the run fails unless their answers agree. fastq's time includes
building the model and checking its arguments. Linear algebra gets one thread. Times on a shared machine move by tens of
percent, so read the ratios.

Measured on {hardware}, with {software}.

![How many times as fast fastq is as each rival](benchmarks.png)

The rows on simulation to the same error are scored by CPU time times the mean squared error over 50 to 300 seeds, so
they are good to about a quarter. A 99th percentile is scored by the error of the tail at that point.

Controls make each event of a simulation dearer, and its mean far more precise. The rows that count events show the
first, and those on the same error show both.

With a goal of ≥, the ratio is the rival's time over ours. With ≤, it is the first figure over the second.

A few unchecked lines written for one small case can beat fastq, whose fixed cost is about 20 µs for a batch queue and
under 1 ms for a threshold queue. The rows marked as missed show where.
"""


def duration(seconds):
    if seconds is None:
        return ""
    unit, scale = ("s", 1) if seconds >= 1 else ("ms", 1e3) if seconds >= 1e-3 else ("µs", 1e6)
    return f"{ratio(seconds * scale)} {unit}"


def ratio(value):
    return f"{value:,.0f}" if value >= 20 else f"{value:.1f}" if value >= 2 else f"{value:.2f}"


def tables(rows):
    for topic, group in groupby(rows, lambda row: row["topic"]):
        yield f"\n## {topic}\n\n| work | against | fastq | other | ratio | goal |\n|---|---|--:|--:|--:|--:|"
        for row in group:
            goal = row["goal"].replace(">=", "≥").replace("<=", "≤") + ("" if row["met"] else ", **missed**")
            cells = (
                row["work"],
                row["against"],
                duration(row["ours"]),
                duration(row["theirs"]),
                ratio(row["ratio"]),
                goal,
            )
            yield f"| {' | '.join(cells)} |"


def chart(rows):
    races = sorted((row for row in rows if row["goal"].startswith(">") and row["raced"]), key=lambda row: row["ratio"])
    figure = Figure(figsize=(11, 0.8 + 0.24 * len(races)), layout="constrained")
    ax = figure.subplots()
    labels = [f"{row['work']}, against {row['against']}" for row in races]
    ratios = [row["ratio"] for row in races]
    ax.hlines(labels, 1, ratios, color="#9bb7d4")
    ax.plot(ratios, labels, "o", color="#1360a8")
    for label, value in zip(labels, ratios):
        ax.annotate(ratio(value), (max(value, 1), label), (7, 0), textcoords="offset points", va="center", size=8)
    ax.axvline(1, color="0.4", linewidth=1)
    ax.set(
        xscale="log",
        xlabel="times as fast",
        xlim=(min(0.8, *ratios) * 0.9, max(ratios) * 6),
        ylim=(-0.7, len(races) - 0.3),
    )
    ax.tick_params(axis="y", labelsize=8, length=0)
    ax.spines[["top", "right", "left"]].set_visible(False)
    figure.savefig(DOCS / "benchmarks.png", dpi=100)


if __name__ == "__main__":
    rows = json.loads(Path(sys.argv[1]).read_text())
    hardware = f"{os.cpu_count()} cores ({llvmlite.binding.get_host_cpu_name()}) under {platform.system()}"
    software = ", ".join([f"Python {platform.python_version()}", *(f"{p} {version(p)}" for p in PACKAGES.split())])
    text = INTRODUCTION.format(hardware=hardware, software=software) + "\n".join(tables(rows)) + "\n"
    (DOCS / "benchmarks.md").write_text(text, encoding="utf-8")
    chart(rows)
