"""Infinite-server queues with batch arrivals, after Daw and Pender (2018)."""

from fastq.models.infinite_server.queue import InfiniteServerQueue, balanced_batch_law

__all__ = ["InfiniteServerQueue", "balanced_batch_law"]
