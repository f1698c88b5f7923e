"""What the engine knows of each predictor's state, from answers that it does not trust."""

from heapq import merge
from time import sleep
from typing import Final

from cachefolio.caching.entry import Entry, pace, paced
from cachefolio.caching.ledger.resident import ResidentSet
from cachefolio.caching.views.answer import Answer
from cachefolio.caching.views.holders import Holders
from cachefolio.caching.views.state import GroupState, ViewsState

REFUSED: Final = -1
"""What `Views.accept` returns for an answer that is empty or impossible."""
SPARE_ENTRIES = 1_000_000
ENTRIES_PER_RESIDENT: Final = 64
"""A capacity in bytes would let a predictor invent keys almost without end, so these bound them."""
SORTED_AT_ONCE: Final = 65_536


class View:
    """Which keys a view has is in their masks. This is the rest."""

    def __init__(self, predictor: int) -> None:
        self.predictor = predictor
        self.bit = 1 << predictor
        self.used = 0
        """The size of the last answer."""
        self.assumed: list[Entry] = []
        """It may also list keys that were removed since, and so no longer have the bit."""


class Views:
    """A view is a predictor's last answer, plus any keys that the strategy assumes it has loaded.

    An answer is a difference, so one lost or refused answer makes a view stale: it stays so until
    the predictor sends its whole state.
    """

    def __init__(self, state: ViewsState, resident: ResidentSet) -> None:
        self._resident = resident
        self.current = state.current
        """A bit for each predictor whose view is not stale."""
        self.holders = holders = Holders(state.predictors)
        self._views = [View(predictor) for predictor in range(state.predictors)]
        self.just_dropped = state.just_dropped
        """The keys that the latest answer took from a view that was current."""
        for key, size in paced(state.sizes.items()):
            resident.entry(key).reported_size = size
        for key, cost in paced(state.costs.items()):
            resident.held(key).cost = cost
        for stored in state.groups:
            self._load_group(stored)
        holders.adopt(state.weights, state.protected)
        for view in self._views:
            view.assumed = [resident.entry(key) for key in state.assumed[view.predictor]]
            for entry in view.assumed:
                entry.assumed |= view.bit
            view.used = self._measure(view)

    def dump(self) -> ViewsState:
        holders = self.holders
        others: dict[int, list[str]] = {mask: [] for mask in holders.groups}
        sizes: dict[str, int] = {}
        costs: dict[str, float] = {}
        for entry in self._resident.entries:
            if entry.mask and entry.older is None:
                others[entry.mask].append(entry.key)
            if entry.reported_size != 1:
                sizes[entry.key] = entry.reported_size
            if entry.size and entry.cost != 1.0:
                costs[entry.key] = entry.cost
        groups = [
            GroupState(mask, [entry.key for entry in group.queue()], sorted(others[mask]))
            for mask, group in sorted(holders.groups.items())
            if others[mask] or group.oldest is not None
        ]
        assumed = [[entry.key for entry in self._assumed(view)] for view in self._views]
        return ViewsState(
            holders.predictors,
            self.current,
            assumed,
            sizes,
            costs,
            groups,
            holders.weights,
            holders.protected,
            self.just_dropped.copy(),
        )

    def keys(self, predictor: int) -> list[str]:
        return [entry.key for entry in self._resident.entries if entry.mask >> predictor & 1]

    def is_exact(self, bit: int) -> bool:
        """Is this predictor's view just its last answer, and so sure to fit the cache?"""
        return not self._views[bit.bit_length() - 1].assumed

    def assume(self, entry: Entry) -> int:
        """Take every current view to hold a requested key. Return a bit for each that did."""
        holding = entry.mask & self.current
        lacking = self.current ^ holding
        if lacking:
            self.holders.set_mask(entry, entry.mask | lacking)
            entry.assumed |= lacking
            for view in self._views:
                if lacking & view.bit:
                    view.assumed.append(entry)
        return holding

    def accept(self, predictor: int, answer: Answer, requested: Entry, capacity: int) -> int:
        """Bring a view up to date.

        Return how many keys it loaded that were neither assumed nor `requested`; or `REFUSED`, and
        make the view stale. A view that was stale reports none: nobody knows when they entered.
        """
        view = self._views[predictor]
        was_current = self.current & view.bit != 0
        loads = REFUSED
        self.just_dropped.clear()
        if answer.gained_to - answer.gained_from <= capacity:
            if answer.is_whole:
                loads = self._replace(view, answer.gained_keys(), requested, capacity)
            elif was_current:
                loads = self._apply(view, answer, requested, capacity)
        if loads == REFUSED:
            self.current &= ~view.bit
        elif not was_current:
            self.current |= view.bit
            self.just_dropped.clear()
            return 0
        return loads

    def set_size(self, entry: Entry, size: int) -> None:
        """Note the size that the predictors are told of a requested key."""
        growth = size - entry.reported_size
        entry.reported_size = size
        if entry.mask:
            self.holders.groups[entry.mask].volume += growth
            self._adjust_used(entry, growth)

    def remove(self, entry: Entry) -> None:
        """Strike an invalid key from every view, as the predictors will."""
        self._adjust_used(entry, -entry.reported_size)
        entry.assumed = 0
        self.holders.set_mask(entry, 0)
        self._resident.release(entry)

    def rearrange(self, origins: list[int | None]) -> None:
        """Renumber the views: view i becomes the former `origins[i]`, or a new and stale one.

        The queues start again, in order of last request.
        """
        moves = [(old, new) for new, old in enumerate(origins) if old is not None]
        views = [View(predictor) for predictor in range(len(origins))]
        for old, new in moves:
            views[new].used = self._views[old].used
            views[new].assumed = self._assumed(self._views[old])
        self._views, self.current = views, _renumbered(self.current, moves)
        self.holders = holders = Holders(len(origins))
        for entry in paced(list(self._resident.entries)):
            mask, entry.mask = _renumbered(entry.mask, moves), 0
            entry.assumed = _renumbered(entry.assumed, moves)
            entry.older = entry.newer = None
            holders.set_mask(entry, mask)
            self._resident.release(entry)
        for entry in paced(self._resident.by_recency()):
            holders.enqueue(entry)

    def _load_group(self, stored: GroupState) -> None:
        holders, group = self.holders, self.holders.group(stored.mask)
        for key in paced(stored.others):
            holders.set_mask(self._resident.entry(key), group.mask)
        for key in paced(stored.queue):
            entry = self._resident.held(key)
            holders.set_mask(entry, group.mask)
            holders.enqueue(entry)

    def _replace(self, view: View, state: list[str], requested: Entry, capacity: int) -> int:
        gained, lost = set(paced(state)), []
        for entry in paced(self._resident.entries):
            if entry.mask & ~entry.assumed & view.bit:
                if entry.key in gained:
                    gained.remove(entry.key)
                else:
                    lost.append(entry.key)
        view.used = self._measure(view)
        return self._apply(view, Answer(list(gained), lost), requested, capacity)

    def _apply(self, view: View, answer: Answer, requested: Entry, capacity: int) -> int:
        """Keys are taken in sorted order, so that a state has one effect however it was sent."""
        start, stop = answer.lost_from, answer.lost_to
        if stop - start == 1:
            if not self._lose(view, answer.lost[start], requested):
                return REFUSED
        elif stop > start:
            for index, key in enumerate(_in_order(answer.lost[start:stop])):
                pace(index)
                if not self._lose(view, key, requested):
                    return REFUSED

        # By far the most usual answer: it loaded just what it had missed. That needs no lookup.
        assumed, bit, size, start = view.assumed, view.bit, 0, answer.gained_from
        if answer.gained_to - start != len(assumed):
            return self._correct_assumptions(view, answer.gained_keys(), requested, capacity)
        for entry in assumed:
            if entry.key != answer.gained[start] or not entry.assumed & bit:
                return self._correct_assumptions(view, answer.gained_keys(), requested, capacity)
            start += 1
            size += entry.reported_size
        if view.used + size > capacity:
            return REFUSED
        view.used += size
        for entry in assumed:
            entry.assumed ^= bit
        assumed.clear()
        return 0

    def _lose(self, view: View, key: str, requested: Entry) -> bool:
        entry = self._resident.entries.find(key, hash(key))
        if entry is None or not entry.mask & ~entry.assumed & view.bit:
            return False
        view.used -= entry.reported_size
        self._drop(view, entry, requested)
        return True

    def _correct_assumptions(
        self, view: View, gained: list[str], requested: Entry, capacity: int
    ) -> int:
        resident, bit = self._resident, view.bit
        confirmed: list[Entry] = []
        unasked: list[str] = []
        size = 0
        for index, key in enumerate(gained):
            pace(index)
            entry = resident.known(key)
            size += 1 if entry is None else entry.reported_size
            if entry is not None and entry.assumed & bit:
                confirmed.append(entry)
            else:
                unasked.append(key)
        if view.used + size > capacity:
            return REFUSED
        for entry in confirmed:
            if not entry.assumed & bit:
                return REFUSED
            entry.assumed ^= bit
        loads = self._load_unasked(view, unasked, requested) if unasked else 0
        if loads == REFUSED:
            return REFUSED
        view.used += size
        if len(confirmed) < len(view.assumed):
            for entry in view.assumed:
                if entry.assumed & bit:
                    entry.assumed ^= bit
                    self._drop(view, entry, requested)
        view.assumed.clear()
        return loads

    def _load_unasked(self, view: View, keys: list[str], requested: Entry) -> int:
        resident, loads = self._resident, 0
        most_entries = SPARE_ENTRIES + ENTRIES_PER_RESIDENT * resident.count
        for index, key in enumerate(_in_order(keys)):
            pace(index)
            if len(resident.entries) >= most_entries and resident.known(key) is None:
                return REFUSED
            entry = resident.entry(key)
            if entry.mask & view.bit:
                return REFUSED
            self.holders.set_mask(entry, entry.mask | view.bit)
            if entry is not requested:
                loads += 1
        return loads

    def _drop(self, view: View, entry: Entry, requested: Entry) -> None:
        self.just_dropped.append(entry.key)
        self.holders.set_mask(entry, entry.mask ^ view.bit)
        if not entry.mask and entry is not requested:
            self._resident.release(entry)

    def _adjust_used(self, entry: Entry, growth: int) -> None:
        for view in self._views:
            if entry.mask & ~entry.assumed & view.bit:
                view.used += growth

    def _assumed(self, view: View) -> list[Entry]:
        return [entry for entry in view.assumed if entry.assumed & view.bit]

    def _measure(self, view: View) -> int:
        volume = sum(
            group.volume for group in self.holders.groups.values() if group.mask & view.bit
        )
        return volume - sum(entry.reported_size for entry in self._assumed(view))


def _in_order(keys: list[str]) -> list[str]:
    """Sort; in runs, if one call would keep the other threads waiting for seconds."""
    if len(keys) <= SORTED_AT_ONCE:
        keys.sort()
        return keys
    runs = []
    for start in range(0, len(keys), SORTED_AT_ONCE):
        runs.append(sorted(keys[start : start + SORTED_AT_ONCE]))
        sleep(0)
    return list(merge(*runs))


def _renumbered(mask: int, moves: list[tuple[int, int]]) -> int:
    return sum((mask >> old & 1) << new for old, new in moves)
