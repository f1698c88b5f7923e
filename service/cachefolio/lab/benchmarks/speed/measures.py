"""The measures by name, and running one of them."""

import dataclasses
from collections.abc import Awaitable, Callable
from contextlib import ExitStack

from cachefolio.lab.benchmarks.speed import calls, client, files, growth, predictors
from cachefolio.lab.benchmarks.speed.findings import Figure, Finding
from cachefolio.lab.benchmarks.speed.rig import Rig
from cachefolio_predictors import hosting

Measure = Callable[[Rig], Awaitable[list[Finding]]]

MEASURES: dict[str, Measure] = {
    "sequential": calls.sequential,
    "concurrent": calls.concurrent,
    "batches": calls.batches,
    "cold-batches": calls.cold_batches,
    "bandit": calls.bandit,
    "simulate": predictors.simulation,
    "capacity": growth.capacity,
    "open-loop": calls.open_loop,
    "recovery": growth.recovery,
    "memory": growth.memory,
    "caches": growth.many_caches,
    "predictors": predictors.direct_load,
    "decorator": client.decorator,
    "start": client.start,
    "stale-hit": client.stale_hit,
    "files": files.many_small,
}


def run(name: str, rig: Rig) -> list[Finding]:
    return run_measure(name, MEASURES[name], rig)


def run_measure(name: str, measure: Measure, rig: Rig) -> list[Finding]:
    return hosting.run(_run(name, measure, rig))


async def _run(name: str, measure: Measure, rig: Rig) -> list[Finding]:
    with ExitStack() as running:
        rig = dataclasses.replace(rig, services=[], running=running)
        findings = await measure(rig)
        # Without a predictor the service has less to do, which would flatter it.
        if failed := sum([await each.metric("predictor_failures_total") for each in rig.services]):
            findings.append(Figure(f"Distorting `{name}`: failed calls to predictors", failed))
        return findings
