"""An instance on which the theorems' asymptotic regime begins at a small OPT.

There is a root with two tips, each 1 away. A block's three tasks ask for the root, for either tip,
and for the tip that a coin picks; any other state costs 2. The good predictor guesses the coin nine
times in ten and pays 2.2 a block. Every other predictor is always in a wrong state and pays 10.
A greedy step can only guess, so exploring has a price, and so has following the wrong predictor.

With a narrower gap between the predictors, regret would grow linearly until OPT is far larger. The
experiments regret, padding, parameters, switches and doubling use this game. Unless they vary them,
D, l and m are 2, and the rates are tuned for the true OPT.
"""

import math
from dataclasses import replace

import numpy as np

from cachefolio.mts import TaskSystem
from cachefolio.mts.instance import Instance

ROOT, TIP_A, TIP_B, REMOTE = range(4)
ERROR_RATE = 0.1


def guessing_game(
    blocks: int, *, count: int = 2, switches: int = 0, diameter: float = 2.0, seed: int = 0
) -> Instance:
    """The good predictor changes `switches` times. An unused, remote state sets the diameter."""
    random = np.random.default_rng(seed)
    coins = random.integers(2, size=blocks, dtype=np.uint8)
    errs = random.random(blocks) < ERROR_RATE
    root = np.full(blocks, ROOT, dtype=np.uint8)
    good = np.column_stack([root, TIP_A + (coins ^ errs), TIP_A + coins])
    poor = np.column_stack([TIP_A + np.roll(coins, 1), root, TIP_B - coins])
    leaders = (np.arange(blocks) * (switches + 1) // blocks % count)[:, None]
    paths = np.stack([np.where(leaders == index, good, poor).ravel() for index in range(count)])

    distances = [[0, 1, 1, diameter], [1, 0, 2, diameter], [1, 2, 0, diameter]]
    system = TaskSystem([*distances, [diameter] * REMOTE + [0]], start=TIP_A)
    catalog = [[0, 2, 2, math.inf], [2, 0, 0, math.inf], [2, 0, 2, math.inf], [2, 2, 0, math.inf]]
    sequence = np.column_stack([root, root + 1, 2 + coins]).ravel()
    return Instance(system, catalog, sequence, paths)


def with_free_state(instance: Instance) -> Instance:
    """Make the remote state free. No predictor goes there, so none is competitive any more."""
    return replace(instance, catalog=[[*task[:REMOTE], 0] for task in instance.catalog])


def padded(instance: Instance, factor: int) -> Instance:
    """Make the input `factor` times as long with free steps, in which no predictor moves."""
    free = [0.0] * len(instance.system.states)
    sequence = np.full(len(instance.sequence) * factor, len(instance.catalog), dtype=np.uint8)
    sequence[::factor] = instance.sequence
    paths = np.repeat(instance.paths, factor, axis=1)
    return replace(instance, catalog=[*instance.catalog, free], sequence=sequence, paths=paths)
