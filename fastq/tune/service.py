"""The service time of each batch size, from an expression or from measurements."""

import copy
from collections.abc import Callable
from typing import Any

from fastq.errors import FastqError, ParameterError, TooLargeError
from fastq.language import Language
from fastq.laws import DurationLaw, as_duration
from fastq.models.threshold.replayer import ALL_ALIKE, Own

DEFAULT_CAPACITY, LARGEST_CAPACITY = 256, 2**16
SECONDS = 1e-12, 1e9


class Service:
    """`text` gives the seconds that a batch of n takes: a number, or a law such as Exponential(0.1 + 0.01*n).

    Or `function` gives them, from times that were `measured` up to some size, and `text` says where they are from.
    """

    own = ALL_ALIKE
    """What each request of the trace adds."""
    _serial = _parallel = 0.0

    def __init__(
        self, text: str, largest: int, function: Callable[[int], Any] | None = None, measured: int = 0
    ) -> None:
        if not 1 <= largest <= LARGEST_CAPACITY:
            raise ParameterError(f"--max-capacity must be from 1 to {LARGEST_CAPACITY:,}, not {largest:,}.")
        self.text, self.largest, self.measured = text, largest, measured
        flag = "--service-times" if measured else "--service"
        try:
            function = function or Language().function_of(text.strip(), "n")
        except (ParameterError, TooLargeError) as problem:
            cause = str(problem).removesuffix(" Make it an axis, or define it earlier.")
            raise ParameterError(f'--service: {cause} Write it in the batch size n, as in "0.05 + 0.004*n".') from None
        self._laws: list[DurationLaw] = []
        for size in range(1, largest + 1):
            try:
                value = function(size)
                if isinstance(value, int | float) and value < 0:
                    raise ParameterError(f"it is negative, {value:g} s.")
                law = as_duration("it", value)
                if law.mean and not SECONDS[0] <= law.mean <= SECONDS[1]:
                    raise ParameterError(f"it is {law.mean:g} s, outside {SECONDS[0]:g} to {SECONDS[1]:g} s.")
            except (FastqError, ArithmeticError, LookupError, TypeError, ValueError, AttributeError) as problem:
                fix = f" Mend it, or give --max-capacity {size - 1}." if size > 1 else ""
                cause = str(problem).rstrip(".")
                raise ParameterError(f"{flag} gives no time for a batch of n = {size}: {cause}.{fix}") from None
            self._laws.append(law)
        means = [law.mean for law in self._laws if law.mean] or [0.0]
        self.scale, self.shortest = means[0], min(means)
        """The first mean that is not 0, as a rule that of one request; and the least."""
        self.is_random = any(law.low < law.high for law in self._laws)

    def with_own(self, own: Own) -> "Service":
        """For one trace. The scale is then that of an average request."""
        service = copy.copy(self)
        service._serial, service._parallel = (float(each.mean()) if len(each) else 0.0 for each in own[:2])
        service.own, service.scale = own, self.scale + service._serial + service._parallel
        service.shortest = self.shortest or service.scale / 256
        if service.scale < SECONDS[0]:
            raise ParameterError("--service is 0 for every batch, which leaves nothing to tune. Give it in seconds.")
        return service

    def least_mean(self, size: int) -> float:
        """Of a batch of average requests. Unequal `parallel` times make it longer."""
        return self(size).mean + size * self._serial + self._parallel

    def __call__(self, size: int) -> DurationLaw:
        return self._laws[size - 1]
