"""`vote` against the best of its own predictors, each run alone."""

from collections.abc import Iterable
from dataclasses import dataclass

from cachefolio.caching.capacity import Capacity
from cachefolio.lab.simulation import Setup, Workload, simulate


@dataclass(frozen=True)
class Contest:
    vote_loss: float
    best: str
    best_loss: float

    @property
    def ratio(self) -> float:
        return self.vote_loss / self.best_loss


def hold(workload: Workload, capacity: Capacity, setup: Setup, rivals: Iterable[str]) -> Contest:
    alone = {name: simulate(workload, name, capacity, setup).loss for name in rivals}
    best = min(alone, key=alone.__getitem__)
    return Contest(simulate(workload, "vote", capacity, setup).loss, best, alone[best])
