"""Distributions coming out. A subclass gives the formulas that it knows, and the bases derive the rest."""

from fastq.distributions.base import ContinuousDistribution, CountDistribution, Distribution

__all__ = ["ContinuousDistribution", "CountDistribution", "Distribution"]
