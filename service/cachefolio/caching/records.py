"""All that can happen to a cache, with its outcome. The journal stores these, so they are a format.

A record's inputs reproduce the engine's whole state. Its outcome alone reproduces the ledger, even
under a release whose strategies would have decided otherwise.
"""

from msgspec import Struct, structs

from cachefolio.caching.requests import Decisions, Requests
from cachefolio_predictors.protocol import Answers, Hints


class Invalidate(Struct, tag="invalidate"):
    keys: list[str] = []
    prefix: str | None = None


class Resize(Struct, tag="resize"):
    capacity: int


class Pin(Struct, tag="pin"):
    keys: list[str]
    seconds: float


class Unpin(Struct, tag="unpin"):
    keys: list[str]


class Seed(Struct, tag="seed"):
    """Make keys resident that the client already holds, oldest first, without taking steps."""

    entries: Requests


class AddHints(Struct, tag="add_hints"):
    """Hints that came after a resident key's last request, or after the chain that ends in it."""

    key: str
    hints: Hints
    time: float | None = None
    """As in `Requests.times`."""


class AddPredictor(Struct, tag="add_predictor"):
    name: str


class RemovePredictor(Struct, tag="remove_predictor"):
    name: str


class MaySleep(Struct, tag="may_sleep"):
    """These predictors may sleep from now on, and no others."""

    names: list[str]


class Value(Struct, array_like=True, frozen=True, gc=False):
    """What a cache of values knows of one key's bytes, which are in the value store."""

    name: str
    """Where they are. No two uploads have the same."""
    length: int
    checksums: bytes
    """A CRC-32 for each piece."""
    cost: float | None = None
    """Seconds that it took to make, if that is known."""


class NoteValues(Struct, tag="note_values"):
    """What the records before it in one journal entry mean for a cache of values."""

    changed: dict[str, Value | None] = {}
    """None for a key that has left."""
    ttls: dict[str, float] = {}
    """Of the new values. One that is left out never expires, whatever it replaced."""
    hits: int = 0
    misses: int = 0
    time_saved: float = 0.0


Command = (
    Invalidate
    | Resize
    | Pin
    | Unpin
    | Seed
    | AddHints
    | AddPredictor
    | RemovePredictor
    | NoteValues
    | MaySleep
)


class Outcome(Struct):
    step: int
    revision: int
    keys: list[str]
    """The keys that the command removed, pinned, unpinned, seeded or hinted."""


class Change(Struct, tag="change", array_like=True):
    """A command, which takes no step."""

    now: float
    command: Command
    outcome: Outcome


class Answered(Struct, array_like=True):
    """What one predictor said at its steps of a plan."""

    answers: Answers
    full: bool
    """The first answer that the access rule allows is its whole state, and no difference."""


class Steps(Struct, tag="steps", array_like=True):
    """Consecutive steps whose queries were made together."""

    now: float
    available: int
    """A bit for each predictor that could be queried."""
    requests: Requests
    answers: dict[int, Answered] | list[object]
    """By predictor, without those that failed. Format 1 has a list, which nothing reads now."""
    decisions: Decisions
    expired: int
    """How many keys, at the head of the first step's evictions, left because of their TTL."""


Record = Steps | Change


def identity(work: Requests | Command) -> object:
    """What a stored receipt knows a call by.

    A call that an earlier format could hold has that format's columns, so its receipt still fits.
    The order of hints' names means nothing.
    """
    if isinstance(work, Seed):
        return {"type": "seed", "entries": identity(work.entries)}
    if isinstance(work, AddHints):
        return work.key, sorted(work.hints.items()), work.time
    if not isinstance(work, Requests):
        return work
    columns = structs.astuple(work)
    if work.hints:
        return *columns[:7], [sorted(hints.items()) if hints else None for hints in work.hints]
    return columns[:7] if work.depths or work.times else columns[:5]
