"""`cachefolio replay`: stream a trace to a running service."""

import json
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain
from typing import TYPE_CHECKING, Any

import click

from cachefolio.caching import limits
from cachefolio.caching.capacity import Capacity, format_bytes
from cachefolio.cli._cache_options import cache_options, capacity_of, given, objective_of, trace_for
from cachefolio.cli._options import option
from cachefolio.cli._trace_options import echo_notes, trace_options
from cachefolio.lab.traces import Trace, TraceOptions

if TYPE_CHECKING:
    from cachefolio.client import Status
    from cachefolio.lab.replay import Summary

Record = dict[str, Any]


@click.command("replay")
@click.argument("path", metavar="TRACE", envvar="CACHEFOLIO_TRACE")
@option("--capacity", "wanted", required=True, metavar="K", help="Entries, or bytes (512MiB).")
@option("--url", default="http://127.0.0.1:8000", help="The service's address.")
@option("--token", help="The service's bearer token.")
@option("--admin-token", help="Its token for creating caches, if another.")
@option("--cache", help="Create or continue this cache, and keep it.", show_default="a fresh one")
@option(
    "--strategy",
    "--policy",
    type=click.Choice(["vote", "bandit"]),
    help="How the predictors' answers become evictions.",
    show_default="vote",
)
@cache_options("Some of the service's predictors; by default those that it chooses.")
@option("--switches", type=click.IntRange(1, 10**9), help="Tune bandit for this many switches.")
@option(
    "--batch",
    type=click.IntRange(1, limits.MAX_BATCH),
    default=2500,
    help="The most requests in one call.",
)
@option("--json", "as_json", is_flag=True, help="Print the summary as JSON.")
@trace_options
def command(
    path: str,
    wanted: str,
    chains: bool,
    no_hints: bool,
    url: str,
    token: str | None,
    admin_token: str | None,
    cache: str | None,
    minimize: str | None,
    batch: int,
    as_json: bool,
    trace_options: TraceOptions,
    **flags: Any,
) -> None:
    """Send the requests of TRACE to a running service, and count the misses.

    TRACE is a file, or - for standard input. Its format and compression are detected.
    """
    from cachefolio.cli._trace_progress import progress_bar
    from cachefolio.client import Client
    from cachefolio.lab.replay import named_cache, replay, temporary_cache

    capacity = capacity_of(wanted)
    if not isinstance(capacity, Capacity):
        message = "a percentage needs the whole trace in memory; simulate shows what it comes to"
        raise click.BadParameter(message, param_hint="--capacity")
    aim = objective_of(minimize, trace_options)
    trace = trace_for(path, trace_options, capacity.in_bytes, aim, chains)
    chunks = iter(trace)
    # A trace that cannot be read at all fails here, before the service is touched.
    chunks = chain([next(chunks)], chunks)
    if no_hints:
        chunks = (replace(chunk, hints=None) for chunk in chunks)
    settings = given(flags)
    with (
        _plain_endings(url),
        Client(url, token=token or admin_token) as client,
        Client(url, token=admin_token or token) as admin,
        named_cache(admin, cache, capacity.amount, settings)
        if cache is not None
        else temporary_cache(admin, capacity.amount, settings) as name,
        progress_bar() as show,
    ):
        summary = replay(
            client,
            name,
            (part for chunk in chunks for part in chunk.split(batch)),
            in_bytes=capacity.in_bytes,
            minimize=aim,
            on_progress=lambda so_far: show(_progress(so_far), trace.fraction_read),
        )
        status = client.status(name)
    echo_notes(trace)
    _warn_of_failures(summary, status)
    record = _record(trace, capacity, summary, status)
    click.echo(json.dumps(record, indent=2) if as_json else _text(record, capacity))


@contextmanager
def _plain_endings(url: str) -> Iterator[None]:
    """Make a refusal a message, and let SIGTERM tidy up as Ctrl-C does."""
    from cachefolio.client import AccessDeniedError, CachefolioError, UnavailableError

    hints = {
        UnavailableError: ". Is `cachefolio serve` running at --url?",
        AccessDeniedError: ". Check --token and --admin-token.",
    }
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    except CachefolioError as error:
        detail = error.detail if error.detail.isprintable() else repr(error.detail)
        # The service names the kind of each of its refusals, and knows every route used here.
        is_foreign = error.kind in (None, "about:blank", "unknown-route")
        if is_foreign and error.status in (200, 301, 302, 307, 308, 404, 405, 501):
            raise click.ClickException(
                f"what answers at {url} is not Cachefolio's API ({detail}). "
                "Give --url the address that `cachefolio serve` printed, with no path."
            ) from None
        raise click.ClickException(detail + hints.get(type(error), "")) from None
    finally:
        signal.signal(signal.SIGTERM, previous)


def _progress(summary: "Summary") -> str:
    requests = summary.requested.count
    return f"{requests:,} requests, {summary.hits / (requests or 1):.1%} hits"


def _warn_of_failures(summary: "Summary", status: "Status") -> None:
    causes = [
        f"predictor {predictor.name!r} is not healthy"
        for predictor in status.predictors
        if predictor.health not in ("healthy", "asleep")
    ]
    if summary.unguided:
        causes.append(f"{summary.unguided:,} requests had no predictor and fell back to LRU")
    for cause in causes:
        click.echo(f"Warning: {cause}, so another run may give another result.", err=True)


def _record(trace: Trace, capacity: Capacity, summary: "Summary", status: "Status") -> Record:
    requested, missed = summary.requested, summary.missed
    return {
        "requests": requested.count,
        "hits": summary.hits,
        **missed.as_misses(requested, trace.sized, trace.options.cost_column is not None),
        "declined": summary.declined,
        "invalidations": trace.invalidations,
        "skipped": trace.skipped.counts.total(),
        "format": trace.format,
        "cache": status.name,
        "capacity": capacity.amount,
        "unit": capacity.unit,
        "bypass": status.bypass,
        "strategy": status.strategy,
        "m": status.m,
        "seed": "random" if status.seed == -1 else status.seed,
        "weights": {predictor.name: predictor.weight for predictor in status.predictors},
        "seconds": round(summary.seconds, 3),
        "requests_per_second": round(requested.count / summary.seconds),
    }


def _text(record: Record, capacity: Capacity) -> str:
    weights = sorted(record["weights"].items(), key=lambda item: -item[1])
    lines = {
        "cache": f"{capacity}, {record['strategy']}, m = {record['m']}, seed {record['seed']}",
        "requests": f"{record['requests']:,}",
        "hits": f"{record['hits']:,} ({record['hits'] / record['requests']:.2%})",
        "misses": f"{record['misses']:,} ({record['miss_ratio']:.2%})",
    }
    if record["bypass"]:
        lines["declined"] = f"{record['declined']:,} of the misses"
    if "missed_bytes" in record:
        ratio = record["byte_miss_ratio"]
        lines["missed bytes"] = f"{format_bytes(record['missed_bytes'])} ({ratio:.2%})"
    if "miss_cost" in record:
        lines["miss cost"] = f"{record['miss_cost']:,.10g}"
    lines["weights"] = ", ".join(f"{name} {weight:.0%}" for name, weight in weights)
    lines["time"] = f"{record['seconds']:.1f} s, {record['requests_per_second']:,} requests/s"
    return "\n".join(f"{label:<14}{text}" for label, text in lines.items())
