"""Checking a command against a cache before any of it is carried out."""

from cachefolio.caching import limits, records
from cachefolio.caching.errors import ConflictError, InvalidInputError
from cachefolio.caching.ledger import Ledger
from cachefolio.caching.ledger.resident import ResidentSet
from cachefolio.caching.requests import Requests


def concerned_keys(command: records.Command, ledger: Ledger, now: float) -> list[str]:
    """Return the keys that `command` would remove, pin, unpin, seed or hint, or raise why not.

    The victims of a resize are for the strategy to choose, and are not returned.
    """
    resident, names = ledger.resident, ledger.settings.predictors
    pins = resident.pins.times
    match command:
        case records.Invalidate(keys, prefix):
            if prefix is not None:
                keys = [*keys, *sorted(resident.starting_with(prefix))]
            return resident.with_descendants(keys)
        case records.Pin(keys):
            expired = resident.expired(now)
            return [key for key in dict.fromkeys(keys) if resident.find(key) and key not in expired]
        case records.Unpin(keys):
            return [key for key in dict.fromkeys(keys) if key in pins and pins[key] > now]
        case records.Seed(entries):
            return _new_seeds(entries, ledger)
        case records.AddHints(key):
            return [key] if resident.find(key) and key not in resident.expired(now) else []
        case records.Resize(capacity):
            if not 1 <= capacity <= limits.MAX_CAPACITY:
                raise InvalidInputError(f"capacity must be from 1 to {limits.MAX_CAPACITY:,}")
            if (pinned := _pinned_size(resident, now)) > capacity:
                raise ConflictError(f"pinned keys take {pinned}, more than capacity {capacity}")
        case records.AddPredictor(name):
            if name in names:
                raise ConflictError(f"predictor {name!r} is already in the portfolio")
            if len(names) >= limits.MAX_PREDICTORS:
                raise ConflictError(f"a cache has at most {limits.MAX_PREDICTORS} predictors")
        case records.RemovePredictor(name):
            if name not in names:
                raise ConflictError(f"predictor {name!r} is not in the portfolio")
            if len(names) == 1:
                raise ConflictError("the last predictor cannot be removed")
    return []


def check_entry_limit(ledger: Ledger, new_keys: int) -> None:
    """A capacity in bytes does not bound the number of entries, and so the service's memory."""
    entries = min(ledger.resident.count + new_keys, ledger.settings.capacity)
    if entries > limits.MAX_ENTRIES:
        raise InvalidInputError(
            f"a cache holds at most {limits.MAX_ENTRIES:,} entries: lower its capacity"
        )


def _pinned_size(resident: ResidentSet, now: float) -> int:
    """A pin protects a key's ancestors too."""
    sizes: dict[str, int] = {}
    for key, until in resident.pins.times.items():
        entry = resident.find(key) if until > now else None
        while entry and entry.key not in sizes:
            sizes[entry.key] = entry.size
            entry = entry.tree.parent
    return sum(sizes.values())


def _new_seeds(entries: Requests, ledger: Ledger) -> list[str]:
    sizes = dict(zip(entries.keys, entries.sizes or [1] * len(entries), strict=True))
    keys = [key for key in sizes if not ledger.resident.find(key)]
    needed = sum(sizes[key] or 1 for key in keys)
    free = ledger.settings.capacity - ledger.resident.used
    if needed > free:
        raise ConflictError(f"the new keys take {needed}, and only {free} of the capacity is free")
    check_entry_limit(ledger, len(keys))
    return keys
