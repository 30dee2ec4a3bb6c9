"""Compiled numerics: arrays and numbers in, arrays out. Internal to fastq."""
