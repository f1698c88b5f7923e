"""What an engine has learned, as a snapshot stores it."""

from typing import Any

from msgspec import Struct

from cachefolio.caching.views.state import ViewsState


class Sleeper(Struct):
    """A predictor that may sleep. Its times count the periods of `sleep.py`."""

    periods_left: int
    """Until it wakes, or until it falls asleep if it goes on losing."""
    is_asleep: bool = False
    nap: int = 0
    """The length of its present or last sleep."""
    steps_asleep: int = 0
    """In all, up to the next review."""
    weight: float = 0.0
    """At the last review."""
    origin: int = 0
    """The place in the history from which it was last woken."""
    capacity: int = 0
    """The cache's, when it was woken."""


class EngineState(Struct):
    """All that may be lost in an upgrade. What may not is in the ledger."""

    views: ViewsState
    strategy: Any
    last_queried: int
    streak: int
    available: int
    positions: list[int]
    sleepers: dict[str, Sleeper] = {}
    sleep_review_at: int = 0
