"""The arguments that every `sample_paths` takes, and its loop over replications."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fastq import _checks as check
from fastq.errors import ParameterError, TooLargeError
from fastq.simulation.seeds import checked_seed, generators
from fastq.simulation.threads import Job, run_jobs
from fastq.simulation.view import MOST_EVENTS
from fastq_kernels.arrays import Floats, Ints

LARGEST_START = 2**60


A = TypeVar("A", bound=NDArray[Any])

MOST_PATH_VALUES = 5 * 10**8


@dataclass(frozen=True)
class PathRequest:
    times: Floats
    """Distinct and rising."""
    places: Ints
    """Where each of the user's times is among them."""
    replications: int
    seed: int

    def require_affordable(self, events_per_unit_time: float) -> None:
        if events_per_unit_time * self.times[-1] * self.replications > MOST_EVENTS:
            raise TooLargeError(
                f"These paths take more than the limit of {MOST_EVENTS:.0e} events. Shorten times, or ask for fewer."
            )

    def run(self, fill: Callable[[np.random.Generator, A], Job[None]], paths: A, multiple: int = 1) -> A:
        """Fill paths[replication, rising time, ...], and give them in the user's order of times.

        The replications are cut into jobs, each a multiple of `multiple` long and with a random stream of its own.
        """
        size = multiple * -(-self.replications // (multiple * 16))
        shares: list[Any] = [paths[start : start + size] for start in range(0, self.replications, size)]
        run_jobs(list(map(fill, generators(self.seed, len(shares), "paths"), shares)))
        in_order = np.array_equal(self.places, np.arange(len(self.places)))
        return paths if in_order else cast(A, paths[:, self.places])


def path_request(times: ArrayLike, replications: int, seed: Any, nodes: int = 1) -> PathRequest:
    """Times may come in any order and repeat; a single number is a list of one."""
    asked = check.vector("times", np.atleast_1d(check.reals("times", times)), 0)
    replications = check.integer("replications", replications, 1)
    if replications * len(asked) * nodes > MOST_PATH_VALUES:
        raise TooLargeError(
            f"{replications:,} replications at {len(asked):,} times are over the limit of {MOST_PATH_VALUES:,} values."
        )
    rising, places = np.unique(asked, return_inverse=True)
    return PathRequest(rising, places, replications, checked_seed(seed))


def starting_levels(initial: Any, nodes: int, whole: bool = True) -> Any:
    """One number for every node, or a list with one for each."""
    given = list(initial) if isinstance(initial, list | tuple) or np.ndim(initial) else [initial] * nodes
    if len(given) != nodes:
        raise ParameterError(f"initial must be one number, or one for each of the {nodes} nodes; it has {len(given)}.")
    checked = check.integer if whole else check.number
    return np.array([checked("initial", level, 0, LARGEST_START) for level in given])
