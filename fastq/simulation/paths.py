"""The arguments that every `sample_paths` takes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fastq import _checks as check
from fastq.errors import TooLargeError
from fastq.simulation.view import MOST_EVENTS, checked_seed, generators
from fastq_kernels.arrays import Floats, Ints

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

    def shares(self, multiple: int = 1) -> list[tuple[slice, np.random.Generator]]:
        """The replications cut into jobs, each a multiple of `multiple` long, with a random stream for each."""
        size = multiple * -(-self.replications // (multiple * 16))
        starts = range(0, self.replications, size)
        rows = [slice(start, min(start + size, self.replications)) for start in starts]
        return list(zip(rows, generators(self.seed, len(rows), "paths")))

    def in_order_asked(self, paths: NDArray[Any]) -> NDArray[Any]:
        """From [replication, rising time, ...] to the user's order of times."""
        return paths if np.array_equal(self.places, np.arange(len(self.places))) else paths[:, self.places]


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
