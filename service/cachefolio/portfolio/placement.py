"""Which of a predictor's servers holds a session.

Each session ranks the servers by a hash of its own name and the server's URL, and lives on the
first that works. This is rendezvous hashing, a kind of consistent hashing: all replicas agree
without talking, and adding or losing a server moves only the sessions that rank it first.
"""

import asyncio
import hashlib
import time
from collections.abc import Sequence

from cachefolio.background import spawn
from cachefolio.backoff import Backoff
from cachefolio.portfolio.transport import Server

FIRST_PATIENCE_SECONDS = 2.0
LONGEST_PATIENCE_SECONDS = 300.0


class Placement:
    def __init__(self, session: str, servers: Sequence[Server]) -> None:
        def score(server: Server) -> bytes:
            return hashlib.sha256(f"{session} {server.url}".encode()).digest()

        self.ranking = sorted(servers, key=score)
        self._rank = 0
        self._scout: asyncio.Task[int | None] | None = None
        self._patience = Backoff(2 * FIRST_PATIENCE_SECONDS, LONGEST_PATIENCE_SECONDS)
        self._moved_back_at = time.monotonic()

    @property
    def server(self) -> Server:
        return self.ranking[self._rank]

    def move_on(self) -> None:
        """Give up on this server, and take the next."""
        self.close()
        self._rank = (self._rank + 1) % len(self.ranking)

    def try_moving_back(self) -> bool:
        """Move to a better-ranked server if one was seen alive, and otherwise keep looking.

        Without this, restarting the servers in turn would leave all sessions on one of them.
        """
        if not self._rank:
            return False
        if self._scout is None:
            self._patience.forgive(time.monotonic() - self._moved_back_at)
            self._scout = spawn(self._find_better(), "looking for a predictor's server")
        if not self._scout.done():
            return False
        scout, self._scout = self._scout, None
        if (rank := scout.result()) is None:
            return False
        self._rank, self._moved_back_at = rank, time.monotonic()
        # Each move costs a restart, so a server that keeps failing is tried ever more rarely.
        self._patience.lengthen()
        return True

    def close(self) -> None:
        if self._scout:
            self._scout.cancel()
            self._scout = None

    async def _find_better(self) -> int | None:
        await asyncio.sleep(self._patience.wait or FIRST_PATIENCE_SECONDS)
        for rank, server in enumerate(self.ranking[: self._rank]):
            if await server.is_alive():
                return rank
        return None
