"""What a family gives to have a far tail simulated. `ensemble` does the rest."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from fastq.laws.durations import AtomDuration, DurationLaw
from fastq.laws.quadrature import panel_edges
from fastq.simulation.experiment import Copyable
from fastq_kernels.arrays import Floats, Ints, Words
from fastq_kernels.simulation.ensemble import inherit
from fastq_kernels.vectors import LANES

NO_FAR_DRAWS = np.array([[0.0], [math.inf]])
NO_ROWS = np.empty((0, LANES))

_FARTHEST = 1e-16
"""The least tail that a far draw reaches: four powers of ten past the least that can be asked for."""


class Strides(NamedTuple):
    """What the particles did in one step. Arrays are [row, lane], with all the strides of one copy together."""

    levels: Floats
    """After each stride. The measure must be large only where this is."""
    noise: Floats
    variance: Floats
    """As in `Motion`."""
    ratios: Floats
    """The likelihood ratio of each stride's far draws, or `NO_ROWS`."""
    samples: Floats | None = None
    """[block, row, lane]; or with a row for each copy, of its last stride only. A negative value is no sample."""
    weights: Floats | None = None
    plane: Callable[[], tuple[Floats, Floats, Floats, Floats]] | None = None
    """Gives the starts, the ends and the noise as [axis, row, lane], and the noise's covariance, on two axes whose sum
    is the level. Only a `hidden` splitting has it."""


class Particles(Copyable):
    """Sixteen lanes, each of several copies. Each array of `STATE` has an axis of copies first."""

    LANE_AXIS: ClassVar[int] = -1

    @abstractmethod
    def step(self, stride: int, strides: int, observed: bool) -> Iterator[Strides | None]:
        """Take each copy on by so many strides. It yields None every few milliseconds, and what they did at the end."""

    def draw_far(self, table: Floats) -> None:
        """From now on, by `Splitting.far` or by `NO_FAR_DRAWS`."""

    def inherit(self, parents: Ints) -> None:
        for name in self.STATE:
            inherit(parents, as_words(getattr(self, name), self.LANE_AXIS))

    def widen(self, more: int) -> None:
        """Add so many copies, in any state."""
        for name in self.STATE:
            state = getattr(self, name)
            setattr(self, name, np.concatenate([state, state[:1].repeat(more, axis=0)]))


def as_words(state: Any, lane_axis: int = -1) -> Words:
    """A view as [copy, before, lane, after], whatever its type."""
    return state.reshape(len(state), math.prod(state.shape[1:lane_axis]), LANES, -1).view(np.int32)


class Splitting(ABC):
    """One law of one model, as particles. Counts are in its own steps, each of which is `events` events."""

    relaxation: float
    seconds: float
    """Roughly what a step costs."""
    copy_seconds = 0.0
    """The same for a selection of one particle."""
    scale: float | None
    """None for a count, or a typical value of a duration."""
    events = 1.0
    grain = 0.0
    """The least move of the level, if it has one."""
    motion = 0.0
    """The variance of the level in a step, if the noise is only a part of that."""
    period = 1
    """Of any cycle in the steps, which the strides must not share."""
    longest_stride = math.inf
    hidden = False
    """Whether the state has a slow part that the level does not show, as in a network."""
    far, far_effect = NO_FAR_DRAWS, 1.0
    """The `far_table` of the services, and by how much a unit of service raises the level."""
    jumps: Sequence[tuple[Floats, Floats]] = ()
    """For each input that has no far draws: by how much its values raise the level, and their chances at a step."""

    @abstractmethod
    def start(self, rng: np.random.Generator) -> Particles:
        """One copy in each lane."""


def far_table(law: DurationLaw, draws: float) -> Floats:
    """For `draw_far`, which then takes two of the so many `draws` in a relaxation time."""
    chance = min(2 / draws, 0.1)
    if law.low == law.high:
        return NO_FAR_DRAWS
    edges = panel_edges(law, depth=54)
    x = np.append(edges[:-1, None] + np.diff(edges)[:, None] * np.arange(8) / 8, edges[-1])
    atoms = [part.values for _, part in law.parts if isinstance(part, AtomDuration)]
    x = np.unique(np.concatenate([x, *atoms, *(np.nextafter(each, 0) for each in atoms)]))
    tails = np.minimum.accumulate(np.fmax(law.sf(x), 0.0))
    first = int(np.argmax(tails <= chance))
    if not tails[first] > 1e3 * _FARTHEST:
        return NO_FAR_DRAWS
    end = first + int(np.count_nonzero(tails[first:] > _FARTHEST)) + 1
    falls = np.log(tails[first] / np.maximum(tails[first:end], _FARTHEST))
    values = x[first:end].copy()
    if tails[min(end, len(x)) - 1] == 0:  # the law ends there, and all of the last stretch is as good as its end
        falls, values = (
            np.append(np.insert(falls[:-1], len(falls) - 1, falls[-2]), falls[-1]),
            np.append(values, values[-1]),
        )
    return np.array([falls, values])
