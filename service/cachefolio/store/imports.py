"""Opening an export, which unlike stored data may have been made by anybody.

A damaged file or a decompression bomb is refused as invalid input.
"""

from cachefolio.caching import limits
from cachefolio.caching.engine import Engine
from cachefolio.caching.ledger.chunks import CHUNK_EVENTS
from cachefolio.caching.ledger.history import EVENTS_PER_ENTRY
from cachefolio.store.errors import DamagedError
from cachefolio.store.recovery import recover
from cachefolio.store.snapshot import Blob, Snapshot, unpacked_size

# Real exports can shrink a great deal. Long keys that differ in a few bytes come to a few thousand
# to one, and the least history, if it repeats the longest key, fills 185 MB from next to nothing.
_FREE_BYTES = 192 * 2**20
_MOST_RATIO = 6000

_MOST_COUNT = 2**53
"""Redis's scripts count in floating point."""
_LATEST_TIME = 1e11
_FREE_EVENTS = 1_000_000


def memory_allowance(file: Blob) -> int:
    """Return the most memory that a real export of this size needs. Refuse a bomb unopened."""
    size = unpacked_size(file)
    if size > _FREE_BYTES + _MOST_RATIO * len(file):
        raise DamagedError(f"no export of {len(file):,} bytes unpacks to {size:,}")
    # Python may need four bytes for a character, and some hundreds for a key however short.
    return 2**27 + 6 * size + 1000 * len(file)


def open_export(file: Blob) -> Engine:
    engine = recover(file, [], _check_facts).engine
    history = engine.ledger.history
    try:
        # The history is decoded only when a predictor needs it, which would be too late.
        for start in range(history.start, history.end, CHUNK_EVENTS):
            stop = min(history.end, start + CHUNK_EVENTS)
            if len(history.read(start, stop).keys) != stop - start:
                raise DamagedError("its history has a gap")
    except (LookupError, TypeError, ValueError, RecursionError) as error:
        raise DamagedError("its history is damaged") from error
    return engine


def _check_facts(snapshot: Snapshot) -> None:
    ledger = snapshot.ledger
    totals, resident, sizes = ledger.totals, ledger.resident, ledger.resident.sizes
    times = ledger.now, *resident.expiries.values(), *resident.pins.values()
    facts = {
        "counts": 0 <= totals.hits <= totals.steps <= totals.revision < _MOST_COUNT,
        "times": all(0 <= time < _LATEST_TIME for time in times),
        "keys": len(sizes) <= limits.MAX_ENTRIES
        and all(len(key) <= limits.MAX_KEY_BYTES for key in sizes),
        "sizes": min(sizes.values(), default=1) >= 1
        and sum(sizes.values()) <= ledger.settings.capacity,
        "expiries": resident.expiries.keys() <= sizes.keys(),
        "pins": resident.pins.keys() <= sizes.keys(),
        # Each chunk is compressed on its own, so the file's stated size does not bound their work.
        "past requests": len(ledger.history.chunks) * CHUNK_EVENTS
        <= _FREE_EVENTS + EVENTS_PER_ENTRY * len(sizes),
    }
    for name, is_possible in facts.items():
        if not is_possible:
            raise DamagedError(f"its {name} are impossible")
