"""The keys that have the same holders."""

from cachefolio.caching.entry import Entry

Rank = tuple[bool, float, int]
"""Whether a mask is protected, its support, and the mask. The lowest gives up its keys first."""


class Group:
    """The keys of one mask, resident or not.

    Those that may be evicted wait in a queue, which is a ring through their entries: the
    newest comes just before the oldest.
    """

    def __init__(self, mask: int, rank: Rank) -> None:
        self.mask = mask
        self.rank = rank
        self.oldest: Entry | None = None
        self.in_heap = False
        self.volume = 0
        """The total size of the keys. It means nothing for mask 0, whose keys are not all known."""

    def append(self, entry: Entry) -> None:
        oldest = self.oldest
        if oldest is None:
            self.oldest = entry.older = entry.newer = entry
        else:
            newest = entry.older = oldest.older
            assert newest is not None
            entry.newer = oldest
            newest.newer = oldest.older = entry

    def unlink(self, entry: Entry) -> None:
        older, newer = entry.older, entry.newer
        assert older is not None and newer is not None
        older.newer = newer
        newer.older = older
        if entry is self.oldest:
            self.oldest = None if newer is entry else newer
        entry.older = entry.newer = None

    def queue(self) -> list[Entry]:
        """Oldest first."""
        entries, entry = [], self.oldest
        while entry is not None:
            entries.append(entry)
            entry = None if entry.newer is self.oldest else entry.newer
        return entries

    def newest(self, count: int) -> list[Entry]:
        """The end of the queue, newest first."""
        entries: list[Entry] = []
        entry = None if self.oldest is None else self.oldest.older
        while entry is not None and len(entries) < count:
            entries.append(entry)
            entry = None if entry is self.oldest else entry.older
        return entries
