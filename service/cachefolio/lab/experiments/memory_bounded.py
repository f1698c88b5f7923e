"""alg:MAB: policy regret grows as m^(1/3) T^(2/3).

A run does not show the paper's advantage, which lies in the worst case. On this input, fixed blocks
have less regret at every point.
"""

import numpy as np

from cachefolio.lab.experiments.fixed_blocks import FixedBlocks
from cachefolio.lab.experiments.results import Panel
from cachefolio.lab.experiments.trials import Case, Trials
from cachefolio.mts import MemoryBoundedBandit

SEEDS = 25
MEAN_LOSSES = (0.1, 0.9)


class Adversary:
    """Charges 1 until an arm has been played `memory` times in a row, and then that arm's loss."""

    def __init__(self, losses: list[bytes], memory: int) -> None:
        self.total = 0
        self._losses = losses
        self._memory = memory
        self._arm: int | None = None
        self._settled = 0

    def charge(self, step: int, arm: int) -> int:
        if arm != self._arm:
            self._arm, self._settled = arm, step + self._memory - 1
        loss = self._losses[arm][step] if step >= self._settled else 1
        self.total += loss
        return loss


def run(trials: Trials) -> list[Panel]:
    def case(x: float, horizon: int, memory: int) -> Case:
        random = np.random.default_rng(trials.seeds.start)
        losses = [(random.random(horizon) < mean).tobytes() for mean in MEAN_LOSSES]
        best = memory - 1 + min(sum(arm[memory - 1 :]) for arm in losses)
        players = _play_exploring, _play_blocks
        return x, lambda seed: [play(losses, memory, seed) - best for play in players]

    ours, theirs = "the paper's algorithm", "fixed blocks"
    horizons = (case(horizon, horizon, 4) for horizon in trials.lengths(1000, 1_000_000))
    memories = (case(m, trials.length(100_000), m) for m in (2, 4, 8, 16, 32))
    return [
        trials.sweep("Policy regret, m = 4", "T", {ours: 2 / 3, theirs: 2 / 3}, horizons),
        trials.sweep("Longer memory", "m", {ours: 1 / 3, theirs: None}, memories),
    ]


def _play_exploring(losses: list[bytes], memory: int, seed: int) -> int:
    adversary, horizon = Adversary(losses, memory), len(losses[0])
    player = MemoryBoundedBandit(len(losses), memory, horizon, seed)
    for step in range(horizon):
        player.observe(adversary.charge(step, player.arm))
    return adversary.total


def _play_blocks(losses: list[bytes], memory: int, seed: int) -> int:
    adversary = Adversary(losses, memory)
    player = FixedBlocks(len(losses), memory, len(losses[0]), seed)
    for arm, steps in player.blocks():
        player.observe(sum(adversary.charge(step, arm) for step in steps))
    return adversary.total
