"""A value's life in a read-through cache: its states, and the events that move it between them.

                 a lookup    has
    state        finds it    room
    asking       yes         no      the load begins once its request has been decided
    reserved     yes         yes     the load is under way
    loading      yes         no      the same, but not measured yet, or refused, or evicted
    held         yes         yes     the only state in which a request is a hit
    retired      no          yes     evicted or invalidated, but still pinned
    evicted      no          no      callers who were waiting for its load may still have it
    invalid      no          no      they may not

An ordinary entry goes asking, reserved, held, evicted.
"""

import math
from typing import Any, Final

from cachefolio.client.waiting import Signal

# Strings, since an enum's members take several times as long to look up and to hash.
TRANSITIONS: Final[dict[str, dict[str, str]]] = {
    "asking": {"admit": "reserved", "refuse": "loading", "invalidate": "invalid"},
    "reserved": {
        "finish": "held",
        "evict": "loading",
        "invalidate": "invalid",
        "retire": "retired",
    },
    "loading": {"admit": "reserved", "finish": "evicted", "invalidate": "invalid"},
    "held": {"evict": "evicted", "invalidate": "invalid", "retire": "retired"},
    "retired": {"finish": "retired", "invalidate": "invalid"},
    "evicted": {"finish": "evicted"},
    # Invalidated during its load, a value that is to be pinned needs its room all the same.
    "invalid": {"admit": "retired", "finish": "invalid"},
}
LISTED: Final = frozenset({"asking", "reserved", "loading", "held"})
WITH_ROOM: Final = frozenset({"reserved", "held", "retired"})

MISSING: Final[Any] = object()


class Entry:
    """It exists from before its load begins, so that other callers find it and wait."""

    def __init__(self, key: str, state: str, size: int, value: Any) -> None:
        self.key, self.state, self.value = key, state, value
        self.size = size
        """0 until the loaded value has been measured."""
        self.alias: object = None
        """Keeps the user's key known while the value is here. See `aliases`."""
        self.loader: Lookup | None = None
        """None once the load has ended, well or badly."""
        self.error: BaseException | None = None
        self.done: Signal | None = None
        """Made by the first caller that has to wait for the load."""
        self.expires: float = math.inf
        self.pins: tuple[Lookup, ...] = ()
        self.is_known = False
        """The engine has been sent the key, so it must hear if this process drops it."""
        self.is_disposed = False
        """`on_evict` has had the value, or is not to have it."""


class Lookup:
    """One caller's request for a key.

    Its kind is `read`, which never loads; `load`; `call`, the decorator's load; `pin`; `add`, which
    brings a value but yields to a held one; or `replace`.
    """

    def __init__(
        self, kind: str, key: str, size: int, cost: float, ttl: float | None, hints: Any = None
    ) -> None:
        self.kind, self.cost, self.ttl, self.hints = kind, cost, ttl, hints
        self.key = key if type(key) is str else key[:]
        self.alias: object = key
        self.size = size
        """0 if the caller gave none."""
        self.value: Any = MISSING
        """What `add` and `replace` bring."""
        self.entry: Entry | None = None
        """None if the caller has to look again, or has given up."""
        self.wants_pin = False
        """True until it has the pin."""
        self.caller: object = None
        self.nesting = 0
        """0 unless it loads: 1 for an outermost load, and 2, 3, ... for those begun inside it."""
        self.was_admitted = False
        """The key became resident for this request, and not for another process's."""
        self.is_released = False

    def has_pin(self) -> bool:
        return self.entry is not None and self in self.entry.pins

    def pin_seconds(self, usual: float) -> float | None:
        """A pin of no length keeps a cache with bypass from declining an assigned value."""
        return usual if self.wants_pin else None if self.value is MISSING else 0.0
