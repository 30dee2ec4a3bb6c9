"""The service time of each batch size, from an expression or from measurements."""

from collections.abc import Callable
from typing import Any

from fastq.errors import FastqError, ParameterError, TooLargeError
from fastq.language import Language
from fastq.laws import DurationLaw, as_duration

DEFAULT_CAPACITY, LARGEST_CAPACITY = 256, 2**16
_SECONDS = 1e-12, 1e9


class Service:
    """`text` gives the seconds that a batch of n takes: a number, or a law such as Exponential(0.1 + 0.01*n).

    Or `function` gives them, from times that were `measured` up to some size, and `text` says where they are from.
    """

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
                if law.mean and not _SECONDS[0] <= law.mean <= _SECONDS[1]:
                    raise ParameterError(f"it is {law.mean:g} s, outside {_SECONDS[0]:g} to {_SECONDS[1]:g} s.")
            except (FastqError, ArithmeticError, LookupError, TypeError, ValueError, AttributeError) as problem:
                fix = f" Mend it, or give --max-capacity {size - 1}." if size > 1 else ""
                cause = str(problem).rstrip(".")
                raise ParameterError(f"{flag} gives no time for a batch of n = {size}: {cause}.{fix}") from None
            self._laws.append(law)
        means = [law.mean for law in self._laws if law.mean]
        if not means:
            raise ParameterError("--service is 0 for every batch, which leaves nothing to tune. Give it in seconds.")
        self.scale, self.shortest = means[0], min(means)
        """The first mean that is not 0, as a rule that of one request; and the least."""
        self.is_random = any(law.low < law.high for law in self._laws)

    def __call__(self, size: int) -> DurationLaw:
        return self._laws[size - 1]
