"""The long runs, which are too slow or too noisy for CI: `python -m tests.faults --help`.

While clients run against three replicas, the fault test kills and pauses owners and Redis, fails
Redis over or fills it, moves clocks, delays writes, loses replies, and makes predictors crash, hang
or lie. Its checker shares no code with the service. `make test` runs each fault once, and plants
bugs that the checker must catch.
"""

import statistics
import time

import click

from cachefolio_predictors.catalog import DEFAULT_PORTFOLIO
from tests.faults import harness, large_cache, measurements


@click.group()
def main():
    """Measure a service that this command starts on loopback."""


@main.command(context_settings={"show_default": True})
@click.option("--rounds", default=13, help="How often each kind of fault strikes.")
@click.option("--steps", default=1_000_000, help="The fewest steps to spread them over.")
@click.option("--replicas", type=click.IntRange(2), default=3)
@click.option("--seed", default=0, help="Fixes the calls and the faults, but not their timing.")
def run(rounds, steps, replicas, seed):
    """Inject faults under traffic, and check the recorded history."""
    began = time.monotonic()
    report = harness.run(rounds, steps, replicas=replicas, seed=seed)
    for title, counts in (("faults", report.faults), ("retries", report.retries)):
        click.echo(f"{counts.total():>10,} {title}")
        for name, count in sorted(counts.items()):
            click.echo(f"{count:>16,} {name}")
    click.echo(f"{report.steps:>10,} steps in {report.calls:,} calls")
    click.echo(f"{report.value_calls:>10,} reads, writes and deletions of values")
    click.echo(f"{time.monotonic() - began:>10,.0f} seconds")
    click.echo(f"{len(report.violations):>10,} violations")
    for kind, detail in report.violations[:20]:
        click.echo(f"{kind}: {detail}")
    raise SystemExit(bool(report.violations))


@main.command(context_settings={"show_default": True})
@click.option("--trials", default=5)
@click.option("--capacity", default=10_000)
def takeover(trials, capacity):
    """Time from a signal to a busy cache's owner until another replica answers for it."""
    for name, seconds in measurements.takeover_seconds(trials, capacity).items():
        click.echo(f"{name}: median {statistics.median(seconds):.2f} s, worst {max(seconds):.2f} s")


@main.command(context_settings={"show_default": True})
@click.option("--keys", type=click.IntRange(1000), default=3_000_000)
@click.option("--portfolio", default=",".join(DEFAULT_PORTFOLIO))
def large(keys, portfolio):
    """Take a cache of 64-byte keys through a snapshot, a kill -9, a takeover and an export."""
    large_cache.run(keys, portfolio.split(","), click.echo)


@main.command(context_settings={"show_default": True})
@click.option("--steps", default=100_000, help="Where the first reading is taken.")
@click.option("--capacity", default=10_000)
@click.option("--keyed", is_flag=True, help="Send an idempotency key with each batch.")
def memory(steps, capacity, keyed):
    """Compare peak memory after so many keys never seen before, and after ten times as many."""
    early, late = measurements.peak_bytes(steps, capacity, keyed)
    click.echo(f"{'MiB after step':24}{steps:>12,}{10 * steps:>12,}{'ratio':>8}")
    for name, first in early.items():
        last = late[name]
        click.echo(f"{name:24}{first / 2**20:12.1f}{last / 2**20:12.1f}{last / first:8.2f}")


main()
