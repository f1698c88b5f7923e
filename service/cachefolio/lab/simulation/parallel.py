"""Running many cases, on as many cores as help."""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from functools import partial
from multiprocessing.sharedctypes import Synchronized
from multiprocessing.synchronize import Event

from cachefolio.caching.capacity import Capacity
from cachefolio.lab.simulation.case import COMBINERS, simulate
from cachefolio.lab.simulation.results import Result
from cachefolio.lab.simulation.setup import Setup, SimulationError
from cachefolio.lab.simulation.workload import Workload

Case = tuple[str, Capacity]

# Starting the workers takes about as long as this much `effort`.
_EFFORT_WORTH_WORKERS = 500_000
_COMBINER_EFFORT = 16

_run_in_worker: Callable[[Case], Result]


def effort(policy: str, requests: int) -> int:
    """Estimate a run's length, in requests to a simple policy."""
    return requests * (_COMBINER_EFFORT if policy in COMBINERS else 1)


def simulate_all(
    workload: Workload,
    cases: Sequence[Case],
    setup: Setup,
    jobs: int | None,
    on_progress: Callable[[float], object],
) -> list[Result]:
    """Return the results in the order of `cases`. `on_progress` is told the fraction done."""
    total = sum(effort(policy, len(workload)) for policy, _ in cases)
    if jobs is None:
        jobs = _cores() if total >= _EFFORT_WORTH_WORKERS else 1
    if min(jobs, len(cases)) > 1:
        return _in_workers(workload, cases, setup, jobs, lambda done: on_progress(done / total))
    done = 0

    def advance(amount: int) -> None:
        nonlocal done
        done += amount
        on_progress(done / total)

    return [_run(workload, setup, advance, case) for case in cases]


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _run(workload: Workload, setup: Setup, advance: Callable[[int], None], case: Case) -> Result:
    policy, capacity = case
    try:
        return simulate(workload, policy, capacity, setup, lambda n: advance(effort(policy, n)))
    except SimulationError:
        raise
    except Exception as error:
        # A user's own predictor can raise anything.
        cause = f"{type(error).__name__}: {error}"
        raise SimulationError(f"{policy} failed at {capacity}: {cause}") from error


def _in_workers(
    workload: Workload,
    cases: Sequence[Case],
    setup: Setup,
    jobs: int,
    on_progress: Callable[[int], object],
) -> list[Result]:
    # Forking is unsafe here: the progress bar and LightGBM both run threads.
    context = multiprocessing.get_context("spawn")
    done, stop = context.Value("q", 0), context.Event()
    shared = workload, setup, done, stop
    longest_first = sorted(cases, key=lambda case: -effort(case[0], 1))
    pool = ProcessPoolExecutor(min(jobs, len(cases)), context, _start_worker, shared)
    try:
        futures = {case: pool.submit(_work, case) for case in longest_first}
        pending = set(futures.values())
        while pending:
            finished, pending = wait(pending, 0.1, FIRST_EXCEPTION)
            for future in finished:
                future.result()
            on_progress(done.get_obj().value)
        return [futures[case].result() for case in cases]
    except BrokenProcessPool:
        raise SimulationError("a worker died; if memory ran out, use fewer --jobs") from None
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)


def _start_worker(workload: Workload, setup: Setup, done: "Synchronized[int]", stop: Event) -> None:
    def advance(amount: int) -> None:
        if stop.is_set():
            raise SimulationError("stopped")
        with done.get_lock():
            done.value += amount

    def end_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    global _run_in_worker
    _run_in_worker = partial(_run, workload, setup, advance)
    # What a predictor prints must not end up in the JSON.
    sys.stdout = sys.stderr
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=end_with_parent, daemon=True).start()


def _work(case: Case) -> Result:
    return _run_in_worker(case)
