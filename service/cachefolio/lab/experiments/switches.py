"""theorem:share: against OPT<=k, SHARE's regret is k^(1/3) OPT^(2/3), up to a logarithm.

Two predictors trade roles. With its logarithm, the bound has slopes of 0.79 in OPT and 0.23 in k at
these sizes, and the measured slopes should be compared with those.
"""

from cachefolio.lab.experiments.fast_path import FastCombiner
from cachefolio.lab.experiments.guessing_game import guessing_game
from cachefolio.lab.experiments.results import Panel
from cachefolio.lab.experiments.trials import Case, Trials

SEEDS = 20


def run(trials: Trials) -> list[Panel]:
    def case(blocks: int, switches: int, x: float | None = None) -> Case:
        instance = guessing_game(blocks, switches=switches, seed=trials.seeds.start)
        best = instance.optimum(switches)
        combiners = [
            FastCombiner(instance, switches=switches, optimum=best),
            FastCombiner(instance, switches=switches),
            FastCombiner(instance, optimum=best),
        ]
        return x or best, lambda seed: [combiner.cost(seed) - best for combiner in combiners]

    def predicted(exponent: float) -> dict[str, float | None]:
        return {"SHARE": exponent, "SHARE with doubling": exponent, "HEDGE": None}

    lengths = (case(blocks, 3) for blocks in trials.lengths(1000, 1_000_000))
    counts = (case(trials.length(300_000), k, x=k) for k in (1, 3, 7, 15, 31))
    return [
        trials.sweep("Three switches", "OPT≤k", predicted(2 / 3), lengths),
        trials.sweep("More switches", "k", predicted(1 / 3), counts),
    ]
