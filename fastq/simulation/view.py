"""The base of the simulated views: what to read from an experiment, and the results, which are remembered."""

import math
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import numpy as np

from fastq import _checks as check
from fastq._types import Seed
from fastq._value import View
from fastq.distributions.estimate import Estimate, checked_statistic, relative
from fastq.distributions.simulated import Simulated
from fastq.errors import ParameterError, TooLargeError, warn_approximation
from fastq.simulation.experiment import Experiment
from fastq.simulation.replications import Outcome
from fastq.simulation.seeds import checked_seed
from fastq.simulation.stopping import Answer, Measure, Reading, Runner
from fastq.simulation.threads import checked_n_jobs
from fastq_kernels.arrays import Floats

MOST_EVENTS = 10**15
DEFAULT_PRECISION = 0.01
_FAR_QUANTILE = 0.99
_ONLY_ATOL = 1e-12
"""The precision of a run that has a budget and `atol`, and so is to stop on that alone."""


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
        given = {"events": self._events, "seed": self._seed, "precision": self._precision, "atol": self._atol or None}
        shown = [f"{name}={value}" for name, value in given.items() if value is not None]
        shown += [f"statistic={self._statistic!r}"] * (statistic != "mean") + ["controls=False"] * (not controls)
        self._call = f"simulate({', '.join(shown)})"
        self._goal = _ONLY_ATOL if self._precision is None and atol else self._precision
        self._runner = Runner(self._events, self._goal, self._seed, self._n_jobs, self._controls)
        self._results: dict[tuple[Experiment, Hashable], Answer] = {}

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

        statistic = self._statistic

        def read(law: Simulated) -> Reading:
            if not (self._goal or experiment.scarce):
                return Reading(law, 0.0)
            chance = law._chance_above_zero if isinstance(statistic, str) else 1.0
            return Reading(law, *law._shortfall(statistic, self._goal or DEFAULT_PRECISION, self._atol), chance)

        tail = 1 - statistic if isinstance(statistic, float) and statistic >= _FAR_QUANTILE else None
        return self._result(Measure(experiment, which, lambda outcome: read(outcome.law(which)), read, tail), quietly)

    def _estimate(
        self, experiment: Experiment, formula: Callable[[Floats], Any], bounds: tuple[float, float] = (0, 1)
    ) -> Estimate:
        """A number within `bounds`, from the means of the experiment's sums. `formula` is a named function."""

        def read(outcome: Outcome) -> Reading:
            estimate = outcome.estimate(formula, bounds)
            # A correlation may be 0, so its precision is absolute.
            return self._reading(experiment, estimate, 1.0 if bounds == (-1, 1) else abs(estimate))

        return self._result(Measure(experiment, formula, read, partial(self._read_share, experiment)))

    def _share_above_zero(self, experiment: Experiment) -> Estimate:
        """The chance that the experiment's first law is above 0."""
        read = partial(self._read_share, experiment)
        return self._result(Measure(experiment, "above zero", lambda outcome: read(outcome.law(0))))

    def _read_share(self, experiment: Experiment, law: Simulated) -> Reading:
        share = law._share_above_zero()
        return self._reading(experiment, share, share)

    def _reading(self, experiment: Experiment, estimate: Estimate, size: float) -> Reading:
        if not (self._goal or experiment.scarce) or math.isnan(estimate):
            return Reading(estimate, 0.0)
        low, high = estimate.confidence_interval()
        return Reading(estimate, self._relative((high - low) / 2, size), chance=size if experiment.scarce else 1.0)

    def _relative(self, half_width: float, size: float) -> float:
        return relative(half_width, max(size, self._atol / (self._goal or 1.0)))

    def _numbers(self, experiment: Experiment, formula: Callable[[Any], Any], size: float | None = None) -> Any:
        """An array, likewise. Its precision is relative to `size`, or else to its largest entry."""

        def read(outcome: Outcome) -> Reading:
            values, residuals = outcome.numbers(formula)
            spread = math.sqrt((np.abs(residuals) ** 2).mean(axis=0).max(initial=0) / max(len(residuals) - 1, 1))
            return Reading(values, self._relative(2 * spread, size or np.abs(values).max(initial=0)))

        return self._result(Measure(experiment, formula, read)).copy()

    def _result(self, measure: Measure, quietly: bool = False) -> Any:
        """The warning repeats each time that a measure is asked for."""
        if (key := measure[:2]) not in self._results:
            self._results[key] = self._runner.answer(measure)
        result, warning = self._results[key]
        if warning and not quietly:
            warn_approximation(warning)
        return result
