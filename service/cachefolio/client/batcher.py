"""Taking turns to talk to the service."""

from collections.abc import Callable
from typing import Any

from cachefolio.client.entries import Lookup
from cachefolio.client.errors import CachefolioError
from cachefolio.client.outage import Outage
from cachefolio.client.waiting import Runtime, Signal, Work


class Batch:
    def __init__(self) -> None:
        self.hits: list[Lookup] = []
        """They have been answered already."""
        self.waiting: dict[Lookup, bool] = {}
        """An ordered set. Whoever takes a lookup out decides on it, so that happens once."""
        self.wants_keys = False
        self.is_sent = False
        """Well or badly. If its sender was interrupted, another of its callers sends it again."""


class Batcher:
    """One batch is under way at a time. Whatever arrives meanwhile shares the next one."""

    def __init__(
        self, exchange: Callable[[Batch], Work], locked: Callable[..., Any], runtime: Runtime
    ) -> None:
        self._exchange, self._locked, self._runtime = exchange, locked, runtime
        self.next = Batch()
        self.outage = Outage("evicting by LRU")
        self.turn = Signal()
        """The latest turn, which is set once it is over."""
        self.turn.set()
        self._in_turn: Batch | None = None

    def is_away(self) -> bool:
        """After each back-off one caller tries the service again, and no other waits for that."""
        return self.outage.is_too_soon() or bool(self.outage.backoff.wait and not self.turn.is_set)

    async def send(self, batch: Batch, *, insist: bool = False) -> None:
        """Return once the batch has been sent, by any caller; or at once if the service is away."""
        mine = Signal()
        try:
            while turn := self._locked(self._take_turn, batch, insist, mine):
                await (self._send_now(batch) if turn is mine else self._runtime.wait(turn))
            # Not left to `finally` alone, where an interrupt could come first.
            mine.is_set = True
        finally:
            mine.is_set = True
            mine.set()

    async def _send_now(self, batch: Batch) -> None:
        try:
            await self._exchange(batch)
            self.outage.end()
        except CachefolioError as error:
            self.outage.fail(error)
        batch.is_sent = True

    def _take_turn(self, batch: Batch, insist: bool, mine: Signal) -> Signal | None:
        """Return the turn that is under way, or None if the caller is done."""
        if batch.is_sent or (batch is not self._in_turn and not insist and self.is_away()):
            return None
        if self.turn.is_set:
            self.turn, self._in_turn = mine, batch
            if batch is self.next:
                self.next = Batch()
        return self.turn
