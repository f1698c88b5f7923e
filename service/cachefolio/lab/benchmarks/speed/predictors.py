"""The predictors without the service: each under direct load, and all of them in the simulator."""

import dataclasses
import json
import subprocess
import tempfile
from contextlib import ExitStack
from pathlib import Path

from cachefolio.lab.benchmarks.speed.calls import CAPACITY, WARM_UP_STEPS
from cachefolio.lab.benchmarks.speed.findings import Finding, PredictorFigures, Ratio
from cachefolio.lab.benchmarks.speed.growth import churn
from cachefolio.lab.benchmarks.speed.rig import Rig
from cachefolio.lab.benchmarks.speed.sides import BATCH, Load
from cachefolio.lab.load.targets import LoadError, PredictorTarget
from cachefolio.lab.simulation import Setup, Workload, simulate
from cachefolio_predictors import catalog


async def simulation(rig: Rig) -> list[Finding]:
    workload = Workload(rig.keys[: rig.scaled(len(rig.keys))])
    setup, rounds = Setup(predictors=tuple(rig.portfolio)), 4
    together = alone = other = 0.0
    for _ in range(rounds):
        together += simulate(workload, "vote", CAPACITY, setup).cpu_seconds / rounds
        for name in rig.portfolio:
            alone += simulate(workload, name, CAPACITY, setup).cpu_seconds / rounds
        if rig.other_program:
            other += _simulation_seconds(rig.other_program, workload.keys) / rounds
    measure, baseline = "`simulate` with `vote`", "Its predictors alone"
    findings: list[Finding] = [Ratio(measure, together, "s", baseline, alone, "at most", 2.5)]
    if rig.other_program:
        findings.append(Ratio(measure, together, "s", "The other install", other, "at most", 1))
    return findings


def _simulation_seconds(program: Path, keys: list[str]) -> float:
    """What another install reports for the same work, with its own default portfolio."""
    with tempfile.TemporaryDirectory() as folder:
        trace = Path(folder, "keys.txt")
        trace.write_text("\n".join(keys))
        flags = [f"--capacity={CAPACITY}", "--policy=vote", "--json"]
        done = subprocess.run([program, "simulate", trace, *flags], capture_output=True, text=True)
    if done.returncode:
        raise LoadError(f"{program} simulate failed: {done.stderr.strip()}")
    return float(json.loads(done.stdout)["results"][0]["cpu_seconds"])


async def direct_load(rig: Rig) -> list[Finding]:
    findings: list[Finding] = []
    for name in catalog.BUILT_IN:
        with ExitStack() as running:
            findings.append(await _measure(dataclasses.replace(rig, running=running), name))
    return findings


async def _measure(rig: Rig, name: str) -> PredictorFigures:
    [server] = rig.predictors([name])
    on_trace = Load(PredictorTarget(server.pool, CAPACITY, 1), rig.keys)
    await on_trace.warm_up(rig.scaled(WARM_UP_STEPS))
    single = (await on_trace.send(rig.scaled(5000), 1, clients=1)).summary()
    batched = (await on_trace.send(rig.scaled(150_000), BATCH, clients=1)).summary()

    # The first session stays, or the second would move into the memory that it had freed.
    size, before = rig.scaled(50_000), server.resident_bytes()
    await Load(PredictorTarget(server.pool, size, 1), churn(size)).warm_up(5 * size)
    return PredictorFigures(
        name,
        single.calls_per_second,
        single.latency_ms["p50"],
        single.latency_ms["p99"],
        batched.steps_per_second,
        (server.resident_bytes() - before) / size,
    )
