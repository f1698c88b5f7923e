"""`cachefolio benchmark values`: caches of values, beside Redis."""

import signal
from functools import partial
from pathlib import Path

import click

from cachefolio.cli._benchmark_speed import print_findings
from cachefolio.cli._benchmark_suites import shared_option
from cachefolio.cli._options import option
from cachefolio.lab.benchmarks import suites
from cachefolio_predictors import catalog


@click.command("values")
@click.argument("measure", type=click.Choice(["hits", "misses", "builds"]))
@click.argument(
    "versions",
    nargs=-1,
    metavar="[FOLDER]...",
    type=click.Path(exists=True, file_okay=False, resolve_path=True, path_type=Path),
)
@shared_option
@option("--scale", type=click.FloatRange(0.001, 1), default=1.0, help="Shrink the run, as a trial.")
@option("--seed", default=0, help="For the order of the builds.")
@option("--json", "as_json", is_flag=True, help="Print JSON.")
def values_command(
    measure: str, versions: tuple[Path, ...], shared: Path, scale: float, seed: int, as_json: bool
) -> None:
    """Compare a cache of values with Redis, on processes of its own.

    \b
    hits    The rate of hits, beside a bare handler that reads from Redis.
    misses  The misses on the fetched access log, beside Redis's own eviction.
    builds  The same for the compile time with ccache. Each FOLDER holds
            the .c files of one version of a project.
    """
    from cachefolio.lab.benchmarks.speed.measures import run_measure
    from cachefolio.lab.benchmarks.speed.rig import Rig
    from cachefolio.lab.benchmarks.values import builds, calls
    from cachefolio.lab.load.targets import LoadError
    from cachefolio.launch import LaunchError

    if bool(versions) != (measure == "builds"):
        raise click.UsageError("builds needs at least one FOLDER, and the others take none")
    log = suites.trace_path(shared, suites.SIZED, "access-log")
    chosen = {
        "hits": partial(calls.hits),
        "misses": partial(calls.misses, log=log),
        "builds": partial(builds.builds, versions=versions, seed=seed),
    }[measure]
    signal.signal(signal.SIGTERM, lambda *_: signal.raise_signal(signal.SIGINT))
    try:
        if measure == "misses":
            suites.require(log)
        findings = run_measure(measure, chosen, Rig([], catalog.DEFAULT_PORTFOLIO, scale))
    except (LoadError, LaunchError, OSError, ValueError) as error:
        raise click.ClickException(f"{measure} failed: {error}") from None
    print_findings(findings, {"scale": scale} if as_json else None, markdown=False)
