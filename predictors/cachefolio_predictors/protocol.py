"""The messages of the predictor protocol, version 1. docs/predictor-protocol.md specifies it.

`POST /v1/sessions/{session}` takes a `Call` and returns a `Reply`, or 409 with an `OutOfStep`.
`DELETE /v1/sessions/{session}` releases the session. `GET /healthz` says that the server is up.
"""

from collections.abc import Iterable
from itertools import islice
from typing import Annotated, Self

from msgspec import Meta, Struct, field

from cachefolio_predictors.predictor import Hints as Hints

REQUEST = "r"
REMOVE = "x"
RESIZE = "c"
SUBJECT = ""
"""The name under which late hints carry their key. No hint has it."""

Count = Annotated[int, Meta(ge=0)]
Size = Annotated[int, Meta(ge=1)]
Cost = Annotated[float, Meta(ge=0)]

Changes = tuple[list[str], list[str]]
"""The keys gained and the keys lost, net, since the previous answer."""


class Events(Struct, omit_defaults=True):
    """A stretch of one cache's input, in columns of equal length.

    `kinds` has one letter an event. A `RESIZE` has the new capacity as its size and an empty key.
    A column that is left out means requests, of size 1 and cost 1, outside any chain.
    """

    keys: list[str] = field(default_factory=list)
    sizes: list[Size] | None = None
    costs: list[Cost] | None = None
    kinds: str | None = None
    depths: list[Count] | None = None
    """A key's place in its chain, from 1, or 0. Its parent is the key of the request before it."""
    times: list[float] | None = None
    """In seconds from any origin. They mean something only in a chain, or beside hints."""
    hints: list[Hints | None] | None = None
    """A chain has them on its first key. See `late_hints` for those of a `REMOVE`."""


def late_hints(key: str, hints: Hints, time: float = 0.0) -> Events:
    """Return the event that adds to the hints of a key's last request, or of its chain.

    It removes the empty key, which nobody holds, so a predictor that knows no hints is unharmed.
    """
    return Events([""], kinds=REMOVE, times=[time], hints=[{**hints, SUBJECT: key}])


class Start(Struct, omit_defaults=True):
    """Begin the session with an empty cache, in place of any session of this name."""

    capacity: Size
    seed: Count
    bypass: bool = False
    """The real cache may decline a key, so the predictor gains by doing so too."""


class Call(Struct, omit_defaults=True):
    """The events that a predictor has not seen, and the queries made along them."""

    epoch: Count
    """Rises when the cache changes owner. A call from an earlier epoch is refused."""
    position: Count
    """How many of the cache's events precede `events`."""
    events: Events = field(default_factory=Events)
    queries: list[Count] = field(default_factory=list)
    """For each query, how many of `events` precede it. Strictly rising."""
    warmups: list[Count] = field(default_factory=list)
    """Those of `queries` whose answer is empty, because the m-delayed rule withholds the state."""
    full: bool = False
    """Take the previous answer to be the empty set, so that the first state is sent whole."""
    start: Start | None = None
    columns: bool = False
    """The reply may have `Answers` in place of a list."""


class Answers(Struct):
    """A call's answers in columns, which spares both sides three lists for each query."""

    gained: list[str] = field(default_factory=list)
    lost: list[str] = field(default_factory=list)
    gains: list[int | None] = field(default_factory=list)
    """For each query in turn, how many of `gained` are its own. None is the empty answer."""
    losses: list[int] = field(default_factory=list)

    def __post_init__(self) -> None:
        if len(self.gains) != len(self.losses):
            raise ValueError("gains and losses must each have one count for each query")
        for keys, counts in (self.gained, [*filter(None, self.gains)]), (self.lost, self.losses):
            if sum(counts) != len(keys) or (counts and min(counts) < 0):
                raise ValueError("gains and losses must count the keys in gained and lost")

    @classmethod
    def of(cls, rows: Iterable[Changes | None]) -> Self:
        answers = cls()
        for row in rows:
            gained, lost = row or ([], [])
            answers.gained += gained
            answers.lost += lost
            answers.gains.append(len(gained) if row else None)
            answers.losses.append(len(lost))
        return answers

    def rows(self) -> list[Changes | None]:
        rows: list[Changes | None] = []
        gained, lost = iter(self.gained), iter(self.lost)
        for gains, losses in zip(self.gains, self.losses, strict=True):
            changes = [*islice(gained, gains or 0)], [*islice(lost, losses)]
            rows.append(None if gains is None else changes)
        return rows

    def extend(self, later: "Answers") -> None:
        self.gained += later.gained
        self.lost += later.lost
        self.gains += later.gains
        self.losses += later.losses


class Reply(Struct, omit_defaults=True):
    answers: list[Changes | None] | Answers
    """One for each query; None is the empty answer."""
    reads_hints: bool = False
    """The call had hints, and the predictor reads them. This is only for people to see."""

    def rows(self) -> list[Changes | None]:
        return self.answers if isinstance(self.answers, list) else self.answers.rows()

    def columns(self) -> Answers:
        return Answers.of(self.answers) if isinstance(self.answers, list) else self.answers


class OutOfStep(Struct):
    """The call does not continue the session, and none of it was applied."""

    position: Count | None
    """How many events the session has seen; None if it is unknown or belongs to a later epoch."""
