"""Whom to query at each step: the leader, but for a probe of a random predictor now and then."""

import math
from typing import Any, Final

from cachefolio.caching.settings import Settings
from cachefolio.mts.draws import uniforms
from cachefolio.mts.rounding import sample

NEVER: Final = 2**61


class Probe:
    """Queries to one predictor in the steps from `start` up to `stop`, after which it has shown
    its state. So its exact cost is known at the step `sampled`, which stands for `weight` steps.
    """

    def __init__(self, predictor: int, start: int, stop: int, sampled: int, weight: float) -> None:
        self.predictor = predictor
        self.start = start
        self.stop = stop
        self.sampled = sampled
        self.weight = weight
        self.successor: Probe | None = None


class Probes:
    """In each step outside a probe, a coin may start one. The coins depend on the seed alone."""

    def __init__(self, settings: Settings) -> None:
        self._m, self._seed = settings.m, settings.seed
        self.chances: list[float] = []
        """For each predictor, the chance that a coin names it."""
        self.prefetchers = 0
        """A bit for each predictor that has loaded a key unasked.

        Its probes take one more query, since only two states in a row show one step's loads.
        """
        self.next = Probe(0, NEVER, NEVER, NEVER, 0.0)
        """The probe that is running, or else the next one."""

    def set_chances(self, chances: list[float], prefetchers: int, step: int, abandon: bool) -> None:
        """Toss other coins from `step` on. A running probe goes on, unless it is abandoned."""
        self.chances, self.prefetchers = chances, prefetchers
        self.next.successor = None
        if abandon or self.next.start >= step:
            self.next = self._draw(step)

    def queries(self, step: int, count: int, leader: int, available: int) -> list[int]:
        queries, stop, probe = [leader] * count, step + count, self.next
        while probe.start < stop:
            if available >> probe.predictor & 1:
                for taken in range(max(step, probe.start), min(stop, probe.stop)):
                    queries[taken - step] = probe.predictor
            probe = self._after(probe)
        return queries

    def advance(self) -> None:
        self.next = self._after(self.next)

    def dump(self) -> Any:
        probe = self.next
        fields = probe.predictor, probe.start, probe.stop, probe.sampled, probe.weight
        return self.chances, self.prefetchers, fields

    def load(self, state: Any) -> None:
        self.chances, self.prefetchers, fields = state
        self.next = Probe(*fields)

    def _after(self, probe: Probe) -> Probe:
        if probe.successor is None:
            probe.successor = self._draw(probe.stop)
        return probe.successor

    def _draw(self, step: int) -> Probe:
        """Find the first coin that falls from `step` on."""
        total = math.fsum(self.chances)
        if not total:
            return Probe(0, NEVER, NEVER, NEVER, 0.0)
        wait, name, _, _ = uniforms(self._seed, step)
        start = step + int(math.log1p(-wait) / math.log1p(-total))
        predictor, sampled = sample(self.chances, name), start + self._m - 1
        stop = sampled + (self.prefetchers >> predictor & 1)
        return Probe(predictor, start, stop, sampled, 1 / self.chances[predictor])
