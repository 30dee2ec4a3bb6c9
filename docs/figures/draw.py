"""Draw the manual's figures into this folder: all of them, or those named on the command line."""

import io
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
from cycler import cycler
from matplotlib import rcParams
from matplotlib.figure import Figure
from PIL import Image

import fastq as fq
from fastq.report.figure import COLOURS, drawn, log_ticks, styled
from fastq.studies.bundle import bundled_studies
from fastq.studies.study import read_study

HERE = Path(__file__).parent
RESULTS = HERE.parents[1] / "results/gallery"
SHOWN = {"batch-limit": 1, "sojourn": 2, "tandem-limit": 1, "threshold": 2}
"""The plot of a study that the gallery shows, where that is not the first."""


def tails(ax, points, laws, label, lowest=1e-3):
    for name, law in laws.items():
        ax.plot(points, law.sf(points), label=name)
    ax.set(xlim=(points[0], points[-1]), ylim=(lowest, 1.2), yscale="log", xlabel=label, ylabel="chance of more")
    log_ticks(ax.yaxis, lowest, 1.2)
    ax.legend()


def path(ax, model, times, seed, **look):
    ax.step(times, model.sample_paths(times, seed=seed)[0], where="post", linewidth=1, **look)
    ax.set(xlim=(times[0], times[-1]), xlabel="time", ylabel="number in system")
    ax.locator_params(axis="y", integer=True, nbins=6)


def bulk_service_queue(left, right):
    rule = {"service": lambda n: 0.05 + 0.004 * n, "capacity": 32, "threshold": 8, "timeout": 0.03}
    traffic = {"steady": 100, "in bursts": fq.Modulated(rates=[62.5, 250], switching=[[0, 0.5], [2, 0]])}
    queues = {name: fq.BulkServiceQueue(arrivals, **rule) for name, arrivals in traffic.items()}
    for queue in queues.values():
        path(left, queue, np.linspace(0, 8, 1601), seed=2)
    left.set(xlabel="seconds", ylabel="requests in the system")
    latencies = {name: queue.sojourn_time() for name, queue in queues.items()}
    tails(right, np.linspace(0, 1.5, 301), latencies, "latency, in seconds")


def multi_server_queue(left, right):
    centre = fq.MultiServerQueue(arrivals=30, service=fq.Exponential(4), servers=128)
    path(left, centre, np.linspace(0, 90, 1801), seed=1)
    left.axhline(128, color=COLOURS[-1], linestyle="--", linewidth=1, label="agents")
    left.set(xlabel="minutes", ylabel="calls, answered or waiting")
    left.legend(loc="lower right")
    cases = {
        "patient callers": (centre, 121),
        "impatient callers": (centre.replace(patience=fq.Exponential(3)), 105),
        "ten at a time": (centre.replace(arrivals={10: 3}), 121),
    }
    for name, (queue, fewest) in cases.items():
        staffed = [queue.replace(servers=servers) for servers in range(fewest, 171)]
        answered = [each.service_level(20 / 60) for each in staffed]
        right.plot(range(fewest, 171), 100 * (1 - np.array(answered)), label=name)
    right.axhline(20, color=COLOURS[-1], linestyle="--", linewidth=1)
    right.set(xlim=(105, 170), ylim=(0, 100), xlabel="agents", ylabel="% not answered in 20 seconds")
    right.legend()


def time_varying(left, right):
    hours, calls = np.arange(8, 14.5, 0.5), np.array([20, 60, 130, 190, 210, 180, 140, 90, 0, 70, 120, 80, 0])
    centre = fq.MultiServerQueue(fq.Piecewise(60 * hours, calls / 30), fq.Exponential(6), 1, None, fq.Exponential(3))
    plan = centre.during(0, 840).staff(0.8, 1 / 3, 30)
    table = centre.replace(servers=plan).during(480, 840).table(1 / 3)
    left.stairs(table["servers"], hours, baseline=None, linewidth=1.5, label="planned servers")
    left.stairs(table["arrivals"] / 5, hours, baseline=None, linewidth=1.5, label="offered load")
    left.set(xlim=(8, 14), xlabel="hour of the day", ylabel="agents")
    left.legend()
    right.plot(hours[:-1] + 0.25, 100 * table["service_level"].where(table["arrivals"] > 0), "o")
    right.axhline(80, color=COLOURS[-1], linestyle="--", linewidth=1)
    right.set(xlim=(8, 14), ylim=(70, 100), xlabel="hour of the day", ylabel="% answered in 20 seconds")


def batch_queue(left, right):
    bursts = {"bursts of 1 or 3": {1: 2, 3: 0.5}, "single jobs": {1: 3.5}, "bursts of 10": {10: 0.35}}
    queues = {name: fq.BatchQueue(arrivals, {1: 1.3, 2: 1.3}) for name, arrivals in bursts.items()}
    path(left, queues["bursts of 1 or 3"], np.linspace(0, 30, 1501), seed=1)
    tails(right, np.arange(201), {name: queue.number_in_system() for name, queue in queues.items()}, "number in system")


def networks(left, right):
    left.set(xlim=(0, 10), ylim=(0, 5))
    left.axis("off")
    for x, text in ((3, "node 0\ntakes 1 or 2"), (7.6, "node 1\ntakes 1")):
        box = {"boxstyle": "round,pad=0.6", "facecolor": "#e3eef8", "edgecolor": COLOURS[0]}
        left.text(x, 3.3, text, ha="center", va="center", bbox=box)
    arrows = [((0, 3.3), (1.5, 3.3)), ((4.5, 3.3), (6.5, 3.3)), ((8.7, 3.3), (10, 3.3)), ((3, 2.65), (3, 1.7))]
    for start, end in [*arrows, ((4.4, 1.4), (7.4, 2.65)), ((3, 1.1), (3, 0.45))]:
        left.annotate("", end, start, arrowprops={"arrowstyle": "-|>", "color": "#566173"})
    words = [(0.7, 3.6, "jobs"), (5.5, 3.6, "full batch"), (3, 1.4, "partial batch"), (6.8, 1.65, "forwarded")]
    for x, y, text in [*words, (3, 0.2, "or discarded")]:
        left.text(x, y, text, ha="center", va="center")
    streams = {1: 3.6}, [{1: 1.5, 2: 1.5}, {1: 4.2}]
    models = {
        "forwarded": fq.Tandem(*streams),
        "discarded": fq.Tandem(*streams, partial="discard"),
        "product form": fq.GeometricTandem(*streams),
    }
    tails(right, np.arange(51), {name: model.number_in_system(1) for name, model in models.items()}, "jobs at node 1")
    right.lines[-1].set_linestyle("--")
    right.legend()


def sojourn_times(left, right):
    queue, times = fq.BatchQueue(arrivals={1: 2, 4: 1}, departures={1: 4, 3: 2}), np.linspace(0, 3, 301)
    for position, name in (("random", "any task"), ((0, 3), "first of four"), ((3, 0), "last of four")):
        left.plot(times, queue.sojourn_time(position).pdf(times), label=name)
    left.set(xlim=(0, 3), xlabel="sojourn time", ylabel="density", title="A batch queue")
    left.legend()
    shared, times = fq.ProcessorSharingQueue(rate=0.5, service=fq.Exponential(1)), np.linspace(0, 8, 401)
    for size, name in ((None, "any job"), (0.5, "size 0.5"), (2, "size 2")):
        right.plot(times, shared.sojourn_time(size=size).cdf(times), label=name)
    right.set(xlim=(0, 8), xlabel="sojourn time", ylabel="share done by then", title="Processor sharing, at load 0.5")
    right.legend()


def threshold_queue(left, right):
    queue = fq.ThresholdQueue(fq.Poisson(0.5), fq.Geometric(10), capacity=10, threshold=5)
    path(left, queue, np.arange(151), seed=4)
    left.axhline(5, color=COLOURS[-1], linestyle="--", linewidth=1, label="threshold")
    left.set(xlabel="slot")
    left.legend()
    for load in (0.25, 0.5, 0.75):
        waits = [each.waiting_time().mean() for each in queue.replace(arrivals=fq.Poisson(load)).by_threshold()]
        right.plot(range(1, 11), waits, "o-", markersize=4, label=f"load {load}")
    right.set(ylim=(0, 24), xlabel="threshold", ylabel="mean wait, in slots")
    right.legend(ncols=3, loc="lower center", columnspacing=1)


def infinite_server_queue(left, right):
    day = fq.InfiniteServerQueue(fq.Periodic(20, cos=[-15], period=24), batch=4, service=fq.Erlang(2, 3))
    hours = np.linspace(0, 48, 97)
    laws = [day.number_in_system(t=hour) for hour in hours]
    path(left, day, np.linspace(0, 48, 961), seed=1, label="one run")
    left.plot(hours, [law.mean() for law in laws], label="mean")
    left.plot(hours, [law.ppf(0.99) for law in laws], label="99th percentile")
    left.set(ylim=(0, 600), xticks=range(0, 49, 12), xlabel="hour", ylabel="busy servers")
    left.legend(ncols=3, loc="upper center", columnspacing=0.8, handlelength=1)
    batches = {"single tasks": 1, "batches of 4": 4, "batches of 20": 20}
    laws = {name: fq.InfiniteServerQueue(40 / size, size, fq.Erlang(2, 1)) for name, size in batches.items()}
    tails(
        right, np.arange(141), {name: law.number_in_system() for name, law in laws.items()}, "busy servers, of mean 40"
    )


def semi_markov_queue(left, right):
    sticky = fq.SemiMarkovQueue(0.8, 1, [[0.95, 0.05], [0.05, 0.95]], [fq.Exponential(0.25), fq.Exponential(1.75)])
    queues = {"slow services in runs": sticky, "the same, shuffled": sticky.independent()}
    for queue in queues.values():
        path(left, queue, np.linspace(0, 1000, 1001), seed=1)
    tails(
        right, np.linspace(0, 250, 251), {name: queue.sojourn_time() for name, queue in queues.items()}, "sojourn time"
    )


PAGES = [
    bulk_service_queue,
    multi_server_queue,
    time_varying,
    batch_queue,
    networks,
    sojourn_times,
    threshold_queue,
    infinite_server_queue,
    semi_markov_queue,
]


def page_figure(fill):
    rcParams["axes.prop_cycle"] = cycler(color=COLOURS)
    drawing = Figure((9, 3.2), layout="constrained")
    fill(*drawing.subplots(1, 2))
    return drawing


def study_figure(name):
    """Points that are already in the results are not computed again."""
    subprocess.run([sys.executable, "-m", "fastq", "run", name, "--out", RESULTS / name], check=True)
    plot = read_study(bundled_studies()[name]).plots[SHOWN.get(name, 0)]
    return drawn(plot, pq.read_table(RESULTS / name / "results.parquet"))[0]


def example_figure(page):
    """The `figure` that the page's own examples draw."""
    scope = {}
    for block in re.findall(r"```python\n(.*?)```", (HERE.parent / page).read_text(encoding="utf-8"), re.DOTALL):
        exec(block, scope)
        if "figure" in scope:
            return scope["figure"]


def save(drawing, name):
    """With a palette, which makes the file a third of the size. A heat map has too many shades for one."""
    pixels = io.BytesIO()
    drawing.savefig(pixels, format="png", dpi=110)
    image = Image.open(pixels).convert("RGB")
    if not name.endswith("-map"):
        image = image.quantize(64, Image.Quantize.MAXCOVERAGE)
    image.save(HERE / f"{name}.png", optimize=True)


if __name__ == "__main__":
    jobs = {fill.__name__.replace("_", "-"): (page_figure, fill) for fill in PAGES}
    jobs |= {f"study-{name}": (study_figure, name) for name in bundled_studies()}
    jobs["tutorial-map"] = example_figure, "tutorial.md"
    for name in sys.argv[1:] or jobs:
        make, argument = jobs[name]
        with styled():
            save(make(argument), name)
