"""The solution for a task system (alg:BMTSround), tuned by doubling unless OPT is given."""

from collections.abc import Iterable, Sequence

from cachefolio.mts.access import DelayedAccess, Predictor
from cachefolio.mts.doubling import Doubling
from cachefolio.mts.system import Task, TaskSystem
from cachefolio.mts.tuning import Tuning
from cachefolio.mts.work_function import WorkFunction


class Combiner:
    """Combines `count` predictors. At each step, query predictor `query` and then call `serve`.

    `delay` is m. With `switches`, k, it learns by SHARE and competes with OPT<=k; otherwise by
    HEDGE, with OPT<=0. `optimum` is that benchmark's cost, if it is known. If not, it is guessed by
    doubling, from `first_guess` (omega) and with `ratio` (R). A given rate replaces its formula.
    With doubling, a step on n states takes O(n^2) time instead of O(n).

    >>> from cachefolio.mts import TaskSystem
    >>> predictors = [lambda task: 0, lambda task: 1]
    >>> combiner = Combiner(TaskSystem([[0, 1], [1, 0]]), len(predictors), optimum=100)
    >>> for task in [(1, 0.1)] * 1000:
    ...     state = combiner.serve(task, predictors[combiner.query](task))
    >>> combiner.weights[1] > 0.9
    True
    """

    def __init__(
        self,
        system: TaskSystem,
        count: int,
        *,
        delay: int = 2,
        switches: int = 0,
        optimum: float | None = None,
        first_guess: float | None = None,
        ratio: float = 1.0,
        exploration_rate: float | None = None,
        learning_rate: float | None = None,
        seed: int = 0,
    ) -> None:
        tuning = Tuning(count, delay, system.diameter, switches, exploration_rate, learning_rate)
        if optimum is not None:
            tuning = tuning.knowing(optimum)
        self.state = system.start
        self.cost = 0.0
        self._system = system
        self._doubling = Doubling(tuning, seed, first_guess=first_guess, ratio=ratio)
        self._work = WorkFunction(system)
        self._last_known = system.start
        self._last_answer: int | None = None

    @property
    def query(self) -> int:
        return self._doubling.dynamics.query

    @property
    def weights(self) -> list[float]:
        """x: the probability of following each predictor."""
        return self._doubling.dynamics.learner.weights

    def serve(self, task: Task, answer: int | None) -> int:
        """Take the step's task and the queried predictor's state, or None. Return the new state."""
        system, dynamics = self._system, self._doubling.dynamics
        system.check_task(task)
        if answer is not None:
            system.check_state(answer)

        state = self._move(task, answer if dynamics.query == dynamics.followed else None)
        self.cost += system.step_cost(self.state, state, task)
        self.state = state

        if not dynamics.explores:
            dynamics.advance()
        elif answer is None or self._last_answer is None:
            dynamics.advance(1.0)  # a predictor that withholds its state must not gain by it
        else:
            dynamics.advance(system.loss(self._last_answer, answer, task))
        self._last_answer = answer

        if self._doubling.tuning.needs_optimum:
            cheapest = min(task)
            self._work.update([cost - cheapest for cost in task])
            if self._doubling.review(self._work.optimum):
                self._work = WorkFunction(system, warm=True)
        return state

    def _move(self, task: Task, advice: int | None) -> int:
        system, known = self._system, self._last_known
        if advice is None:
            return system.greedy(known, task)
        self._last_known = advice
        if system.capped_cost(known, advice, task) < system.step_cost(known, advice, task):
            return min(system.states, key=task.__getitem__)
        return advice


def combine(
    system: TaskSystem,
    tasks: Iterable[Task],
    predictors: Sequence[Predictor],
    *,
    delay: int = 2,
    switches: int = 0,
    optimum: float | None = None,
    seed: int = 0,
) -> list[int]:
    """Run a `Combiner` on predictors in this process, and return its state at each step."""
    combiner = Combiner(
        system, len(predictors), delay=delay, switches=switches, optimum=optimum, seed=seed
    )
    access = DelayedAccess(predictors, delay)
    return [combiner.serve(task, access.step(task, combiner.query)) for task in tasks]
