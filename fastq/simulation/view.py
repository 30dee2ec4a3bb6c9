"""The base of the simulated views: it runs an experiment to a budget or to a precision, and remembers the result."""

import math
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fastq import _checks as check
from fastq._types import Seed
from fastq._value import View
from fastq.distributions.estimate import Estimate, checked_statistic, relative
from fastq.distributions.simulated import Simulated
from fastq.errors import AccuracyError, ParameterError, TooLargeError, warn_approximation
from fastq.simulation.experiment import Experiment
from fastq.simulation.progress import progress_of
from fastq.simulation.replications import MOST_JOBS, Outcome, Plan, Record, needed_events, plan_budget, run_job
from fastq.simulation.seeds import checked_seed, generators
from fastq.simulation.threads import checked_n_jobs, run_jobs
from fastq_kernels.arrays import Floats

MOST_EVENTS = 10**15
DEFAULT_PRECISION = 0.01
MOST_SECONDS = 86_400.0
"""Of one core, for a run whose length the user did not set."""

_FIRST_SECONDS = 0.005
_FRUITLESS_SECONDS = 5.0
"""How long to look for a measure that has not occurred at all."""
_FEWEST_SAMPLES = 30
_MARGIN = 1.3


class Reading(NamedTuple):
    result: Any
    width: float
    """The half-width of its 95% interval over its value. It is infinite if nothing, or too little, was observed."""
    factor: float | None = None
    """By which the events must grow, if not as the square of the width."""
    stuck: str = ""
    """Why more events would not narrow it."""


class SimulatedView(View):
    """A model in steady state, by simulation. Each measure is simulated when first asked for.

    A subclass builds an `Experiment` in a `@remembered` method, and hands it to `_law`, `_estimate` or `_numbers`.
    """

    _extra_columns = ("low", "high")

    def __init__(
        self,
        model: Any,
        events: int | None,
        seed: Seed,
        n_jobs: int,
        precision: float | None = None,
        statistic: str | float = "mean",
        controls: bool = True,
        atol: float | None = None,
    ) -> None:
        super().__init__(model)
        self._events = None if events is None else check.integer("events", events, 1)
        if (self._events or 0) > MOST_EVENTS:
            raise TooLargeError(f"events is over the limit of {MOST_EVENTS:.0e}, which is days of work.")
        if precision is not None and not 0 < check.number("precision", precision) < 1:
            raise ParameterError(f"precision must be strictly between 0 and 1, not {precision!r}. For 1%, write 0.01.")
        self._precision = float(precision) if precision is not None else DEFAULT_PRECISION if events is None else None
        self._atol = 0.0 if atol is None else check.positive("atol", atol)
        self._statistic = checked_statistic(statistic)
        self._controls = check.choice(
            "controls", controls.item() if isinstance(controls, np.bool_) else controls, (True, False)
        )
        self._seed, self._n_jobs = checked_seed(seed), checked_n_jobs(n_jobs)
        given = {"events": self._events, "seed": self._seed, "precision": self._precision}
        shown = [f"{name}={value}" for name, value in given.items() if value is not None]
        shown += [f"statistic={self._statistic!r}"] * (statistic != "mean") + ["controls=False"] * (not controls)
        self._call = f"simulate({', '.join(shown)})"
        self._first_outcomes: dict[Experiment, tuple[Plan, list[Record]]] = {}
        self._results: dict[tuple[Experiment, Hashable], tuple[Any, str]] = {}

    @property
    def events(self) -> int | None:
        """The budget for each measure, warm-up included. With a `precision` it is a cap, or None."""
        return self._events

    @property
    def precision(self) -> float | None:
        """The relative half-width that each measure's 95% interval is run to, or None for a fixed budget."""
        return self._precision

    @property
    def seed(self) -> int:
        """The seed that repeats this run, even if none was given."""
        return self._seed

    def _law(self, experiment: Experiment, which: int = 0, quietly: bool = False) -> Any:
        """One of the laws that the experiment samples."""

        def read(outcome: Outcome) -> Reading:
            law = outcome.law(which)
            return (
                Reading(law, *law._shortfall(self._statistic, self._precision))
                if self._precision
                else Reading(law, 0.0)
            )

        return self._result(experiment, which, read, quietly)

    def _estimate(
        self, experiment: Experiment, formula: Callable[[Floats], Any], bounds: tuple[float, float] = (0, 1)
    ) -> Estimate:
        """A number within `bounds`, from the means of the experiment's sums. `formula` is a named function."""

        def read(outcome: Outcome) -> Reading:
            estimate = outcome.estimate(formula, bounds)
            if not self._precision or math.isnan(estimate):
                return Reading(estimate, 0.0)
            low, high = estimate.confidence_interval()
            # A correlation may be 0, so its precision is absolute.
            return Reading(estimate, relative((high - low) / 2, 1.0 if bounds == (-1, 1) else abs(estimate)))

        return self._result(experiment, formula, read)

    def _share_above_zero(self, experiment: Experiment) -> Estimate:
        """The chance that the experiment's count is not 0."""

        def read(outcome: Outcome) -> Reading:
            share = outcome.law(0)._share_above_zero()
            low, high = share.confidence_interval() if self._precision else (0.0, 0.0)
            return Reading(share, relative((high - low) / 2, share))

        return self._result(experiment, "above zero", read)

    def _numbers(self, experiment: Experiment, formula: Callable[[Any], Any], size: float | None = None) -> Any:
        """An array, likewise. Its precision is relative to `size`, or else to its largest entry."""

        def read(outcome: Outcome) -> Reading:
            values, residuals = outcome.numbers(formula)
            spread = math.sqrt((np.abs(residuals) ** 2).mean(axis=0).max(initial=0) / max(len(residuals) - 1, 1))
            return Reading(values, relative(2 * spread, size or np.abs(values).max(initial=0)))

        return self._result(experiment, formula, read).copy()

    def _result(
        self, experiment: Experiment, key: Hashable, read: Callable[[Outcome], Reading], quietly: bool = False
    ) -> Any:
        """The warning repeats each time that a measure is asked for."""
        if (experiment, key) not in self._results:
            run = self._to_budget if self._precision is None else self._to_precision
            result, warning = run(experiment, read)
            self._results[experiment, key] = result, experiment.doubt or warning
        result, warning = self._results[experiment, key]
        if warning and not quietly:
            warn_approximation(warning)
        return result

    def _to_budget(self, experiment: Experiment, read: Callable[[Outcome], Reading]) -> tuple[Any, str]:
        events = self._events or 0
        result = read(Outcome(experiment, *self._first_outcome(experiment, events, 1))).result
        needed = needed_events(experiment)
        if isinstance(result, Simulated):  # a rare condition leaves few of the samples
            needed = max(needed, events * _FEWEST_SAMPLES / result._samples)
        return result, _too_short(events, needed)

    def _to_precision(self, experiment: Experiment, read: Callable[[Outcome], Reading]) -> tuple[Any, str]:
        """Stein's (1945) rule, repeated: a run's spread tells how long the next must be.

        A run that is nearly enough is topped up with further jobs. A much shorter one is dropped.
        """
        precision, cap, needed = self._precision or 0.0, self._events or math.inf, needed_events(experiment)
        if experiment.doubt and self._events is None:
            raise AccuracyError(f"{experiment.doubt} So no precision can be promised: give events instead.")
        wanted = self._affordable(experiment, min(max(2 * needed, _FIRST_SECONDS / experiment.seconds), cap))
        (plan, records), stage = self._first_outcome(experiment, wanted, 2 if wanted >= 2 * needed else 1), 0
        while True:
            outcome = Outcome(experiment, plan, records)
            last = wanted >= cap
            fruitless = outcome.events * experiment.seconds > _FRUITLESS_SECONDS
            try:
                result, width, factor, stuck = read(outcome)
            except AccuracyError:
                if last or fruitless:
                    raise
                result, width, factor, stuck = Reading(None, math.inf)
            if width <= precision:
                return result, _too_short(cap, needed)
            if stuck or (width == math.inf and fruitless):
                return (
                    result,
                    stuck or f"This measure is too rare for a precision after {outcome.events:.1e} events.",
                )
            factor = 16.0 if width == math.inf else _MARGIN * (factor or (width / precision) ** 2)
            if last:
                return result, _too_short(cap, needed) or (
                    f"The cap of {cap:,} events stopped the run at a precision of {width:.2g}, short of {precision:g}. "
                    f"It needs about events={_rounded_up(outcome.events * factor)}."
                )
            self._affordable(experiment, min(outcome.events * factor / _MARGIN, cap))
            # A long run is sized by one of middling length, whose spread is better known and which has more controls.
            wanted = min(outcome.events * (factor if factor < 256 else factor / 16), cap)
            jobs = math.ceil(wanted / plan.job_events) if wanted < cap else int(cap / plan.job_events)
            if wanted > 4 * outcome.events or jobs > min(2 * MOST_JOBS, 4 * plan.jobs):
                plan, records, stage = plan_budget(experiment, wanted, self._controls, 4), [], stage + 1
                jobs = plan.jobs
            records = records + self._replicate(experiment, plan, range(len(records), jobs), stage)

    def _affordable(self, experiment: Experiment, events: float) -> float:
        seconds = events * experiment.seconds
        if self._events is None and not seconds <= MOST_SECONDS:
            raise TooLargeError(
                f"precision={self._precision:g} would take about {events:.1e} events, or {seconds / 86_400:.2g} "
                "days of one core. Ask for less, use the exact view, or give events to run regardless."
            )
        return events

    def _first_outcome(self, experiment: Experiment, events: float, fewest_jobs: int) -> tuple[Plan, list[Record]]:
        """All the measures of an experiment share it."""
        if experiment not in self._first_outcomes:
            plan = plan_budget(experiment, events, self._controls, fewest_jobs)
            self._first_outcomes[experiment] = plan, self._replicate(experiment, plan, range(plan.jobs), 0)
        return self._first_outcomes[experiment]

    def _replicate(self, experiment: Experiment, plan: Plan, jobs: range, stage: int) -> list[Record]:
        streams = generators(self._seed, jobs.stop, f"stage {stage}")[jobs.start :]
        with progress_of(plan.job_events * len(jobs)) as report:
            return run_jobs(list(map(partial(run_job, experiment, plan, report), streams)), self._n_jobs)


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
