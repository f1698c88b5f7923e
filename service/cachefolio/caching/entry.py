"""The one record of a key, which the ledger and the views share."""

from collections.abc import Iterable, Iterator
from time import sleep
from typing import Final, TypeVar, final

from mypy_extensions import i64, mypyc_attr

from cachefolio_predictors.table import Node

Item = TypeVar("Item")


@final
@mypyc_attr(acyclic=True)
class TreePlace:
    """A key's place among the chains, and its locks. Most keys have neither, and share `ALONE`."""

    __slots__ = ("children", "locks", "parent")

    def __init__(self) -> None:
        self.parent: Entry | None = None
        self.children: dict[str, Entry] | None = None
        self.locks = 0  # a pin, being the tip of the running chain, and each locked child


ALONE: Final = TreePlace()


@final
@mypyc_attr(acyclic=True)
class Entry(Node):
    """A key has an entry for as long as it is resident or in some predictor's view."""

    __slots__ = (
        "assumed",
        "cost",
        "mask",
        "newer",
        "older",
        "reported_size",
        "requested_at",
        "size",
        "tree",
    )

    def __init__(self, key: str, key_hash: i64) -> None:
        self.key = key
        self.hash = key_hash
        self.next_in_bucket = None

        # The facts, which `ResidentSet` keeps.
        self.size = 0  # 0 unless it is resident
        self.requested_at = 0
        self.tree = ALONE

        # What the predictors say, which `Holders` and `Views` keep.
        self.mask = 0
        self.assumed = 0  # the bits of the mask that no answer has confirmed yet
        self.reported_size = 1  # the size in its last request, or 1 if that had none
        self.cost = 1.0  # of its last request, while it is resident
        self.older: Entry | None = None  # None unless it waits in its group's queue
        self.newer: Entry | None = None

    def own_tree(self) -> TreePlace:
        """Return its place in the tree, in order to change it."""
        if self.tree is ALONE:
            self.tree = TreePlace()
        return self.tree

    def is_evictable(self) -> bool:
        return self.size > 0 and self.tree.locks == 0 and self.tree.children is None

    def detach(self) -> None:
        self.next_in_bucket = self.older = self.newer = None
        self.tree = ALONE


def recency(entry: Entry) -> int:
    return entry.requested_at


def pace(index: int) -> None:
    """Let other threads run now and then in a loop over all keys, as compiled code would not."""
    if index & 4095 == 4095:
        sleep(0)


def paced(items: Iterable[Item]) -> Iterator[Item]:
    for index, item in enumerate(items):
        pace(index)
        yield item
