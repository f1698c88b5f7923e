"""Regret depends on OPT and not on T: free steps should change nothing, except for fixed blocks.

The baseline's blocks have a fixed, untuned length, and it stays put in free steps. It is as good as
the paper's algorithm without padding, and has 6 times its regret on the longest input.
"""

from cachefolio.lab.experiments.fast_path import FastCombiner
from cachefolio.lab.experiments.fixed_blocks import FixedBlocksCombiner
from cachefolio.lab.experiments.guessing_game import guessing_game, padded
from cachefolio.lab.experiments.results import Panel
from cachefolio.lab.experiments.trials import Case, Trials

SEEDS = 60


def run(trials: Trials) -> list[Panel]:
    original = guessing_game(trials.length(3000), seed=trials.seeds.start)
    best = original.optimum()

    def case(factor: int) -> Case:
        instance = padded(original, factor)
        combiners = FastCombiner(instance, optimum=best), FixedBlocksCombiner(instance)
        return len(instance.sequence), lambda seed: [each.cost(seed) - best for each in combiners]

    predicted = {"the paper's algorithm": 0.0, "fixed blocks": None}
    cases = map(case, [1, 4, 16, 64, 256])
    return [trials.sweep(f"Padding with free steps, OPT≤0 = {best:,.0f}", "T", predicted, cases)]
