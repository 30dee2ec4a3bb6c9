"""One queue with Markovian batch arrivals and batch departures (Harrison, Hayden and Knottenbelt, 2013)."""

from fastq.models.batch.queues import BatchQueue, GeometricBatchQueue

__all__ = ["BatchQueue", "GeometricBatchQueue"]
