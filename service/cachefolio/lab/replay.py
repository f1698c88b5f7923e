"""Streaming a trace through one cache of a running service."""

import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any

from cachefolio.client import (
    CachefolioError,
    Client,
    ConflictError,
    Decision,
    Status,
    UnknownCacheError,
)
from cachefolio.lab.objective import Tally, as_told
from cachefolio.lab.traces import Chunk


@dataclass
class Summary:
    requested: Tally = field(default_factory=Tally)
    missed: Tally = field(default_factory=Tally)
    declined: int = 0
    unguided: int = 0
    """Steps at which no predictor could be queried."""
    seconds: float = 0.0

    @property
    def hits(self) -> int:
        return self.requested.count - self.missed.count


@contextmanager
def temporary_cache(admin: Client, capacity: int, settings: dict[str, Any]) -> Iterator[str]:
    name = f"replay-{uuid.uuid4().hex[:12]}"
    admin.create(name, capacity, **settings)
    try:
        yield name
    except BaseException:
        # Why the replay stopped matters more than a failure to tidy up.
        with suppress(CachefolioError):
            admin.delete(name)
        raise
    admin.delete(name)


@contextmanager
def named_cache(admin: Client, name: str, capacity: int, settings: dict[str, Any]) -> Iterator[str]:
    """Create the cache, or continue it if it has the settings that were asked for. It stays."""
    try:
        _check_alike(admin.status(name), {"capacity": capacity, **settings})
    except UnknownCacheError:
        admin.create(name, capacity, **settings)
    yield name


def _check_alike(status: Status, wanted: dict[str, Any]) -> None:
    for setting, value in wanted.items():
        found = getattr(status, setting)
        if setting == "predictors":
            found = tuple(predictor.name for predictor in found)
        if found != value:
            raise ConflictError(f"the cache {status.name} has {setting} {found!r}, not {value!r}")


def replay(
    client: Client,
    cache: str,
    batches: Iterable[Chunk],
    *,
    in_bytes: bool = False,
    minimize: str = "misses",
    on_progress: Callable[[Summary], object] = lambda summary: None,
) -> Summary:
    """Send one batch after another, since decisions depend on the order of the requests."""
    summary, started = Summary(), perf_counter()
    for batch in batches:
        told = as_told(batch, in_bytes, minimize)
        if told.removed:
            client.invalidate(cache, told.removed)
        decisions = _send_chains(client, cache, told) if told.depths else _send(client, cache, told)
        summary.requested.add(batch)
        summary.missed.add_misses(batch, [decision.hit for decision in decisions])
        summary.declined += sum(not (each.hit or each.admitted) for each in decisions)
        summary.unguided += sum(decision.queried is None for decision in decisions)
        summary.seconds = perf_counter() - started
        on_progress(summary)
    return summary


def _send(client: Client, cache: str, told: Chunk) -> list[Decision]:
    if len(told.keys) != 1 or told.hints:
        context: dict[str, Any] = {"hints": told.hints, "times": told.times} if told.hints else {}
        return client.batch(cache, told.keys, sizes=told.sizes, costs=told.costs, **context)
    size = told.sizes[0] if told.sizes else None
    cost = told.costs[0] if told.costs else None
    return [client.request(cache, told.keys[0], size=size, cost=cost)]


def _send_chains(client: Client, cache: str, told: Chunk) -> list[Decision]:
    decisions: list[Decision] = []
    for chain in told.split(1):
        # A replay runs faster than the traffic did, so the service's own clock would mislead.
        time = chain.times[0] if chain.times else 0.0
        hints = chain.hints[0] if chain.hints else None
        answer = client.chain(
            cache, chain.keys, sizes=chain.sizes, costs=chain.costs, hints=hints, time=time
        )
        decisions += answer.decisions
    return decisions
