"""A hash table for records that carry their own key. The policies and the engine both use it."""

from collections.abc import Iterator
from time import sleep
from typing import Any, Final, Generic, TypeVar, final

from mypy_extensions import i64, mypyc_attr

FEWEST_BUCKETS: Final = 16
SPARE_BUCKETS: Final = 16_384
"""A table has a bucket for each record, and as many again up to this, for shorter chains."""
PREFETCHED: Final = 256
"""How many keys are looked up ahead. Their records must fit the processor's cache."""


# Compiled records are hidden from the garbage collector, which saves it a walk over millions of
# them, and each of them 16 bytes. Their table breaks their cycles instead.
@mypyc_attr(acyclic=True)
class Node:
    """A record whose key is empty has let go of the text, and is known by its 64-bit hash alone."""

    __slots__ = ("hash", "key", "next_in_bucket")

    def __init__(self) -> None:
        self.key = ""
        self.hash: i64 = 0
        self.next_in_bucket: Node | None = None

    def detach(self) -> None:
        """Let go of all other records, since the table is being freed."""
        self.next_in_bucket = None


Item = TypeVar("Item", bound=Node)


@final
class Table(Generic[Item]):
    """Its buckets are chained through the records themselves.

    A `dict` under constant turnover takes some 50 bytes a key, and stops now and then to rebuild
    itself. This takes 10, and grows by splitting one bucket at a time: Litwin's linear hashing.
    Hashes differ between processes, so nothing may depend on its order.
    """

    def __init__(self) -> None:
        self._buckets: list[Any] = [None] * FEWEST_BUCKETS
        self._size: i64 = FEWEST_BUCKETS
        self._mask: i64 = FEWEST_BUCKETS - 1
        self._count: i64 = 0

    def find(self, key: str, key_hash: i64) -> Item | None:
        index = key_hash & self._mask
        node: Node | None = self._buckets[index if index < self._size else index & self._mask >> 1]
        while node is not None:
            if node.hash == key_hash and (node.key == key or not node.key):
                return node  # type: ignore[return-value]
            node = node.next_in_bucket
        return None

    def add(self, node: Item) -> None:
        index = node.hash & self._mask
        if index >= self._size:
            index &= self._mask >> 1
        node.next_in_bucket = self._buckets[index]
        self._buckets[index] = node
        self._count += 1
        while self._size < 2 * self._count and self._size < self._count + SPARE_BUCKETS:
            self._split()

    def discard(self, node: Item) -> None:
        index = node.hash & self._mask
        if index >= self._size:
            index &= self._mask >> 1
        before: Node = self._buckets[index]
        if before is node:
            self._buckets[index] = node.next_in_bucket
        else:
            while (after := before.next_in_bucket) is not node:
                assert after is not None
                before = after
            before.next_in_bucket = node.next_in_bucket
        node.next_in_bucket = None
        self._count -= 1

    def prefetch(self, keys: list[str], start: int) -> int:
        """Bring the records of the next keys into the processor's cache. Return where that ended.

        A lookup mostly waits for memory, one read after another. In loops as short as these, many
        reads are under way at once. They change nothing.
        """
        if IS_COMPILED and len(keys) > start + 1:
            buckets = self._buckets
            indexes = [int(self._index(hash(key))) for key in keys[start : start + PREFETCHED]]
            for index in indexes:
                _first = buckets[index]
            for index in indexes:
                node: Node | None = buckets[index]
                if node is not None:
                    _key = node.key
                    _second = node.next_in_bucket
        return start + PREFETCHED

    def clear(self) -> None:
        """Free the records. Other threads run meanwhile, as compiled code would not let them."""
        buckets, self._buckets = self._buckets, [None] * FEWEST_BUCKETS
        self._size, self._mask, self._count = FEWEST_BUCKETS, FEWEST_BUCKETS - 1, 0
        while buckets:
            node: Node | None = buckets.pop()
            while node is not None:
                following = node.next_in_bucket
                node.detach()
                node = following
            if len(buckets) & 4095 == 4095:
                sleep(0)

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[Item]:
        for first in self._buckets:
            node: Node | None = first
            while node is not None:
                yield node  # type: ignore[misc]
                node = node.next_in_bucket

    def __del__(self) -> None:
        self.clear()

    def __reduce__(self) -> tuple[Any, ...]:
        return Table, (), list(self)

    def __setstate__(self, nodes: list[Item]) -> None:
        for node in nodes:
            self.add(node)

    def _index(self, key_hash: i64) -> i64:
        """Buckets from `_size` on do not exist yet, and their records are in the lower half.

        `find`, `add` and `discard` repeat this, since a call is costly without a compiler.
        """
        index = key_hash & self._mask
        return index if index < self._size else index & self._mask >> 1

    def _split(self) -> None:
        if self._size > self._mask:
            self._mask = 2 * self._mask + 1
        buckets, source = self._buckets, self._size & self._mask >> 1
        node: Node | None = buckets[source]
        buckets[source] = None
        buckets.append(None)
        self._size += 1
        while node is not None:
            following, index = node.next_in_bucket, node.hash & self._mask
            node.next_in_bucket = buckets[index]
            buckets[index] = node
            node = following


IS_COMPILED: Final = hasattr(Node, "__mypyc_attrs__")
if not IS_COMPILED:
    # The garbage collector frees these records, and a finalizer in Python would swallow Ctrl-C.
    delattr(Table, "__del__")


def free_without_collection() -> None:
    """For a process that seldom collects garbage: let a table's records go as soon as it does."""
    if not IS_COMPILED:
        setattr(Table, "__del__", Table.clear)  # noqa: B010
