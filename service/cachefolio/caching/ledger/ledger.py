"""A cache's settings, resident set, counts and history, and how each record changes them."""

from math import inf, nextafter
from typing import Final

from msgspec import structs

from cachefolio.caching import records
from cachefolio.caching.entry import Entry
from cachefolio.caching.ledger.history import History
from cachefolio.caching.ledger.resident import ResidentSet
from cachefolio.caching.ledger.state import HistoryState, LedgerState, ResidentState, Totals
from cachefolio.caching.requests import Requests
from cachefolio.caching.settings import Settings

STEPS_PER_TRIM: Final = 64


class Ledger:
    """`restate` rebuilds a ledger from recorded outcomes alone.

    The engine calls the same methods, except that it changes the resident set step by step.
    """

    def __init__(self, state: LedgerState) -> None:
        self.settings = state.settings
        self.now = state.now
        self.totals = state.totals
        self.resident = ResidentSet(state.resident)
        self.history = History(state.history)
        self.values = state.values

    @classmethod
    def empty(cls, settings: Settings) -> "Ledger":
        history = HistoryState(0, settings.capacity)
        return cls(LedgerState(settings, 0.0, Totals(), ResidentState(), history))

    def dump(self) -> LedgerState:
        resident, history = self.resident.dump(), self.history.dump()
        return LedgerState(self.settings, self.now, self.totals, resident, history, self.values)

    def advance_clock(self, now: float) -> list[Entry]:
        """Move time on, never back, and return the keys whose pins have run out."""
        if now > self.now:
            self.now = now
        resident = self.resident
        if not resident.pins.may_be_due(self.now):
            return []
        released = [resident.held(key) for key in resident.pins.due(self.now)]
        for entry in released:
            resident.unpin(entry)
        return released

    def expiry(self, seconds: float | None) -> float | None:
        """It is always after the present, or a key could expire in the middle of its own call."""
        return None if seconds is None else max(self.now + seconds, nextafter(self.now, inf))

    def count_step(
        self, hit: bool, admitted: bool, cost: float, evicted: int, queried: str | None
    ) -> None:
        totals = self.totals
        totals.steps += 1
        totals.revision += 1
        if hit:
            totals.hits += 1
        else:
            totals.miss_cost += cost
            if not admitted:
                totals.declined += 1
        if evicted:
            totals.departures.evicted += evicted
        if queried is not None:
            queries = totals.queries
            queries[queried] = queries.get(queried, 0) + 1
        if not totals.steps % STEPS_PER_TRIM:
            self.history.trim(self.resident.count, self.history.end - 1)

    def count(self, steps: records.Steps) -> None:
        """`count_step` for a whole record."""
        totals, decisions, costs = self.totals, steps.decisions, steps.requests.costs
        count, hits, miss_cost = len(decisions.hit), decisions.hit.count(True), totals.miss_cost
        for index, hit in enumerate(decisions.hit):
            if not hit:
                miss_cost += costs[index] if costs else 1.0
        totals.steps += count
        totals.revision += count
        totals.hits += hits
        totals.miss_cost = miss_cost
        totals.declined += count - hits - decisions.admitted.count(True)
        if steps.requests.hints:
            totals.hinted += count - steps.requests.hints.count(None)
        totals.departures.expired += steps.expired
        totals.departures.evicted += sum(map(len, decisions.evict)) - steps.expired
        for name in dict.fromkeys(decisions.queried):
            if name is not None:
                totals.queries[name] = totals.queries.get(name, 0) + decisions.queried.count(name)
        self.history.trim(self.resident.count, self.history.end - count)

    def change(self, command: records.Command, keys: list[str]) -> records.Outcome:
        """Carry out a command on the keys that it was found to concern."""
        resident, totals, names = self.resident, self.totals, self.settings.predictors
        if isinstance(command, records.Invalidate):
            self.remove(keys)
            totals.departures.invalidated += len(keys)
            totals.revision += bool(keys)
        elif isinstance(command, records.Resize):
            self.remove(keys)
            totals.departures.resized += len(keys)
            totals.revision += bool(keys)
            self.settings = structs.replace(self.settings, capacity=command.capacity)
            self.history.add_resize(command.capacity)
        elif isinstance(command, records.Pin):
            for key in keys:
                resident.pin(resident.held(key), self.now + command.seconds)
        elif isinstance(command, records.Unpin):
            for key in keys:
                resident.unpin(resident.held(key))
        elif isinstance(command, records.Seed):
            self._seed(command.entries, keys)
        elif isinstance(command, records.AddHints):
            if keys:
                time = self.now if command.time is None else command.time
                self.history.add_hints(command.key, command.hints, time)
                totals.hinted += 1
        elif isinstance(command, records.NoteValues):
            self._note_values(command)
        elif isinstance(command, records.AddPredictor):
            self._set_predictors([*names, command.name])
        elif isinstance(command, records.RemovePredictor):
            self._set_predictors([other for other in names if other != command.name])
            totals.queries.pop(command.name, None)
        self.history.trim(resident.count, self.history.end)
        return records.Outcome(totals.steps, totals.revision, keys)

    def remove(self, keys: list[str]) -> None:
        """Remove resident keys, of which each comes before its parent."""
        for key in keys:
            entry = self.resident.held(key)
            self.resident.remove(entry)
            self.resident.release(entry)

    def restate(self, record: records.Record) -> None:
        self.advance_clock(record.now)
        if isinstance(record, records.Change):
            self.resident.move_tip(None)
            if isinstance(record.command, records.Invalidate):
                self.history.add_removals(sorted({*record.outcome.keys, *record.command.keys}))
            self.change(record.command, record.outcome.keys)
            return
        self.history.add_removals(sorted(record.decisions.evict[0][: record.expired]))
        self.history.add_requests(record.requests, self.now)
        for index in range(len(record.requests)):
            self._restate_step(record, index)
        self.count(record)

    def _restate_step(self, record: records.Steps, index: int) -> None:
        resident, requests, decisions = self.resident, record.requests, record.decisions
        depth = requests.depths[index] if requests.depths else 0
        if depth <= 1 or (index == 0 and record.expired):
            resident.move_tip(None)
        self.remove(decisions.evict[index])
        entry = resident.entry(requests.keys[index])
        size = requests.sizes[index] if requests.sizes else None
        if decisions.hit[index]:
            if not entry.size:
                raise KeyError(entry.key)
            resident.touch(entry, size or entry.size)
        elif decisions.admitted[index]:
            ttl = requests.ttls[index] if requests.ttls else None
            resident.add(entry, size or 1, self.expiry(ttl), resident.tip)
        pin = requests.pins[index] if requests.pins else None
        if pin and entry.size:
            resident.pin(entry, self.now + pin)
        if depth:
            resident.move_tip(entry if entry.size else None)
        resident.release(entry)

    def _seed(self, entries: Requests, new_keys: list[str]) -> None:
        index_of = {key: index for index, key in enumerate(entries.keys)}
        sizes: list[int | None] = []
        for key in new_keys:
            size = entries.sizes[index_of[key]] if entries.sizes else None
            ttl = entries.ttls[index_of[key]] if entries.ttls else None
            self.resident.add(self.resident.entry(key), size or 1, self.expiry(ttl), None)
            sizes.append(size)
        self.history.add_requests(Requests(new_keys, sizes), self.now)
        self.totals.revision += bool(new_keys)

    def _note_values(self, note: records.NoteValues) -> None:
        values, expiries = self.values, self.resident.expiries
        for key, value in note.changed.items():
            if value is None:
                values.held.pop(key, None)
                continue
            values.held[key] = value
            expiry = self.expiry(note.ttls.get(key))
            if expiry is None:
                expiries.times.pop(key, None)
            else:
                expiries.set(key, expiry)
        values.hits += note.hits
        values.misses += note.misses
        values.time_saved += note.time_saved

    def _set_predictors(self, names: list[str]) -> None:
        self.settings = structs.replace(self.settings, predictors=tuple(names))
