"""Streams whose rate follows a hidden Markov chain of phases: batch Markovian arrival processes (Lucantoni, 1991)."""

import math
import numbers
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastq import _checks as check
from fastq._types import CountLike, Seed, TimesLike
from fastq._value import Law, lazy
from fastq.errors import ParameterError, TooLargeError
from fastq.laws.counts import LARGEST_COUNT, CountLaw, as_count
from fastq.laws.erlang_mixtures import erlang_phases, phase_count
from fastq.laws.renewal import RenewalStream
from fastq.laws.streams import CUT, Arrivals, Stream, as_arrivals, as_stream
from fastq.numerics.budget import require_terms
from fastq.numerics.markov import fundamental_matrix, reachable, stationary
from fastq_kernels.arrays import Floats, Ints
from fastq_kernels.interrupts import off_main_thread

MOST_PHASES = 200
MOST_TIMES = 10**9
OTHER_FORMS = ", Renewal(gap), Modulated(rates, switching) or MarkovArrivals(D0, D1)"
"""For `as_arrivals`, in a model that takes every stream."""
_LARGEST_RATE = 1e150


class PhasedStream(Arrivals):
    """A stream as models use it. `moves` is D_0 off its diagonal, and `groups[i]` is D_b for b = sizes[i]."""

    argument: Any = None
    """What the user wrote."""
    takers = "a correlated stream, which only Queue, MultiServerQueue and BulkServiceQueue can take"

    def __init__(self, moves: Floats, sizes: Ints, groups: Floats) -> None:
        used = groups.any(axis=(1, 2))
        self.moves, self.sizes, self.groups = moves, sizes[used], groups[used]
        self.phases, self.largest = len(moves), int(self.sizes[-1])
        self.arriving = self.groups.sum(axis=0)
        self.leaving = moves.sum(axis=1) + self.arriving.sum(axis=1)
        """The rate of all events in each phase: minus the diagonal of D_0."""
        self.shares = stationary(self.generator / self.leaving.max() + np.eye(self.phases))
        self.task_rate = math.fsum((self.sizes * (self.groups.sum(axis=2) @ self.shares)).tolist())

    def as_argument(self) -> Any:
        return self.argument

    def as_poisson(self) -> Stream:
        return Stream(self.sizes, self.groups.sum(axis=2) @ self.shares, self.task_rate)

    @property
    def size_law(self) -> CountLaw | None:
        """Of the groups, if `sizes` is only a table of it."""
        return getattr(self.argument, "_batch", None) or getattr(self.argument, "_size", None)

    @lazy
    def generator(self) -> Floats:
        """D, the sum of all the matrices."""
        rates = (self.moves + self.arriving) * (1 - np.eye(self.phases))
        return rates - np.diag(rates.sum(axis=1))

    @lazy
    def quiet_times(self) -> Floats:
        """(-D_0)^-1: the mean time in each phase before the next arrival."""
        leaks = self.arriving.sum(axis=1) / self.leaving
        return fundamental_matrix(self.moves / self.leaving[:, None], leaks) / self.leaving

    @lazy
    def surplus(self) -> Floats:
        """How many more tasks come, in the long run, after a start in each phase than after a random one."""
        excess = self.sizes @ self.groups.sum(axis=2) - self.task_rate
        scale = np.abs(self.generator).max() or 1.0
        return np.linalg.solve(scale * self.shares - self.generator, excess)

    @lazy
    def square_rate(self) -> float:
        """The variance, per unit time, of the number of tasks in a long time."""
        sizes, by_size = self.sizes.astype(float), self.shares @ self.groups
        return float(sizes**2 @ by_size.sum(axis=1) + 2 * sizes @ by_size @ self.surplus)

    def tilted(self, tilt: float | Floats) -> Floats:
        """D(z) at z = exp(tilt), for one tilt or several."""
        return self.generator + np.tensordot(np.expm1(np.multiply.outer(tilt, self.sizes)), self.groups, 1)

    @lazy
    def events(self) -> tuple[Ints, Ints, Ints, Floats]:
        """Every event, by rising phase: the phase it leaves, its tasks, the phase it enters, and its rate."""
        rates = np.concatenate([self.moves[None], self.groups]).transpose(1, 0, 2)
        source, kind, target = np.nonzero(rates)
        return source.copy(), np.append(0, self.sizes)[kind], target.copy(), rates[source, kind, target]

    def draw(self, rng: np.random.Generator, size: int) -> Floats:
        """The first arrival times after a random instant."""
        from fastq_kernels.simulation.phased_times import draw_times

        source, tasks, target, rates = self.events
        firsts = np.searchsorted(source, np.arange(self.phases + 1))
        bounds = np.concatenate([np.cumsum(part) for part in np.split(rates, firsts[1:-1])])
        times, state = np.empty(size), np.array([0.0, rng.choice(self.phases, p=self.shares)])
        done = 0
        while done < size:
            done = off_main_thread(draw_times, rng, firsts, bounds, tasks, target, state, times, done)
        return times


class CorrelatedStream(Law):
    """What `Modulated` and `MarkovArrivals` share."""

    _stream: PhasedStream

    @property
    def task_rate(self) -> float:
        """The mean number of tasks in unit time."""
        return self._stream.task_rate

    @property
    def burstiness(self) -> float:
        """The variance over the mean of the number of tasks in a long time. It is 1 for a Poisson stream."""
        return self._stream.square_rate / self.task_rate

    def arrival_times(self, size: int, seed: Seed = None) -> Floats:
        """The rising times of the first `size` tasks after a random instant. The tasks of a group share a time."""
        if (size := check.integer("size", size)) > MOST_TIMES:
            raise TooLargeError(f"size is over the limit of {MOST_TIMES:,} times in one call.")
        try:
            rng = np.random.default_rng(seed)
        except (TypeError, ValueError):
            raise ParameterError(
                f"seed must be a whole number of at least 0 or a generator, not {check.shown(seed)}."
            ) from None
        return self._stream.draw(rng, size)


class Modulated(CorrelatedStream):
    """A Markov-modulated Poisson stream: in phase i, groups of `batch` tasks come at `rates[i]`.

    Phase i turns into phase j at rate `switching[i][j]`. The diagonal is all 0, or makes each row sum to 0.

    >>> traffic = fq.Modulated(rates=[20, 80], switching=[[0, 1], [3, 0]])
    >>> print(traffic.task_rate, round(traffic.burstiness, 3))
    35.0 10.643
    >>> fq.Modulated.fit(traffic.arrival_times(20_000, seed=1)).rates.round(-1)
    array([20., 80.])
    """

    rates: Floats
    switching: Floats
    batch: Any
    _rates: Floats
    _switching: Floats
    _batch: CountLaw
    _peaks: tuple[int, Ints, Floats] | None = None
    """Of a fitted trace: its tasks, some numbers of them, and the shortest time in which so many came."""

    def __init__(self, rates: ArrayLike, switching: ArrayLike, batch: CountLike = 1) -> None:
        rates, law = check.vector("rates", rates, 0), as_count("batch", batch)
        check.number("The largest of rates", rates.max(), 0, _LARGEST_RATE)
        switching = _square("switching", switching, len(rates), "rates", free_diagonal=True)
        moves = _off_diagonal(switching)
        if switching.diagonal().any():
            _require_balance("switching", switching, moves.sum(axis=1), " Or make the whole diagonal 0.")
        _require_connected("switching", moves)
        if not rates.any() or not 0 < law.mean < math.inf:
            raise ParameterError("rates must have an entry above 0, and batch a finite mean above 0.")
        self._define(rates=rates, switching=moves, batch=law)

    @classmethod
    def fit(cls, times: TimesLike, phases: int | None = None) -> "Modulated":
        """The likeliest stream for recorded `times`: numbers in any order, or datetimes, taken as seconds.

        The Bayesian information criterion chooses from 1 to 8 `phases`, unless they are given. Equal times count as
        a group. A fit smooths the trace's peak away, so check its tail latency against `replay`.
        """
        from fastq.laws.fitting import fit_modulated

        rates, switching, batch, peaks = fit_modulated(times, phases)
        stream = cls(rates, switching, batch)
        stream.__dict__["_peaks"] = peaks
        return stream

    @lazy
    def _stream(self) -> PhasedStream:
        sizes, chances = self._batch.atoms(CUT)
        sizes, chances = sizes[sizes > 0], chances[sizes > 0]
        require_terms(len(sizes) * len(self._rates) ** 2, "This stream", "Count tasks in larger units.")
        stream = PhasedStream(self._switching, sizes, chances[:, None, None] * np.diag(self._rates))
        stream.argument = self
        return stream

    def __reduce__(self) -> tuple[Any, ...]:
        return *super().__reduce__(), {"_peaks": self._peaks}


class MarkovArrivals(CorrelatedStream):
    """A batch Markovian arrival process. `D0[i][j]` is the rate from phase i to j with no arrival, `D1` with one.

    Further matrices are for groups of 2, 3 and so on, or are named by size, as in `D10=`. The diagonal of `D0` makes
    the rows of the sum of them all add to 0.

    >>> erlang = fq.MarkovArrivals([[-2, 2], [0, -2]], [[0, 0], [2, 0]])
    >>> print(erlang.task_rate, erlang.burstiness)
    1.0 0.5
    """

    D0: Floats
    D1: Floats
    larger = by_size = None

    def __init__(self, D0: ArrayLike, D1: ArrayLike | None = None, *larger: ArrayLike, **by_size: ArrayLike) -> None:
        hidden = _square("D0", D0, None, "", free_diagonal=True)
        given = dict(enumerate([np.zeros(hidden.shape) if D1 is None else D1, *larger], 1))
        for name, matrix in by_size.items():
            size = int(name[1:]) if name[0] == "D" and name[1:].isdecimal() and len(name) < 18 else 0
            if not 1 < size <= LARGEST_COUNT or size in given:
                raise ParameterError(f"{check.shown(name)} must name a further matrix by its group size, as D2 does.")
            given[size] = matrix
        sizes = sorted(given)
        groups = np.array([_square(f"D{size}", given[size], len(hidden), "D0") for size in sizes])
        moves = _off_diagonal(hidden)
        if not groups.any():
            raise ParameterError("D1 or a later matrix must have a rate above 0, or no task ever comes.")
        _require_balance("D0", hidden, moves.sum(axis=1) + groups.sum(axis=(0, 2)))
        _require_connected("D0, D1 and the later matrices", moves + groups.sum(axis=0))
        self._define(D0=hidden, **{f"D{size}": matrix for size, matrix in zip(sizes, groups)})
        self.__dict__["_stream"] = stream = PhasedStream(moves, np.array(sizes), groups)
        stream.argument = self

    def __getattr__(self, name: str) -> Any:
        if name not in self.__dict__.get("_arguments", ()):
            raise AttributeError(f"'MarkovArrivals' object has no attribute {name!r}")
        return self._arguments[name].copy()


del MarkovArrivals.larger, MarkovArrivals.by_size  # they only kept `Value` from making attributes of those names


def as_phased(name: str, value: Any) -> PhasedStream | RenewalStream:
    """Any arrivals. Poisson ones get one phase."""
    stream = as_arrivals(name, value, OTHER_FORMS)
    if isinstance(stream, PhasedStream | RenewalStream):
        return stream
    stream = as_stream(name, stream)
    if not stream.task_rate:
        raise ParameterError(f"{name} never brings a task. Give it a rate above 0.")
    phased = PhasedStream(np.zeros((1, 1)), stream.sizes, stream.rates[:, None, None])
    if isinstance(value, numbers.Real):
        phased.argument = check.number(name, value, 0, _LARGEST_RATE)
    else:
        phased.argument = value if isinstance(value, Law) else stream.as_argument()
    return phased


def phases_of(name: str, stream: RenewalStream) -> PhasedStream:
    """With a gap that starts as a, moves as T and ends as t: D_b = P(B = b) t a, and T is added to D_0."""
    if (count := phase_count(stream.gap)) > MOST_PHASES:
        raise ParameterError(
            f"{name} has gap={stream.gap!r}. Here an exact measure needs a gap that is Erlang, hyperexponential or a "
            f"mixture of those, with at most {MOST_PHASES} phases in all. Use simulate()."
        )
    opening, rates, last = erlang_phases(stream.gap)
    sizes, chances = stream.batch.atoms(CUT)
    require_terms(len(sizes) * count**2, "This stream", "Count tasks in larger units.")
    groups = chances[:, None, None] * np.outer(rates * last, opening)
    moves = np.diag((rates * ~last)[:-1], 1) + _off_diagonal(groups[sizes == 0].sum(axis=0))
    phased = PhasedStream(moves, sizes[sizes > 0], groups[sizes > 0])
    phased.argument = stream.argument
    return phased


def _square(name: str, value: Any, size: int | None, like: str, free_diagonal: bool = False) -> Floats:
    matrix = check.reals(name, value)
    if matrix.ndim != 2 or not 0 < len(matrix) == matrix.shape[1] == (size or len(matrix)):
        phases = f"each of the {size} phases of {like}" if size else "each phase"
        raise ParameterError(f"{name} must have a row and a column for {phases}, but has shape {matrix.shape}.")
    if len(matrix) > MOST_PHASES:
        raise TooLargeError(f"{name} has {len(matrix):,} phases, past the limit of {MOST_PHASES}.")
    negative = (matrix < 0) & ~(np.eye(len(matrix), dtype=bool) & free_diagonal)
    for i, j in np.argwhere(negative | (np.abs(matrix) > _LARGEST_RATE)):
        raise ParameterError(f"{name}[{i}][{j}] must be a rate from 0 to {_LARGEST_RATE:g}, not {matrix[i, j]:g}.")
    return np.ascontiguousarray(matrix)


def _off_diagonal(matrix: Floats) -> Floats:
    return matrix - np.diag(matrix.diagonal())


def _require_balance(name: str, matrix: Floats, leaving: Floats, other_fix: str = "") -> None:
    for i in np.flatnonzero(np.abs(matrix.diagonal() + leaving) > 1e-9 * np.abs(matrix).max()):
        raise ParameterError(
            f"{name}[{i}][{i}] is {matrix[i, i]:.12g}, but must be {0 - leaving[i]:.12g} for the rates of phase {i} "
            f"to add to 0.{other_fix}"
        )


def _require_connected(name: str, rates: Floats) -> None:
    for i, j in np.argwhere(~reachable(rates)):
        raise ParameterError(f"In {name}, phase {i} never leads to phase {j}. Add a rate, or drop a phase.")
