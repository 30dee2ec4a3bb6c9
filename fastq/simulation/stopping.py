"""How long to run, and by which method: to a budget or to a precision, plainly or with an ensemble."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

from fastq.distributions.estimate import Caution
from fastq.distributions.simulated import Simulated
from fastq.errors import ALL_BUT_ZERO, AccuracyError, TooLargeError
from fastq.simulation.ensemble import Ensemble
from fastq.simulation.experiment import Experiment
from fastq.simulation.far_law import far_law, is_blurred
from fastq.simulation.progress import progress_of
from fastq.simulation.replications import (
    MOST_JOBS,
    STARTS_DIFFER,
    Outcome,
    Plan,
    Record,
    needed_events,
    plan_budget,
    run_job,
)
from fastq.simulation.seeds import generators
from fastq.simulation.splitting import Splitting
from fastq.simulation.threads import run_jobs

MOST_SECONDS = 86_400.0
"""Of one core, for a run whose length the user did not set."""

_FIRST_SECONDS = 0.005
_PILOT_SECONDS = 0.1
"""The most that a plain run may take to show whether a quantile needs an ensemble."""
_HEAVY = 1e4
"""A relaxation time that gives an ensemble long strides, which makes its events as cheap as plain ones."""
_FRUITLESS_SECONDS = 3.0
"""How long to look for a measure that has not occurred, or to wait for two starts to agree."""
_PLAIN_SECONDS = 0.2
"""A plain run of a rare measure that would take longer gives way to an ensemble."""
_RARE, _ALL_BUT_ZERO = 0.01, 1e-6
"""Chances of being above 0: under which an ensemble gains, and under which an absolute precision may have to do."""
_FEWEST_SAMPLES = 30
_FEWEST_SPELLS = 100
_MARGIN = 1.3
_JOB_SECONDS, _MOST_FORKS = 0.1, 8


class Reading(NamedTuple):
    result: Any
    width: float
    """The half-width of its 95% interval over its value. It is infinite if nothing, or too little, was observed."""
    factor: float | None = None
    """By which the events must grow, if not as the square of the width."""
    stuck: str = ""
    """Why more events would not narrow it."""
    chance: float = 1.0
    """That the measure is above 0."""


class Measure(NamedTuple):
    experiment: Experiment
    key: Hashable
    """What `Experiment.splitting` knows it by."""
    read: Callable[[Outcome], Reading]
    read_law: Callable[[Simulated], Reading] | None = None
    """The same from an ensemble's law."""
    tail: float | None = None
    """Of the far quantile that is wanted, if any."""


Answer = tuple[Any, str]
"""A result, and its warning."""


@dataclass
class Runner:
    events: int | None
    precision: float | None
    seed: int
    n_jobs: int
    controls: bool
    _first_outcomes: dict[Experiment, tuple[Plan, list[Record]]] = field(default_factory=dict)

    def answer(self, measure: Measure) -> Answer:
        experiment = measure.experiment
        if experiment.doubt and self.events is None:
            raise AccuracyError(f"{experiment.doubt} So no precision can be promised: give events instead.")
        tail = measure.tail if measure.tail and self._may_split(measure, measure.tail) else None
        if tail and not self._is_near(experiment, tail):
            if found := self._by_ensemble(measure, tail):
                return found
            tail = None
        result, warning = self._to_budget(measure) if self.precision is None else self._to_precision(measure, tail)
        return result, experiment.doubt or warning

    def _splitting(self, measure: Measure) -> Splitting | None:
        usable = self.controls and measure.read_law is not None and not measure.experiment.doubt
        return measure.experiment.splitting(measure.key) if usable else None

    def _may_split(self, measure: Measure, tail: float) -> bool:
        """A network's ensemble must fit a plane, which does not pay for a near tail unless the load is heavy."""
        splitting = self._splitting(measure)
        return splitting is not None and not (splitting.hidden and tail > 5e-3 and splitting.relaxation < _HEAVY)

    def _is_near(self, experiment: Experiment, tail: float) -> bool:
        """Whether to try a plain run first. It needs some relaxation times for each spell past the quantile.

        Under a precision it need only meet enough of them to foresee its own cost, unless the load is heavy.
        """
        spell = experiment.relaxation / tail * experiment.seconds
        if self.precision and experiment.relaxation < _HEAVY:
            return _FEWEST_SPELLS * spell < _PILOT_SECONDS
        spells = max((2 / math.log(tail) / (self.precision or 0.01)) ** 2, _FEWEST_SPELLS)
        return spells * spell < 4 * _FIRST_SECONDS

    def _to_budget(self, measure: Measure) -> Answer:
        experiment, events = measure.experiment, self.events or 0
        outcome = Outcome(experiment, *self._first_outcome(experiment, events, 1), self.seed)
        result, width, _, _, chance = measure.read(outcome)
        if experiment.scarce and chance < _RARE and width > 0.3 and (found := self._by_ensemble(measure, None)):
            return found
        needed = needed_events(experiment)
        if experiment.scarce and not width < 0.3:
            needed = max(needed, _FEWEST_SPELLS * experiment.scarce, 4 * events if not chance else 0)
        if isinstance(result, Simulated):  # a rare condition leaves few of the samples
            needed = max(needed, events * _FEWEST_SAMPLES / result._samples)
        t, gap = outcome.starts_apart
        return result, _too_short(events, needed) or (_unsettled(events, gap) if t > 5 and gap > 0.02 else "")

    def _to_precision(self, measure: Measure, tail: float | None) -> Answer:
        """Stein's (1945) rule, repeated: a run's spread tells how long the next must be.

        A run that is nearly enough is topped up with further jobs. A much shorter one is dropped. If the quantile at
        `tail` will take long, an ensemble may try to be quicker.
        """
        experiment, precision, cap = measure.experiment, self.precision or 0.0, self.events or math.inf
        needed, apart, may_split = needed_events(experiment), 0.0, bool(experiment.scarce)
        for_spells = _FEWEST_SPELLS * experiment.relaxation / tail if tail else 0.0
        wanted = min(max(2 * needed, _FIRST_SECONDS / experiment.seconds), cap)
        self._require_affordable(wanted, experiment.seconds)
        (plan, records), stage = self._first_outcome(experiment, wanted, 2 if wanted >= 2 * needed else 1), 0
        while True:
            outcome = Outcome(experiment, plan, records, self.seed)
            last, seconds = wanted >= cap, outcome.events * experiment.seconds
            try:
                result, width, factor, stuck, chance = measure.read(outcome)
            except AccuracyError:
                if last or seconds > _FRUITLESS_SECONDS:
                    raise
                result, width, factor, stuck, chance = Reading(None, math.inf)
            if width <= precision and (last or outcome.events >= for_spells):
                return result, _too_short(cap, needed)
            if stuck:
                return result, stuck
            factor = 16.0 if width == math.inf else _MARGIN * (factor or (width / precision) ** 2)
            factor = max(factor, _MARGIN * for_spells / outcome.events)
            t, gap = outcome.starts_apart
            if unsettled := t > STARTS_DIFFER and gap > precision:
                apart = max(apart, gap)
            # Once the lanes begin to change regime their spread is honest, but it may take hours to narrow.
            if (unsettled and (last or seconds > _FRUITLESS_SECONDS / 4)) or (
                apart and not unsettled and seconds * factor > 5 * _FRUITLESS_SECONDS
            ):
                return result, _unsettled(outcome.events, apart)
            if unsettled:
                factor = 4.0
            elif tail and seconds * factor > _PLAIN_SECONDS:
                if found := self._by_ensemble(measure, tail, seconds * factor if width < math.inf else math.inf):
                    return found
                tail = None
            elif may_split and chance < _RARE and (seconds * factor > _PLAIN_SECONDS or not chance):
                if found := self._by_ensemble(measure, None):
                    return found
                may_split = False
            if not chance and (last or seconds > _FRUITLESS_SECONDS / 4) and experiment.scarce:
                return result, _absolute(result)
            if width == math.inf and seconds > _FRUITLESS_SECONDS and chance:
                return result, f"This measure is too rare for a precision after {outcome.events:.1e} events."
            if last:
                return result, _too_short(cap, needed) or self._capped(width, outcome.events * factor)
            factor = factor if chance else min(factor, 16.0, _FRUITLESS_SECONDS / seconds + 2)
            self._require_affordable(min(outcome.events * factor / _MARGIN, cap), experiment.seconds)
            # A long run is sized by one of middling length, whose spread is better known and which has more controls.
            wanted = min(outcome.events * (factor if factor < 256 else factor / 16), cap)
            jobs = math.ceil(wanted / plan.job_events) if wanted < cap else int(cap / plan.job_events)
            if unsettled or wanted > 4 * outcome.events or jobs > min(2 * MOST_JOBS, 4 * plan.jobs):
                plan, records = plan_budget(experiment, wanted, self.controls, 2 if apart else 4, apart > 0), []
                stage, jobs = stage + 1, plan.jobs
            records = records + self._replicate(experiment, plan, range(len(records), jobs), stage)

    def _by_ensemble(self, measure: Measure, tail: float | None, most_seconds: float = math.inf) -> Answer | None:
        """None if there is no ensemble for the measure, or none within the budget and that time."""
        splitting, cap = self._splitting(measure), self.events or math.inf
        if splitting is None or measure.read_law is None:
            return None
        first, *others = generators(self.seed, _MOST_FORKS, "ensemble")
        forks = [Ensemble(splitting, first, tail)]
        self._require_affordable(min(forks[0].settling_events, cap), splitting.seconds / splitting.events)
        with progress_of(forks[0].settling_events) as report:
            if not run_jobs([forks[0].settle(cap, report)])[0]:
                return None
        events, seconds, settling = forks[0].epoch_events, forks[0].epoch_seconds, forks[0].events
        most = (cap - settling) // events if self.events else math.inf
        done, wanted = 0, forks[0].fewest_epochs if self.precision else most
        while wanted * seconds <= most_seconds:
            jobs = int(min(max((wanted - done) * seconds / _JOB_SECONDS, 1), _MOST_FORKS, max((wanted - done) / 8, 1)))
            forks += [forks[0].fork(rng) for rng in others[len(forks) - 1 : jobs - 1]]
            each = int(max((wanted - done) // jobs, 1))
            with progress_of(each * jobs * events) as report:
                run_jobs([fork.measure(each, report) for fork in forks[:jobs]], self.n_jobs)
            done += each * jobs
            sums = [fork.sums for fork in forks]
            caution = Caution(self.seed, spell=math.exp(-forks[0].depth) if tail is None else 0.0)
            try:
                law = far_law(sums, caution, measure.experiment.highest)
            except AccuracyError:
                return None
            result, width, factor, stuck, chance = measure.read_law(law)
            may_go_further = chance and law._high < measure.experiment.highest
            doubt = _JUMPS if may_go_further and forks[0].misses_jumps(done, tail or chance) else ""
            if (tail and is_blurred(law, tail)) or (doubt and done * seconds < _PLAIN_SECONDS):
                if done * seconds > _FRUITLESS_SECONDS or done + _MOST_FORKS > most:
                    return result, doubt or _BLURRED.format(settling + done * events)
                wanted = min(2 * done, most)
                continue
            if self.precision is None or width <= self.precision or stuck:
                return result, stuck or doubt or ("" if chance else _absolute(result))
            factor = 4.0 if width == math.inf else _MARGIN * (factor or (width / self.precision) ** 2)
            patience = _FRUITLESS_SECONDS * max((0.01 / self.precision) ** 2, 1.0)
            hopeless = not chance or (done * seconds > patience / 3 and done * seconds * factor > 2 * patience)
            if tail is None and chance < _ALL_BUT_ZERO and hopeless:
                law = far_law(sums, caution._replace(from_zero=True), measure.experiment.highest)
                return (result := measure.read_law(law).result), _absolute(result)
            if width == math.inf and done * seconds > _FRUITLESS_SECONDS:
                return result, f"This tail is too rare for a precision after {done * events:.1e} events."
            if done + _MOST_FORKS > most:
                return result, self._capped(width, settling + done * events * factor)
            if done * seconds > _FRUITLESS_SECONDS:
                self._require_affordable(min(done * factor / _MARGIN, most) * events, seconds / events)
            wanted = min(math.ceil(done * min(factor, max(8.0, _JOB_SECONDS / (done * seconds)))), most)
        return None

    def _capped(self, width: float, needed: float) -> str:
        return (
            f"The cap of {self.events:,} events stopped the run at {width / (self.precision or 1):.2g} times the "
            f"half-width that was asked for. It needs about events={_rounded_up(needed)}."
        )

    def _require_affordable(self, events: float, each: float) -> None:
        if self.events is None and not events * each <= MOST_SECONDS:
            raise TooLargeError(
                f"precision={self.precision:g} would take about {events:.1e} events, or {events * each / 86_400:.2g} "
                "days of one core. Ask for less, use the exact view, or give events to run regardless."
            )

    def _first_outcome(self, experiment: Experiment, events: float, fewest_jobs: int) -> tuple[Plan, list[Record]]:
        """All the measures of an experiment share it."""
        if experiment not in self._first_outcomes:
            plan = plan_budget(experiment, events, self.controls, fewest_jobs)
            self._first_outcomes[experiment] = plan, self._replicate(experiment, plan, range(plan.jobs), 0)
        return self._first_outcomes[experiment]

    def _replicate(self, experiment: Experiment, plan: Plan, jobs: range, stage: int) -> list[Record]:
        streams = generators(self.seed, jobs.stop, f"stage {stage}")[jobs.start :]
        with progress_of(plan.job_events * len(jobs)) as report:
            return run_jobs(list(map(partial(run_job, experiment, plan, report), streams)), self.n_jobs)


_BLURRED = (
    "After {:.1e} events this tail still rests on a few samples, so it may be too low and its interval too narrow. "
    "Use the exact view, ask for a nearer tail, or give more events."
)
_JUMPS = (
    "So far a tail may rest on single batches or services too large to have been drawn, and then it is too low and "
    "its interval too narrow. Use the exact view, or ask for a nearer tail."
)


def _absolute(result: Any) -> str:
    return (
        f"{ALL_BUT_ZERO}, so its precision is absolute: it lies between 0 and {result.confidence_interval()[1]:.2g}. "
        "Give atol, if such a bound will do."
    )


def _unsettled(events: float, gap: float) -> str:
    return (
        f"Replications that began lightly loaded differed by {gap:.1%} from those that began full, and {events:.1e} "
        "events have not settled that. The queue has two regimes, or servers that stay in step, so the result may be "
        "far from its steady state. Use the exact view, or sample_paths() from the start that you expect."
    )


def _too_short(events: float, needed: float) -> str:
    if events >= needed:
        return ""
    return (
        f"{events:,} events are too few for this model to reach steady state, so the result is biased "
        f"and its interval too narrow. It needs events={_rounded_up(needed)}."
    )


def _rounded_up(events: float) -> str:
    unit = 10 ** (math.floor(math.log10(min(events, 1e300))) - 1)
    return f"{math.ceil(min(events, 1e300) / unit) * unit:.2g}"
