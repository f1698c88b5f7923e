"""Runs the chain suite through vLLM's `CPUOffloadingManager`, with its LRU and with Cachefolio.

`make score-vllm` replays one prompt at a time. `FLAGS="--overlap 8 --step 4"` keeps eight requests
running, and stores four blocks at a time. With `FLAGS="--store-threshold 2"`, a chunk is stored
only at its second use. Most cases of this suite do better without a threshold.
"""

import gc
import time
from collections import deque
from itertools import pairwise
from statistics import geometric_mean

import click

from cachefolio.caching import engine
from cachefolio.cli._benchmark_suites import shared_option
from cachefolio.integrations.vllm import CachefolioPolicy
from cachefolio.lab.benchmarks import suites
from cachefolio.lab.benchmarks.score import read_cases
from cachefolio.lab.simulation import Workload
from cachefolio.lab.traces import Trace
from tests.integrations.vllm.scheduler import OURS, Request, new_manager

LAYERS = {"full": (None,), "two": (None, None), "windowed": (2, None)}


def read_prompts(path):
    """Return each prompt's time and blocks."""
    workload = Workload.load(Trace(path, chains=True))
    starts = [index for index, depth in enumerate(workload.depths) if depth == 1]
    cuts = pairwise([*starts, len(workload)])
    return [(workload.times[start], workload.keys[start:stop]) for start, stop in cuts]


def replay(manager, prompts, overlap=1, step=None, **options):
    """Return the blocks computed and the CPU seconds, but for those of making the keys."""
    running, computed, seconds, now = deque(), 0, 0.0, 0.0
    if isinstance(manager._policy, CachefolioPolicy):
        manager._policy.clock = lambda: now
    for now, blocks in prompts:  # noqa: B007
        running.append(Request(manager, blocks, **options))
        started = time.process_time()
        computed += running[-1].serve(step)
        if len(running) == overlap:
            running.popleft().finish()
        seconds += time.process_time() - started
    return computed, seconds


@click.command(help=__doc__)
@shared_option
@click.option("--case", "wanted", multiple=True, help="Only this trace, or trace@capacity.")
@click.option("--overlap", type=click.IntRange(1), default=1, help="Requests that run at once.")
@click.option("--step", type=click.IntRange(1), help="Blocks in one store. By default, all.")
@click.option("--layers", type=click.Choice(list(LAYERS)), default="full", help="The KV groups.")
@click.option("--store-threshold", type=click.IntRange(1), default=1, help="vLLM's setting.")
def main(shared, wanted, overlap, step, layers, store_threshold):
    try:
        cases = read_cases(shared, [suites.CHAINS], wanted)
    except suites.SuiteError as error:
        raise click.ClickException(str(error)) from error
    windows = LAYERS[layers]
    # The suite's counts are for one prompt at a time. Otherwise this run's LRU is the peer.
    is_plain = (overlap, step, layers, store_threshold) == (1, None, "full", 1)
    print("The engine is", "interpreted." if engine.__file__.endswith(".py") else "compiled.")
    print(f"{'case':<20}{'LRU':>9}{'ours':>9}{'score':>7}{'LRU µs':>8}{'ours µs':>9}")
    gc.freeze()  # as vLLM does, or each full collection would walk all of torch
    scores, lru_total, our_total = [], 0.0, 0.0
    for case in cases:
        prompts, capacity = read_prompts(case.path), case.capacity * len(windows)
        managers = [
            new_manager(capacity, name, store_threshold=store_threshold) for name in ("lru", OURS)
        ]
        (lru, lru_seconds), (ours, our_seconds) = (
            replay(manager, prompts, overlap, step, windows=windows) for manager in managers
        )
        if managers[1]._policy.faults:
            raise click.ClickException(f"the engine failed in {case.name}")
        scores.append(ours / (case.best_peer if is_plain else lru))
        lru_total, our_total = lru_total + lru_seconds, our_total + our_seconds
        unit = 1e6 / case.requests
        print(
            f"{case.name:<20}{lru:>9,}{ours:>9,}{scores[-1]:>7.3f}"
            f"{lru_seconds * unit:>8.1f}{our_seconds * unit:>9.1f}"
        )
    name = "Chain score" if is_plain else "Blocks computed over LRU's"
    print(f"{name}: {geometric_mean(scores):.3f}, and {max(scores):.3f} at worst.")
    print(f"CPU time per block: {our_total / lru_total:.2f} times LRU's.")


if __name__ == "__main__":
    main()
