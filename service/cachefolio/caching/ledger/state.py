"""A ledger as a snapshot stores it. This is a format: a new field needs a default."""

from msgspec import Struct, field

from cachefolio.caching.records import Value
from cachefolio.caching.settings import Settings
from cachefolio_predictors.protocol import Events


class Departures(Struct):
    """How many keys have left, by cause."""

    evicted: int = 0
    expired: int = 0
    invalidated: int = 0
    resized: int = 0


class Totals(Struct):
    steps: int = 0
    revision: int = 0
    hits: int = 0
    miss_cost: float = 0.0
    departures: Departures = field(default_factory=Departures)
    queries: dict[str, int] = {}
    declined: int = 0
    """Misses that did not admit their key, by choice or for lack of room."""
    hinted: int = 0
    """Requests and chains with hints, and hints that came later."""


class ResidentState(Struct):
    sizes: dict[str, int] = {}
    """In order of last request, oldest first."""
    expiries: dict[str, float] = {}
    pins: dict[str, float] = {}
    parents: dict[str, str] = {}
    tip: str | None = None


class HistoryState(Struct):
    start: int
    capacity_at_start: int
    chunks: list[bytes] = []
    tail: Events | None = None
    removals: list[int] = []
    """How many of each chunk's events are removals."""


class Values(Struct):
    """Empty unless the cache holds values. The counts are of reads, since a miss takes no step."""

    held: dict[str, Value] = {}
    hits: int = 0
    misses: int = 0
    time_saved: float = 0.0


class LedgerState(Struct):
    settings: Settings
    now: float
    totals: Totals
    resident: ResidentState
    history: HistoryState
    values: Values = field(default_factory=Values)
