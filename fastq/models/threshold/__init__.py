"""The batch server with a threshold and a timeout, in slots, and its rule replayed on recorded times."""

from fastq.models.threshold.queue import ThresholdQueue
from fastq.models.threshold.recorded import replay

__all__ = ["ThresholdQueue", "replay"]
