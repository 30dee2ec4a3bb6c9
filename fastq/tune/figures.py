"""The three figures of the report."""

import numpy as np
import pyarrow as pa

from fastq.report import page
from fastq.report.figure import COLOURS, embedded, figure, log_ticks, styled
from fastq.report.plot import Plot
from fastq.tune.advice import Advice
from fastq.tune.search import Setting
from fastq.tune.trace import Trace
from fastq.tune.wording import seconds

_TIME_UNITS = ((86_400.0, "days"), (3600.0, "hours"), (60.0, "minutes"), (1.0, "seconds"))
_WORST_SHOWN = 30  # times the advised latency


def traffic(trace: Trace) -> str:
    if not trace.span:
        return page.section("The traffic over time", page.aside("All the requests come at one moment."))
    unit, name = next((each for each in _TIME_UNITS if trace.span > 3 * each[0]), _TIME_UNITS[-1])
    edges = np.linspace(0, trace.span, int(np.clip(len(trace.times) // 20, 2, 400)) + 1)
    counts = np.diff(np.append(np.searchsorted(trace.times, edges[:-1]), len(trace.times)))
    rates = counts / edges[1]
    plot = Plot(
        "time",
        ["rate", "mean"],
        dashed=["mean"],
        labels={"rate": f"over {seconds(edges[1])}", "mean": "over the whole trace"},
        title="The traffic over time",
        caption=f"The counts have a variance of {counts.var() / counts.mean():,.1f} times their mean. "
        "For Poisson arrivals that would be about 1.",
        x_label=f"{name} from the first request",
        y_label="requests a second",
    )
    centres = (edges[1:] + edges[:-1]) / 2 / unit
    return figure(plot, pa.table({"time": centres, "rate": rates, "mean": np.full(len(rates), rates.mean())}))


def efficient(advice: Advice) -> list[Setting]:
    """The settings that no other beats on both counts, from the quickest to the least busy."""
    scores, found = advice.scores, []
    least_busy = np.inf
    most_lost = max(float(advice.percentile.tail), advice.score.lost_share)
    serving = [setting for setting in scores if scores[setting].lost_share <= most_lost]
    for setting in sorted(serving, key=lambda setting: (scores[setting].latency, scores[setting].busy_time)):
        if scores[setting].busy_time < least_busy * (1 - 1e-9):
            found.append(setting)
            least_busy = scores[setting].busy_time
    return found


def frontier(advice: Advice) -> str:
    from matplotlib.figure import Figure

    ceiling = _WORST_SHOWN * max(advice.score.latency, advice.target or 0)

    def points(settings: list[Setting]) -> np.ndarray:
        pairs = [(100 * advice.scores[each].busy_fraction, advice.scores[each].latency) for each in settings]
        return np.array([pair for pair in dict.fromkeys(pairs) if pair[1] <= ceiling]).reshape(-1, 2).T

    heading = "Latency against busy time"
    with styled():
        drawing = Figure((8.0, 4.6), layout="constrained")
        axes = drawing.subplots()
        axes.plot(*points(list(advice.scores)), "o", color="#b4bcc9", markersize=2.5, label="settings tried")
        axes.plot(*points(efficient(advice)), color=COLOURS[0], linewidth=1.7, label="frontier")
        axes.plot(*points([advice.no_waiting]), "s", color=COLOURS[1], markersize=9, label="no waiting")
        axes.plot(*points([advice.setting]), "*", color=COLOURS[3], markersize=15, mec="white", label="advice")
        if advice.target is not None:
            axes.axhline(advice.target, color=COLOURS[2], linestyle=(0, (5, 2.5)), label="target")
        if advice.score.latency > 0:
            axes.set_yscale("log")
            log_ticks(axes.yaxis, *axes.get_ylim())
        axes.set(xlabel="share of the time that the server is busy (%)", ylabel=f"{advice.percentile} of latency (s)")
        drawing.legend(loc="outside upper left", ncols=5)
        caption = f"Lower and further left is better. Settings slower than {seconds(ceiling)} are left out."
        caption += " Those that lose too many requests are not on the frontier." * (advice.pool.buffer is not None)
        return page.section(heading, embedded(drawing, heading, caption))


def latency_law(advice: Advice) -> str:
    curves = {"advice": np.sort(advice.latencies), "no waiting": np.sort(advice.no_waiting_latencies)}
    count = len(advice.latencies)
    lost = "A lost request takes longer than any other." * any(each[-1] == np.inf for each in curves.values())
    from_top = np.unique(np.append(np.geomspace(1, count, 130), np.linspace(1, count, 65)).astype(np.int64))
    marks = np.unique([latencies[-from_top] for latencies in curves.values()])
    marks = np.append(marks[marks < np.inf], [each[np.searchsorted(each, np.inf) - 1] for each in curves.values()])
    marks = np.unique(np.append(marks, marks * (1 - 1e-9)))  # both sides of each step
    shares = {name: 1 - np.searchsorted(latencies, marks, "right") / count for name, latencies in curves.items()}
    same, tail = advice.setting == advice.no_waiting, advice.percentile.tail_label
    plot = Plot(
        "latency",
        ["advice", "no waiting", tail],
        dashed=[tail],
        log_y=True,
        title="The law of the latency",
        caption=("The advice is not to wait, so the two curves are one. " * same + lost).strip(),
        x_label="latency (s)",
        y_label="share of requests that take longer",
    )
    columns = {name: np.where(share > 0, share, np.nan) for name, share in shares.items()}
    columns[tail] = np.full(len(marks), float(advice.percentile.tail))
    return figure(plot, pa.table({"latency": marks, **columns}))
