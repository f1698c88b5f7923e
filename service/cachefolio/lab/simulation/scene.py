"""One workload at one capacity: the input and the predictors that every kind of run needs."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise, repeat

from cachefolio.caching.capacity import Capacity
from cachefolio.lab.objective import as_told
from cachefolio.lab.simulation.belady import Belady, next_uses
from cachefolio.lab.simulation.remote import RemotePredictor
from cachefolio.lab.simulation.setup import BELADY, Setup
from cachefolio.lab.simulation.workload import Workload
from cachefolio.lab.traces import Chunk
from cachefolio_predictors import Predictor, Request, catalog
from cachefolio_predictors.session import allow_bypass

MOMENTS = 200
BATCH = 2500


def records(told: Chunk) -> Iterator[Request]:
    """Yield a chunk's requests as predictors take them."""
    prices = told.sizes or repeat(1), told.costs or repeat(1.0)
    context = told.depths or repeat(0), told.times or repeat(0.0), told.hints or repeat(None)
    return map(Request, told.keys, *prices, *context)


@dataclass(frozen=True)
class Scene:
    workload: Workload
    capacity: Capacity
    setup: Setup
    on_progress: Callable[[int], object]
    cleanup: ExitStack = field(default_factory=ExitStack)

    def periods(self, count: int = MOMENTS) -> list[tuple[int, int]]:
        """Divide the requests evenly into at most `count` ranges, of whole chains."""
        ends = {len(self.workload) * part // count for part in range(count + 1)}
        return list(pairwise(sorted(set(map(self.workload.chain_end, ends)))))

    def batches(self, start: int, stop: int) -> Iterator[tuple[Chunk, Chunk]]:
        """Yield each chunk as the trace has it, and as the cache is told it."""
        for chunk in self.workload.chunks(start, stop, BATCH):
            yield chunk, as_told(chunk, self.capacity.in_bytes, self.setup.minimize)
            self.on_progress(len(chunk.keys))

    def predictor(self, name: str) -> Predictor:
        """Return one that is ready for the first request."""
        predictor = self.build(name)
        if self.setup.bypass:
            allow_bypass(predictor)
        return predictor

    def build(self, name: str, first_request: int = 0) -> Predictor:
        capacity, seed = self.capacity.amount, self.setup.seed
        if name in self.setup.factories:
            predictor = self.setup.factories[name](capacity, seed)
            if isinstance(predictor, RemotePredictor):
                self.cleanup.callback(predictor.close)
            return predictor
        if name == BELADY:
            return Belady(capacity, seed, future=self._future, start=first_request)
        return catalog.load(name)(capacity, seed)

    @cached_property
    def _future(self) -> list[int]:
        return next_uses(self.workload.keys, self.workload.removals)
