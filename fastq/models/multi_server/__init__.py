"""The queue with several servers, a finite buffer and impatient tasks."""

from fastq.models.multi_server.queue import MultiServerQueue

__all__ = ["MultiServerQueue"]
