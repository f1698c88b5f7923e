"""What all subcommands' flags have in common."""

import re
from collections.abc import Callable
from typing import Any, TypeVar
from urllib.parse import urlsplit

import click

Command = TypeVar("Command", bound=Callable[..., Any])

DEFAULT_HOST, DEFAULT_PORT = "127.0.0.1", 8000

_is_service_link = re.compile(r"(tcp|udp|sctp)://\S+:\d+").fullmatch


class _Option(click.Option):
    def resolve_envvar_value(self, ctx: click.Context) -> str | None:
        # For a Service named cachefolio or cachefolio-peer, Kubernetes sets CACHEFOLIO_PORT or
        # CACHEFOLIO_PEER_PORT to tcp://ADDRESS:PORT, as Docker's links do. That is no setting.
        value = super().resolve_envvar_value(ctx)
        is_link = value and str(self.envvar).endswith("_PORT") and _is_service_link(value)
        return None if is_link else value


def option(flag: str, *names: str, **attributes: Any) -> Callable[[Command], Command]:
    """Declare `--some-flag`, which the variable `CACHEFOLIO_SOME_FLAG` also sets."""
    variable = "CACHEFOLIO_" + flag.split("/")[0].removeprefix("--").replace("-", "_").upper()
    defaults: dict[str, Any] = {"envvar": variable, "show_envvar": True, "show_default": True}
    return click.option(flag, *names, cls=_Option, **(defaults | attributes))


port_option = option(
    "--port", type=click.IntRange(0, 65535), default=DEFAULT_PORT, help="0 takes a free port."
)


def address_options(command: Command) -> Command:
    """Add a server's --host and --port."""
    meaning = "The address to listen on. 0.0.0.0 is all of IPv4, and :: all of IPv4 and IPv6."
    return option("--host", default=DEFAULT_HOST, help=meaning)(port_option(command))


def comma_separated(
    context: click.Context, parameter: click.Parameter, values: tuple[str, ...]
) -> tuple[str, ...]:
    """Take the names of a repeatable flag, each once, however they are divided among its uses."""
    names = (name.strip() for value in values for name in value.split(","))
    return tuple(dict.fromkeys(filter(None, names)))


def check_token(context: click.Context, parameter: click.Parameter, text: str | None) -> str | None:
    if text is not None and not re.fullmatch(r"[!-~]+", text):
        raise click.BadParameter("a token is one or more visible ASCII characters")
    return text


def is_plain_url(url: str) -> bool:
    """Tell whether this is an HTTP address without a password, a query or a fragment."""
    try:
        parts = urlsplit(url)
        has_extras = parts.query or parts.fragment or "@" in parts.netloc or parts.port == 0
    except ValueError:
        return False
    is_http = parts.scheme in ("http", "https") and bool(parts.hostname)
    return is_http and not has_extras and url.isprintable()
