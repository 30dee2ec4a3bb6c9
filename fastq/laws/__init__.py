"""Laws going in. `named` holds the classes that users write; `as_count` and its kin give the forms that models use."""

from fastq.laws.counts import CountLaw, as_count
from fastq.laws.durations import DurationLaw, as_duration
from fastq.laws.streams import Stream, as_departures, as_stream

__all__ = ["CountLaw", "DurationLaw", "Stream", "as_count", "as_departures", "as_duration", "as_stream"]
