"""What the engine asks of a way to combine predictors."""

from abc import ABC, abstractmethod
from typing import Any, Final, NamedTuple

from mypy_extensions import mypyc_attr

from cachefolio.caching.entry import Entry
from cachefolio.caching.request import Request

ERRORS_IN_RANGE: Final = 2.5
"""The range of a sampled count reaches this many standard errors to each side."""


class GuardStatus(NamedTuple):
    followed: int | None
    """The predictor that the guard follows, or None while the vote is in charge."""
    spells: int
    """How often the guard has taken charge."""
    steps: int
    """For how many steps in all."""


@mypyc_attr(allow_interpreted_subclasses=True)
class Strategy(ABC):
    """Chooses whom to query, and steers evictions through `views.holders.adopt`.

    A strategy reads the ledger and never changes it. The ledger's totals move only between runs of
    steps, so a strategy counts its own. While no predictor is available the engine evicts by LRU,
    and the strategy sees none of those steps.
    """

    @abstractmethod
    def schedule(self, count: int, size: int, available: int) -> list[int]:
        """Name the predictor to query at each of the next steps, from the bits of `available`.

        The list covers as many of `count` requests as can be planned without seeing an answer, and
        at least one; exactly those steps follow. It must not depend on how the input is cut into
        batches. `size` is the first request's.
        """

    @abstractmethod
    def on_request(self, entry: Entry, request: Request) -> None:
        """A step begins. The requested key cannot be evicted in it."""

    @abstractmethod
    def on_answer(self, predictor: int, loads: int) -> None:
        """The step's query is over, and its evictions follow.

        `loads` is as `Views.accept` returns it. Unless that is `REFUSED`, the view is the
        predictor's state after this step's request.
        """

    def on_remove(self, key: str) -> None:  # noqa: B027
        """A key was invalidated or has expired."""

    def on_stale_views(self) -> None:  # noqa: B027
        """Every view has gone stale at once: keys were seeded, or no predictor was available."""

    @abstractmethod
    def on_resize(self) -> None:
        """The ledger has a new capacity."""

    @abstractmethod
    def on_rearrange(self, origins: list[int | None]) -> None:
        """Predictor i is now the former `origins[i]`, or a new one where that is None."""

    @abstractmethod
    def weights(self) -> list[float]:
        """Return the learner's distribution over the predictors."""

    @abstractmethod
    def estimated_misses(self) -> list[float]:
        """Return what each predictor is thought to have missed so far, as if it ran alone."""

    @abstractmethod
    def miss_ranges(self) -> list[tuple[float, float | None]]:
        """Return the least and the most that each of those is likely to be, if a most is known."""

    def guard_status(self) -> GuardStatus | None:
        return None

    @abstractmethod
    def dump(self) -> Any:
        """Return the whole state, as data that MessagePack can hold."""

    @abstractmethod
    def load(self, state: Any) -> None:
        """Continue from what `dump` returned, after a round trip through MessagePack."""
