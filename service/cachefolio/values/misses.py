"""The misses that no write has filled yet. They tell that write its cost, and its hints."""

import time
from collections import OrderedDict
from dataclasses import dataclass, field

from cachefolio.caching.hints import Hints

_MOST_KEYS = 50_000
_MOST_CALLERS = 8


@dataclass(slots=True)
class _Missed:
    latest: float = 0.0
    by_caller: dict[str, float] = field(default_factory=dict)
    hints: Hints | None = None


class Misses:
    """A write is timed from its own caller's miss, and if that had none, from the key's latest.

    The latest alone would make a popular key seem free, since it misses until the moment that it
    is filled. The earliest may be from a caller who gave up hours ago.
    """

    def __init__(self) -> None:
        # By the key's hash, since a key may be long and a collision costs only a measurement.
        self._keys: OrderedDict[int, _Missed] = OrderedDict()

    def add(self, key: str, caller: str, hints: Hints | None) -> None:
        missed = self._keys.setdefault(hash(key), _Missed())
        self._keys.move_to_end(hash(key))
        missed.latest, missed.hints = time.monotonic(), hints
        if caller in missed.by_caller or len(missed.by_caller) < _MOST_CALLERS:
            missed.by_caller[caller] = missed.latest
        if len(self._keys) > _MOST_KEYS:
            self._keys.popitem(last=False)

    def seconds_since(self, key: str, caller: str) -> float | None:
        missed = self._keys.get(hash(key))
        return time.monotonic() - missed.by_caller.get(caller, missed.latest) if missed else None

    def fill(self, key: str) -> Hints | None:
        """Forget a key's misses, and return the hints of the latest."""
        return self._keys.pop(hash(key), _Missed()).hints
