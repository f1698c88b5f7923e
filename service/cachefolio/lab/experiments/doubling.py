"""alg:double: guessing OPT keeps the exponent at 2/3, but only if a predictor is competitive.

Guessing OPT multiplies regret by 1.8 to 3.3. With no competitive predictor the guess never rises,
so the algorithm goes on exploring at a high rate, and regret settles near 3.7% of OPT.
"""

from collections.abc import Iterator

from cachefolio.lab.experiments.fast_path import FastCombiner
from cachefolio.lab.experiments.guessing_game import guessing_game, with_free_state
from cachefolio.lab.experiments.results import Panel
from cachefolio.lab.experiments.trials import Case, Trials
from cachefolio.mts.instance import Instance

SEEDS = 80


def run(trials: Trials) -> list[Panel]:
    def case(instance: Instance) -> Case:
        best = instance.optimum()
        combiners = FastCombiner(instance, optimum=best), FastCombiner(instance)
        return best, lambda seed: [combiner.cost(seed) - best for combiner in combiners]

    def games(longest: int) -> Iterator[Instance]:
        for blocks in trials.lengths(1000, longest):
            yield guessing_game(blocks, seed=trials.seeds.start)

    return [
        trials.sweep(
            "With a competitive predictor",
            "OPT≤0",
            {"OPT known": 2 / 3, "doubling": 2 / 3},
            map(case, games(1_000_000)),
        ),
        trials.sweep(
            "Without one",
            "OPT≤0",
            {"OPT known": 2 / 3, "doubling": 1.0},
            map(case, map(with_free_state, games(100_000))),
        ),
    ]
