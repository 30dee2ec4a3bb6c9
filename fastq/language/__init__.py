"""The expression language of studies: a checked subset of Python that can reach nothing but arithmetic and fastq."""

from fastq.language.compiler import Compiled, Language, names_in
from fastq.language.kinds import NUMBER, UNKNOWN, Kind

__all__ = ["NUMBER", "UNKNOWN", "Compiled", "Kind", "Language", "names_in"]
