"""The advice and its warnings in plain words, for the terminal and the report alike."""

import numpy as np

from fastq.tune.advice import CONFIDENCE, RESAMPLES, SPEED_UP, Advice
from fastq.tune.search import Score, Setting
from fastq.tune.slot_model import Prediction
from fastq.tune.trace import Trace

GOAL_NAMES = {"p99": "99th percentile", "mean": "mean"}

_FEWEST_REQUESTS = 2000
_MOST_GROWTH = 1.25
_MOST_MISS = 0.2


def seconds(value: float) -> str:
    return f"{_rounded(value)} s"


def _rounded(value: float) -> str:
    return f"{value:,.0f}" if value >= 999.5 else f"{value:.3g}"


def percent(share: float) -> str:
    return f"{share:.1%}" if share >= 0.01 else f"{100 * share:.2g}%"


def named(setting: Setting) -> str:
    timeout = "no timeout" if setting.timeout is None else f"timeout {setting.timeout:g} s"
    return f"capacity {setting.capacity}, threshold {setting.threshold}, {timeout}"


def what_was_read(trace: Trace) -> str:
    count, rate = len(trace.times), f", {_rounded(trace.rate)} a second" if trace.span else ""
    return (
        f"Read {count:,} request{'s' * (count > 1)} over {seconds(trace.span)}{rate}, from column {trace.column!r} "
        f"of {trace.source}, as {trace.reading}."
    )


def rule(setting: Setting) -> str:
    if setting.capacity == 1:
        return "Serve each request on its own, as soon as the server is free."
    start = "as soon as the server is free and a request is waiting"
    if setting.threshold > 1:
        start = (
            f"when the server is free and either {setting.threshold} requests are waiting or the oldest has waited "
            f"{setting.timeout:g} s"
        )
    return f"Start a batch {start}, and take up to {setting.capacity}."


def outcome(score: Score) -> str:
    return (
        f"latency is {seconds(score.mean)} on average and {seconds(score.p99)} at the 99th percentile, and the server "
        f"is busy {percent(score.busy_fraction)} of the time"
    )


def verdict(advice: Advice) -> str:
    """Whether the target is met; empty without one."""
    if advice.target is None:
        return ""
    target, best = f"{advice.target:g} s", advice.best("p99")
    if advice.target_met:
        return (
            f"This keeps the 99th percentile within the target of {target} with the least busy server. The target "
            f"held in {advice.confidence[advice.setting]:.1%} of {RESAMPLES:,} resamplings of the trace."
        )
    lowest = f"{seconds(advice.scores[best].p99)}, with {named(best)}"
    if advice.scores[best].p99 > advice.target:
        opening = f"No setting meets the target of {target}. The best 99th percentile that can be had is {lowest}."
    else:
        opening = (
            f"No setting meets the target of {target} reliably. The best 99th percentile on this very trace is "
            f"{lowest}, but no setting held the target in {CONFIDENCE:.0%} of the resamplings: the most was "
            f"{max(advice.confidence.values()):.1%}."
        )
    return f"{opening} The advice falls back on not waiting."


def reasons(advice: Advice) -> list[str]:
    """What waiting gains or costs, and what more traffic would do."""
    goal, held_out, plain = GOAL_NAMES[advice.goal], advice.held_out, advice.scores[advice.no_waiting]
    tested = (
        f"on the parts of the trace that were held out, it won {held_out.wins:.0%} of the time, with a median gain "
        f"of {held_out.median_gain:.1%}"
    )
    lines = []
    if advice.setting.threshold > 1:
        lines.append(f"With no waiting (capacity {advice.no_waiting.capacity}), {outcome(plain)}.")
        if advice.target is None:
            lines.append(f"Waiting lowers the {goal}: {tested}.")
    elif advice.target is None and advice.service.largest > 1:
        best = advice.best(advice.goal)
        gain = 1 - getattr(advice.scores[best], advice.goal) / (getattr(plain, advice.goal) or 1)
        if best.threshold > 1 and 0.005 < gain < 1:
            lines.append(f"Waiting lowers the {goal} by {gain:.0%} on this trace, but that may be noise: {tested}.")
        else:
            lines.append(
                f"Waiting to fill batches does not lower the {goal}. To trade latency for work, give --target."
            )
    lines.append(f"At {SPEED_UP:g} times the traffic, {outcome(advice.faster)}.")
    return lines


def comparison(advice: Advice, predicted: Prediction | None) -> str:
    if predicted is None:
        return (
            "The exact queue with Poisson arrivals is left out: it is unstable or too large here, or service is random."
        )
    score = advice.score
    missed = any(abs(ours - real) > _MOST_MISS * real for ours, real in zip(predicted, (score.mean, score.p99)))
    return (
        f"For comparison only: the exact queue with Poisson arrivals at the same rate gives {seconds(predicted.mean)} "
        f"on average and {seconds(predicted.p99)} at the 99th percentile."
        + f" That misses the replay by more than {_MOST_MISS:.0%}, so do not plan this traffic as Poisson."
        * missed
    )


def assumptions(advice: Advice) -> str:
    return f"All this assumes one server, on which a batch of n takes {' '.join(advice.service.text.split())} seconds."


def warnings_about(advice: Advice) -> list[str]:
    return [*_about_the_trace(advice), *_about_the_setting(advice)]


def _about_the_trace(advice: Advice) -> list[str]:
    trace, found = advice.trace, []
    count, gaps = len(trace.times), np.diff(trace.times)
    if count < _FEWEST_REQUESTS:
        found.append(f"With under {_FEWEST_REQUESTS:,} requests, the 99th percentile rests on a handful of them.")
    if count > 1 and (gaps == 0).mean() > 0.1:
        step = float(gaps.min(initial=np.inf, where=gaps > 0))
        if step > advice.service.scale / 2:
            how = f"The times come in steps of {seconds(step)} or more" if trace.span else "All the times are the same"
            found.append(f"{how}. If they were rounded, requests seem to come in bursts that never happened.")
    if count > 100 and gaps.max() > 0.5 * trace.span:
        found.append(
            f"One gap of {seconds(gaps.max())} is {gaps.max() / trace.span:.0%} of the trace, which lowers the busy "
            "share. Check for a stray time, or for two logs in one file."
        )
    return found


def _about_the_setting(advice: Advice) -> list[str]:
    setting, score, largest, found = advice.setting, advice.score, advice.service.largest, []
    load = advice.trace.rate * advice.service(largest).mean / largest if advice.trace.span else 0.0
    if load >= 1:
        hopeless = advice.trace.rate * min(advice.service(n).mean / n for n in range(1, largest + 1)) >= 1
        found.append(
            f"The load is {_rounded(load)} at the largest capacity, {largest}."
            + " One server cannot keep up, so latency grows for as long as the trace lasts." * hopeless
        )
    if setting.capacity == largest:
        found.append(f"The capacity is the largest that was tried. A --max-capacity over {largest} may do better.")
    if setting.timeout and setting.timeout == max(other.timeout or 0 for other in advice.scores):
        found.append("The timeout is the longest that was tried, so a longer one may do better.")
    slowest = np.flatnonzero(advice.latencies >= score.p99)
    by_block = np.diff(np.searchsorted(slowest, advice.cuts))
    if len(slowest) >= 10 and 2 * by_block.max() > len(slowest):
        start, end = advice.trace.times[advice.cuts[by_block.argmax() :][:2] - np.arange(2)]
        found.append(
            f"One stretch, from {seconds(start)} to {seconds(end)} into the trace, holds "
            f"{by_block.max() / len(slowest):.0%} of the slowest 1% of requests. The 99th percentile rests on it, "
            "so try a longer trace."
        )
    if advice.faster.p99 > _MOST_GROWTH * score.p99:
        found.append(
            f"There is little headroom: at {SPEED_UP:g} times the traffic, the 99th percentile grows from "
            f"{seconds(score.p99)} to {seconds(advice.faster.p99)}."
        )
    return found
