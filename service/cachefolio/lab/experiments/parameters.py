"""theorem:hedge: at one OPT, regret grows as (D l ln l)^(1/3) m^(2/3).

This shows what this algorithm pays, not what every algorithm must.
"""

import math

from cachefolio.lab.experiments.fast_path import FastCombiner
from cachefolio.lab.experiments.guessing_game import guessing_game
from cachefolio.lab.experiments.results import Panel
from cachefolio.lab.experiments.trials import Case, Trials

SEEDS = 60


def run(trials: Trials) -> list[Panel]:
    def case(x: float, delay: int = 2, count: int = 2, diameter: float = 2) -> Case:
        blocks, first_seed = trials.length(300_000), trials.seeds.start
        instance = guessing_game(blocks, count=count, diameter=diameter, seed=first_seed)
        best = instance.optimum()
        combiner = FastCombiner(instance, delay=delay, optimum=best)
        return x, lambda seed: [combiner.cost(seed) - best]

    delays = (case(m, delay=m) for m in (2, 4, 8, 16, 32))
    counts = (case(count * math.log(count), count=count) for count in (2, 4, 8, 16))
    diameters = (case(diameter, diameter=diameter) for diameter in (2, 8, 32, 128))
    return [
        trials.sweep("Delay", "m", {"HEDGE": 2 / 3}, delays),
        trials.sweep("Predictors, l = 2, 4, 8, 16", "l ln l", {"HEDGE": 1 / 3}, counts),
        trials.sweep("Diameter", "D", {"HEDGE": 1 / 3}, diameters),
    ]
