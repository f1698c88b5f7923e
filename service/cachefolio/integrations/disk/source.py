"""Where a file comes from."""

from collections.abc import Callable, Mapping
from typing import BinaryIO, NamedTuple, Protocol

CHUNK = 2**20


class Description(NamedTuple):
    size: int | None
    """In bytes. None if that is known only after the download."""
    version: str | None = ""
    """Changes whenever the content does. None if the origin cannot tell."""
    details: bytes = b""
    """Anything that the caller wants stored beside the copy."""


class Source(Protocol):
    """One file at its origin.

    If `describe` begins the download, add a method `check` that describes the file without one.
    It is used to learn whether an old copy is still right.
    """

    def describe(self) -> Description: ...

    def stream(self) -> BinaryIO:
        """Open it for one pass from start to end."""

    def open(self) -> BinaryIO:
        """Open it for a reader, when the folder cannot take a copy."""


Fetch = Callable[[list[str], Callable[[str], None]], Mapping[str, tuple[Description, bytes]]]
"""Downloads the named files into memory, and leaves out those that it cannot.

While a long download makes progress, it calls its second argument with the file's name.
"""
