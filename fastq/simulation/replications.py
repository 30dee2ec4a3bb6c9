"""How a budget is shared out among independent replications, and what they come to."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastq._value import lazy
from fastq.distributions.estimate import Caution, Estimate
from fastq.distributions.simulated import Simulated
from fastq.errors import AccuracyError
from fastq.simulation.controls import Controls, corrections, degree_for
from fastq.simulation.experiment import MOST_ROWS, Experiment
from fastq.simulation.tally import Tally, pooled_law
from fastq.simulation.threads import Job
from fastq_kernels.arrays import Floats
from fastq_kernels.vectors import LANES

MOST_JOBS = 64
STARTS_DIFFER = 3.0
"""Student's t past which the two starts count as not forgotten. One run in a hundred passes it by chance."""

_WARM_UP = 5  # relaxation times: a reflected Brownian motion's mean is then within 0.6% of its limit, and closing
_FEWEST_RELAXATIONS = 200
_FEWEST_RARE = 100
_SMALLEST_JOB = 2**24  # events: less is not worth a thread
_MOST_REPLICATIONS = 64
_SLICE_SECONDS = 0.01
_ROUNDING = 1e-9


def needed_events(experiment: Experiment) -> float:
    """The least budget that gives steady state and honest intervals, if the measure is seen often enough."""
    return max(_FEWEST_RELAXATIONS * experiment.relaxation, _FEWEST_RARE * experiment.rare, experiment.fewest)


@dataclass(frozen=True)
class Plan:
    """`jobs` times sixteen lanes, each of `warm_up` rows and then `batches` runs of `rows`."""

    jobs: int
    stride: float
    warm_up: int
    batches: int
    rows: int
    replications: int
    """Of each job. With many jobs, several lanes make one, so that memory does not grow with the budget."""
    degree: int
    """Of the controls, or 0."""

    @property
    def job_events(self) -> float:
        return LANES * self.stride * (self.warm_up + self.batches * self.rows)


def plan_budget(
    experiment: Experiment, events: float, controls: bool, fewest_jobs: int = 1, slow: bool = False
) -> Plan:
    """The plan does not depend on the number of threads, so neither do the results.

    If the start has been `slow` to fade, the lanes are few and half of each is warm-up.
    """
    relaxation = events / LANES / 20 if slow else experiment.relaxation
    degree = degree_for(experiment.moments, events / max(needed_events(experiment), 1)) if controls else 0
    # Further jobs come only where their lanes stay long, so that warm-up takes little of the budget.
    affordable = events / max(LANES * 100 * relaxation, _SMALLEST_JOB * min(1e-9 / experiment.seconds, 1))
    jobs = max(fewest_jobs, 2 ** int(math.log2(min(max(affordable, 1), MOST_JOBS))))
    each = events / (jobs * LANES)
    warm_up = each / 2 if slow else min(max(_WARM_UP * relaxation, min(each / 16, 40 * relaxation)), each / 3)
    stride = experiment.stride(max((each - warm_up) / 4096, 1), degree > 0)
    rows = max(int((each - warm_up) / stride), 1)
    batches = min(max(32 // jobs, 4), 16, rows) if degree else 1
    replications = min(LANES, _MOST_REPLICATIONS // jobs)
    return Plan(jobs, stride, math.ceil(warm_up / stride), batches, rows // batches, replications, degree)


@dataclass
class Record:
    """What one job saw."""

    tallies: list[Tally]
    controls: list[Controls]
    sums: Any
    """[batch, k, lane], or None."""


def run_job(
    experiment: Experiment, plan: Plan, report: Callable[[float], None], rng: np.random.Generator
) -> Job[Record]:
    """`report` hears of the events as they are done."""
    lanes = experiment.start(rng, plan.stride, plan.degree > 0)
    record = Record([Tally(scale, plan.replications, plan.batches) for scale in experiment.scales], [], None)
    at_once = int(min(max(_SLICE_SECONDS / (LANES * plan.stride * experiment.seconds), 1), MOST_ROWS))
    for batch in range(-1, plan.batches):
        for rows in _slices(plan.warm_up if batch < 0 else plan.rows, at_once):
            for seen in lanes.advance(rows, batch >= 0):
                if batch >= 0:
                    for tally, samples in zip(record.tallies, seen.samples):
                        tally.add(samples, seen.weights, seen.lane, batch)
                    if plan.degree and seen.motions:
                        record.controls = record.controls or [
                            Controls(len(m.state), plan.batches) for m in seen.motions
                        ]
                        for controls, motion in zip(record.controls, seen.motions):
                            controls.add(batch, motion)
                    if seen.sums is not None:
                        if record.sums is None:
                            record.sums = np.zeros((plan.batches, len(seen.sums), LANES), seen.sums.dtype)
                        record.sums[batch, :, seen.lane : seen.lane + seen.sums.shape[1]] += seen.sums
                yield
            report(LANES * plan.stride * rows)
    return record


def _slices(rows: int, at_once: int) -> Iterator[int]:
    return (min(at_once, rows - done) for done in range(0, rows, at_once))


class Outcome:
    """The records of a plan's jobs, from which laws and numbers are read."""

    def __init__(self, experiment: Experiment, plan: Plan, records: Sequence[Record], seed: int) -> None:
        self._experiment, self._plan, self._records, self._seed = experiment, plan, records, seed
        self.events = plan.job_events * len(records)

    def law(self, which: int) -> Simulated:
        tallies = [record.tallies[which] for record in self._records]
        longest = max(tally.totals.shape[1] for tally in tallies)
        totals = [np.pad(tally.totals, ((0, 0), (0, longest - tally.totals.shape[1]), (0, 0))) for tally in tallies]
        plain, taken_off = self._corrected(totals, which)
        caution, experiment = self._caution(bool(taken_off.any())), self._experiment
        return pooled_law(tallies, plain, taken_off, caution, experiment.floor, experiment.highest)

    def numbers(self, formula: Callable[[Any], Any]) -> tuple[Any, Any]:
        """`formula` of the weighted means of the sums, number 0 left out; and its residuals, by the jackknife."""
        totals = [record.sums for record in self._records if record.sums is not None]
        if len(totals) < len(self._records) or not any(total[:, 0].any() for total in totals):
            raise AccuracyError("The simulation never observed this measure. Give it more events.")
        sums = np.subtract(*self._corrected(totals, 0))
        others = sums.sum(axis=0) - sums
        with np.errstate(invalid="ignore", divide="ignore"):
            value = np.asarray(formula(sums[:, 1:].sum(axis=0) / sums[:, 0].sum()))
            without = np.array([formula(row[1:] / row[0]) for row in others if row[0]])
        return value, (len(without) - 1) * (without.mean(axis=0) - without)

    def estimate(self, formula: Callable[[Floats], Any], bounds: tuple[float, float]) -> Estimate:
        value, residuals = self.numbers(formula)
        caution, least = self._caution(self._plan.degree > 0), 0.0
        if bounds == (0, 1):  # the rule of three, for a share that was never, or always, seen
            seldom = value < 0.5 and np.count_nonzero(residuals > -0.999 * value) < len(residuals) / 2
            least = max(max(self._experiment.rare, self._plan.stride, 1) / self.events, caution.spell * seldom)
        return caution.mean(float(value), residuals, bounds=bounds, least=least)

    @lazy
    def starts_apart(self) -> tuple[float, float]:
        """Between the plain means of the lanes that began in the two ways: Student's t, and their relative gap."""
        if not self._experiment.two_starts:
            return 0.0, 0.0
        sums = np.array(
            [(own.tallies[0].totals[:, :2] if own.tallies else own.sums).sum(axis=0) for own in self._records]
        )
        weights, totals = sums[:, :1], sums[:, 1:]
        with np.errstate(all="ignore"):
            means = [totals[..., odd::2].sum(axis=(0, 2)) / weights[..., odd::2].sum() for odd in range(2)]
            residuals = (totals - weights * np.tile(np.transpose(means), LANES // 2)) / weights.mean()
            count = len(sums) * LANES
            errors = 2 * np.sqrt((residuals**2).sum(axis=(0, 2)) / (count - 2) / count)
            gaps, sizes = np.abs(means[0] - means[1]), np.abs(means[0] + means[1]) / 2 + self._experiment.floor
            ratios = np.nan_to_num(gaps / (errors + _ROUNDING * sizes))
        worst = int(ratios.argmax())
        return float(ratios[worst]), float(gaps[worst] / sizes[worst]) if ratios[worst] else 0.0

    def _caution(self, controlled: bool) -> Caution:
        experiment, (t, gap) = self._experiment, self.starts_apart
        rarer = 0.15 * experiment.burst_share * math.sqrt(min(experiment.rarer / self.events, 1.0))
        missed = max((rarity.unseen(self.events) for rarity in experiment.rarities), default=0.0)
        missed += gap / 6 if t > STARTS_DIFFER else 0.0
        spell = min(experiment.relaxation / self.events, 1.0) if experiment.scarce else 0.0
        caution = Caution(self._seed, rarer=rarer, missed=missed, spell=spell)
        if not controlled:
            return caution
        return caution._replace(
            rare=experiment.rare / self.events, fitted=min(needed_events(experiment) / self.events, 1.0)
        )

    def _corrected(self, totals: Sequence[Any], which: int) -> tuple[Any, Any]:
        """From each job's [batch, k, lane] to [replication, k], and what the controls take off that."""
        points, controls = self._points(totals), [record.controls for record in self._records]
        plain = points.sum(axis=1)
        if not all(controls):
            return plain, np.zeros(plain.shape)
        values = [own[min(which, len(own) - 1)].values(self._plan.degree) for own in controls]
        taken_off = corrections(points, self._points(values))
        return plain, taken_off if (plain - taken_off)[:, 0].sum().real > 0 else np.zeros(plain.shape)

    def _points(self, by_job: Sequence[Any]) -> Any:
        """From [job, batch, k, lane] to [replication, point, k]."""
        table, replications = np.array(by_job), self._plan.replications
        jobs, _, count, _ = table.shape
        dealt = table.reshape(*table.shape[:3], LANES // replications, replications)
        return dealt.transpose(0, 4, 1, 3, 2).reshape(jobs * replications, -1, count)
