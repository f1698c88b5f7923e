"""`cachefolio serve`: the service, with whatever it needs that the operator does not bring."""

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from cachefolio import compiled
from cachefolio.caching import limits
from cachefolio.cli import _predictor_flags
from cachefolio.cli._options import address_options, check_token, comma_separated, option
from cachefolio.replica.config import DEFAULT_CACHE, Config

_DEFAULTS = Config(redis_url="", predictors={})
_COUNT = click.IntRange(1, 10**9)


def _seconds(context: click.Context, parameter: click.Parameter, value: float) -> float:
    if not (math.isfinite(value) and value > 0):
        raise click.BadParameter("it must be a number of seconds above 0")
    return value


def _hosts(
    context: click.Context, parameter: click.Parameter, values: tuple[str, ...]
) -> tuple[str, ...]:
    names = comma_separated(context, parameter, values)
    for name in names:
        if not re.fullmatch(r"\*|(\*\.)?[A-Za-z0-9_.-]+", name):
            raise click.BadParameter(f"{name!r} is not a host's name; leave out scheme and port")
    return names


@click.command("serve")
@address_options
@option(
    "--data-dir",
    type=click.Path(file_okay=False, path_type=Path),
    show_default="~/.local/share/cachefolio",
    help="Where the embedded Redis keeps its data.",
)
@option(
    "--appendfsync",
    type=click.Choice(["always", "everysec"]),
    default="always",
    help="When the embedded Redis flushes to disk.",
)
@option("--redis-url", help="Use this Redis (6.2 or later), Cluster or Sentinel, and embed none.")
@option(
    "--value-store",
    metavar="FOLDER|URL",
    show_default="Redis",
    help="Where caches of values keep them: a folder, or a URL such as s3://bucket/prefix.",
)
@option(
    "--predictor",
    "predictors",
    multiple=True,
    metavar="NAME=URL[,URL...]",
    help="Use this running predictor. With several URLs, each cache uses one of them. "
    "Repeat the flag; in the variable, separate by spaces.",
)
@option(
    "--portfolio",
    "--predictors",
    metavar="NAME[,NAME...]",
    show_default="fast, unless --predictor is given",
    help="Start these built-in policies as predictors; fast and best name several.",
)
@option(
    "--on-request",
    metavar="NAME[,NAME...]",
    show_default="s3fifo and wtinylfu, unless --portfolio or --predictor is given",
    help="Offer these predictors too, but leave them out of a new cache's default portfolio. "
    "With fast, clock2q and prompts are always offered.",
)
@option(
    "--may-sleep",
    multiple=True,
    metavar="NAME",
    callback=comma_separated,
    help="Do not call this predictor while it is losing, except for trials. Repeatable.",
)
@option("--workers", type=click.IntRange(1, 256), default=1, help="Processes that serve the API.")
@option("--token", callback=check_token, help="The bearer token for using caches.")
@option("--admin-token", callback=check_token, help="The token for administering them, if another.")
@option("--read-token", callback=check_token, help="A token that may only read.")
@option(
    "--predictor-token",
    callback=check_token,
    show_default="a generated one, for the predictors that are started here",
    help="The bearer token to send to predictors.",
)
@option(
    "--allow-host",
    "allowed_hosts",
    multiple=True,
    callback=_hosts,
    metavar="NAME",
    help="Without a token, let browsers call the service by this name, or *.DOMAIN. Repeatable.",
)
@option("--advertise-host", help="The address at which other replicas reach this one.")
@option(
    "--peer-port",
    type=click.IntRange(0, 65000),
    default=0,
    help="The first worker's port for other replicas; each further worker takes the next.",
    show_default="any free port",
)
@option(
    "--predictor-deadline",
    default=_DEFAULTS.predictor_deadline,
    callback=_seconds,
    help="Seconds to wait for a predictor, plus an allowance for large batches and caches.",
)
@option(
    "--default-capacity",
    type=click.IntRange(1, limits.MAX_CAPACITY),
    default=_DEFAULTS.default_capacity,
    help=f"The capacity with which the cache named {DEFAULT_CACHE} is created.",
)
@option("--max-caches", type=_COUNT, default=_DEFAULTS.max_caches, help="Caches that may exist.")
@option(
    "--max-queued",
    type=_COUNT,
    default=_DEFAULTS.max_queued,
    help="Calls that may wait for a cache.",
)
@option(
    "--snapshot-steps",
    type=_COUNT,
    show_default="50,000, or 10,000 writes",
    help="The fewest steps between a cache's snapshots.",
)
@option(
    "--feed-steps",
    type=_COUNT,
    default=_DEFAULTS.feed_steps,
    help="How many steps back the feed of decisions reaches, at least.",
)
@option(
    "--idle-seconds",
    default=_DEFAULTS.idle_seconds,
    callback=_seconds,
    help="Unload a cache from this process after so long without a call.",
)
def command(
    host: str,
    port: int,
    data_dir: Path | None,
    appendfsync: str,
    redis_url: str | None,
    predictors: Sequence[str],
    portfolio: str | None,
    on_request: str | None,
    workers: int,
    advertise_host: str | None,
    peer_port: int,
    **settings: Any,
) -> None:
    """Run the service. With no flags this also starts Redis and the default predictors."""
    from cachefolio.cli._stack import Stack, default_data_dir
    from cachefolio.store.health import check_url

    if redis_url:
        try:
            check_url(redis_url)
        except ValueError as error:
            raise click.BadParameter(str(error), param_hint="--redis-url") from None
    chosen = _predictor_flags.choose(predictors, portfolio, on_request)
    config = Config(redis_url or "", chosen.external, on_request=chosen.on_request, **settings)
    offered = [*chosen.embedded, *chosen.external]
    if unknown := [name for name in config.may_sleep if name not in offered]:
        cause = f"{unknown[0]!r} is none of this service's predictors: {', '.join(offered)}"
        raise click.BadParameter(cause, param_hint="--may-sleep")
    if config.read_token and not (config.token or config.admin_token):
        raise click.UsageError("--read-token needs --token, for those who may write")
    if config.read_token and config.read_token in (config.token, config.admin_token):
        raise click.UsageError("--read-token must differ from the tokens that may write")
    if config.value_store is not None:
        _check_value_store(config.value_store)
    stack = Stack(
        config,
        data_dir or default_data_dir(),
        chosen.embedded,
        host,
        port,
        workers,
        advertise_host,
        peer_port,
        appendfsync,
    )
    stack.run(lambda url: _announce(url, offered, config, stack.data_dir))


def _check_value_store(url: str) -> None:
    from cachefolio.values.file_store import FileStore

    try:
        if not url:
            raise ValueError("it is empty")
        FileStore(url).check()
    except Exception as error:  # Each file system has errors of its own.
        raise click.BadParameter(
            f"cannot write there: {error}", param_hint="--value-store"
        ) from None


def _announce(url: str, predictors: list[str], config: Config, data_dir: Path) -> None:
    needs_token = config.token or config.admin_token
    authorization = ' -H "Authorization: Bearer $CACHEFOLIO_TOKEN"' if needs_token else ""
    usual = ", ".join(name for name in predictors if name not in config.on_request)
    further = f" (and on request: {', '.join(config.on_request)})" if config.on_request else ""
    click.echo(
        f"Cachefolio is serving on {url} (dashboard at /, API reference at /docs)\n"
        f"Predictors: {usual}{further}\n"
        f"Data: {'the Redis of --redis-url' if config.redis_url else data_dir}\n"
        "Try:\n"
        f"  curl -s {url}/v1/caches/{DEFAULT_CACHE}/requests{authorization} "
        """-H 'Content-Type: application/json' -d '{"key": "a"}'"""
    )
    if not compiled.is_compiled():
        click.echo(f"Note: this install is {compiled.describe()}", err=True)
