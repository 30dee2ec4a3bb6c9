"""`fastq tune`: from a log of requests to a capacity, a threshold and a timeout, ranked by replaying the log."""
