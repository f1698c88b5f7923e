"""`cachefolio simulate`: what would I gain on my trace?"""

import json
import sys
from contextlib import redirect_stdout
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

import click

from cachefolio.caching.capacity import Capacity, Percentage
from cachefolio.cli._cache_options import (
    cache_options,
    capacity_of,
    given,
    names_or_urls,
    objective_of,
    trace_for,
)
from cachefolio.cli._options import check_token, comma_separated, option
from cachefolio.cli._trace_options import echo_notes, trace_options
from cachefolio.lab.traces import Trace, TraceOptions

if TYPE_CHECKING:
    from cachefolio.lab.simulation import Setup
    from cachefolio.lab.simulation.comparison import Comparison

_OUTPUT_FILE = click.Path(dir_okay=False, writable=True, allow_dash=True, path_type=Path)
_STANDARD_OUTPUT = Path("-")


@click.command("simulate")
@click.argument("path", metavar="[TRACE]", envvar="CACHEFOLIO_TRACE", required=False)
@click.option(
    "--demo",
    is_flag=True,
    help="Use a generated workload in place of TRACE. It suits capacities near 100.",
)
@option(
    "--capacity",
    required=True,
    metavar="K[,K...]",
    help="Entries (1000), bytes (512MiB), or a part of the distinct keys (10%) or bytes (10%B).",
)
@option(
    "--policy",
    "--strategy",
    "policies",
    callback=names_or_urls,
    metavar="NAME[,NAME...]",
    help="vote, bandit, full-feedback, best-switching, belady, or a predictor (a name, "
    "module:Class or URL) to run alone.",
    show_default="all of these",
)
@cache_options(
    "The portfolio: fast, best, chains, built-in names, module:Class, URLs or belady. "
    "By default fast, or chains with --chains.",
    takes_urls=True,
)
@option(
    "--may-sleep",
    multiple=True,
    metavar="NAME",
    callback=comma_separated,
    help="Let the strategies leave this predictor out while it is losing. Repeatable.",
)
@option("--predictor-token", callback=check_token, help="The bearer token for predictors' URLs.")
@option(
    "--switches",
    type=click.IntRange(0, 1000),
    help="How often best-switching may switch. If given, bandit is tuned for it too.",
    show_default="10",
)
@option("--json", "as_json", is_flag=True, help="Print JSON in place of the tables.")
@option(
    "--csv",
    "csv_path",
    type=_OUTPUT_FILE,
    is_flag=False,
    flag_value="-",
    metavar="[FILE]",
    help="Write CSV to FILE, or print it in place of the tables.",
)
@option("--report", type=_OUTPUT_FILE, help="Write one offline HTML page with charts.")
@option("--jobs", type=click.IntRange(1, 256), help="Cases at once.", show_default="all cores")
@trace_options
def command(
    path: str | None,
    demo: bool,
    chains: bool,
    no_hints: bool,
    predictor_token: str | None,
    capacity: str,
    policies: tuple[str, ...],
    minimize: str | None,
    as_json: bool,
    csv_path: Path | None,
    report: Path | None,
    jobs: int | None,
    trace_options: TraceOptions,
    **settings: Any,
) -> None:
    """Compare the strategies and their predictors on TRACE, with no server.

    TRACE is a file, or - for standard input. Its format and compression are detected.
    """
    from cachefolio.lab.simulation import Setup, output

    if (path is None) != demo:
        raise click.UsageError("give either a TRACE or --demo")
    if demo and chains:
        raise click.UsageError("the workload of --demo has no chains")
    path = _demo_trace() if path is None else path
    capacities = [capacity_of(text) for text in capacity.split(",")]
    setup = Setup(minimize=objective_of(minimize, trace_options), **given(settings))
    setup = _with_urls(setup.for_chains() if chains else setup, policies, predictor_token)
    printed = _check_outputs(path, [_STANDARD_OUTPUT if as_json else None, csv_path, report])
    in_bytes = any(item.in_bytes for item in capacities)
    trace = trace_for(path, trace_options, in_bytes, setup.minimize, chains)
    asked = policies or tuple(setup.all_policies())
    # The report measures regret against the portfolio's predictors, so they run in any case.
    needed = tuple(dict.fromkeys(asked + (setup.predictors if report else ())))
    try:
        with redirect_stdout(sys.stderr):
            whole = _compare(trace, needed, capacities, setup, no_hints, jobs)
            if report or not printed:
                whole = _with_alternatives(whole, jobs)
    except ValueError as error:
        raise click.ClickException(str(error)) from None

    comparison = replace(whole, results=[item for item in whole.results if item.policy in asked])
    if as_json:
        click.echo(json.dumps(output.as_json(comparison), indent=2))
    elif not printed:
        _print_tables(comparison)
    if csv_path:
        _write(csv_path, output.as_csv(comparison))
    if report:
        from cachefolio.lab.simulation.report import render

        _write(report, render(whole))


def _demo_trace() -> str:
    """Write the generated workload to a file that lasts as long as the command."""
    from cachefolio.lab import demo

    folder = click.get_current_context().with_resource(TemporaryDirectory())
    phases = islice(demo.workload(), 2 * len(demo.PHASES))
    path = Path(folder, "demo")
    path.write_text("".join(f"{key}\n" for _, keys in phases for key in keys), encoding="utf-8")
    return str(path)


def _with_urls(setup: "Setup", policies: tuple[str, ...], token: str | None) -> "Setup":
    from cachefolio.lab.simulation.remote import RemotePredictor

    urls = [name for name in policies + setup.predictors if "://" in name]
    try:
        for url in urls:  # A strategy would carry on without a predictor that does not answer.
            RemotePredictor(url, token, 1, 0).close()
    except ValueError as error:
        raise click.ClickException(str(error)) from None
    return replace(setup, factories={url: partial(RemotePredictor, url, token) for url in urls})


def _check_outputs(trace: str, outputs: list[Path | None]) -> bool:
    """Find a bad destination before the work is done. Return whether one is standard output."""
    if outputs.count(_STANDARD_OUTPUT) > 1:
        raise click.UsageError("only one of --json, --csv and --report can be printed; name a file")
    taken = {Path(trace).resolve()}
    for path in outputs:
        if path and path != _STANDARD_OUTPUT:
            if not path.parent.is_dir():
                raise click.UsageError(f"cannot write {str(path)!r}: its folder does not exist")
            if path.resolve() in taken:
                raise click.UsageError(f"{str(path)!r} would overwrite the trace or another output")
            taken.add(path.resolve())
    return _STANDARD_OUTPUT in outputs


def _compare(
    trace: Trace,
    policies: tuple[str, ...],
    wanted: list[Capacity | Percentage],
    setup: "Setup",
    no_hints: bool,
    jobs: int | None,
) -> "Comparison":
    from cachefolio.cli._trace_progress import progress_bar
    from cachefolio.lab.simulation import Workload
    from cachefolio.lab.simulation.case import check_policy
    from cachefolio.lab.simulation.comparison import Comparison
    from cachefolio.lab.simulation.parallel import simulate_all

    if any(":" in name and "://" not in name for name in policies + setup.predictors):
        sys.path.insert(0, str(Path.cwd()))
    for policy in policies:
        check_policy(policy, setup)
    with progress_bar() as show:
        workload = Workload.load(trace, lambda: show("reading", trace.fraction_read))
    echo_notes(trace)
    if no_hints:
        workload = replace(workload, hints=None)
    capacities = dict.fromkeys(map(workload.resolve, wanted))
    cases = [(policy, capacity) for capacity in capacities for policy in policies]
    with progress_bar() as show:
        results = simulate_all(workload, cases, setup, jobs, lambda done: show("simulating", done))
    return Comparison(trace, workload, setup, results)


def _with_alternatives(comparison: "Comparison", jobs: int | None) -> "Comparison":
    """Run the served strategy again, to learn what hints have gained and what bypass would."""
    from cachefolio.cli._trace_progress import progress_bar
    from cachefolio.lab.simulation.parallel import simulate_all
    from cachefolio.lab.simulation.setup import STRATEGIES

    workload, setup = comparison.workload, comparison.setup
    policies = {result.policy for result in comparison.results}
    served = [name for name in STRATEGIES if name in policies][:1]
    cases = [(policy, capacity) for capacity in comparison.by_capacity for policy in served]
    has_costs = setup.minimize != "misses"
    unequal = [case for case in cases if has_costs or case[1].in_bytes]
    with progress_bar() as show:
        if unequal and not setup.bypass and not workload.depths:
            bypassing, progress = replace(setup, bypass=True), partial(show, "trying --bypass")
            results = simulate_all(workload, unequal, bypassing, jobs, progress)
            comparison = replace(comparison, with_bypass=results)
        if cases and workload.hints:
            blind, progress = replace(workload, hints=None), partial(show, "trying --no-hints")
            results = simulate_all(blind, cases, setup, jobs, progress)
            comparison = replace(comparison, without_hints=results)
    return comparison


def _print_tables(comparison: "Comparison") -> None:
    from cachefolio.lab.simulation import output
    from cachefolio.lab.simulation.setup import STRATEGIES

    workload = comparison.workload
    for capacity in comparison.by_capacity:
        chains = f" in {workload.depths.count(1):,} chains" if workload.depths else ""
        counts = f"{len(workload):,} requests{chains}, {workload.distinct_keys:,} distinct keys"
        click.secho(f"\nCapacity {capacity} ({counts})", bold=True)
        rows = output.table(comparison, capacity)
        rows.insert(0, {name: name for name in rows[0]})
        widths = {name: max(len(row[name]) for row in rows) for name in rows[0]}
        for row in rows:
            cells = (
                cell.ljust(widths[name]) if name == "policy" else cell.rjust(widths[name])
                for name, cell in row.items()
            )
            click.secho("  " + "   ".join(cells), bold=row["policy"] in STRATEGIES)
        if verdict := output.verdict(comparison, capacity):
            click.echo(verdict)
        for sentence in output.sleep_report(comparison, capacity):
            click.echo(sentence)
    if legend := output.legend(comparison):
        click.echo("".join(f"\n{name}: {meaning}" for name, meaning in legend.items()))


def _write(path: Path, text: str) -> None:
    if path == _STANDARD_OUTPUT:
        click.echo(text, nl=False)
        return
    try:
        path.write_text(text, encoding="utf-8", errors="replace")
    except OSError as error:
        raise click.ClickException(f"cannot write {str(path)!r}: {error.strerror}") from None
    click.echo(f"Wrote {str(path)!r}.", err=True)
