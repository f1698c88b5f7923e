"""The service's engine, and what it is compared with, run in this process on a trace in memory.

>>> workload = Workload(list("abcabdab"))
>>> simulate(workload, "lru", 2).misses, simulate(workload, "belady", 2).misses
(8, 6)

`Workload.load(Trace("trace.txt"))` reads a file. A fourth argument of `simulate` chooses the rest,
as in `Setup(predictors=("lru", "lirs", "belady"))`. For a strategy, `course.weights` in the result
has the predictors' weights over time.
"""

from cachefolio.lab.simulation.belady import Belady, next_uses
from cachefolio.lab.simulation.case import simulate
from cachefolio.lab.simulation.results import Result
from cachefolio.lab.simulation.setup import Setup, SimulationError
from cachefolio.lab.simulation.workload import Workload

__all__ = ["Belady", "Result", "Setup", "SimulationError", "Workload", "next_uses", "simulate"]
