"""The least solution of a geometric network's traffic equations (Harrison, Hayden and Knottenbelt, 2013).

Node i sends a full batch of k at the rate d_i[k] rho_i^k. With p_ij(k, m) the chance that it reaches j as m tasks, and
e_j the rates from outside, node j is a geometric queue with the arrivals

    a_j[m] = e_j[m] + sum over i and k of d_i[k] rho_i^k p_ij(k, m),

which give rho_j as in `batch.decay`. Gauss-Seidel sweeps rise from rho = 0, and Newton's method finishes.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fastq._late import sparse, sparse_linalg
from fastq.errors import AccuracyError
from fastq.laws import Stream
from fastq.laws.streams import CutStream, exact_sum
from fastq.models.batch.decay import DECAY_ROUNDING
from fastq.models.networks.routing import Links, Table
from fastq.models.networks.uncut_traffic import uncut_decays
from fastq.numerics.arrays import joined_columns, totals_at
from fastq_kernels.arrays import Floats, Ints
from fastq_kernels.solvers.traffic import Flows, sweep_nodes

_SETTLED = 1e-15
_BLUR = 1e-15
_FIRST_SWEEPS = 20
_MOST_SWEEPS = 2**18
_LARGEST_DENSE = 150


@dataclass
class Traffic:
    flows: Flows
    links: Links
    decays: Floats
    """-log(rho): 0 at an overloaded node, and infinite at one that nothing reaches."""
    spares: Floats
    blurs: Floats
    """How far a relative change of 1 in every decay would move each."""
    rates: Floats
    """Of each entry of `flows`."""
    slopes: Floats
    last_step: float = 0.0
    refusal: str = ""
    """Why the tables do not hold all that reaches a node. The decays then come from `uncut_traffic`."""

    def error(self, node: int) -> float:
        """The relative error of a node's decay rate."""
        decay = self.decays[node]
        return DECAY_ROUNDING + self.last_step + (_BLUR * self.blurs[node] / decay if decay else 0.0)

    @property
    def targets(self) -> Ints:
        return np.repeat(np.arange(len(self.decays)), np.diff(self.flows.in_bounds))

    def require_tables(self) -> None:
        if self.refusal:
            raise AccuracyError(self.refusal)

    def inflow(self, node: int) -> Stream:
        """As far as the tables go."""
        own = slice(*self.flows.in_bounds[node : node + 2])
        sizes, which = np.unique(self.flows.in_sizes[own], return_inverse=True)
        rates = totals_at(which, self.rates[own])
        return Stream(sizes[rates > 0], rates[rates > 0])

    def sweep(self, seen: Floats) -> float:
        change = sweep_nodes(self.flows, seen, self.decays, self.spares, self.blurs, self.rates, self.slopes)
        if math.isnan(change):
            raise AccuracyError("The rates of this network are too many orders of magnitude apart to solve it.")
        return change


def solve_traffic(outside: list[Stream], departures: list[Stream], route: Callable[[list[Table]], Links]) -> Traffic:
    try:
        return _from_tables(outside, departures, route)
    except AccuracyError as refusal:
        arriving, leaving = ([_table(stream, False) for stream in streams] for streams in (outside, departures))
        traffic = _unsolved(arriving, leaving, route(leaving))
        if (found := uncut_decays(outside, departures, traffic.links)) is None:
            raise
        flows, decays, errors = traffic.flows, *found
        rates = flows.in_rates * np.exp(-flows.taken * np.minimum(decays, 1e4)[flows.sources])
        capacities = np.array([stream.task_rate for stream in departures])
        spares = capacities - totals_at(traffic.targets, flows.in_sizes * rates, len(decays))
        if ((decays == 0) & (spares > 0)).any():
            raise
        blurs = errors * np.minimum(decays, 1e4) / _BLUR
        return replace(traffic, decays=decays, spares=spares, blurs=blurs, rates=rates, refusal=str(refusal))


def _from_tables(outside: list[Stream], departures: list[Stream], route: Callable[[list[Table]], Links]) -> Traffic:
    """rho weighs size k by rho^-k, so it can rest on batches too rare for the usual tables. If so, lengthen them."""
    for long in (False, True):
        arriving, leaving = ([_table(stream, long) for stream in streams] for streams in (outside, departures))
        traffic = _unsolved(arriving, leaving, route(leaving))
        for sign, streams, tables in ((1, departures, leaving), (-1, outside, arriving)):
            for node, (stream, table) in enumerate(zip(streams, tables)):
                if isinstance(stream, CutStream):
                    traffic.flows.slips[node] += sign * float(stream.exact_task_rate() - exact_sum(*table))
        _rise(traffic)
        cut_at = [[_cut_size(*pair) for pair in zip(*both)] for both in ((outside, arriving), (departures, leaving))]
        if not _rests_on_lost_rates(traffic, np.array(cut_at)):
            return traffic
    raise AccuracyError(
        "rho of this network rests on batches too rare to compute with. Give batch sizes with a smaller largest value."
    )


def _table(stream: Stream, long: bool) -> Table:
    if not (long and isinstance(stream, CutStream)):
        return stream.sizes, stream.rates
    sizes, chances = stream.law.atoms(1e-280)
    return sizes[sizes > 0], stream.rate * chances[sizes > 0]


def _cut_size(stream: Stream, table: Table) -> int:
    return int(table[0][-1]) if isinstance(stream, CutStream) and table[0][-1] < stream.law.high else -1


def _rests_on_lost_rates(traffic: Traffic, cut_at: Ints) -> bool:
    """Whether the last entry of a cut table, or a rate that underflowed, still counts once it is tilted."""
    flows, decays = traffic.flows, np.minimum(traffic.decays, 1e4)
    routed = flows.taken > 0
    last = np.where(routed, flows.taken == cut_at[1, flows.sources], flows.in_sizes == cut_at[0, flows.sources])
    doubtful = (last | (traffic.rates < 1e-300)) & (traffic.decays[flows.sources] < math.inf)
    if not doubtful.any():
        return False
    targets = traffic.targets
    tilted = np.log(flows.in_rates) - flows.taken * decays[flows.sources] + flows.in_sizes * decays[targets]
    scale = np.log(np.add.reduceat(flows.out_rates, flows.out_bounds[:-1]))
    return bool((doubtful & (tilted + np.log(flows.in_sizes) > scale[targets] - 36)).any())


def _unsolved(arriving: list[Table], leaving: list[Table], links: Links) -> Traffic:
    nodes = len(leaving)
    entered = np.repeat(np.arange(nodes), [len(sizes) for sizes, _ in arriving])
    outside = Links(entered, entered, 0 * entered, *joined_columns(arriving))
    sources, targets, taken, given, rates = joined_columns([outside, links])
    order = np.argsort(targets, kind="stable")
    out_sizes, out_rates = joined_columns(leaving)
    in_bounds = np.searchsorted(targets[order], np.arange(nodes + 1))
    out_bounds = np.cumsum([0, *(len(sizes) for sizes, _ in leaving)])
    flows = Flows(
        in_bounds,
        sources[order],
        taken[order],
        given[order],
        rates[order],
        out_bounds,
        out_sizes,
        out_rates,
        np.zeros(nodes),
    )
    return Traffic(flows, links, np.full(nodes, math.inf), *np.zeros((2, nodes)), *np.empty((2, len(order))))


def _rise(traffic: Traffic) -> None:
    """Sweeps from rho = 0 rise to the least solution, but only linearly. So Newton's method finishes slow ones."""
    done, earlier = 0, math.inf
    while (change := traffic.sweep(traffic.decays)) > _SETTLED and (done < _FIRST_SWEEPS or change < 0.75 * earlier):
        done, earlier = done + 1, change
    sweeps = _FIRST_SWEEPS
    while change > _SETTLED:
        reached = traffic.decays.copy()
        if _newton(traffic, reached):
            return
        traffic.decays[:] = reached
        if (sweeps := 2 * sweeps) > _MOST_SWEEPS:
            raise AccuracyError("The traffic equations did not converge: the network is on the very edge of overload.")
        for _ in range(sweeps):
            traffic.sweep(traffic.decays)


def _newton(traffic: Traffic, reached: Floats) -> bool:
    """In rho, by short steps and only where sweeps contract, so as not to pass the solution that they would find."""
    seen, earlier = reached.copy(), math.inf
    targets, sources = traffic.targets, traffic.flows.sources
    for _ in range(60):
        traffic.sweep(seen)
        live = seen < math.inf
        if (live != (traffic.decays < math.inf)).any():
            return False
        growth = np.expm1(np.subtract(seen, traffic.decays, out=np.zeros(len(seen)), where=live))
        right = np.stack([growth, np.where(live, seen, 0.0), np.ones(len(seen))], axis=1)
        solution = solve_feedback(targets, sources, traffic.slopes * (1 + growth[targets]), right)
        if solution is None or not (solution[:, 2] > 0).all():
            return False
        step = solution[:, 0] * min(1.0, 0.25 / max(np.abs(solution[:, 0] * np.exp(-seen)).max(), 1e-300))
        moved = np.maximum(seen - np.log1p(np.maximum(step, -0.5)), 0.0)
        inside = live & (np.maximum(seen, moved) > 0)
        size = (np.abs(moved[inside] - seen[inside]) / np.maximum(seen, moved)[inside]).max(initial=0.0)
        if size <= _SETTLED or earlier * 0.9 < size < 1e-5:
            traffic.last_step, traffic.blurs[:] = size, solution[:, 1]
            return bool((traffic.decays <= reached * (1 + 1e-9)).all())
        seen, earlier = moved, size
    return False


def solve_feedback(rows: Ints, columns: Ints, entries: Floats, right: Floats) -> Floats | None:
    """x = A x + right, where entries of A may repeat. None if that is singular."""
    n = len(right)
    try:
        if n <= _LARGEST_DENSE:
            dense = np.eye(n) - totals_at(rows * n + columns, entries, n * n).reshape(n, n)
            return np.linalg.solve(dense, right).astype(float)
        matrix = sparse.eye_array(n, format="csc") - sparse.csc_array((entries, (rows, columns)), shape=(n, n))
        return sparse_linalg.splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01).solve(right)
    except (np.linalg.LinAlgError, RuntimeError):
        return None
