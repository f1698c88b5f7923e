"""The base class of eviction policies: it keeps the books, and a subclass picks the victims."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any

Whole = Any
"""An integer of any type, such as numpy's. Compiled code refuses those where it says `int`."""


def plain(number: Whole) -> Any:
    """A whole number as Python's own `int`, whose sums never wrap around."""
    return int(number) if hasattr(number, "__float__") and number % 1 == 0 else number


class Policy(ABC):
    """A `Predictor` that loads a key when it is requested and evicts until it fits.

    A miss calls `on_miss`, then `pop_victim` until there is room, then `on_admit`. Inside every
    hook `sizes` maps the held keys to their sizes, and `used` is their sum. A policy draws its
    random numbers from `seed` alone, so that the same requests always give the same state.
    """

    _may_decline = False

    def __init__(self, capacity: int, seed: int = 0) -> None:
        self.capacity: int = plain(capacity)
        self.seed: int = plain(seed)
        self.sizes: dict[str, int] = {}
        self.used = 0
        self._gained: dict[str, None] = {}
        self._lost: dict[str, None] = {}

    @abstractmethod
    def on_hit(self, key: str, cost: float) -> None:
        """A held key was requested."""

    @abstractmethod
    def on_admit(self, key: str, size: int, cost: float) -> None:
        """A missed key is held from now on."""

    @abstractmethod
    def pop_victim(self) -> str:
        """Choose a held key to evict, and forget it. It is in `sizes` until this returns."""

    @abstractmethod
    def on_remove(self, key: str) -> None:
        """A held key was invalidated. It is in `sizes` until this returns."""

    def on_miss(self, key: str) -> None:  # noqa: B027
        """A key is about to be admitted, and room has not been made yet."""

    def declines(self, key: str, size: int, cost: float) -> bool:
        """Whether to leave out a missed key that needs room. It is asked only with bypass."""
        return False

    def on_size_change(self, key: str, old_size: int, new_size: int) -> None:  # noqa: B027
        """A held key was requested with another size. `on_hit` follows."""

    def on_resize(self) -> None:  # noqa: B027
        """`capacity` changed. Evictions follow if the keys no longer fit."""

    def allow_bypass(self) -> None:
        self._may_decline = True

    def request(self, key: str, size: int = 1, cost: float = 1.0) -> bool:
        """Serve one request, and return whether it was a hit."""
        sizes, size = self.sizes, size if type(size) is int else plain(size)
        held_size = sizes.get(key)
        if held_size == size:
            self.on_hit(key, cost)
            return True
        if size > self.capacity:
            if held_size is not None:
                self.on_remove(key)
                self._release(key)
            return False
        if held_size is not None:
            self._hit_with_new_size(key, size, cost)
            return True
        if (
            self._may_decline
            and self.used + size > self.capacity
            and self.declines(key, size, cost)
        ):
            return False
        self.on_miss(key)
        while self.used + size > self.capacity:
            self._release(self.pop_victim())
        sizes[key] = size
        self.used += size
        if key in self._lost:
            del self._lost[key]
        else:
            self._gained[key] = None
        self.on_admit(key, size, cost)
        return False

    def remove(self, key: str) -> None:
        if key in self.sizes:
            self.on_remove(key)
            self._release(key)
        self._lost.pop(key, None)

    def resize(self, capacity: int) -> None:
        self.capacity = plain(capacity)
        self.on_resize()
        self._shrink()

    def state(self) -> Iterable[str]:
        return self.sizes.keys()

    def take_changes(self) -> tuple[list[str], list[str]]:
        changes = [*self._gained], [*self._lost]
        self._gained.clear()
        self._lost.clear()
        return changes

    def _hit_with_new_size(self, key: str, size: int, cost: float) -> None:
        old_size = self.sizes[key]
        self.sizes[key] = size
        self.used += size - old_size
        self.on_size_change(key, old_size, size)
        self.on_hit(key, cost)
        self._shrink()
        if key not in self.sizes:
            # The grown key was its own victim, but a requested key that fits must be held.
            Policy.request(self, key, size, cost)

    def _shrink(self) -> None:
        while self.used > self.capacity:
            self._release(self.pop_victim())

    def _release(self, key: str) -> None:
        self.used -= self.sizes.pop(key)
        if key in self._gained:
            del self._gained[key]
        else:
            self._lost[key] = None
