"""The advice and its warnings in plain words, for the terminal and the report alike."""

import math

import numpy as np

from fastq.models.threshold.replayer import TRITON, Pool
from fastq.tune.advice import CONFIDENCE, MOST_SERVERS, RESAMPLES, SPEED_UP, Advice
from fastq.tune.models import MODELS, Prediction
from fastq.tune.search import Score, Setting
from fastq.tune.trace import Trace

_TIMED_OUT = {
    "oldest": "the oldest has waited {:g} s",
    TRITON: "the oldest has waited {:g} s",
    "pickup": "{:g} s have passed since it picked up the first",
    "window": "its window of {:g} s has closed",
}
_FEWEST_IN_TAIL = 20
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
    count, rate = len(trace.times), f", {_rounded(trace.rate / trace.scale)} a second" if trace.span else ""
    faster = "" if trace.scale == 1 else f" They are replayed {trace.scale:g} times as fast."
    return (
        f"Read {count:,} request{'s' * (count > 1)} over {seconds(trace.span * trace.scale)}{rate}, from column "
        f"{trace.column!r} of {trace.source}, as {trace.reading}.{faster}"
    )


def rule(setting: Setting, pool: Pool) -> str:
    server = "the server" if pool.servers == 1 else "a server"
    if setting.capacity == 1:
        return f"Serve each request on its own, as soon as {server} is free."
    start = f"as soon as {server} is free and a request is waiting"
    if setting.threshold > 1:
        timed_out = _TIMED_OUT[pool.timer].format(setting.timeout)
        start = f"when {server} is free and either {setting.threshold} requests are waiting or {timed_out}"
    return f"Start a batch {start}, and take up to {setting.capacity}."


def outcome(score: Score, advice: Advice) -> str:
    pool = advice.pool
    lost = "" if pool.buffer is None else f"{percent(score.lost_share)} of the requests are lost, "
    return (
        f"latency is {seconds(score.mean)} on average and {seconds(score.latency)} at the {advice.percentile}, {lost}"
        f"and {'the' if pool.servers == 1 else 'each'} server is busy {percent(score.busy_fraction)} of the time"
    )


def servers(pool: Pool) -> str:
    return "one server" if pool.servers == 1 else f"{pool.servers:,} servers"


def verdict(advice: Advice) -> str:
    """Whether the target is met; empty without one."""
    if advice.target is None:
        return ""
    target, best, percentile = f"{advice.target:g} s", advice.best("tail"), advice.percentile
    if advice.target_met:
        return (
            f"This keeps the {percentile} within the target of {target} with the least busy server. The target "
            f"held in {advice.confidence[advice.setting]:.1%} of {RESAMPLES:,} resamplings of the trace."
            + " With fewer servers, no setting meets it."
            * (advice.fewest and advice.pool.servers > 1)
        )
    lowest = f"{seconds(advice.scores[best].costs['tail'])}, with {named(best)}"
    if advice.fewest:
        opening = f"No number of servers up to {MOST_SERVERS:,} meets the target of {target}, so this is for one."
    elif (lost := advice.scores[best].lost_share) > percentile.tail:
        opening = f"No setting meets the target of {target}. A lost request is late, and {percent(lost)} or more are."
    elif advice.scores[best].costs["tail"] > advice.target:
        opening = f"No setting meets the target of {target}. The best {percentile} that can be had is {lowest}."
    else:
        opening = (
            f"No setting meets the target of {target} reliably. The best {percentile} on this very trace is "
            f"{lowest}, but no setting held the target in {CONFIDENCE:.0%} of the resamplings: the most was "
            f"{max(advice.confidence.values()):.1%}."
        )
    return f"{opening} The advice falls back on not waiting."


def reasons(advice: Advice) -> list[str]:
    """What waiting gains or costs, and what more traffic would do."""
    goal = "mean" if advice.goal == "mean" else advice.percentile
    held_out, plain = advice.held_out, advice.scores[advice.no_waiting]
    tested = (
        f"on the parts of the trace that were held out, it won {held_out.wins:.0%} of the time, with a median gain "
        f"of {held_out.median_gain:.1%}"
    )
    lines = []
    if advice.setting.threshold > 1:
        lines.append(f"With no waiting (capacity {advice.no_waiting.capacity}), {outcome(plain, advice)}.")
        if advice.target is None:
            lines.append(f"Waiting lowers the {goal}: {tested}.")
    elif advice.target is None and advice.service.largest > 1:
        best = advice.best(advice.goal)
        gain = 1 - advice.scores[best].costs[advice.goal] / (plain.costs[advice.goal] or 1)
        if best.threshold > 1 and 0.005 < gain < 1:
            lines.append(f"Waiting lowers the {goal} by {gain:.0%} on this trace, but that may be noise: {tested}.")
        else:
            lines.append(
                f"Waiting to fill batches does not lower the {goal}. To trade latency for work, give --target."
            )
    lines.append(f"At {SPEED_UP:g} times the traffic, {outcome(advice.faster, advice)}.")
    return lines


def comparison(advice: Advice, predictions: dict[str, Prediction | str]) -> list[str]:
    lines, replayed = [], (advice.score.mean, advice.score.latency)
    if len(reasons := set(predictions.values())) == 1 and isinstance(reason := reasons.pop(), str):
        return [f"The exact queues are left out: {reason}."]
    for model, predicted in predictions.items():
        if isinstance(predicted, str):
            lines.append(f"The exact queue with {MODELS[model]} is left out: {predicted}.")
            continue
        pairs = zip((predicted.mean, predicted.latency), replayed)
        missed = any(abs(ours - real) > _MOST_MISS * real for ours, real in pairs)
        lines.append(
            f"For comparison only: the exact queue with {MODELS[model]} gives {seconds(predicted.mean)} "
            f"on average and {seconds(predicted.latency)} at the {advice.percentile}."
            + f" That misses the replay by more than {_MOST_MISS:.0%}, so do not plan this traffic with it."
            * missed
        )
    return lines


def assumptions(advice: Advice) -> str:
    service, pool = advice.service, advice.pool
    text = " ".join(service.text.split())
    lasts = f"the time interpolated from {text}" if service.measured else f"{text} seconds"
    for flag, formula in advice.trace.formulas.items():
        lasts += f", plus the {'sum' if flag == 'serial' else 'largest'} of {' '.join(formula.split())} in the batch"
    return (
        f"All this assumes {servers(pool)}{' with one line' * (pool.servers > 1)}, on which a batch of n takes {lasts}."
        + ("" if pool.buffer is None else f" At most {pool.buffer:,} requests can wait.")
    )


def warnings_about(advice: Advice) -> list[str]:
    return [*advice.trace.warnings, *_about_the_trace(advice), *_about_the_setting(advice)]


def _about_the_trace(advice: Advice) -> list[str]:
    trace, found = advice.trace, []
    count, gaps = len(trace.times), np.diff(trace.times)
    if count < (fewest := math.ceil(_FEWEST_IN_TAIL / advice.percentile.tail)):
        found.append(
            f"The log is too short: with under {fewest:,} requests, the {advice.percentile} rests on a handful of them."
            + (" Here it is simply the slowest." if advice.percentile.rank(count) == 1 else "")
        )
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
    pool, rate = advice.pool, advice.trace.rate / advice.pool.servers
    percentile = advice.percentile
    load = rate * advice.service.least_mean(largest) / largest if advice.trace.span else 0.0
    if advice.product and pool.servers > 1:
        found.append(advice.product.of_several)
    if score.lost_share > percentile.tail:
        found.append(f"{percent(score.lost_share)} of the requests are lost, and the latencies are of the others only.")
    if load >= 1:
        result = "latency grows for as long as the trace lasts" if pool.buffer is None else "requests are lost"
        hopeless = rate * min(advice.service.least_mean(n) / n for n in range(1, largest + 1)) >= 1
        found.append(
            f"The load is {_rounded(load)} at the largest capacity, {largest}."
            + f" {servers(pool).capitalize()} cannot keep up, so {result}." * hopeless
        )
    if setting.capacity == advice.service.measured:
        found.append("The capacity is the largest that was measured. Times for larger batches may show a better one.")
    elif setting.capacity == largest:
        found.append(f"The capacity is the largest that was tried. A --max-capacity over {largest} may do better.")
    if setting.timeout and setting.timeout == max(other.timeout or 0 for other in advice.scores):
        found.append("The timeout is the longest that was tried, so a longer one may do better.")
    slowest = np.flatnonzero(advice.latencies >= score.latency)
    by_block = np.diff(np.searchsorted(slowest, advice.cuts))
    if len(slowest) >= 10 and 2 * by_block.max() > len(slowest):
        start, end = advice.trace.times[advice.cuts[by_block.argmax() :][:2] - np.arange(2)]
        found.append(
            f"One stretch, from {seconds(start)} to {seconds(end)} into the trace, holds "
            f"{by_block.max() / len(slowest):.0%} of the slowest {percentile.tail_label} of requests. The {percentile} "
            "rests on it, so try a longer trace."
        )
    if advice.faster.lost_share > percentile.tail >= score.lost_share:
        lost = percent(advice.faster.lost_share)
        found.append(f"There is little headroom: at {SPEED_UP:g} times the traffic, {lost} of the requests are lost.")
    if advice.faster.latency > _MOST_GROWTH * score.latency:
        found.append(
            f"There is little headroom: at {SPEED_UP:g} times the traffic, the {percentile} grows from "
            f"{seconds(score.latency)} to {seconds(advice.faster.latency)}."
        )
    return found
