"""Telling the operator, at start, of stored caches with other predictors than the service."""

import asyncio
from collections.abc import Iterator, Mapping, Sequence

import click

from cachefolio.cli._options import DEFAULT_HOST, DEFAULT_PORT
from cachefolio.replica.config import Config
from cachefolio.store.connection import connect
from cachefolio.store.errors import UnavailableError
from cachefolio.store.store import Store
from cachefolio_predictors import catalog
from cachefolio_predictors.connections import url_of

_MOST_NAMED = 5
_RETRY_SECONDS = 2.0


async def announce(config: Config, url: str) -> None:
    for line in notice(await _stored_portfolios(config.redis_url), config, url):
        click.echo(line, err=True)


def notice(stored: Mapping[str, Sequence[str]], config: Config, url: str) -> Iterator[str]:
    differences = []
    for cache, portfolio in stored.items():
        absent = [name for name in portfolio if name not in config.predictors]
        usual = catalog.suited_to(portfolio, config.default_portfolio)
        unused = [name for name in usual if name not in portfolio]
        if absent or unused:
            differences.append((cache, absent, unused))
    differences.sort(key=lambda found: not found[1])  # A predictor that is down matters most.
    flag = "" if url == url_of(DEFAULT_HOST, DEFAULT_PORT) else f" --url {url}"
    for cache, absent, unused in differences[:_MOST_NAMED]:
        yield f"Note: the stored cache {cache} has other predictors than this service."
        if absent:
            yield f"  Not started, and so shown as down: {', '.join(absent)}"
        if unused:
            yield f"  Started, but not used by it: {', '.join(unused)}"
        yield f"  To give it the service's: cachefolio cache portfolio {cache}{flag}"
    if len(differences) > _MOST_NAMED:
        yield f"Note: so have {len(differences) - _MOST_NAMED:,} more of the stored caches."


async def _stored_portfolios(redis_url: str) -> Mapping[str, Sequence[str]]:
    client = connect(redis_url)
    try:
        while True:
            try:
                return await Store(client).portfolios()
            except UnavailableError:
                await asyncio.sleep(_RETRY_SECONDS)  # The service says that it waits for Redis.
    finally:
        await client.aclose()
