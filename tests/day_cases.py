"""Random small days, as a model and as its twin."""

import math

import numpy as np

import fastq as fq
from twins.day import Day


def random_day(seed, overtime=True):
    """The queue, its twin, the arguments of `during`, and a target wait."""
    rng = np.random.default_rng(seed)

    def times(count):
        return sorted({0.0, *(np.round(rng.uniform(0, 6, count) * 2) / 2 if seed % 2 else rng.uniform(0, 6, count))})

    marks = times(3)
    staff = list(zip(marks, rng.integers(0, 6, len(marks)).tolist()))
    staff[-1] = marks[-1], max(staff[-1][1], 1)
    sizes = [{1: 1.0}, {1: 1.0}, {2: 1.0}, {1: 0.5, 2: 0.2, 5: 0.3}][rng.integers(4)]
    scale = rng.uniform(0.3, 4) / sum(size * chance for size, chance in sizes.items())
    if rng.random() < 0.25:
        cos, sin, turn = rng.uniform(-0.6, 0.6), rng.uniform(-0.4, 0.4), rng.uniform(2, 9)
        rate = fq.Periodic(scale, [scale * cos], [0, scale * sin], turn)

        def pace(t):
            return scale * (1 + cos * math.cos(2 * math.pi * t / turn) + sin * math.sin(4 * math.pi * t / turn))
    else:
        marks = times(2)
        pace = list(zip(marks, scale * rng.uniform(0, 2, len(marks)) * (rng.random(len(marks)) > 0.15)))
        rate = fq.Piecewise(*zip(*pace))
    service, patience = rng.uniform(0.3, 2), rng.choice([math.inf, rng.uniform(0.2, 3)])
    period = 6.5 if rng.random() < 0.3 else None
    unlimited = overtime and len(sizes) == 1 and (patience < math.inf or not period) and rng.random() < 0.5
    buffer, whole = None if unlimited else int(rng.integers(0, 8)), bool(rng.integers(2))
    initial = 0 if period else int(rng.integers(0, staff[0][1] + (4 if buffer is None else buffer) + 1))
    queue = fq.MultiServerQueue(
        fq.Batches(rate, sizes),
        fq.Exponential(service),
        fq.Piecewise(*zip(*staff)),
        buffer,
        fq.Exponential(patience) if patience < math.inf else None,
        "whole" if whole else "partial",
    )
    longest = int(45 + 22 * scale * max(sizes)) if patience == math.inf else int(35 + 9 * scale * max(sizes) * patience)
    twin = Day(pace, staff, sizes, service, patience, buffer, whole, initial, period, overtime, longest)
    start, end = sorted(np.round(rng.uniform(0, 6.5, 2) * 4) / 4)
    end = start if rng.random() < 0.25 else end
    window = {"start": start % 6.5, "end": end if end > start else None, "initial": initial, "period": period}
    return queue, twin, window, float(rng.choice([0.0, 0.5, rng.uniform(0, 3)]))


def truth(twin, window, within, nodes=24):
    """The counts' laws and the shares, by the names of the measures."""
    table, sums = twin.window(window["start"], window["end"] or window["start"], within, nodes)
    offered, admitted, queued, served, gone = sums
    busy, line = np.indices(table.shape)
    return {
        "number_in_system": np.bincount((busy + line).ravel(), table.ravel()),
        "number_waiting": table.sum(axis=0),
        "number_in_service": table.sum(axis=1),
        "service_level": served / offered if offered else 1.0,
        "wait_probability": queued / admitted if admitted else 0.0,
        "blocking_probability": 1 - admitted / offered if offered else 0.0,
        "done": (served + gone) / admitted if admitted else None,
        "gone": gone / admitted if admitted else None,
    }


def check_exact(seed):
    queue, twin, window, within = random_day(seed)
    view, true = queue.during(**window), truth(twin, window, within)
    for name in ("number_in_system", "number_waiting", "number_in_service"):
        law = getattr(view, name)()
        assert np.abs(law.cdf(np.arange(len(true[name]))) - true[name].cumsum()).max() < law.error + 2e-12 < 1e-10, name
    assert abs(view.service_level(within) - true["service_level"]) < 2e-11
    assert abs(view.wait_probability() - true["wait_probability"]) < 2e-11
    assert abs(view.blocking_probability() - true["blocking_probability"]) < 2e-11
    if true["done"] is None:
        return
    wait, gone = view.waiting_time(given="admitted"), view.abandonment_probability()
    assert abs(wait.cdf(within) - true["done"]) < wait.error + 2e-12 < 1e-8
    for fate, share, early in (("abandoned", gone, true["gone"]), ("served", 1 - gone, true["done"] - true["gone"])):
        if share > 1e-3:
            law = view.waiting_time(given=fate)
            assert abs(law.cdf(within) - early / share) < law.error + 2e-12 / share, fate
            # The mean comes from the tagged line, and the second moment from the table of the law.
            assert abs(law.moment(2) - law.var() - law.mean() ** 2) < 1e-8 * (1 + law.moment(2)), fate


def simulated_intervals(seed, run_seed, precision=0.02):
    """For each measure of a random day under either rule for closing: its name, its estimate and the truth."""
    overtime = seed % 3 > 0
    queue, twin, window, within = random_day(seed, overtime)
    true = truth(twin, window, within, nodes=8)
    run = queue.simulate(seed=run_seed, precision=precision, atol=precision / 10)
    view = run.during(**window, closing="overtime" if overtime else "next_free")
    yield "service_level", view.service_level(within), true["service_level"]
    for name in ("wait_probability", "blocking_probability"):
        yield name, getattr(view, name)(), true[name]
    for name in ("number_in_system", "number_waiting", "number_in_service"):
        yield name, getattr(view, name)().mean(), true[name] @ np.arange(len(true[name]))
    if true["done"] is not None:
        yield "waiting_time", view.waiting_time(given="admitted").cdf(within), true["done"]
        if overtime:
            yield "abandonment", view.abandonment_probability(), queue.during(**window).abandonment_probability()
            yield "mean wait", view.waiting_time().mean(), queue.during(**window).waiting_time().mean()
