"""Where a cache's steps are taken: in this process, or at the service."""

from typing import Any

from mypy_extensions import mypyc_attr

from cachefolio.client.contents import Contents
from cachefolio.client.entries import Entry, Lookup
from cachefolio.client.waiting import Work


@mypyc_attr(allow_interpreted_subclasses=True)
class Decider:
    """Applies the engine's decisions to the contents, and tells the engine their news."""

    def __init__(self, contents: Contents, pin_seconds: float) -> None:
        self.contents, self.pin_seconds = contents, pin_seconds

    def report_hit(
        self, entry: Entry, cost: float, ttl: float | None, hints: Any, now: float
    ) -> bool:
        """Under the lock: take a hit's step, now or later. False if the caller has to wait."""
        raise NotImplementedError

    def ask(self, lookup: Lookup, entry: Entry) -> Work | None:
        """Under the lock: take a step and apply it, or return the work that will."""
        raise NotImplementedError

    def flush(self, insist: bool = False) -> Work:
        """Return the work that tells the engine all the news, unless it is away."""
        raise NotImplementedError

    def close(self) -> Work:
        return self.flush(False)

    def is_connected(self) -> bool:
        return True
