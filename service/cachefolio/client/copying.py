"""What pickle and copy take of a cache in process: its values, and all that it has learned."""

import pickle
import time
from typing import Any, NamedTuple

from cachefolio.caching.engine import Engine, EngineState
from cachefolio.caching.ledger import Ledger, LedgerState
from cachefolio.client import contents as books
from cachefolio.client.aliases import Alias, Aliases
from cachefolio.client.entries import MISSING, Entry
from cachefolio.client.local import Local
from cachefolio.portfolio.local import LocalPortfolio
from cachefolio.store import slices


class Image(NamedTuple):
    """Only the values and the user's keys are shared with the cache."""

    capacity: int
    rows: list[tuple[str, tuple[object, ...], Any, int, float]]
    """For each value: its text, its key if that has an alias, itself, its size and its expiry."""
    engine: list[bytes]
    predictors: bytes
    clock_lead: float
    """Of the monotonic clock over the time of day, which alone means the same on every machine."""


def take(local: Local) -> Image:
    """Call this under the lock."""
    held, engine = local.contents.held(), _settled(local)
    rows = [(each.key, _key_of(each), each.value, each.size, each.expires) for each in held]
    parts = [*slices.encode(engine.ledger.dump()), *slices.encode(engine.dump())]
    predictors = pickle.dumps(local.portfolio.built_in_predictors())
    return Image(local.contents.capacity, rows, parts, predictors, _clock_lead())


def restore(image: Image, local: Local, aliases: Aliases) -> None:
    """Fill a new cache. Loads and pins stay with the original."""
    contents, parts, shift = local.contents, iter(image.engine), _clock_lead() - image.clock_lead
    ledger, learned = slices.decode(parts, LedgerState), slices.decode(parts, EngineState)
    resident, now = ledger.resident, books.clock.monotonic()
    ledger.now = min(ledger.now + shift, now)
    resident.expiries = {key: time + shift for key, time in resident.expiries.items()}
    local.portfolio = LocalPortfolio(Engine(Ledger(ledger), learned), local.portfolio.factories)
    local.portfolio.resume(pickle.loads(image.predictors))
    contents.capacity = image.capacity
    for text, key, value, size, expires in image.rows:
        entry = contents.adopt(text, value, size, expires + shift - now, now)
        entry.alias = aliases.add(text, key[0], hash(key[0])) if key else None
        entry.is_known = True
    contents.note().unpinned = dict.fromkeys(resident.pins)
    contents.note().removed = {key: None for key in resident.sizes if contents.peek(key) is MISSING}


def _settled(local: Local) -> Engine:
    local.tell_news()
    return local.portfolio.engine


def _key_of(entry: Entry) -> tuple[object, ...]:
    return (entry.alias.key,) if isinstance(entry.alias, Alias) else ()


def _clock_lead() -> float:
    lead: float = books.clock.monotonic() - time.time()
    return lead
