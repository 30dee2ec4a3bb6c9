"""Demand and staff that change over a day of 48 half hours."""

from functools import cache, partial

import numba
import numpy as np
import pytest
from memory import peak_memory
from scipy import integrate
from test_renewal_and_priorities import poisson_lindley

import fastq as fq

STARTS = np.arange(0.0, 1440, 30)
SHAPE = 0.05 + np.exp(-(((STARTS - 615) / 130) ** 2)) + 0.8 * np.exp(-(((STARTS - 885) / 150) ** 2))
SERVICE, PATIENCE, WITHIN = 6.0, 3.0, 1 / 3
UNIT = "a million Lindley steps in plain Numba"


def rates(servers):
    return SHAPE / SHAPE.max() * servers / SERVICE * 1.06


def centre(servers, staff=1):
    return fq.MultiServerQueue(
        fq.Piecewise(STARTS, rates(servers)), fq.Exponential(SERVICE), staff, patience=fq.Exponential(PATIENCE)
    )


def planned(servers):
    return centre(servers).during(0, 1440).staff(0.8, WITHIN, 30)


plan = cache(planned)


def table(servers):
    return centre(servers, plan(servers)).during(0, 1440).table(WITHIN)


def lsoda(servers):
    staff, levels = np.array(plan(servers).rates, int), np.arange(int(servers + 12 * servers**0.5) + 30)
    law, before = np.eye(1, len(levels))[0], 0
    for rate, c in zip(rates(servers), staff):
        if c < before:
            law = np.bincount(np.minimum(levels, c) + np.maximum(levels - before, 0), law, len(levels))
        up = rate * (levels < levels[-1])
        down = np.minimum(levels, c) / SERVICE + np.maximum(levels - c, 0) / PATIENCE
        bands = np.array([down, -up - down, up])

        def slope(_, p, bands=bands):
            change = bands[1] * p
            change[:-1] += (bands[0] * p)[1:]
            change[1:] += (bands[2] * p)[:-1]
            return change

        options = {"rtol": 1e-10, "atol": 1e-14, "lband": 1, "uband": 1, "jac": lambda *_, bands=bands: bands}
        law, before = integrate.solve_ivp(slope, (0, 30), law, "LSODA", t_eval=[30], **options).y[:, -1], c
    return law[:200]


@numba.njit
def plain_days(rng, rates, staff, days):
    """[offered or prompt, day, row], from the birth-death chain and a list of arrival times."""
    sums, line = np.zeros((2, days, len(rates))), np.empty(100_000)
    for day in range(days):
        busy = head = tail = 0
        for row in range(len(rates) + 1):
            now, c, rate = 30.0 * row, staff[min(row, len(rates) - 1)], rates[row] if row < len(rates) else 0.0
            busy = min(busy, c)
            while True:
                while busy < c and head < tail:
                    sums[1, day, int(line[head] / 30)] += now - line[head] <= WITHIN
                    busy, head = busy + 1, head + 1
                head, tail = (0, 0) if head == tail else (head, tail)
                total = rate + busy / SERVICE + (tail - head) / PATIENCE
                now += rng.standard_exponential() / total if total else 30.0
                if now >= 30.0 * (row + 1):
                    break
                u = rng.random() * total - rate
                if u < 0:
                    line[tail], tail = now, tail + 1
                    sums[0, day, row] += 1
                elif u < busy / SERVICE:
                    busy -= 1
                else:
                    for i in range(head + int((u - busy / SERVICE) * PATIENCE), head, -1):
                        line[i] = line[i - 1]
                    head += 1
    return sums


@pytest.mark.parametrize("servers", [100, 2000])
def test_the_law_at_the_end(race, servers):
    def ours():
        return centre(servers, plan(servers)).during(1440).number_in_system().pmf(np.arange(200))

    work = f"the law at the day's end, {servers:,} servers"
    race(work, ours, "scipy's banded LSODA", partial(lsoda, servers), at_least=15, atol=1e-8)


@pytest.mark.parametrize("servers", [100, 2000])
def test_service_levels(race, servers):
    play = partial(plain_days, np.random.default_rng(1), rates(servers), np.array(plan(servers).rates, int))
    offered, prompt = play(300)
    spread = (prompt - offered * prompt.sum(axis=0) / offered.sum(axis=0)).std(axis=0) / offered.mean(axis=0)
    days = int((1.96 * spread.max() / 0.01) ** 2)

    def theirs():
        offered, prompt = play(days).sum(axis=1)
        return prompt / offered

    def ours():
        """As `staff` finds them. A `table` has further columns, and its own row below."""
        day = centre(servers, plan(servers)).during(0, 1440)
        return day._judge(np.append(STARTS, 1440), 0.8, WITHIN)(day._schedule)

    work = f"all 48 service levels, {servers:,} servers"
    race(work, ours, "a plain Numba simulation to ±0.01", theirs, at_least=20, atol=0.025)


@pytest.mark.parametrize(
    ("what", "servers", "at_most"), [(table, 100, 20), (table, 2000, 200), (planned, 100, 200), (planned, 2000, 800)]
)
def test_against_a_million_steps(race, what, servers, at_most):
    loop = partial(poisson_lindley, np.random.default_rng(1), 10**6)
    work = f"`{'table' if what is table else 'staff'}`, {servers:,} servers"
    race(work, partial(what, servers), UNIT, loop, at_most=at_most)


def test_memory(record):
    staff = fq.Piecewise(STARTS, np.round(rates(10_000) * SERVICE / 1.06))
    peak = peak_memory(lambda: centre(10_000, staff).during(0, 1440).table(WITHIN))
    record("memory of `table`, 10,000 servers", "1 MB", peak / 1e6, at_most=500)
