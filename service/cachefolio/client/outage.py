"""Leaving an absent service alone for a while."""

from cachefolio.backoff import Backoff
from cachefolio.client import contents as books
from cachefolio.client.contents import log
from cachefolio.client.errors import CachefolioError, UnavailableError

FIRST_BACKOFF, LONGEST_BACKOFF = 0.5, 15.0
"""Seconds between attempts to reach it. They double while it stays away."""


class Outage:
    """`meanwhile` says, for the log, how the cache gets by."""

    def __init__(self, meanwhile: str) -> None:
        self._meanwhile = meanwhile
        self.is_connected = False
        self.backoff = Backoff(FIRST_BACKOFF, LONGEST_BACKOFF)
        self._retry_at = 0.0

    def is_too_soon(self) -> bool:
        return bool(self.backoff.wait) and books.clock.monotonic() < self._retry_at

    def postpone(self) -> None:
        self._retry_at = books.clock.monotonic() + self.backoff.wait

    def fail(self, error: CachefolioError) -> None:
        # A refusal at the very first contact is a mistake in the settings, not an outage.
        if not (self.is_connected or self.backoff.wait or isinstance(error, UnavailableError)):
            raise error
        if not self.backoff.wait:
            log.warning("%s until the service is back: %s", self._meanwhile, error)
        self.backoff.lengthen()
        self.is_connected = False
        self.postpone()

    def end(self) -> None:
        if self.backoff.wait:
            log.info("the service is back")
        self.backoff.reset()
        self.is_connected = True
