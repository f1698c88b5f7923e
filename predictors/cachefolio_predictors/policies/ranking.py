"""Finding the least valuable held key when every key's value changes with its age."""

from array import array
from heapq import heappop, heappush
from math import inf, isqrt, log
from typing import Final, final

import numpy as np
from mypy_extensions import i32, i64, mypyc_attr

from cachefolio_predictors.policies.ages import (
    BINS,
    EDGES,
    KIND_BITS,
    KIND_MASK,
    Floats,
    bin_of,
    bins_of,
)
from cachefolio_predictors.policies.entries import Entry, Queue
from cachefolio_predictors.policies.hints.forecasts import Forecasts
from cachefolio_predictors.policies.lifetimes import Lifetimes
from cachefolio_predictors.table import IS_COMPILED

ENTRIES_PER_VICTIM: Final = 20
SMALL_CACHE: Final = 20
"""Up to this many keys a shortlist would be outdated at once, so each eviction has its own pass."""
AGE_BONUS: Final = 1e-12
"""Added to a value for each request of its age, so that among equals the newest key goes.

Keys that were read in a run tend to return in the same order. Evicting the oldest would drop each
of them just before its turn.
"""
PREFETCHED: Final = 64
YOUNG_BIN: Final = 5
"""The bin of age 6, at which a key that was just requested is valued until the next pass."""


def safe_log(number: float) -> float:
    """A cost may be 0, or so large that a product of it is infinite."""
    return log(min(number + 1e-300, 1e300))


@mypyc_attr(acyclic=True)
class Record(Entry):
    """An entry whose stamp is the mark of its last request, and which has a slot in the arrays."""

    __slots__ = ("frequency", "slot", "usual_log_gap")

    def __init__(self) -> None:
        super().__init__()
        self.slot: i32 = 0
        self.frequency = 0.0
        """A count of the key's requests, which fades."""
        self.usual_log_gap = 0.0
        """A running mean of the logarithms of their gaps, or -1 if there is none yet."""


@final
@mypyc_attr(serializable=True)
class Ranking:
    """Values a key at its class's hit density for its age, times its cost per byte, in logarithms.

    One vectorised pass over all keys shortlists the victims of the next few evictions, in number
    proportional to the keys, so the time for each eviction is constant.
    """

    def __init__(self, lifetimes: Lifetimes, held: Queue) -> None:
        self._lifetimes = lifetimes
        self._held = held
        # By slot: the record, whether it is held, and the logarithm of its cost per byte.
        self._records: list[Record] = []
        self._is_held = bytearray()
        self._bonuses = array("d")
        self._has_bonuses = False
        """Until some key's cost differs from its size they are all 0, and not kept."""
        self._table = array("d")
        self._tied_up = array("d")
        self._young: list[float] = []
        # The last pass's time, and its shortlist as slots and values, the lowest last.
        self._ranked_at: i64 = 0
        self._listed_slots: list[int] = []
        self._listed_values: list[float] = []
        # A heap of the keys requested since that belong on it: values, negated marks and slots.
        self._latecomers: list[tuple[float, int, int]] = []
        self._victims_left: i64 = 0
        self.forecasts: Forecasts | None = None
        self.count: i64 = 0
        """How many keys are held and not taken."""

    def set_densities(self, log_densities: Floats) -> None:
        """Adopt a table with a row for each class and a column for each bin of age."""
        self._table = array("d", log_densities.tobytes())
        self._tied_up = array("d")
        self._young = log_densities[:, YOUNG_BIN].tolist()
        self._victims_left = 0

    def add(self, record: Record) -> None:
        """Give a new key a slot."""
        slot = record.slot = self._lifetimes.new_slot()
        if slot < len(self._records):
            self._records[slot] = record
        else:
            self._records.append(record)
            self._is_held.append(False)

    def put(self, record: Record, cost_per_byte: float) -> None:
        """Note a request for a key that is held from now on, and has its new stamp."""
        slot: int = record.slot
        if record.queue is not self._held:
            self._held.push(record)
            self._is_held[slot] = True
            self.count += 1
        bonus = 0.0 if cost_per_byte == 1.0 else safe_log(cost_per_byte)
        if bonus or self._has_bonuses:
            self._has_bonuses = True
            if len(self._bonuses) < len(self._records):
                self._bonuses.frombytes(bytes(8 * (len(self._records) - len(self._bonuses))))
            self._bonuses[slot] = bonus
        self.revalue(record)

    def revalue(self, record: Record) -> None:
        """In a loop or a scan the newest key is the best victim, and should not wait for a pass."""
        if self._victims_left and self._listed_values:
            value = self._blend(self._young[record.stamp & KIND_MASK], record, 1, 1)
            value += self._bonuses[record.slot] if self._has_bonuses else 0.0
            if value <= self._listed_values[0]:
                heappush(self._latecomers, (value, int(-record.stamp), record.slot))

    def remove(self, record: Record) -> None:
        self._take(record).unlink()

    def restore(self, record: Record, now: i64) -> None:
        """Undo `take_lowest`."""
        self._is_held[record.slot] = True
        self.count += 1
        if self._victims_left:
            heappush(self._latecomers, (self.value(record, now), int(-record.stamp), record.slot))

    def value(self, record: Record, now: i64) -> float:
        bonus = self._bonuses[record.slot] if self._has_bonuses else 0.0
        age = now - (record.stamp >> KIND_BITS)
        return self.log_density(record, now) + (bonus + AGE_BONUS * float(age))

    def log_density(self, record: Record, now: i64) -> float:
        age = now - (record.stamp >> KIND_BITS)
        blind = self._table[(record.stamp & KIND_MASK) * BINS + bin_of(age)]
        return self._blend(blind, record, age, 1)

    def log_density_over(self, record: Record, age: i64) -> float:
        """The density of a key that was just requested, if its room is tied up until `age`."""
        if not self._tied_up:
            log_ages = np.log(EDGES[:BINS])
            log_hits = np.frombuffer(self._table).reshape(-1, BINS) + log_ages
            self._tied_up = array("d", (np.maximum.accumulate(log_hits, 1) - log_ages).tobytes())
        blind = self._tied_up[(record.stamp & KIND_MASK) * BINS + bin_of(age)]
        return self._blend(blind, record, 1, age)

    def repack(self, ghosts: Queue) -> None:
        """Give up the idle slots, which every pass would read for ever after the cache shrank."""
        records = [entry for entry in [*self._held, *ghosts] if isinstance(entry, Record)]
        self._lifetimes.repack([record.stamp for record in records])
        self._is_held = bytearray([record.queue is self._held for record in records])
        if self._has_bonuses:
            self._bonuses = array("d", [self._bonuses[record.slot] for record in records])
        if self.forecasts is not None:
            self.forecasts.repack([record.slot for record in records])
        self._records = records
        for slot, record in enumerate(records):
            record.slot = slot
        self._victims_left = 0

    def take_lowest(self, now: i64) -> Record:
        """Return the key of least value, to be evicted or restored. `now` is after all requests."""
        if self._held.count <= SMALL_CACHE:
            self._victims_left = 0
            return self._take(self._lowest_of_few(now))
        while True:
            if not (self._victims_left and self._listed_slots):
                self._rank(now)
            if self._latecomers and self._latecomers[0][0] <= self._listed_values[-1]:
                _, negated_mark, slot = heappop(self._latecomers)
                record = self._records[slot]
                is_current = record.stamp == -negated_mark
            else:
                if not len(self._listed_slots) % PREFETCHED:
                    self._prefetch()
                self._listed_values.pop()
                record = self._records[self._listed_slots.pop()]
                is_current = record.stamp >> KIND_BITS < self._ranked_at
            if is_current and self._is_held[record.slot]:
                self._victims_left -= 1
                return self._take(record)

    def _blend(self, log_density: float, record: Record, age: i64, least_wait: i64) -> float:
        if self.forecasts is None:
            return log_density
        now = (record.stamp >> KIND_BITS) + age
        return self.forecasts.blend(log_density, record.slot, now, float(least_wait))

    def _take(self, record: Record) -> Record:
        self._is_held[record.slot] = False
        self.count -= 1
        return record

    def _prefetch(self) -> None:
        """Bring the next victims into the processor's cache, as `Table.prefetch` does."""
        if IS_COMPILED:
            for record in [self._records[slot] for slot in self._listed_slots[-PREFETCHED:]]:
                _key, _older, _newer = record.key, record.older, record.newer

    def _lowest_of_few(self, now: i64) -> Record:
        lowest = entry = self._held.oldest
        least = inf
        while entry is not None:
            assert isinstance(entry, Record)
            value = self.value(entry, now)
            if value < least and self._is_held[entry.slot]:
                lowest, least = entry, value
            entry = entry.newer
        assert isinstance(lowest, Record)
        return lowest

    def _rank(self, now: int) -> None:
        slots = np.frombuffer(self._is_held, np.bool_).nonzero()[0]
        marks = np.frombuffer(self._lifetimes.marks, np.int64).take(slots)
        ages = now - (marks >> KIND_BITS)
        values = np.frombuffer(self._table).take((marks & KIND_MASK) * BINS + bins_of(ages))
        if self.forecasts is not None:
            self.forecasts.blend_all(values, slots, now)
        bonuses = AGE_BONUS * ages
        if self._has_bonuses:
            bonuses += np.frombuffer(self._bonuses).take(slots)
        values += bonuses
        # A pass has a fixed cost too, which a small cache spreads over a larger share of its keys.
        victims = max(1 + isqrt(len(slots) // 4), len(slots) // ENTRIES_PER_VICTIM)
        # Some of the listed keys will be requested before their turn comes, so list a few more.
        count = min(len(slots), victims * 5 // 4 + 1)
        lowest = (values <= np.partition(values, count - 1)[count - 1]).nonzero()[0]
        lowest = lowest.take(values.take(lowest).argsort()[count - 1 :: -1])
        self._listed_slots = slots.take(lowest).tolist()
        self._listed_values = values.take(lowest).tolist()
        self._latecomers.clear()
        self._ranked_at = now
        self._victims_left = victims
