"""`cachefolio benchmark speed`: speed and memory, each beside its baseline."""

import logging
import math
import signal
import time
from pathlib import Path
from typing import TYPE_CHECKING

import click

from cachefolio.cli import _cache_options
from cachefolio.cli._benchmark_suites import shared_option
from cachefolio.cli._options import option
from cachefolio.lab.benchmarks import suites
from cachefolio_predictors import catalog

if TYPE_CHECKING:
    from cachefolio.lab.benchmarks.speed.findings import Finding


@click.command("speed")
@click.argument("measures", nargs=-1, metavar="[MEASURE]...")
@shared_option
@option(
    "--portfolio",
    "--predictors",
    "portfolio",
    callback=_cache_options.names,
    default="fast",
    help="A portfolio, or built-in predictors separated by commas.",
)
@option("--scale", type=click.FloatRange(0.001, 1), default=1.0, help="Shrink the run, as a trial.")
@option(
    "--scratch-dir",
    type=click.Path(exists=True, file_okay=False, writable=True, path_type=Path),
    show_default="the system's temporary folder",
    help="Where Redis writes. Its disk sets the price of an fsync.",
)
@option(
    "--against",
    type=click.Path(
        exists=True, dir_okay=False, executable=True, resolve_path=True, path_type=Path
    ),
    help="The `cachefolio` program of another install, whose `simulate` is timed too.",
)
@option("--json", "as_json", is_flag=True, help="Print JSON.")
@option("--markdown", is_flag=True, help="Print the tables in Markdown.")
def speed_command(
    measures: tuple[str, ...],
    shared: Path,
    portfolio: tuple[str, ...],
    scale: float,
    scratch_dir: Path | None,
    against: Path | None,
    as_json: bool,
    markdown: bool,
) -> None:
    """Measure speed and memory beside their baselines, on processes of its own.

    It uses the oltp trace if that has been fetched, and generated keys otherwise.

    \b
    By default it runs every MEASURE, which takes about fifteen minutes:
      sequential  concurrent  batches  cold-batches  bandit  simulate  capacity
      open-loop  recovery  memory  caches  predictors  decorator  start  stale-hit  files
    """
    from cachefolio.lab.benchmarks.speed.measures import MEASURES, run
    from cachefolio.lab.benchmarks.speed.rig import Rig
    from cachefolio.lab.load.targets import LoadError
    from cachefolio.launch import LaunchError

    if unknown := [name for name in measures if name not in MEASURES]:
        raise click.UsageError(f"unknown measure {unknown[0]!r}: choose from {', '.join(MEASURES)}")
    if unknown := [name for name in portfolio if name not in catalog.BUILT_IN]:
        raise click.BadParameter(f"{unknown[0]!r} is not built in", param_hint="--portfolio")
    if as_json and markdown:
        raise click.UsageError("choose one of --json and --markdown")
    if math.isnan(scale):
        raise click.BadParameter("it is not a number", param_hint="--scale")
    workload, keys = _workload(shared)
    rig = Rig(keys, portfolio, scale, scratch_dir, against)
    signal.signal(signal.SIGTERM, lambda *_: signal.raise_signal(signal.SIGINT))
    logging.getLogger("cachefolio.launch").setLevel(logging.ERROR)  # `recovery` kills on purpose.
    findings, failed = [], []
    for name in dict.fromkeys(measures or MEASURES):
        started = time.monotonic()
        try:
            findings += run(name, rig)
            click.echo(f"Measured {name} in {time.monotonic() - started:.0f} s.", err=True)
        except (LoadError, LaunchError, OSError) as error:
            failed.append(f"{name} failed: {error}")
    names = {members: name for name, members in catalog.PORTFOLIOS.items()}
    label = names.get(portfolio, ",".join(portfolio))
    head = {"portfolio": label, "scale": scale, "workload": workload}
    print_findings(findings, head if as_json else None, markdown)
    if failed:
        raise click.ClickException("; ".join(failed))


def _workload(shared: Path) -> tuple[str, list[str]]:
    from cachefolio.lab.load.generated import zipf_keys
    from cachefolio.lab.traces import TraceError, read_keys

    path = suites.trace_path(shared, suites.FIRST, "oltp")
    if not path.exists():
        click.echo(
            f"Using generated keys, since there is no {path}. The figures in the docs are for "
            "that trace, which `cachefolio benchmark fetch` downloads.",
            err=True,
        )
        return "generated", zipf_keys(500_000, distinct=200_000)  # About as large as oltp.
    click.echo(f"Using the oltp trace, {path}.", err=True)
    try:
        return "oltp", read_keys(path)
    except TraceError as error:
        raise click.BadParameter(str(error), param_hint="--shared") from None


def print_findings(
    findings: "list[Finding]", json_head: dict[str, object] | None, markdown: bool
) -> None:
    from msgspec import json
    from rich import box
    from rich.console import Console
    from rich.table import Column, Table

    from cachefolio.lab.benchmarks.speed import findings as layout

    if json_head:
        click.echo(json.format(json.encode(json_head | layout.by_kind(findings))))
    elif markdown:
        click.echo("\n\n".join(map(layout.markdown, layout.tables(findings))))
    else:
        for headings, *rows in layout.tables(findings):
            table = Table(
                *(Column(text, overflow="fold") for text in headings), box=box.SIMPLE_HEAD
            )
            for row in rows:
                table.add_row(*(cell.replace("`", "") for cell in row))
            Console().print(table)
