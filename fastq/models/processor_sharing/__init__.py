"""The M/M/1 queue whose server is shared equally."""

from fastq.models.processor_sharing.queue import ProcessorSharingQueue

__all__ = ["ProcessorSharingQueue"]
