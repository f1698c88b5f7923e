"""Which predictors `serve` starts or calls, from --predictor, --portfolio and --on-request."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import click

from cachefolio.caching import limits
from cachefolio.cli._options import is_plain_url
from cachefolio.portfolio.transport import split_urls
from cachefolio_predictors import catalog

_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,63}")
# A plain `serve` has always offered the first five, so stored caches and programs name them.
_ON_REQUEST = ("lru", "s3fifo", "lirs", "wtinylfu", "lhd", *catalog.PORTFOLIOS["chains"])


@dataclass
class Predictors:
    external: dict[str, str]
    """The URLs of those that are already running, as `Config.predictors` holds them."""
    embedded: list[str]
    on_request: tuple[str, ...]
    """Those of either kind that a new cache gets only if it names them."""


def choose(pairs: Sequence[str], portfolio: str | None, on_request: str | None) -> Predictors:
    external = _external(pairs)
    is_plain = portfolio is None and not external
    usual = catalog.DEFAULT_PORTFOLIO if is_plain else _names(portfolio, external, "--portfolio")
    if is_plain and on_request is None:
        further = _ON_REQUEST
    else:
        further = _names(on_request, external, "--on-request")
    # Whoever adds to the default portfolio still wants chains served well, and may have stored
    # caches from when it had clock2q.
    if {*catalog.DEFAULT_PORTFOLIO} <= {*usual}:
        missing = [
            name for name in ("clock2q", *catalog.PORTFOLIOS["chains"]) if name not in external
        ]
        if len({*usual, *further, *external, *missing}) <= limits.MAX_PREDICTORS:
            further = (*further, *missing)
    further = tuple(name for name in dict.fromkeys(further) if name not in usual)
    embedded = [name for name in (*usual, *further) if name not in external]
    count = len(embedded) + len(external)
    if count > limits.MAX_PREDICTORS:
        raise click.UsageError(f"a service has at most {limits.MAX_PREDICTORS} predictors")
    if count == len(further):
        raise click.UsageError("--on-request leaves no predictor for a cache that names none")
    return Predictors(external, embedded, further)


def _external(pairs: Sequence[str]) -> dict[str, str]:
    urls: dict[str, list[str]] = {}
    for number, pair in enumerate(pairs, 1):
        name, _, text = pair.partition("=")
        for url in split_urls(text):
            # The text is not quoted back, since a URL may hold a password.
            if not _NAME.fullmatch(name) or not is_plain_url(url):
                cause = (
                    f"number {number} is not NAME=http://HOST:PORT[,http://HOST:PORT...], with a "
                    "name of letters, digits, '.', '_' and '-', and no password "
                    "(use --predictor-token)"
                )
                raise click.BadParameter(cause, param_hint="--predictor")
            if url in urls.setdefault(name, []):
                cause = f"one URL of {name} is named twice"
                raise click.BadParameter(cause, param_hint="--predictor")
            urls[name].append(url)
    return {name: ",".join(several) for name, several in urls.items()}


def _names(text: str | None, external: dict[str, str], flag: str) -> tuple[str, ...]:
    parts = [] if text is None else [part.strip() for part in text.split(",")]
    names = [name for part in parts for name in catalog.PORTFOLIOS.get(part, [part])]
    for name in names:
        if "=" in name:
            raise click.BadParameter("give NAME=URL to --predictor", param_hint=flag)
        if name not in catalog.BUILT_IN and name not in external:
            known = ", ".join([*catalog.PORTFOLIOS, *catalog.BUILT_IN])
            raise click.BadParameter(
                f"unknown policy {name!r}: choose from {known}", param_hint=flag
            )
    return tuple(dict.fromkeys(names))
