"""`cachefolio cache`: an operator's commands, against a running service."""

import functools
import json
import math
import os
import sys
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import IO, Any

import click
import msgspec

from cachefolio.caching import limits
from cachefolio.caching.capacity import Capacity
from cachefolio.cli import _cache_tables as tables
from cachefolio.cli._cache_options import capacity_of, given, names
from cachefolio.cli._options import option
from cachefolio.client import (
    AccessDeniedError,
    CachefolioError,
    Client,
    ConflictError,
    Status,
    UnavailableError,
    UnknownCacheError,
)
from cachefolio_predictors import catalog

Report = tuple[Any, str]
"""What a command prints with `--json`, and without."""

_HINTS = {
    UnavailableError: ". Is `cachefolio serve` running at --url?",
    AccessDeniedError: ". Check --token and --admin-token.",
    UnknownCacheError: " or `cachefolio cache create`.",
}


@click.group("cache")
def command() -> None:
    """List, inspect, change, move and delete the caches of a running service."""


def _subcommand(name: str) -> Callable[[Callable[..., Report | None]], click.Command]:
    """Declare a command that is given a client, and whose report or refusal is printed."""

    def declare(function: Callable[..., Report | None]) -> click.Command:
        @command.command(name)
        @option("--url", default="http://127.0.0.1:8000", help="The service's address.")
        @option("--token", help="The service's bearer token.")
        @option("--admin-token", help="Its token for administering caches, if another.")
        @option("--timeout", type=click.IntRange(1, 10**6), default=600, help="Seconds to wait.")
        @option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
        @functools.wraps(function)
        def run(
            url: str, token: str, admin_token: str, timeout: int, as_json: bool, **arguments: Any
        ) -> None:
            try:
                with Client(url, token=admin_token or token, timeout=timeout, retries=2) as client:
                    report = function(client, **arguments)
            except CachefolioError as error:
                detail = tables.printable(error.detail) + _HINTS.get(type(error), "")
                raise click.ClickException(detail) from None
            if report and as_json:
                click.echo(json.dumps(msgspec.to_builtins(report[0]), indent=2))
            elif report:
                click.echo(report[1])

        return run

    return declare


def _capacity(context: click.Context, parameter: click.Parameter, text: str) -> int:
    capacity = capacity_of(text)
    if not isinstance(capacity, Capacity):
        raise click.BadParameter("give entries or bytes; a percentage needs a trace")
    return capacity.amount


def _seed(context: click.Context, parameter: click.Parameter, text: str | None) -> int | str | None:
    try:
        return text if text is None or text == "random" else int(text)
    except ValueError:
        raise click.BadParameter("it must be a whole number, or random") from None


def _predictors(
    context: click.Context, parameter: click.Parameter, words: Sequence[str]
) -> tuple[str, ...]:
    return names(context, parameter, ",".join(words) if words else None)


def _rate(context: click.Context, parameter: click.Parameter, rate: float | None) -> float | None:
    if rate is not None and not math.isfinite(rate):
        # JSON would carry it as null, which asks for the default.
        raise click.BadParameter("it must be a finite number")
    return rate


@_subcommand("list")
@click.option("--names", "only_names", is_flag=True, help="Only the names, which loads no cache.")
def list_caches(client: Client, only_names: bool) -> Report:
    """List the caches, with their sizes, hit ratios and predictors."""
    found = client.caches()
    if only_names:
        return found, "\n".join(found)
    caches: dict[str, Status | str] = {}
    for name in found:
        try:
            caches[name] = client.status(name)
        except UnknownCacheError:
            continue
        except (ConflictError, UnavailableError) as error:
            if error.status is None:
                raise
            # A damaged cache, or one on a shard that is down, must not hide the others.
            caches[name] = error.detail
    records = [
        {"name": name, "problem": cache} if isinstance(cache, str) else cache
        for name, cache in caches.items()
    ]
    return records, tables.listing(caches)


@_subcommand("show")
@click.argument("name")
def show(client: Client, name: str) -> Report:
    """Show a cache's settings and counts, and its predictors' weights and health."""
    status = client.status(name)
    return status, tables.details(status)


@_subcommand("create")
@click.argument("name")
@click.option(
    "--capacity", required=True, callback=_capacity, metavar="K", help="Entries, or bytes (512MiB)."
)
@click.option(
    "--portfolio",
    "--predictors",
    "predictors",
    callback=names,
    metavar="NAME[,NAME...]",
    help="Some of the service's predictors. If left out, its default ones.",
)
@click.option(
    "--values", is_flag=True, default=None, help="Hold the values too. The capacity is in bytes."
)
@click.option(
    "--bypass/--no-bypass",
    default=None,
    help="Let the cache decline a key that is worth less than what it would displace. "
    "By default, only with --values.",
)
@click.option(
    "--strategy",
    "--policy",
    "strategy",
    type=click.Choice(["vote", "bandit"]),
    help="How the predictors' answers become victims. By default vote.",
)
@click.option(
    "--learner", type=click.Choice(["share", "hedge"]), help="What sets weights. By default share."
)
@click.option("--m", type=int, help="A predictor shows its state after m - 1 queries in a row.")
@click.option("--seed", callback=_seed, metavar="N|random", help="By default 0; random is secret.")
@click.option("--learning-rate", callback=_rate, type=float, help="By default it tunes itself.")
@click.option(
    "--exploration-rate", callback=_rate, type=float, help="For bandit. By default it tunes itself."
)
@click.option("--switches", type=int, help="Tune bandit for this many switches.")
def create(client: Client, name: str, capacity: int, **settings: Any) -> Report:
    """Create a cache, or accept one that exists with the same settings."""
    status = client.create(name, capacity, **given(settings))
    return status, tables.details(status)


@_subcommand("resize")
@click.argument("name")
@click.argument("capacity", callback=_capacity)
def resize(client: Client, name: str, capacity: int) -> Report:
    """Change a cache's capacity, in entries (1000) or bytes (512MiB).

    Keys that no longer fit are removed, and --json lists them.
    """
    removed = client.resize(name, capacity).keys
    text = f"{name} now has capacity {capacity:,}. Removed {_keys(len(removed))}."
    return {"name": name, "capacity": capacity, "removed": removed}, text


@_subcommand("invalidate")
@click.argument("name")
@click.argument("keys", nargs=-1, metavar="[KEY]...")
@click.option("--prefix", help="Remove every key that starts with this.")
@click.option("--all", "everything", is_flag=True, help="Remove every key.")
def invalidate(
    client: Client, name: str, keys: Sequence[str], prefix: str | None, everything: bool
) -> Report:
    """Remove keys from a cache, pinned or not. --json lists those that were there."""
    if prefix == "":
        # Most likely a shell variable that was never set.
        raise click.UsageError("an empty --prefix would remove every key; for that, say --all")
    if sum(map(bool, (keys, prefix, everything))) != 1:
        raise click.UsageError("give one of: keys, --prefix, --all")
    removed = client.invalidate(name, keys or None, prefix="" if everything else prefix).keys
    return {"name": name, "removed": removed}, f"Removed {_keys(len(removed))} from {name}."


@_subcommand("portfolio")
@click.argument("name")
@click.argument("predictors", nargs=-1, callback=_predictors, metavar="[PREDICTOR]...")
def portfolio(client: Client, name: str, predictors: Sequence[str]) -> Report:
    """Give a cache exactly these predictors. It keeps its keys.

    With none named, it gains the service's default ones, and loses those that the service lacks.
    A cache of chains gains only those that are your own.
    """
    present = [each.name for each in client.status(name).predictors]
    offered = client.predictors()
    wanted = predictors or [each for each in present if each in offered]
    if not predictors:
        wanted = [*dict.fromkeys([*catalog.suited_to(wanted, client.default_portfolio()), *wanted])]
    gained = [each for each in wanted if each not in present]
    lost = [each for each in present if each not in wanted]
    if unknown := [each for each in gained if each not in offered]:
        known = tables.printable(", ".join(offered))
        raise click.ClickException(f"unknown predictor {unknown[0]!r}; this service has {known}")
    # Gain before losing, since a cache is never without a predictor, unless it has no room.
    room = limits.MAX_PREDICTORS - len(present)
    while gained or lost:
        if gained and (room or not lost):
            client.add_predictor(name, gained.pop(0))
            room -= 1
        else:
            client.remove_predictor(name, lost.pop())
            room += 1
    status = client.status(name)
    return status, tables.portfolio(status)


@_subcommand("export")
@click.argument("name")
@click.argument("file", required=False, type=click.Path(dir_okay=False, allow_dash=True))
def export(client: Client, name: str, file: str | None) -> Report | None:
    """Save a cache to FILE: by default NAME.cachefolio, and - for standard output.

    It carries no values, so a cache of values is imported empty.
    """
    if file == "-" and sys.stdout.isatty():
        raise click.UsageError("an export is not text: name a file, or redirect the output")
    exported = client.export_cache(name)
    _warn_of_values(client.status(name))
    if file == "-":
        click.echo(exported, nl=False)
        return None
    file = file or f"{name}.cachefolio"
    try:
        _save(exported, Path(file))
    except OSError as error:
        raise click.ClickException(f"cannot write {file!r}: {error.strerror}") from None
    text = f"Exported {name} to {tables.printable(file)} ({len(exported):,} bytes)."
    return {"name": name, "file": file, "bytes": len(exported)}, text


@_subcommand("import")
@click.argument("name")
@click.argument("file", type=click.File("rb"))
def import_cache(client: Client, name: str, file: IO[bytes]) -> Report:
    """Create a cache from an exported FILE, or from - for standard input. It replaces none."""
    status = client.import_cache(name, file.read())
    _warn_of_values(status)
    return status, tables.details(status)


@_subcommand("delete")
@click.argument("name")
@click.option("--yes", "-y", is_flag=True, help="Do not ask first.")
def delete(client: Client, name: str, yes: bool) -> Report:
    """Delete a cache, even a damaged one, with its keys and all that it has learned."""
    # The client takes a missing cache for a deleted one, which would hide a misspelt name.
    if name not in client.caches():
        raise click.ClickException(f"there is no cache named {name!r}")
    if not yes:
        try:
            click.confirm(f"Delete the cache {name} for good?", abort=True, err=True)
        except click.Abort:
            raise click.ClickException("nothing was deleted; --yes skips the question") from None
    client.delete(name)
    return {"name": name, "deleted": True}, f"Deleted {name}."


def _warn_of_values(status: Status) -> None:
    if status.values:
        note = "An export carries no values. The imported cache has the settings, and starts empty."
        click.echo(note, err=True)


def _keys(count: int) -> str:
    return "1 key" if count == 1 else f"{count:,} keys"


def _save(content: bytes, path: Path) -> None:
    """A failure leaves an earlier backup whole. Only its owner can read the new one's keys."""
    if path.exists() and not path.is_file():
        path.write_bytes(content)  # A pipe or a device.
        return
    path = path.resolve()
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        draft = Path(folder, path.name)
        draft.touch(0o600)
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
