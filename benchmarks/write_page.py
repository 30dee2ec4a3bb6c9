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

LOOP = "a plain Numba loop"
HEADLINES = {
    ("M/G/1 wait, lognormal, load 0.99: the mean", LOOP): "simulate the mean wait in M/G/1, at load 0.99",
    ("network with feedback, load 0.99: the mean", LOOP): "simulate a mean in a network with feedback, at load 0.99",
    ("M/G/1 wait, lognormal, load 0.99: a tail of 0.01", LOOP): "simulate the 99th percentile in M/G/1, at load 0.99",
    ("M/G/10 wait, load 0.9: a tail of 0.001", LOOP): "simulate the 99.9th percentile in M/G/10, at load 0.9",
    ("simulate M^X/M/1 sojourn times, 200,000 tasks", "SimPy"): "simulate 200,000 tasks in M^X/M/1",
    ("simulate M^X/M/1 sojourn times, 2e7 tasks, one thread", "cimba"): "simulate 20 million tasks in M^X/M/1",
    ("replay of a million arrivals", "the same rule in SimPy"): "replay a million requests through a batching server",
    (
        "batching server: exact 99th percentile, capacity 32, load 0.9",
        "replay of 3 million arrivals",
    ): "solve a batching server for its 99th percentile",
    (
        "map of 16 exact 99th percentiles, lognormal",
        "our simulation, to within 1%",
    ): "solve a map of 16 percentiles of M/G/1",
    (
        "M^X/M/1 pmf at load 0.999, through BatchQueue",
        "LINE's BuTools",
    ): "solve M^X/M/1 for its queue length, at load 0.999",
    ("Erlang C with 1,000 servers", "LINE"): "Erlang C with 1,000 servers",
    ("the law at the day's end, 100 servers", "scipy's banded LSODA"): "follow 100 servers through a changing day",
}
"""The rows that a user would choose by, with what the page's first table calls each."""

INTRODUCTION = """# Benchmarks

These are the comparisons that most users will care about. The first four compare the time needed to reach the same
error, and the rest the time for the same answer. The sections below have every row, including the
goals that fastq misses.

{headlines}

## How they are measured

```console
$ make bench       # installs the peers, and runs every row below
$ make bench-page  # rewrites this page from that run
```

Measured on {hardware}, with {software}.

- Each row times fastq and its rival in turns, and keeps the best time of each. Times on a shared machine vary by
  tens of percent, so read the ratios.
- The ratios depend on the processor too. With AVX-512, fastq simulates a batch queue about twice as fast as without,
  and a plain loop gains little.
- Wherever the two do the same work, the run fails unless their answers agree.
- fastq's time includes building the model and checking its arguments. Except under "First use", its kernels are already
  compiled. Linear algebra gets one thread.
- With a goal of ≥, the ratio is the rival's time over ours. With ≤, it is the first figure over the second.
- Simulations to the same error are scored by CPU time times the mean squared error over many seeds: 50 to 300 for
  means, and up to 20 for far tails. Those ratios are therefore good only to about a quarter, and a half. A quantile is
  scored by the error of the tail probability at that point.
- For far tails the plain loop would take hours. Its cost is measured at load 0.9 and a tail of 1%, and extrapolated in
  proportion to 1 / (tail (1 - load)²). So for the farthest tails, read fastq's own time rather than the ratio.
- [Controls](simulation.md#controls) make each event of a simulation slower, and its mean far more precise. The rows
  that count events show only the first effect.
- A few lines that are written for one small case, with no checks, can beat fastq. Its fixed cost is 20 to 50 µs for
  a batch queue, and under 1 ms for a threshold queue.

![How many times as fast fastq is as each rival](benchmarks.png)
"""


def duration(seconds):
    if seconds is None:
        return ""
    unit, scale = ("s", 1) if seconds >= 1 else ("ms", 1e3) if seconds >= 1e-3 else ("µs", 1e6)
    return f"{ratio(seconds * scale)}\N{NO-BREAK SPACE}{unit}"


def ratio(value):
    return f"{value:,.0f}" if value >= 20 else f"{value:.1f}" if value >= 2 else f"{value:.2f}"


def headlines(rows):
    ratios = {(row["work"], row["against"]): row["ratio"] for row in rows}
    yield "| work | against | times as fast |\n|---|---|--:|"
    for (work, against), title in HEADLINES.items():
        yield f"| {title} | {against} | {ratio(float(f'{ratios[work, against]:.2g}'))} |"


def tables(rows):
    for topic, group in groupby(rows, lambda row: row["topic"]):
        yield f"\n## {topic}\n\n| work | against | fastq | other | ratio | goal |\n|---|---|--:|--:|--:|--:|"
        for row in group:
            goal = row["goal"].replace(">=", "≥").replace("<=", "≤").replace(" ", "\N{NO-BREAK SPACE}")
            goal += "" if row["met"] else ", **missed**"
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
    text = INTRODUCTION.format(headlines="\n".join(headlines(rows)), hardware=hardware, software=software)
    text += "\n".join(tables(rows)) + "\n"
    (DOCS / "benchmarks.md").write_text(text, encoding="utf-8")
    chart(rows)
