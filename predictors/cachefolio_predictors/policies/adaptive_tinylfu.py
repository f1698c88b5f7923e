"""Window TinyLFU with a window that sizes itself.

Einziger, Eytan, Friedman and Manes, "Adaptive Software Cache Management", Middleware 2018, adapt
the window by climbing the hit ratio. That takes many samples, each of many requests, and mistakes
a change of workload for a slope. This policy reads the slope from ghosts instead, as ARC does.
"""

from typing import Final

from mypy_extensions import mypyc_attr

from cachefolio_predictors.policies.wtinylfu import WTinyLFU
from cachefolio_predictors.policy import Whole

GHOST_SHARE: Final = 0.1
FEWEST_GHOSTS: Final = 4
SMALLEST_WINDOW: Final = 0.002
LARGEST_WINDOW: Final = 0.9


@mypyc_attr(allow_interpreted_subclasses=True)
class AdaptiveTinyLFU(WTinyLFU):
    """Remembers the last few victims of the window and as many of the main space.

    A request for one of them would have hit had its side been a little larger, so that side grows.
    """

    def __init__(self, capacity: Whole, seed: Whole = 0) -> None:
        super().__init__(capacity, seed)
        self._window_ghosts = self._new_queue()
        self._main_ghosts = self._new_queue()

    def on_miss(self, key: str) -> None:
        queue = self._entry(key).queue
        if queue is self._window_ghosts:
            self._move_window(1)
        elif queue is self._main_ghosts:
            self._move_window(-1)

    def pop_victim(self) -> str:
        candidate = self._window.oldest
        victim = self._choose_victim()
        ghosts = self._window_ghosts if victim is candidate else self._main_ghosts
        ghosts.push(victim)
        self._trim_ghosts()
        return victim.key

    def on_remove(self, key: str) -> None:
        super().on_remove(key)
        self._trim_ghosts()

    def _trim_ghosts(self) -> None:
        limit = FEWEST_GHOSTS + int(GHOST_SHARE * int(self._held))
        while self._window_ghosts.count > limit:
            self._forget(self._window_ghosts.peek())
        while self._main_ghosts.count > limit:
            self._forget(self._main_ghosts.peek())

    def _move_window(self, entries: int) -> None:
        # The constant keeps one ghost from swinging a tiny cache from end to end.
        share = self._window_share + entries / (int(self._held) + 16)
        self._window_share = min(max(share, SMALLEST_WINDOW), LARGEST_WINDOW)
        self.on_resize()
