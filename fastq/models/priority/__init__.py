"""Classes of tasks that share servers in order of urgency."""

from fastq.models.priority.queue import PriorityQueue

__all__ = ["PriorityQueue"]
