"""What a family gives to have a measure simulated. Budgets, threads, tallies, controls and intervals are shared."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np

from fastq.simulation.events import lane_state
from fastq.simulation.rarity import Rarity
from fastq_kernels.arrays import Floats

if TYPE_CHECKING:
    from fastq.simulation.splitting import Splitting

MOST_ROWS = 2048
"""Of one kernel call: its output stays in the second-level cache."""

BOUNDLESS = (
    "A service time or a batch size has infinite variance, so no simulation is long enough: the mean is infinite, the "
    "tail is understated and the intervals are too narrow."
)


class Motion(NamedTuple):
    """The work in the queue over some rows, in one or two dimensions. `controls` says what it is for."""

    state: Floats
    """[dimension, row, lane], before each stride and after the last."""
    noise: Floats
    """[dimension, row, lane]: the input during the stride less its mean. Given the past, its mean is exactly 0."""
    variance: Floats
    """[entry, row, lane], with one row if all are alike: has the mean of noise^2, or of its xx, xy and yy products."""


class Rows(NamedTuple):
    """What one kernel call saw. Arrays are contiguous, and may be overwritten by the next call."""

    samples: Sequence[Floats] = ()
    """For each law, values[row, lane]; or values[row, 1] of one `lane`. A negative value stands for no sample."""
    weights: Floats | None = None
    """Of the same shape, for all the laws."""
    sums: Any = None
    """[k, lane], or [k, 1] for one `lane`: other numbers to add up. Number 0 is the weight that they are divided by."""
    motions: Sequence[Motion] = ()
    """None, one for everything, or one for each law."""
    lane: int = 0


class Copyable(ABC):  # noqa: B024
    """Sixteen replications under way."""

    STATE: ClassVar[tuple[str, ...]] = ()
    """The attributes that change as they run, the generators aside: arrays, lists of arrays, or numbers."""

    def __init__(self, rng: np.random.Generator) -> None:
        self._seed(rng)

    def _seed(self, rng: np.random.Generator) -> None:
        """`words` is the state of the vector kernels' generator."""
        self.rng, self.words = rng, lane_state(rng)

    def copy(self, rng: np.random.Generator) -> Self:
        """The same state, with a future of its own."""
        twin = copy.copy(self)
        twin._seed(rng)
        twin.__dict__.update({name: copy.deepcopy(getattr(self, name)) for name in self.STATE})
        return twin


class Lanes(Copyable):
    @abstractmethod
    def advance(self, rows: int, observed: bool) -> Iterator[Rows]:
        """Go on by so many strides, yielding at least every few milliseconds.

        In the warm-up `observed` is false, and what is yielded is dropped.
        """


class Experiment(ABC):
    """The simulation of some measures of one model, written from its rules alone. All counts are in events."""

    scales: Sequence[float | None] = ()
    """For each law that is sampled: None for a count, or a typical value of a duration."""
    floor = 0
    """What has been taken off every sample of a count, to keep it among the exact bins."""
    relaxation: float
    """In which one lane forgets its start: variance over squared drift, in heavy traffic."""
    rare = 0.0
    """Between occurrences of the rarest thing that the measure rests on."""
    rarities: Sequence[Rarity] = ()
    """Inputs that may hold a small share of a mean, which widen its interval until the run has met them."""
    scarce = 0.0
    """If the measure is seldom above 0, roughly between two spells. Otherwise 0, and zeros alone are believed."""
    highest = math.inf
    """A bound on the samples that the rules set."""
    two_starts = False
    """Whether the odd lanes start in another way than the even, so that the two must agree."""
    rarer, burst_share = 0.0, 0.0
    """The same for the third moment of a long-tailed input, m6 / m3^2, and the variance's share in it."""
    fewest = 0.0
    """A budget that is needed for any other reason."""
    seconds = 1e-9
    """Roughly what an event costs. It sizes the jobs and the first stage, and so changes the draws of a seed."""
    moments: float = math.inf
    """The highest finite moment of the noise, or 0 if there are no `motions`."""
    doubt = ""
    """Why no budget gives a trustworthy result, if so."""

    @abstractmethod
    def stride(self, most: float, controlled: bool) -> float:
        """The events in a row of each lane, which should be `most` at most. See `prime_stride`."""

    @abstractmethod
    def start(self, rng: np.random.Generator, stride: Any, controlled: bool) -> Lanes:
        """Sixteen fresh lanes. They need give `motions` only if `controlled`. Several threads call this at once."""

    def splitting(self, which: Any) -> "Splitting | None":
        """For a far tail of one of the laws, by its place; or for a rare share, by its formula."""
        return None


def worthwhile_stride(relaxation: float, controlled: bool, cheapest: float) -> float:
    """States a fraction of a relaxation time apart say little that is new. Controls need them closer together.

    `cheapest` is the number of steps that cost as much as observing one row.
    """
    return min(max(relaxation / (32 if controlled else 4), min(cheapest, relaxation / 4)), 16 * cheapest)


def prime_stride(wanted: float, period: int = 1) -> int:
    """The largest prime up to `wanted` that does not divide `period`, or 1: so rows fall on every phase of a cycle."""
    for stride in range(int(wanted), 1, -1):
        if period % stride and all(stride % factor for factor in range(2, math.isqrt(stride) + 1)):
            return stride
    return 1


def finite_order(moments: Callable[[int], float]) -> float:
    """For `Experiment.moments`."""
    return next((order - 1 for order in (2, 4, 6) if not math.isfinite(moments(order))), math.inf)
