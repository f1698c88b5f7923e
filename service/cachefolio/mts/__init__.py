"""Combining predictors for metrical task systems, with one query per step.

This is Coșa and Eliáš, "Learning-Augmented Algorithms for MTS with Bandit Access to Multiple
Predictors" (ICML 2025). docs/mts.md is the manual, and docs/paper.md states the theorems. Nothing
here does I/O, reads a clock or uses global random state.

The labels below are those of the paper's LaTeX source. Docstrings and the tests in tests/mts use
them too, so `pytest -k obs_gt` finds the test of obs:gt.

- sec:prelim, task systems, delayed access and OPT: system.py, access.py, instance.py
- alg:BMTSm, the learning dynamics: dynamics.py
- alg:BMTSround, the solution: combiner.py
- alg:Round, rounding: rounding.py, fractional.py
- alg:hedge and alg:share, the learners and their rates: learners/, tuning.py
- alg:double, doubling: doubling.py, work_function.py
- alg:MAB, bandits against bounded memory: memory_bounded.py
- sec:LB, the lower bound: lower_bound.py

The code departs from the printed text in these ways:

- alg:hedge, alg:share: The update uses the loss just seen, not that at t - 1. Weights are
  renormalised and kept above 1e-150, against underflow.
- alg:share: It adds alpha Delta / l, as the proofs do, and not alpha Delta.
- prop:share: It is tested with k + 1 segments, since k = 0 would leave nothing for finding the best
  expert.
- property:stability: It holds for half the L1 norm, and fails as printed. Only constants change.
- alg:Round: The printed distance suits predictors. Over states the plan is an optimal transport.
- alg:BMTSm: One geometric draw replaces a coin at each step. The distribution is the same, and the
  draw is known ahead.
- Tuning: The formulas leave their ranges for a small OPT, so OPT is raised to where gamma = 1/2.
  That is also the first guess, omega.
- alg:double: The threshold is R times the guess, but the text says that R need not be known. It is
  taken as 1 there unless given. After the first phase, OFF starts from any state.
- alg:MAB: The explored arm is played m times, as the proof assumes. Losses are not divided by 2D.
  Gamma is at most 1/2, and epsilon at most 1 / 4m.
- sec:LB: The paper cites the random walk of Dekel, Ding, Koren and Peres without constants. We use
  the noise sigma = 1 / (9 log2 T) and the gap sigma (l / T)^(1/3), and test the construction, not
  their bound.
- sec:prelim: An empty answer at an exploration counts as the largest loss.
"""

import importlib
from typing import TYPE_CHECKING

from cachefolio.mts.access import DelayedAccess, Predictor
from cachefolio.mts.combiner import Combiner, combine
from cachefolio.mts.learners import Hedge, Share
from cachefolio.mts.memory_bounded import MemoryBoundedBandit
from cachefolio.mts.rounding import round_choice
from cachefolio.mts.system import Task, TaskSystem
from cachefolio.mts.work_function import WorkFunctionAlgorithm, offline_optimum

if TYPE_CHECKING:
    from cachefolio.mts.fractional import StateRounding, earth_movers_distance
    from cachefolio.mts.instance import Instance
    from cachefolio.mts.lower_bound import lower_bound_instance

__all__ = [
    "Combiner",
    "DelayedAccess",
    "Hedge",
    "Instance",
    "MemoryBoundedBandit",
    "Predictor",
    "Share",
    "StateRounding",
    "Task",
    "TaskSystem",
    "WorkFunctionAlgorithm",
    "combine",
    "earth_movers_distance",
    "lower_bound_instance",
    "offline_optimum",
    "round_choice",
]

# These need numpy or scipy, which the service would otherwise load for nothing.
_ON_DEMAND = {
    "Instance": "instance",
    "StateRounding": "fractional",
    "earth_movers_distance": "fractional",
    "lower_bound_instance": "lower_bound",
}


def __getattr__(name: str) -> object:
    if name not in _ON_DEMAND:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_ON_DEMAND[name]}"), name)
