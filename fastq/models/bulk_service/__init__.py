"""The batching server in continuous time."""

from fastq.models.bulk_service.queue import BulkServiceQueue

__all__ = ["BulkServiceQueue"]
