"""thm:LB and thm:LB_ext: no algorithm does better than (D k l)^(1/3) OPT^(2/3), up to logarithms.

The bound is over random instances, so each seed draws its own.

A run confirms only the upper bound. At any length that can be run, luck separates the predictors
far more than the hidden best one gains.
"""

from cachefolio.lab.experiments.fast_path import FastCombiner
from cachefolio.lab.experiments.results import Panel
from cachefolio.lab.experiments.trials import Case, Trials
from cachefolio.mts.lower_bound import lower_bound_instance

SEEDS = 30


def run(trials: Trials) -> list[Panel]:
    def case(x: float, blocks: int, switches: int = 0, diameter: int = 3) -> Case:
        def regrets(seed: int) -> list[float]:
            instance = lower_bound_instance(
                2, blocks, segments=switches + 1, diameter=diameter, seed=seed
            )
            best = instance.optimum(switches)
            costs = instance.predictor_costs()
            combiner = FastCombiner(instance, switches=switches, optimum=best)
            return [combiner.cost(seed) - best, sum(costs) / len(costs) - best]

        return x, regrets

    def predicted(exponent: float) -> dict[str, float | None]:
        return {"the paper's algorithm": exponent, "one predictor, picked at random": None}

    blocks = trials.length(128_000)
    lengths = (case(length, length) for length in trials.lengths(1000, 1_000_000))
    counts = (case(k, blocks, switches=k) for k in (1, 3, 7, 15))
    # Scaling the metric scales OPT too, so the input is shortened to keep OPT as it was.
    diameters = (case(3 * scale, blocks // scale, diameter=3 * scale) for scale in (1, 4, 16, 64))
    return [
        trials.sweep("Lower-bound instance", "blocks", predicted(2 / 3), lengths),
        trials.sweep("In k + 1 segments", "k", predicted(1 / 3), counts),
        trials.sweep("Scaled, at one OPT", "D", predicted(1 / 3), diameters),
    ]
