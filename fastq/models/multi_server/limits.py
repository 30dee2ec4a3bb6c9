"""The limits: as the servers grow, as the batches grow with them, and as the load alone rises."""

import math
from typing import TYPE_CHECKING

import numpy as np

from fastq._value import View, lazy
from fastq.distributions import ContinuousDistribution
from fastq.distributions.closed_form import exponential
from fastq.distributions.integrated import PanelDistribution
from fastq.errors import AccuracyError, ParameterError, warn_if_shorter_than_service
from fastq.laws.counts import PanjerCount
from fastq.laws.streams import CutStream
from fastq.models.multi_server.arguments import checked_within
from fastq.models.multi_server.storage import Storage
from fastq.models.multi_server.system import System
from fastq.numerics.arrays import EPSILON
from fastq.numerics.panels import Panels, doublings, following
from fastq_kernels.arrays import Floats

if TYPE_CHECKING:
    from fastq.models.multi_server.queue import MultiServerQueue


def _require_limit(system: System, name: str) -> None:
    if not system.markovian:
        raise ParameterError(
            f"{name} needs an exponential service, and an exponential patience or none. Use simulate()."
        )
    if not system.offered:
        raise ParameterError(f"{name} needs tasks to arrive. Give arrivals a positive rate.")


class MultiServerHeavyTraffic(View):
    """The diffusion of Halfin and Whitt, or with patience that of Garnett, Mandelbaum and Reiman.

    Its drift at x is the rate of tasks less the rate at which x tasks leave. Its variance is the rate of tasks plus the
    stream's own variance per unit time. It is reflected at servers + buffer, and is not cut off at 0.

    >>> limit = fq.MultiServerQueue(arrivals=95, service=fq.Exponential(1), servers=100).heavy_traffic()
    >>> print(f"{limit.beta:.3f} {limit.wait_probability():.3f}")
    0.513 0.495
    """

    _model: "MultiServerQueue"
    _call = "heavy_traffic()"

    def __init__(self, model: "MultiServerQueue") -> None:
        super().__init__(model)
        self._system = model._system
        _require_limit(self._system, self._call)

    @property
    def beta(self) -> float:
        """The spare servers, in standard deviations of the number that infinitely many would keep busy."""
        return self._system.idle / math.sqrt(self._variance)

    def number_in_system(self) -> ContinuousDistribution:
        """The stationary law: a normal density below `servers`, joined to a normal or an exponential one above."""
        system = self._system
        high = math.inf if system.buffer is None else system.room
        rate = system.idle / self._variance if system.lossless else math.inf
        error = 4 * EPSILON * (4 + self._blur)
        return PanelDistribution(self._density, low=-math.inf, high=high, rate=rate, error=error)

    def wait_probability(self) -> float:
        """The chance that the diffusion is above `servers`."""
        density = self._density
        return float(density.areas[density.edges[:-1] >= self._system.servers].sum()) / density.total

    def service_level(self, within: float) -> float:
        """The chance that the diffusion is no further above `servers` than they can serve in the time `within`."""
        system = self._system
        return float(self.number_in_system().cdf(system.servers * (1 + checked_within(within) / system.service.mean)))

    @property
    def _blur(self) -> float:
        """What rounding x does to the cdf, in units of the rounding."""
        return float((np.abs(self._density.edges[1:]) * self._density.values.max(axis=1)).max()) / self._density.total

    @lazy
    def _variance(self) -> float:
        """Half the diffusion's variance per mean service."""
        stream = self._system.stream
        if stream.square_rate == math.inf:
            raise AccuracyError("The batch size or the gap has infinite variance, so the limit is not a diffusion.")
        return (stream.task_rate + stream.square_rate) * self._system.service.mean / 2

    @lazy
    def _density(self) -> Panels:
        system, variance = self._system, self._variance
        system.require_stable()
        servers, theta, drift = float(system.servers), system.theta, -system.idle
        top = math.inf if system.buffer is None else float(system.room)
        mode = system.offered if drift <= 0 else min(servers + drift / theta if theta else math.inf, top)
        lower, upper = min(mode, servers), max(mode, servers)

        def logarithm(x: Floats) -> Floats:
            """The integral of the drift from the mode, over the variance: each side from its own highest point."""
            below, above = np.minimum(x, servers) - lower, np.maximum(x, servers) - upper
            rise = above * (drift - theta * (upper - servers + above / 2))
            return (below * (system.offered - lower - below / 2) + rise) / variance

        spread = math.sqrt(variance)
        steps = doublings(spread / (1 + abs(drift) / spread + math.sqrt(theta)), 1e30 * spread)
        edges = np.unique(np.minimum(np.concatenate([mode - steps, [mode, servers], mode + steps]), top))
        return Panels.of(lambda x: np.exp(logarithm(x)), following(logarithm, edges))


class KingmanLimit(View):
    """The exponential limit of Kingman (1961) and Kollerstrom (1974), in the queue's own units.

    With v the stream's variance per unit time, the mean work is (v E[S]^2 + rate Var S) / (2 (servers - rate E[S])).

    >>> queue = fq.MultiServerQueue(fq.Renewal(fq.Erlang(2, 1)), fq.Uniform(0, 1.98), servers=1)
    >>> print(f"{queue.waiting_time().mean():.1f} {queue.kingman_limit().waiting_time().mean():.1f}")
    40.7 40.8
    """

    _model: "MultiServerQueue"
    _call = "kingman_limit()"

    def __init__(self, model: "MultiServerQueue") -> None:
        super().__init__(model)
        self._system = model._system
        if not self._system.lossless:
            raise ParameterError(
                "kingman_limit() needs buffer=None and patience=None. With those, use heavy_traffic() or simulate()."
            )

    def waiting_time(self) -> ContinuousDistribution:
        """Exponential: the work over the servers."""
        return exponential(self._work / self._system.servers)

    def sojourn_time(self) -> ContinuousDistribution:
        """The same law: one service is too short to show in the limit."""
        wait = self.waiting_time()
        warn_if_shorter_than_service(wait.mean(), self._system.service.mean)
        return wait

    def number_in_system(self) -> ContinuousDistribution:
        """Exponential: the work over the mean service."""
        return exponential(self._work and self._work / self._system.service.mean)

    @property
    def _work(self) -> float:
        system, service = self._system, self._system.service
        system.require_stable()
        if not system.offered:
            return 0.0
        variance = system.stream.square_rate * service.mean**2 + system.stream.task_rate * service.var
        if variance == math.inf:
            raise AccuracyError("A gap, a batch or a service has infinite variance, so the limit is not exponential.")
        return variance / (2 * system.idle)


class MultiServerBatchLimit(View):
    """The storage process of Daw, Hampshire and Pender, in units of the mean batch size.

    Each batch lifts the level by 1, or by an exponential amount if sizes are geometric. It falls as the tasks leave.

    >>> queue = fq.MultiServerQueue(arrivals={100: 3}, service=fq.Exponential(1), servers=450)
    >>> print(f"{queue.wait_probability():.3f} {queue.batch_limit().wait_probability():.3f}")
    0.251 0.249
    """

    _model: "MultiServerQueue"
    _call = "batch_limit()"

    def __init__(self, model: "MultiServerQueue") -> None:
        super().__init__(model)
        _require_limit(model._system, self._call)
        if not model._system.poisson:
            raise ParameterError("batch_limit() needs Poisson batches. Use heavy_traffic() or kingman_limit().")
        if model._system.buffer is not None:
            raise ParameterError(
                "batch_limit() needs buffer=None. With a buffer, use heavy_traffic() or the model itself."
            )

    def number_in_system(self) -> ContinuousDistribution:
        """The stationary level: the number in system over the mean batch size."""
        return self._storage.law

    def wait_probability(self) -> float:
        """The share of the arriving work that lands above the servers."""
        return self._storage.wait_probability

    @lazy
    def _storage(self) -> Storage:
        system = self._model._system
        system.require_stable()
        stream, geometric = system.arrivals, False
        if isinstance(stream, CutStream):
            rate, law = stream.rate * stream.law.chance_above_zero, stream.law
            geometric = isinstance(law, PanjerCount) and law.order == 1 and law.low <= 1
        else:
            rate = stream.total
        unit = stream.task_rate / rate
        return Storage(rate * system.service.mean, system.servers / unit, system.idle / unit, system.theta, geometric)
