"""What a place for values must be able to do. It keeps pieces of a few megabytes, by name."""

from collections.abc import AsyncIterator, Sequence
from typing import NamedTuple, Protocol

HEADROOM_PERCENT, MOST_HEADROOM_BYTES = 25, 256 * 2**20
"""What values leave free of a memory or a disk, which the journal may share. Were the journal to
find no room, no value could be read, nor even deleted."""


class StoreFullError(Exception):
    def __init__(self, cause: str) -> None:
        super().__init__(f"the value store is full: {cause}. Give it more room, or resize a cache")


class Namespace(NamedTuple):
    """One cache's part of a store."""

    cache: str
    cache_id: str
    """Tells it from an earlier cache of the same name, and from another service's."""


class ValueStore(Protocol):
    """Any failure but a full store is an `UnavailableError`. No name comes from a caller."""

    most_bytes: int
    """The limit on one value."""

    async def put(self, namespace: Namespace, name: str, piece: bytes) -> None:
        """Return once the piece is durable."""

    async def get(self, namespace: Namespace, name: str, length: int) -> bytes | None:
        """Return None if it is gone. `length` is what the caller expects."""

    async def delete(self, namespace: Namespace, names: Sequence[str]) -> None:
        """One that is gone already is no error."""

    def names(self, namespace: Namespace) -> AsyncIterator[list[str]]:
        """List, in pages, at least the pieces that are there throughout."""

    async def clear(self, namespace: Namespace) -> None:
        """Delete the namespace with all its pieces."""
