"""What the clients return that is no answer of the service's as it stands."""

from msgspec import Struct, field

from cachefolio.answers import Answer, Decision, Position


class Chain(Answer):
    """`matched` is how many keys from the start were resident. Each key has a decision."""

    matched: int
    decisions: list[Decision]


class Change(Position):
    """`keys` are those that a command removed, pinned, unpinned, seeded or hinted."""

    keys: list[str] = field(default_factory=list)


class Claim(Struct):
    """Without a value or a token, the caller may only read, and so loads for itself."""

    value: bytes | None
    token: str | None
