"""Grid, chunks, workers, store. Knows nothing about queues. Internal to fastq."""
