"""Measuring what a value costs: the seconds from a miss to the write that fills it."""

import time
from collections import OrderedDict

_MOST_KEYS = 50_000
_MOST_CALLERS = 8


class Stopwatch:
    """A write is timed from its own caller's miss, and if it had none, from the key's latest.

    The latest alone would make a popular key seem free, since it misses until the moment that it
    is filled. The earliest may be from a caller who gave up hours ago.
    """

    def __init__(self) -> None:
        # By the key's hash, since a key may be long and a collision costs only a measurement.
        self._misses: OrderedDict[int, dict[str | None, float]] = OrderedDict()

    def start(self, key: str, caller: str) -> None:
        misses = self._misses.setdefault(hash(key), {})
        misses[None] = time.monotonic()
        if caller in misses or len(misses) <= _MOST_CALLERS:
            misses[caller] = misses[None]
        if len(self._misses) > _MOST_KEYS:
            self._misses.popitem(last=False)

    def seconds(self, key: str, caller: str) -> float | None:
        misses = self._misses.get(hash(key))
        return time.monotonic() - misses.get(caller, misses[None]) if misses else None

    def reset(self, key: str) -> None:
        self._misses.pop(hash(key), None)
