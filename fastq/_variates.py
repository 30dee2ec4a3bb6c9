"""What the counts and durations that users write have in common: their distribution, and arithmetic on durations."""

import numbers
from typing import TYPE_CHECKING, Any

from fastq import _checks as check
from fastq._measures import Elsewhere
from fastq._value import Law
from fastq.errors import ParameterError
from fastq.laws import counts, durations

if TYPE_CHECKING:
    from fastq.distributions import Distribution

_OF_A_DISTRIBUTION = frozenset(
    [
        "cdf",
        "sf",
        "logcdf",
        "logsf",
        "ppf",
        "isf",
        "pdf",
        "logpdf",
        "pmf",
        "logpmf",
        "rvs",
        "mean",
        "median",
        "var",
        "std",
        "moment",
        "stats",
        "interval",
        "support",
        "expect",
        "entropy",
        "mgf",
        "pgf",
        "lst",
        "plot",
    ]
)


class Variate(Law):
    """A count or a duration."""

    def distribution(self) -> "Distribution":
        """This law with the methods of a result, such as `cdf`, `ppf`, `rvs` and `plot`."""
        from fastq.distributions.given import given_count, given_duration

        if self._is_count():
            return given_count(counts.as_count("The law", self))
        return given_duration(durations.as_duration("The law", self))

    def _is_count(self) -> bool:
        return hasattr(self, "_count")

    def __add__(self, shift: float) -> "Affine":
        return self._moved("added to", shift, shift, 1.0)

    def __mul__(self, scale: float) -> "Affine":
        return self._moved("multiplied with", scale, 0.0, scale)

    def __truediv__(self, divisor: float) -> "Affine":
        return self * (1 / check.positive("A divisor of a duration", divisor))

    __radd__, __rmul__ = __add__, __mul__

    def _moved(self, verb: str, operand: Any, shift: float, scale: float) -> "Affine":
        if not isinstance(operand, numbers.Real | Law):
            return NotImplemented  # an array then makes an array of laws
        if not hasattr(self, "_duration"):
            raise ParameterError(
                f"Only a duration can be {verb} a number, and {self!r} is a count. Write {{value: probability}}, or "
                "shift a scipy.stats law, as in scipy.stats.poisson(3, loc=1)."
            )
        if isinstance(operand, Law):
            raise ParameterError(
                f"Only a number can be {verb} a duration, not {operand!r}. Erlang is a sum of exponentials, Mixture "
                "chooses among laws, and Empirical takes samples of anything."
            )
        return Affine(self, shift, scale)

    if not TYPE_CHECKING:  # or editors would take any name

        def __getattr__(self, name: str) -> Any:
            if name in _OF_A_DISTRIBUTION:
                raise Elsewhere(f"{self!r} is a model's argument, with no {name}. Use its distribution().{name}.")
            return object.__getattribute__(self, name)


class Affine(Variate):
    """The duration `shift + scale * law`, which is how users write it."""

    law: Variate
    shift: float
    scale: float

    def __init__(self, law: Variate, shift: float, scale: float) -> None:
        shift = check.number("A number added to a duration", shift, 0)
        scale = check.number("A factor of a duration", scale, 0)
        if isinstance(law, Affine):
            self._define(law=law.law, shift=shift + scale * law.shift, scale=scale * law.scale)
        else:
            self._define(law=law, shift=shift, scale=scale)

    def _duration(self) -> durations.DurationLaw:
        if not self.scale:
            return durations.constant(self.shift)
        return durations.affine(durations.as_duration("law", self.law), self.shift, self.scale)

    def __repr__(self) -> str:
        return f"{self.shift!r} + " * bool(self.shift) + f"{self.scale!r} * " * (self.scale != 1) + repr(self.law)
