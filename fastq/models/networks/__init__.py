"""Batch queues in series and in networks (Harrison, Hayden and Knottenbelt, 2013; Bor's thesis)."""

from fastq.models.networks.geometric import GeometricNetwork
from fastq.models.networks.geometric_tandem import GeometricTandem
from fastq.models.networks.tandem import Tandem

__all__ = ["GeometricNetwork", "GeometricTandem", "Tandem"]
