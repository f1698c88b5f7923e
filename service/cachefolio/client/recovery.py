"""The cache's lock, and the one way back from an exception that strikes while it is held.

Ctrl-C or a signal's timeout can strike between any two instructions. No change guards itself
against that. Instead, a change that fails for any reason marks the books as torn, and whoever
takes the lock next has them repaired first.
"""

import threading
from collections.abc import Callable
from typing import Any

from cachefolio.client.entries import Lookup


class Recoverable:
    def __init__(self) -> None:
        self.lock: Any = threading.RLock()
        self._get_ident: object = threading.get_ident
        self.is_torn = False
        self.abandoned: list[Lookup] = []
        """Lookups whose callers were interrupted before they could end them."""
        self.is_closed = False
        self.thread_in_callback = 0

    def repair(self) -> None:
        """It may be interrupted too, and then runs again."""
        raise NotImplementedError

    def locked(self, function: Callable[..., Any], *args: Any) -> Any:
        """Call `function` under the lock. It must raise nothing of its own accord."""
        lock = self.lock
        try:
            lock.acquire()
            if (self.is_torn or self.abandoned) and not self.thread_in_callback:
                self.repair()
            result = function(*args)
            lock.release()
        except BaseException:
            # Python runs no signal's handler before the first call, so not even a second one can
            # keep this from happening. That is why it is not in a function or a context manager.
            self.is_torn, self.thread_in_callback = True, 0
            try:  # noqa: SIM105
                lock.release()
            except RuntimeError:  # It was not held.
                pass
            raise
        return result

    def check_usable(self) -> None:
        """Call this before taking the lock for a user."""
        if self.is_closed:
            raise RuntimeError("the cache is closed")
        if self.thread_in_callback and self.thread_in_callback == threading.get_ident():
            raise RuntimeError("on_evict must not use the cache")
        if self._get_ident is not threading.get_ident:
            # gevent has patched the threads since. The old lock cannot tell greenlets apart.
            self.lock, self._get_ident = threading.RLock(), threading.get_ident
