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


@click.command("sleep")
@option("--steps", type=click.IntRange(1000, 10**7), default=500_000, help="In each run.")
@option(
    "--poor",
    multiple=True,
    default=("mru", "fifo"),
    callback=comma_separated,
    help="The predictors to add to the default portfolio, one at a time.",
)
@option("--trace", type=click.Path(exists=True), help="Run those on this, and not on Zipf's law.")
def sleep_command(steps: int, poor: tuple[str, ...], trace: str | None) -> None:
    """Compare a predictor that may sleep with the same that may not, at capacity 1,000."""
    from cachefolio.lab.benchmarks import sleep
    from cachefolio.lab.simulation import Setup, Workload
    from cachefolio.lab.traces import read_keys

    with reported_errors():
        workload = Workload(read_keys(trace, steps) if trace else sleep.popular(steps))
        row("with sleep, over none", "its requests", "its CPU time", "vote's misses")
        for name in poor:
            saving = sleep.saving(name, workload, Setup())
            row(name, saving.requests, saving.cpu_time, saving.misses)
    click.echo()
    row("the best from step", "steps to lead", "without sleep", "vote's misses")
    for tenths in (4, 5, 6):
        back = sleep.comeback(steps, change_at := steps * tenths // 10, Setup())
        row(f"{change_at:,}", back.asleep or "never", back.awake or "never", back.misses)
