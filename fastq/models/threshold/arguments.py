"""Checks of the arguments that the exact view, the simulated one and `replay` have in common."""

from typing import Any

from fastq.errors import ParameterError
from fastq.laws import CountLaw, as_count

EPOCHS = ("time", "departure", "customer_arrival")
CONDITIONS = (None, "dormant", "partial")
PARTS = ("total", "backlog", "filling")


def as_slots(name: str, value: Any) -> CountLaw:
    law = as_count(name, value)
    if law.low < 1:
        raise ParameterError(
            f"{name} = {law!r} can take 0 slots, but a service takes at least 1. Shift the law up or use shorter slots."
        )
    return law
