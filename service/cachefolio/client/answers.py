"""What the clients return. Fields that a later service adds are ignored."""

from msgspec import Struct


class Answer(Struct, kw_only=True):
    epoch: int = 0
    """Changes whenever a replica loads the cache, so also whenever Redis has lost writes."""


class Position(Answer):
    step: int
    revision: int


class Decision(Position):
    """Drop the keys in `evict`, then add the requested key if it was `admitted`."""

    hit: bool
    admitted: bool
    evict: list[str]
    queried: str | None


class Chain(Answer):
    """`matched` is how many keys from the start were resident. Each key has a decision."""

    matched: int
    decisions: list[Decision]


class Event(Decision):
    """An item of the feed. `kind` is request, invalidate, resize or seed."""

    kind: str
    key: str | None
    added: list[str]


class Feed(Answer):
    decisions: list[Event]


class Change(Position):
    """`keys` are those that a command removed, pinned, unpinned, seeded or hinted."""

    keys: list[str] = []


class Keys(Position):
    """If they took several pages, the position is the first page's: follow the feed from there."""

    keys: list[str]
    next_cursor: str | None = None


class Claim(Struct):
    """Without a value or a token, the caller may only read, and so loads for itself."""

    value: bytes | None
    token: str | None


class PredictorStatus(Struct):
    name: str
    weight: float
    queries: int
    health: str
    problem: str | None
    estimated_misses: float
    latency_ms: float | None
    estimated_misses_low: float | None = None
    estimated_misses_high: float | None = None
    reads_hints: bool = False


class Guard(Struct):
    in_charge: bool
    followed: str | None
    spells: int
    steps: int


class Status(Answer):
    name: str
    capacity: int
    strategy: str
    learner: str
    m: int
    seed: int
    exploration_rate: float | None
    learning_rate: float | None
    switches: int | None
    steps: int
    revision: int
    hits: int
    misses: int
    miss_cost: float
    used: int
    entries: int
    pinned: int
    departures: dict[str, int]
    fallback: str | None
    predictors: list[PredictorStatus]
    guard: Guard | None = None
    bypass: bool = False
    declined: int = 0
    values: bool = False
    time_saved: float = 0.0
    hinted: int = 0
