"""Batch queues solved exactly, in their heavy-traffic limit and by simulation.

The names in `__all__` are the whole public interface; submodules are internal. Each name loads on first use, so a
worker pays only for the families that it runs.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from fastq._version import __version__ as __version__
from fastq_kernels.interrupts import interrupts_deferred as _interrupts_deferred

_HOMES = {
    "fastq._over": "over",
    "fastq._sweep": "read_sweep sweep",
    "fastq.distributions": "ContinuousDistribution CountDistribution Distribution",
    "fastq.distributions.estimate": "Estimate difference",
    "fastq.errors": "AccuracyError ApproximationWarning FastqError ParameterError TooLargeError UnstableError",
    "fastq.inversion": "invert_laplace",
    "fastq.laws.correlated": "MarkovArrivals Modulated",
    "fastq.laws.named": "Batches Bernoulli Binomial Empirical Erlang Exponential Gamma "
    "Geometric HyperExponential LogNormal Mixture NegativeBinomial Poisson Uniform",
    "fastq.laws.rates": "Periodic Piecewise",
    "fastq.laws.renewal": "Renewal",
    "fastq.models.batch": "BatchQueue GeometricBatchQueue",
    "fastq.models.bulk_service": "BulkServiceQueue",
    "fastq.models.infinite_server": "InfiniteServerQueue balanced_batch_law",
    "fastq.models.kendall": "Queue",
    "fastq.models.multi_server": "MultiServerQueue",
    "fastq.models.networks": "GeometricNetwork GeometricTandem Tandem",
    "fastq.models.priority": "PriorityQueue",
    "fastq.models.processor_sharing": "ProcessorSharingQueue",
    "fastq.models.semi_markov": "SemiMarkovQueue",
    "fastq.models.threshold": "ThresholdQueue replay",
    "fastq.roots": "roots_in_disk",
    "fastq._sizing": "largest smallest",
}
_HOME_OF = {name: module for module, names in _HOMES.items() for name in names.split()}

if TYPE_CHECKING:
    from fastq._over import over as over
    from fastq._sizing import largest as largest
    from fastq._sizing import smallest as smallest
    from fastq._sweep import read_sweep as read_sweep
    from fastq._sweep import sweep as sweep
    from fastq.distributions import ContinuousDistribution as ContinuousDistribution
    from fastq.distributions import CountDistribution as CountDistribution
    from fastq.distributions import Distribution as Distribution
    from fastq.distributions.estimate import Estimate as Estimate
    from fastq.distributions.estimate import difference as difference
    from fastq.errors import AccuracyError as AccuracyError
    from fastq.errors import ApproximationWarning as ApproximationWarning
    from fastq.errors import FastqError as FastqError
    from fastq.errors import ParameterError as ParameterError
    from fastq.errors import TooLargeError as TooLargeError
    from fastq.errors import UnstableError as UnstableError
    from fastq.inversion import invert_laplace as invert_laplace
    from fastq.laws.correlated import MarkovArrivals as MarkovArrivals
    from fastq.laws.correlated import Modulated as Modulated
    from fastq.laws.named import Batches as Batches
    from fastq.laws.named import Bernoulli as Bernoulli
    from fastq.laws.named import Binomial as Binomial
    from fastq.laws.named import Empirical as Empirical
    from fastq.laws.named import Erlang as Erlang
    from fastq.laws.named import Exponential as Exponential
    from fastq.laws.named import Gamma as Gamma
    from fastq.laws.named import Geometric as Geometric
    from fastq.laws.named import HyperExponential as HyperExponential
    from fastq.laws.named import LogNormal as LogNormal
    from fastq.laws.named import Mixture as Mixture
    from fastq.laws.named import NegativeBinomial as NegativeBinomial
    from fastq.laws.named import Poisson as Poisson
    from fastq.laws.named import Uniform as Uniform
    from fastq.laws.rates import Periodic as Periodic
    from fastq.laws.rates import Piecewise as Piecewise
    from fastq.laws.renewal import Renewal as Renewal
    from fastq.models.batch import BatchQueue as BatchQueue
    from fastq.models.batch import GeometricBatchQueue as GeometricBatchQueue
    from fastq.models.bulk_service import BulkServiceQueue as BulkServiceQueue
    from fastq.models.infinite_server import InfiniteServerQueue as InfiniteServerQueue
    from fastq.models.infinite_server import balanced_batch_law as balanced_batch_law
    from fastq.models.kendall import Queue as Queue
    from fastq.models.multi_server import MultiServerQueue as MultiServerQueue
    from fastq.models.networks import GeometricNetwork as GeometricNetwork
    from fastq.models.networks import GeometricTandem as GeometricTandem
    from fastq.models.networks import Tandem as Tandem
    from fastq.models.priority import PriorityQueue as PriorityQueue
    from fastq.models.processor_sharing import ProcessorSharingQueue as ProcessorSharingQueue
    from fastq.models.semi_markov import SemiMarkovQueue as SemiMarkovQueue
    from fastq.models.threshold import ThresholdQueue as ThresholdQueue
    from fastq.models.threshold import replay as replay
    from fastq.roots import roots_in_disk as roots_in_disk
else:
    __all__ = sorted(_HOME_OF)

    def __getattr__(name: str) -> object:
        if name not in _HOME_OF:
            advice = "" if name.startswith("_") else _import_module("fastq._guesses").advice(name, _HOME_OF)
            raise AttributeError(f"module 'fastq' has no attribute {name!r}{advice}")
        with _interrupts_deferred():
            globals()[name] = value = getattr(_import_module(_HOME_OF[name]), name)
        return value

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
