"""What hints gain when they are true, what they lose when they are not, and what they cost.

Every `next_use` here is made from the future. It shows what an estimate would be worth, and is no
result on real traffic.
"""

import csv
import random
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from statistics import median

from cachefolio.caching.engine import Engine
from cachefolio.caching.hints import Hints, check_hints
from cachefolio.caching.requests import Requests
from cachefolio.lab.benchmarks import score, suites
from cachefolio.lab.simulation import Setup, Workload, simulate
from cachefolio.lab.simulation.belady import NEVER, next_uses
from cachefolio.lab.traces import Trace
from cachefolio.portfolio.local import LocalPortfolio

NONE, REAL = "none", "real"
DAY = 86_400.0

Maker = Callable[[float, float, random.Random], Hints]
"""Makes hints from the true seconds until the next use, and the share of the trace that is past."""


def _reversed(seconds: float) -> float:
    return DAY / (1 + seconds)


TRUE: dict[str, Maker] = {
    "noisy": lambda seconds, past, draw: {"next_use": seconds * draw.lognormvariate(0, 1)},
    "exact": lambda seconds, past, draw: {"next_use": seconds},
}
FALSE: dict[str, Maker] = {
    "random": lambda seconds, past, draw: {
        "next_use": DAY ** draw.random(),
        "label": draw.choice("abcdefgh"),
    },
    "distinct": lambda seconds, past, draw: {"label": f"{draw.getrandbits(64):x}"},
    "constant": lambda seconds, past, draw: {"next_use": 60, "label": "a"},
    "reversed": lambda seconds, past, draw: {"next_use": _reversed(seconds)},
    "turning": lambda seconds, past, draw: {
        "next_use": seconds if past < 0.5 else _reversed(seconds)
    },
}
KINDS = (REAL, *TRUE, *FALSE)


@dataclass(frozen=True)
class Case:
    name: str
    path: Path
    capacity: int
    lru: int
    offline: int
    """The misses of a policy that knows the future."""
    has_chains: bool = False


def read_cases(folder: Path, suite: str, wanted: Sequence[str] = ()) -> list[Case]:
    """Each of `wanted` is a trace, or `trace@capacity`."""
    if suite != suites.HINTED:
        return [
            Case(case.name, case.path, case.capacity, case.peers["lru"], case.offline)
            for case in score.read_cases(folder, [suite], wanted)
            if case.offline
        ]
    cases = []
    for row in csv.DictReader((suites.TABLES / f"{suite}.csv").read_text().splitlines()):
        name, path = (
            f"{row['trace']}@{row['capacity']}",
            suites.trace_path(folder, suite, row["trace"]),
        )
        if not wanted or {row["trace"], name} & {*wanted}:
            suites.require(path)
            cases.append(
                Case(name, path, int(row["capacity"]), int(row["lru"]), int(row["offline"]), True)
            )
    if not cases:
        raise suites.SuiteError(f"there is no case {wanted[0]!r} in {suite}; --suite names another")
    return cases


def run(cases: Sequence[Case], kinds: Sequence[str], jobs: int = 1) -> Iterator[list[int]]:
    """Yield, for each case, the misses with no hints and then with each kind."""
    measure = partial(_measure, (NONE, *kinds))
    with ProcessPoolExecutor(min(jobs, len(cases))) as pool:
        yield from pool.map(measure, cases)


def _measure(kinds: Sequence[str], case: Case) -> list[int]:
    workload = Workload.load(Trace(case.path, chains=case.has_chains))
    return [simulate(with_hints(workload, kind), "vote", case.capacity).misses for kind in kinds]


def with_hints(workload: Workload, kind: str) -> Workload:
    """Replace a workload's hints. One without times has a request a second."""
    if kind in (NONE, REAL):
        return workload if kind == REAL else replace(workload, hints=None)
    make, draw = (TRUE | FALSE)[kind], random.Random(0)
    times = workload.times or [*map(float, range(len(workload)))]
    hints: list[Hints | None] = [None] * len(workload)
    for index, seconds in _seconds_to_next_use(workload, times):
        hints[index] = make(seconds, index / len(workload), draw)
    return replace(workload, times=times, hints=hints)


def _seconds_to_next_use(workload: Workload, times: list[float]) -> Iterator[tuple[int, float]]:
    """Yield where each request or chain begins. A chain's next use is that of its middle block."""
    uses, depths = next_uses(workload.keys, workload.removals), workload.depths
    never = DAY if depths else max(DAY, times[-1] - times[0])
    starts = [index for index in range(len(workload)) if not depths or depths[index] == 1]
    for start, stop in pairwise([*starts, len(workload)]):
        use = uses[(start + stop) // 2]
        yield start, never if use == NEVER else max(0.0, times[use] - times[start])


def slowdown(batch: int, steps: int = 200_000, capacity: int = 1000) -> float:
    """The CPU time of a step with two hints, checked as a caller's are, over one with none.

    Two caches take turns at the same requests, so that a busy machine slows both alike.
    """
    draw, settings = random.Random(0), Setup().settings("vote", capacity)
    keys = [str(int((20 * capacity) ** draw.random())) for _ in range(steps)]
    plain, hinted = (LocalPortfolio(Engine.create(settings)) for _ in range(2))
    ratios = []
    for start in range(0, len(keys), 10_000):
        turn = keys[start : start + 10_000]
        given = [{"kind": f"k{key[-1]}", "length": draw.randrange(4096)} for key in turn]
        ratios.append(_seconds(hinted, turn, given, batch) / _seconds(plain, turn, None, batch))
    return median(ratios)


def _seconds(
    cache: LocalPortfolio, keys: list[str], given: list[dict[str, object]] | None, batch: int
) -> float:
    started = time.process_time()
    if batch > 1:
        for at in range(0, len(keys), batch):
            hints = [*map(check_hints, given[at : at + batch])] if given else None
            cache.request(Requests(keys[at : at + batch], hints=hints), time.monotonic())
    elif given:
        for key, each in zip(keys, given, strict=True):
            cache.step(key, None, 1.0, None, None, time.monotonic(), check_hints(each))
    else:
        for key in keys:
            cache.step(key)
    return time.process_time() - started
