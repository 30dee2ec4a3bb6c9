"""One door to every single queue that Kendall's notation can state."""

from fastq.models.kendall.queue import Queue

__all__ = ["Queue"]
