"""`cachefolio benchmark hints` and `cachefolio benchmark sleep`."""

from collections.abc import Callable, Iterable
from pathlib import Path
from statistics import geometric_mean
from typing import TYPE_CHECKING

import click

from cachefolio.cli._benchmark_suites import reported_errors, row, shared_option
from cachefolio.cli._options import comma_separated, option
from cachefolio.lab.benchmarks import suites

if TYPE_CHECKING:
    from cachefolio.lab.benchmarks.hints import Case

_SPEED = "speed"
_PARTS = (suites.HINTED, suites.FIRST, suites.SECOND, _SPEED)


@click.command("hints")
@shared_option
@option(
    "--suite",
    "parts",
    type=click.Choice(_PARTS),
    multiple=True,
    default=(suites.HINTED, suites.FIRST, _SPEED),
    help="Run only this suite, or time a step. May be repeated.",
)
@option("--cases", multiple=True, callback=comma_separated, help="Traces or trace@capacity.")
@option("--kinds", multiple=True, callback=comma_separated, help="Only these kinds of hints.")
@option("--jobs", type=click.IntRange(1, 256), default=1, help="Cases to run at once.")
def hints_command(
    shared: Path, parts: tuple[str, ...], cases: tuple[str, ...], kinds: tuple[str, ...], jobs: int
) -> None:
    """Compare vote's misses with true, false and no hints, and time a step with hints.

    Only the hints called real are. The others are made up, mostly from the future.
    """
    from cachefolio.lab.benchmarks import hints

    if unknown := {*kinds} - {*hints.KINDS}:
        cause = f"{min(unknown)!r} is none of {', '.join(hints.KINDS)}"
        raise click.BadParameter(cause, param_hint="--kinds")
    with reported_errors():
        for part in parts:
            if part == _SPEED:
                row("two hints, over none", "CPU time")
                row("single steps", hints.slowdown(batch=1))
                row("batches of 1,000", hints.slowdown(batch=1000))
                continue
            wanted = [
                kind for kind in kinds or hints.KINDS if kind != hints.REAL or part == suites.HINTED
            ]
            chosen = hints.read_cases(shared, part, cases)
            _show_misses(part, wanted, zip(chosen, hints.run(chosen, wanted, jobs), strict=True))


def _show_misses(suite: str, kinds: list[str], results: Iterable[tuple["Case", list[int]]]) -> None:
    row(f"misses on {suite}", "no hints", *kinds)
    done = []
    for case, misses in results:
        row(case.name, *misses)
        done.append((case, misses))
    click.echo()
    summary: Callable[[tuple[float, ...]], float]
    for title, summary, bases in (
        ("mean over lru", geometric_mean, [case.lru for case, _ in done]),
        ("mean over belady", geometric_mean, [case.offline for case, _ in done]),
        ("mean over no hints", geometric_mean, [misses[0] for _, misses in done]),
        ("worst over no hints", max, [misses[0] for _, misses in done]),
    ):
        ratios = (
            [count / base for count in misses]
            for (_, misses), base in zip(done, bases, strict=True)
        )
        row(title, *(summary(column) for column in zip(*ratios, strict=True)))
    click.echo("Every next_use above is made from the future.\n")
