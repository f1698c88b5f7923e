"""The results of several policies on one trace, and how they relate."""

from dataclasses import dataclass, field
from functools import cached_property

from cachefolio.caching.capacity import Capacity
from cachefolio.lab.objective import Tally
from cachefolio.lab.simulation.case import COMBINERS
from cachefolio.lab.simulation.results import Result
from cachefolio.lab.simulation.setup import BELADY, Setup
from cachefolio.lab.simulation.workload import Workload
from cachefolio.lab.traces import Chunk, Trace


@dataclass(frozen=True)
class Comparison:
    trace: Trace
    workload: Workload
    setup: Setup
    results: list[Result]
    with_bypass: list[Result] = field(default_factory=list)
    """The served strategy at each capacity, had it been allowed to decline keys."""
    without_hints: list[Result] = field(default_factory=list)

    @cached_property
    def requested(self) -> Tally:
        tally = Tally()
        tally.add(Chunk(self.workload.keys, self.workload.sizes, self.workload.costs))
        return tally

    @cached_property
    def by_capacity(self) -> dict[Capacity, dict[str, Result]]:
        groups: dict[Capacity, dict[str, Result]] = {}
        for result in self.results:
            groups.setdefault(result.capacity, {})[result.policy] = result
        return groups

    def best_predictor(self, capacity: Capacity) -> Result | None:
        """Return the best of those that ran alone. Belady counts only if in the portfolio."""
        excluded = COMBINERS if BELADY in self.setup.predictors else (*COMBINERS, BELADY)
        alone = (
            item for item in self.by_capacity[capacity].values() if item.policy not in excluded
        )
        return min(alone, key=lambda result: result.loss, default=None)

    def regret(self, result: Result) -> float | None:
        best = self.best_predictor(result.capacity)
        return None if best is None else result.loss - best.loss


def change(result: Result, baseline: Result | None) -> str:
    """Say by what percentage a result's loss exceeds the baseline's."""
    if baseline is None or baseline is result or not baseline.loss:
        return ""
    return f"{result.loss / baseline.loss - 1:+z.1%}"
