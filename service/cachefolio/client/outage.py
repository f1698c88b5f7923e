"""Leaving an absent service alone for a while."""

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
        self.backoff = self._retry_at = 0.0

    def is_too_soon(self) -> bool:
        return bool(self.backoff) and books.clock.monotonic() < self._retry_at

    def postpone(self) -> None:
        self._retry_at = books.clock.monotonic() + self.backoff

    def fail(self, error: CachefolioError) -> None:
        # A refusal at the very first contact is a mistake in the settings, not an outage.
        if not (self.is_connected or self.backoff or isinstance(error, UnavailableError)):
            raise error
        if not self.backoff:
            log.warning("%s until the service is back: %s", self._meanwhile, error)
        self.backoff = min(2 * self.backoff or FIRST_BACKOFF, LONGEST_BACKOFF)
        self.is_connected = False
        self.postpone()

    def end(self) -> None:
        if self.backoff:
            log.info("the service is back")
        self.backoff, self.is_connected = 0.0, True
