"""Letting one caller load a missing value while the others wait for it.

These are the leases of Nishtala et al., "Scaling Memcache at Facebook" (NSDI 2013). They live only
in the owner's memory. A new owner knows no token, so at worst a value is loaded once more.
"""

import asyncio
import secrets
import time
from collections import OrderedDict
from dataclasses import dataclass, field

from cachefolio.caching.records import Invalidate, Value

MOST_LOADS = 20_000

Waiter = asyncio.Future[Value | None]
"""It is given the loaded value, or None when there is reason to ask again."""


@dataclass(slots=True)
class _Load:
    """It lasts until its key is written or invalidated, however many loaders take a turn at it."""

    name: str
    token: str = ""
    """Of the present loader: the load's name, a dot, and a part of its own."""
    claimed_until: float = 0.0
    waiters: set[Waiter] = field(default_factory=set)

    def wake(self, value: Value | None) -> int:
        waiting = [waiter for waiter in self.waiters if not waiter.done()]
        for waiter in waiting:
            waiter.set_result(value)
        return len(waiting)


class Loads:
    def __init__(self) -> None:
        self._loads: OrderedDict[str, _Load] = OrderedDict()

    def claim(self, key: str, seconds: float) -> str | Waiter:
        """Return a token if the caller is to load the key, and else what to wait for."""
        load = self._loads.setdefault(key, _Load(secrets.token_hex(8)))
        self._loads.move_to_end(key)
        if len(self._loads) > MOST_LOADS:
            self.end(next(iter(self._loads)))
        if time.monotonic() < load.claimed_until:
            waiter: Waiter = asyncio.get_running_loop().create_future()
            load.waiters.add(waiter)
            waiter.add_done_callback(load.waiters.discard)
            return waiter
        load.token = f"{load.name}.{secrets.token_hex(4)}"
        load.claimed_until = time.monotonic() + seconds
        return load.token

    def renew(self, key: str, token: str, seconds: float) -> bool:
        """Let the claim end so many seconds from now. Return False if it has passed on."""
        load = self._loads.get(key)
        if load is None or load.token != token:
            return False
        self._loads.move_to_end(key)
        load.claimed_until = time.monotonic() + seconds
        if not seconds:
            load.token = ""  # A renewal that is still on its way must not undo this.
            load.wake(None)
        return True

    def is_fresh(self, key: str, token: str) -> bool:
        """A loader that lost its turn passes too, or a slow load might never be stored."""
        return key in self._loads and self._loads[key].name == token.partition(".")[0]

    def end(self, key: str, value: Value | None = None) -> int:
        """Return how many waiters were given the value."""
        return self._loads.pop(key).wake(value) if key in self._loads else 0

    def invalidate(self, command: Invalidate) -> None:
        keys, prefix = command.keys, command.prefix
        if prefix is not None:
            keys = [*keys, *(key for key in self._loads if key.startswith(prefix))]
        for key in keys:
            self.end(key)
