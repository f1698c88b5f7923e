"""Caches that count bytes, on the samples that have sizes."""

from collections.abc import Iterator
from decimal import Decimal
from pathlib import Path

from cachefolio.caching.capacity import Percentage
from cachefolio.lab.benchmarks import suites
from cachefolio.lab.benchmarks.contest import Contest, hold
from cachefolio.lab.simulation import Setup, Workload
from cachefolio.lab.traces import Trace

PERCENTAGES = (1, 10)
"""Of the bytes that a sample's distinct keys take."""


def fetched_samples(folder: Path) -> dict[str, Path]:
    """The samples that `folder` has, by name. It must have at least one."""
    paths = {name: suites.trace_path(folder, suites.SIZED, name) for name in suites.SIZED_SAMPLES}
    fetched = {name: path for name, path in paths.items() if path.exists()}
    suites.require(next(iter((fetched or paths).values())))
    return fetched


def run(samples: dict[str, Path], setup: Setup) -> Iterator[tuple[str, Contest]]:
    for name, path in samples.items():
        workload = Workload.load(Trace(path, sized=True))
        for percent in PERCENTAGES:
            capacity = workload.resolve(Percentage(Decimal(percent), in_bytes=True))
            yield f"{name}@{percent}%", hold(workload, capacity, setup, setup.predictors)
