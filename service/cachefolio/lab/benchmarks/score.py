"""The score: misses over those of the best peer in hindsight, in geometric mean over a suite."""

import csv
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from cachefolio.caching.capacity import Capacity
from cachefolio.lab.benchmarks import suites
from cachefolio.lab.benchmarks.suites import SuiteError
from cachefolio.lab.simulation import Setup, Workload, simulate
from cachefolio.lab.traces import Trace


@dataclass(frozen=True)
class Case:
    suite: str
    path: Path
    trace: str
    capacity: int
    minimize: str
    """misses or bytes, which is the unit of the counts below."""
    total: int
    offline: int | None
    """The loss of a policy that knows the future: Belady's, or its form for chains."""
    best_peer: int
    peers: dict[str, int]

    @property
    def name(self) -> str:
        return f"{self.trace}@{self.capacity}"

    @property
    def winner(self) -> str:
        return min(self.peers, key=self.peers.__getitem__)


@dataclass(frozen=True)
class Result:
    case: Case
    misses: int
    requests: int
    cpu_seconds: float

    @property
    def ratio(self) -> float:
        return self.misses / self.case.best_peer


def read_cases(folder: Path, names: Sequence[str], wanted: Sequence[str] = ()) -> list[Case]:
    """Return the cases of the named suites. Each of `wanted` is a trace, or `trace@capacity`."""
    cases = [case for suite in names for case in _read_suite(folder, suite)]
    for name in wanted:
        if not any(name in (case.trace, case.name) for case in cases):
            raise SuiteError(f"there is no case {name!r} in {', '.join(names)}")
    cases = [case for case in cases if not wanted or {case.trace, case.name} & {*wanted}]
    # The sized suite is scored on as many of its traces as could be fetched.
    had = [case for case in cases if case.suite != suites.SIZED or wanted or case.path.exists()]
    for case in had or cases:
        suites.require(case.path)
    return had


def run(
    policies: Sequence[str], setup: Setup, cases: Sequence[Case], jobs: int = 1
) -> Iterator[list[Result]]:
    """Yield, for each case, the result of each policy."""
    measure = partial(_measure, policies, setup)
    if jobs == 1:
        yield from map(measure, cases)
        return
    with ProcessPoolExecutor(min(jobs, len(cases))) as pool:
        yield from pool.map(measure, cases)


def _read_suite(folder: Path, suite: str) -> list[Case]:
    # A folder may hold traces of the user's own, with their counts.
    table = folder / suite / "reference.csv"
    if not table.exists():
        table = suites.TABLES / f"{suite}.csv"
    with table.open(newline="", encoding="utf-8-sig") as lines:
        try:
            cases = [_case(folder, suite, row) for row in csv.DictReader(lines)]
        except (KeyError, TypeError, ValueError) as error:
            raise SuiteError(f"{table} is not a table of miss counts: {error!r}") from error
    if not cases:
        raise SuiteError(f"{table} has no cases")
    return sorted(cases, key=lambda case: case.minimize != "misses")


def _case(folder: Path, suite: str, row: dict[str, str]) -> Case:
    trace, minimize = row.pop("trace"), row.pop("minimize", "misses")
    peers = {column: int(cell) for column, cell in row.items() if cell}
    if suite == suites.CHAINS:
        del peers["prompts"]
        facts = [peers.pop(name) for name in ("capacity", "blocks", "offline")]
        facts.append(min(peers.values()))
    elif suite == suites.SIZED:
        facts = [peers.pop(name) for name in ("capacity", "total", "best_peer")]
    else:
        facts = [peers.pop(name) for name in ("capacity", "requests", "belady", "best_peer")]
    if not peers or min(*facts, *peers.values()) < 1:
        raise ValueError(f"{trace} needs a peer, and counts above 0")
    capacity, total, best_peer = facts[0], facts[1], facts[-1]
    offline = None if suite == suites.SIZED else facts[2]
    path = suites.trace_path(folder, suite, trace)
    return Case(suite, path, trace, capacity, minimize, total, offline, best_peer, peers)


def _measure(policies: Sequence[str], setup: Setup, case: Case) -> list[Result]:
    is_sized = case.suite == suites.SIZED
    workload = Workload.load(Trace(case.path, sized=is_sized, chains=case.suite == suites.CHAINS))
    in_bytes = case.minimize == "bytes"
    total, unit = (sum(workload.sizes or ()), "bytes") if in_bytes else (len(workload), "requests")
    if total != case.total:
        raise SuiteError(f"{case.path} has {total:,} {unit}, not {case.total:,}")
    # Some of the sized suite's peers may decline a key, and so may we.
    setup = replace(setup, minimize=case.minimize, bypass=is_sized)
    capacity = Capacity(case.capacity, in_bytes=is_sized)
    runs = (simulate(workload, policy, capacity, setup) for policy in policies)
    return [Result(case, round(run.loss), len(workload), run.cpu_seconds) for run in runs]
