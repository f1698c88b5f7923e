"""Running one policy at one capacity."""

import time
from collections.abc import Callable
from functools import partial

from cachefolio.caching.capacity import Capacity
from cachefolio.lab.objective import OBJECTIVES
from cachefolio.lab.simulation.alone import Alone
from cachefolio.lab.simulation.engines import FullFeedback, Served
from cachefolio.lab.simulation.results import Course, Result
from cachefolio.lab.simulation.scene import Scene
from cachefolio.lab.simulation.setup import (
    BELADY,
    BEST_SWITCHING,
    FULL_FEEDBACK,
    STRATEGIES,
    Setup,
    SimulationError,
)
from cachefolio.lab.simulation.workload import Workload
from cachefolio_predictors import catalog
from cachefolio_predictors.hosting import rare_collections

COMBINERS = (*STRATEGIES, FULL_FEEDBACK, BEST_SWITCHING)


def simulate(
    workload: Workload,
    policy: str,
    capacity: int | Capacity,
    setup: Setup | None = None,
    on_progress: Callable[[int], object] = lambda requests: None,
) -> Result:
    """Run `vote`, `bandit`, `full-feedback`, `best-switching`, `belady` or a predictor alone.

    A plain capacity counts entries. `on_progress` is told of each batch of requests served.
    """
    capacity = Capacity(capacity) if isinstance(capacity, int) else capacity
    setup = setup or Setup()
    scene = Scene(workload, capacity, setup.for_chains() if workload.depths else setup, on_progress)
    check_policy(policy, scene.setup)
    _check_input(scene)
    run: Callable[[Scene], Course] = partial(_run, policy)
    if policy == BEST_SWITCHING:
        # Only this needs numpy, which takes longer to import than a small simulation to run.
        from cachefolio.lab.simulation.switching import best_switching as run
    started = time.process_time()
    with scene.cleanup, rare_collections():
        course = run(scene)
    return Result(policy, capacity, course, time.process_time() - started)


def check_policy(policy: str, setup: Setup) -> None:
    """Raise a `ValueError` if the settings are invalid, or a name leads to no predictor."""
    setup.settings("bandit", 1)
    for name in setup.may_sleep:
        if name not in setup.predictors:
            raise SimulationError(
                f"{name!r} may not sleep, since it is none of the predictors: "
                + ", ".join(setup.predictors)
            )
    for name in setup.predictors if policy in COMBINERS else [policy]:
        if name != BELADY and name not in setup.factories:
            try:
                catalog.load(name)
            except catalog.UnknownPolicyError as error:
                others = [BELADY] if policy in COMBINERS else [BELADY, *COMBINERS]
                hint = "" if ":" in name else f", {', '.join(others)}"
                raise SimulationError(f"{error}{hint}") from error
            except Exception as error:
                raise SimulationError(f"cannot import {name!r}: {error!r}") from error


def _check_input(scene: Scene) -> None:
    workload, minimize = scene.workload, scene.setup.minimize
    if not workload.keys or scene.capacity.amount < 1:
        raise SimulationError("a simulation needs at least one request, and a capacity of 1")
    if minimize not in OBJECTIVES:
        raise SimulationError(f"minimize must be one of {', '.join(OBJECTIVES)}, not {minimize!r}")
    if workload.sizes is None and (scene.capacity.in_bytes or minimize == "bytes"):
        raise SimulationError("counting bytes needs a workload with sizes")
    if workload.costs is None and minimize == "cost":
        raise SimulationError("minimising cost needs a workload with costs")
    for name in "depths", "times", "hints":
        column = getattr(workload, name)
        if column is not None and len(column) != len(workload):
            raise SimulationError(f"there are {len(column):,} {name} for {len(workload):,} keys")
    if workload.contradiction:
        raise SimulationError(workload.contradiction)


def _run(policy: str, scene: Scene) -> Course:
    cache: Alone | Served | FullFeedback
    if policy in STRATEGIES:
        cache = Served(scene, policy)
    elif policy == FULL_FEEDBACK:
        cache = FullFeedback(scene)
    else:
        cache = Alone(scene.predictor(policy))
    course = Course(cache.missed)
    for start, stop in scene.periods():
        for chunk, told in scene.batches(start, stop):
            cache.serve(chunk, told)
        course.steps.append(stop)
        course.losses.append(cache.missed.measure(scene.setup.minimize))
        if not isinstance(cache, Alone):
            course.weights.append(list(cache.engine.strategy.weights()))
    if isinstance(cache, Served):
        sleep = cache.engine.sleep
        course.steps_asleep = {name: sleep.steps_asleep(name) for name in sleep.sleepers}
    return course
