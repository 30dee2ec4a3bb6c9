"""The batch queue whose service times follow a Markov chain of types."""

from fastq.models.semi_markov.queue import SemiMarkovQueue

__all__ = ["SemiMarkovQueue"]
