"""Sojourn times."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.polynomial import polynomial

import fastq as fq
from fastq.inversion import euler, talbot
from fastq.laws.positions import places
from fastq.models.networks.arguments import Path
from fastq.models.networks.contour_rule import TrapezoidRule
from twins import sojourn as twin

FIGURE_4_9 = {1: 2, 2: 1}, [{1: 2, 2: 10}, {1: 8, 2: 1}], {1: 3, 2: 1}
PATH = {"enters": "normal", "leaves": "full"}
TIMES = np.linspace(0, 10, 301)[1:]

pytestmark = pytest.mark.filterwarnings("ignore::fastq.ApproximationWarning")


def figure_4_9():
    return fq.GeometricTandem(*FIGURE_4_9[:2], {1: FIGURE_4_9[2]})


def test_exact_density(race):
    chain = twin.tandem_sojourn(*FIGURE_4_9, **PATH, cut=1e-9)  # building the baseline's chain is not timed
    race(
        "tandem sojourn density at 300 times",
        lambda: figure_4_9().sojourn_time(**PATH).pdf(TIMES),
        "expm_multiply on a truncated chain",
        lambda: chain.sf_and_pdf(10, 301)[1][1:],
        at_least=100,
        atol=1e-8,
    )


def divided(coefficients, roots):
    """Synthetic division along the first axis: the remainders, and then the quotient."""
    coefficients = coefficients.copy()
    for i, root in enumerate(roots):
        for power in range(len(coefficients) - 2, i - 1, -1):
            coefficients[power] += root * coefficients[power + 1]
    return coefficients


def last_node_in_numpy(tandem, s):
    """[behind, power, s, z]: every s and every point of the circle at once, with the roots as eigenvalues."""
    a, d, side, exits = tandem.arrivals, tandem.departures, tandem.side, tandem.last.exits
    n, rows, u = len(a) - 1, exits.shape[1] - 1, s[:, None] + tandem.last.shifts
    w, degrees = u + a.sum() + side.sum() + d.sum(), rows + len(d) - 1
    companion = np.zeros((*u.shape, n, n), complex) + np.eye(n, k=-1)
    companion[..., 0, :] = a[1:] / w[..., None]
    roots = np.moveaxis(np.linalg.eigvals(companion), -1, 0)
    boundary = np.zeros((degrees + n + 2, n, *u.shape), complex)
    for k in range(n):
        fixed = np.append(a[k:0:-1], 0) if k else np.cumsum(d[::-1])[::-1][1:]
        fixed[0] += tandem.special[k] if k else -tandem.special.sum()
        fixed = polynomial.polymul([1, -1], fixed)
        boundary[: len(fixed), k] = fixed[:, None, None]
        boundary[k : k + 2, k] += [-w, w]
    boundary = divided(boundary, roots)
    result = np.zeros((rows + 1, degrees, *u.shape), complex)
    result[rows, 0] = exits[:, rows] / u
    for row in reversed(range(rows)):
        known = np.zeros((len(boundary), *u.shape), complex)
        known[0] = exits[:, row]
        for size in range(1, len(side)):
            known[:degrees] += side[size] * result[min(row + size, rows)]
        for size in range(1, len(d)):
            known[size : size + degrees] += d[size] * result[min(row + size, rows)]
        known = divided(known, roots)
        solved = np.linalg.solve(boundary[:n].transpose(2, 3, 0, 1), -known[:n].transpose(1, 2, 0)[..., None])
        unknowns = solved[..., 0].transpose(2, 0, 1)
        whole = (known + (boundary * unknowns).sum(axis=1)) / w
        whole[:n] = unknowns
        whole[1 : n + 1] -= unknowns
        result[row, : degrees - row] = whole[: degrees - row]
    return result


def transform_in_numpy(tandem, s):
    exits, moving, u = tandem.first.exits, tandem.moving, s[:, None] + tandem.first.shifts
    first = [exits[:, -1] / u]
    for row in reversed(range(exits.shape[1] - 1)):
        later = sum(rate * first[min(size, len(first)) - 1] for size, rate in enumerate(moving) if size)
        first.insert(0, (exits[:, row] + later) / (u + moving.sum()))
    first, last = np.array(first) @ tandem.first.weights, last_node_in_numpy(tandem, s) @ tandem.last.weights
    total = 0
    for before, behind, share in zip(tandem.before, tandem.behind, tandem.shares):
        for power in range(last.shape[1] - behind):
            factors = (
                last[min(behind, len(last) - 1), power, :, before],
                first[min(before, len(first) - 1), :, behind + power],
            )
            total = total + share * tandem.first_rho**power * factors[0] * factors[1]
    return total


def test_contour_density(race, monkeypatch):
    monkeypatch.setenv("FASTQ_THREADS", "1")
    transit = figure_4_9()._transit
    rule = TrapezoidRule(transit, Path("random", True, True), 10, 1e-13)
    tandem = SimpleNamespace(first=rule.circles[0], last=rule.circles[1], first_rho=figure_4_9().rho[0])
    tandem.before, tandem.behind, tandem.shares = places("random", transit.moving)
    tandem.arrivals, tandem.special, tandem.departures, tandem.moving, tandem.side = (
        s.table() for s in (transit.arrivals, transit.special, transit.first_departures, transit.moving, transit.side)
    )
    early = TIMES * figure_4_9().by_contour().sojourn_time(**PATH)._rate <= 20

    def in_numpy():
        def lst(s):
            return transform_in_numpy(tandem, s) / rule.probability

        return np.append(talbot(lst, TIMES[early]), euler(lst, TIMES[~early], 2e-10 / TIMES[~early])[0])

    def ours():
        return figure_4_9().by_contour().sojourn_time(**PATH).pdf(TIMES)

    race(
        "that density by contour, one thread",
        ours,
        "the same steps in numpy, with roots as eigenvalues",
        in_numpy,
        at_least=8,
        atol=1e-8,
    )


def sharing_sf(load):
    return fq.ProcessorSharingQueue(load, fq.Exponential(1)).sojourn_time().sf(np.linspace(0, 10, 100) / (1 - load))


def test_processor_sharing(race):
    chain = twin.shared_sojourn(0.9, 300)
    race(
        "processor sharing, load 0.9, sf at 100 times",
        lambda: sharing_sf(0.9),
        "expm_multiply on 300 states",
        lambda: chain.sf_and_pdf(100, 100)[0],
        at_least=20,
        atol=1e-10,
    )


def tandem_density(load, contour):
    """Node 0 has the load, and node 1 nearly so."""
    tandem = fq.GeometricTandem({1: load / 2, 2: load / 4}, [{1: 0.5, 2: 0.25}, {1: 0.6, 2: 0.2}])
    return (tandem.by_contour() if contour else tandem).sojourn_time(**PATH).pdf(TIMES / (1 - load))


@pytest.mark.parametrize(
    ("work", "at"),
    [
        ("tandem sojourn density", lambda load: tandem_density(load, False)),
        ("tandem sojourn density by contour", lambda load: tandem_density(load, True)),
        ("processor sharing", sharing_sf),
    ],
)
def test_load_near_one(race, work, at):
    race(f"{work}, load 0.999999", lambda: at(0.999999), "load 0.9", lambda: at(0.9), at_most=2)
