"""What the predictor server asks of the object that it hosts for one cache."""

from collections.abc import Iterable
from typing import Any, Protocol

from msgspec import Struct

Hints = dict[str, str | int | float]
"""What the caller knows about a request, by name. A predictor must not change them."""


class Request(Struct, gc=False):
    """All that is known of one request."""

    key: str
    size: int = 1
    cost: float = 1.0
    depth: int = 0
    """The key's place in its chain, from 1, or 0 outside one."""
    time: float = 0.0
    """In seconds from any origin. It is known only in a chain, or beside hints."""
    hints: Hints | None = None


class Predictor(Protocol):
    """An imaginary cache that sees every request and can say what it holds.

    It is built as `Class(capacity, seed)`. Subclass `Policy` unless the predictor loads keys that
    nobody requested. It may also have any of these methods:

    - `serve_request(request)` is given every request as a `Request`, in place of `request`.
    - `request_in_chain(key, size, cost, depth, time)` is otherwise given the keys of chains. A
      session can begin in the middle of a chain, so the first depth need not be 1.
    - `add_hints(key, hints, time)` is given hints that came after the key's last request.
    - `allow_bypass()` is called before any request, if the real cache may decline a key.
    """

    def request(self, key: str, size: int = 1, cost: float = 1.0) -> object:
        """Serve one request. The result is ignored."""

    def remove(self, key: str) -> None:
        """Drop an invalid key, if held, and strike it from the previous answer as well."""

    def resize(self, capacity: int) -> None:
        """Adopt a new capacity, evicting until the keys fit."""

    def state(self) -> Iterable[str]:
        """Return the keys held now."""

    def take_changes(self) -> tuple[list[str], list[str]]:
        """Return the keys gained and the keys lost, net, since this was last called."""


def serve_without_hints(predictor: Any, request: Request) -> Any:
    """End a `serve_request` in one of the two older methods, which a subclass may override."""
    key, size, cost = request.key, request.size, request.cost
    if request.depth and hasattr(predictor, "request_in_chain"):
        return predictor.request_in_chain(key, size, cost, request.depth, request.time)
    return predictor.request(key, size, cost)
