"""Turning reads and writes of values into steps, and noting which bytes belong to which key.

A hit is a step, and so is a write. A miss is none, because only the write that fills it knows the
size and the cost. The keeper works inside the owner's turn, so all that it does shares the
journal entry of the steps, and it never waits for the value store.
"""

from dataclasses import dataclass
from itertools import islice
from math import inf

from msgspec import structs

from cachefolio.caching import records
from cachefolio.caching.commands import check_entry_limit
from cachefolio.caching.engine import Engine
from cachefolio.caching.errors import InvalidInputError
from cachefolio.caching.hints import Hints
from cachefolio.caching.ledger import Ledger
from cachefolio.caching.records import NoteValues, Value
from cachefolio.caching.requests import Decisions, Requests
from cachefolio.portfolio.remote import RemotePortfolio
from cachefolio.values.contents import Contents
from cachefolio.values.loads import Loads, Waiter
from cachefolio.values.misses import Misses

_COSTS_TO_RECALL = 1000


@dataclass(slots=True)
class Read:
    """Its result is a `Value` that the caller must release, a `Miss`, or a `Waiter`."""

    key: str
    caller: str | None
    """None if it may not write, so that its miss will never be filled."""
    claim: float | None = None
    """For how long it asks to be the only loader."""
    hints: Hints | None = None
    loaded: Value | None = None
    """What the load that it waited for has brought, which the cache may have declined."""
    lost: Value | None = None
    """What it was given as a hit, and then did not find in the store."""


@dataclass(slots=True)
class Miss:
    token: str | None = None


@dataclass(slots=True)
class Write:
    """Its result is an `Outcome`, with the key if the value was kept."""

    key: str
    value: Value
    ttl: float | None = None
    token: str | None = None
    hints: Hints | None = None
    may_decline: bool = True
    is_taken: bool = False
    """The ledger has referred to the bytes, so they are no longer the caller's to delete."""


class Keeper:
    def __init__(self, ledger: Ledger, portfolio: RemotePortfolio, contents: Contents) -> None:
        self._ledger, self._portfolio, self.contents = ledger, portfolio, contents
        self.loads, self.misses = Loads(), Misses()
        self._note = NoteValues()
        """What has changed since the ledger was last told."""
        recalled = islice(ledger.values.held.values(), _COSTS_TO_RECALL)
        costs = [value.cost for value in recalled if value.cost is not None]
        self._total_cost, self._costs_seen = sum(costs), len(costs)

    def find(self, key: str, now: float) -> Value | None:
        """An expired key stays resident until the next step, but its value is never given out."""
        is_expired = self._ledger.resident.expiries.times.get(key, inf) <= now
        return None if is_expired else self._value_of(key)

    async def serve(
        self, calls: list[Read | Write], now: float
    ) -> tuple[list[object], list[records.Record]]:
        """Return each call's result, and the records to journal.

        The calls are concurrent, so any order is right. The reads go first: a hit evicts nothing,
        so each key that was found is still resident at its step.
        """
        results: dict[int, object] = {}
        steps: list[tuple[Read | Write, Value]] = []
        for call in calls:
            if isinstance(call, Read):
                results[id(call)] = found = self._read(call, now)
                if isinstance(found, Value) and found is self.find(call.key, now):
                    steps.append((call, found))
        for call in calls:
            if isinstance(call, Write):
                try:
                    if self._accept(call, len(steps)):
                        steps.append((call, call.value))
                except InvalidInputError as error:
                    results[id(call)] = error
        written = await self._take_steps(steps, now) if steps else []
        written += await self._tell_ledger([call.key for call in calls], now)
        totals = self._ledger.totals
        for call in calls:
            if isinstance(call, Write):
                kept = [call.key] if call.is_taken else []
                results.setdefault(id(call), records.Outcome(totals.steps, totals.revision, kept))
        return [results[id(call)] for call in calls], written

    async def follow(self, change: records.Change, now: float) -> list[records.Record]:
        """Let go of the values that a command has removed, and of the loads that it overtook."""
        if isinstance(change.command, records.Invalidate):
            self.loads.invalidate(change.command)
        if isinstance(change.command, records.Invalidate | records.Resize):
            for key in change.outcome.keys:
                self._set(key, None)
        return await self._tell_ledger([], now)

    def _read(self, read: Read, now: float) -> Value | Miss | Waiter:
        note, key = self._note, read.key
        if read.lost:
            note.hits -= 1
            note.time_saved -= read.lost.cost or 0.0
            if self._value_of(key) is read.lost:
                self._set(key, None)
        if value := self.find(key, now) or read.loaded:
            note.hits += 1
            note.time_saved += value.cost or 0.0
            self.contents.use(value)
            return value
        token = self.loads.claim(key, read.claim) if read.caller and read.claim else None
        if not isinstance(token, str | None):
            return token
        note.misses += 1
        if read.caller:
            self.misses.add(key, token or read.caller, read.hints)
        return Miss(token)

    def _accept(self, write: Write, steps_before: int) -> bool:
        """Return False for a load that was overtaken, which must change nothing."""
        key, cost = write.key, write.value.cost
        if write.token is not None and not self.loads.is_fresh(key, write.token):
            return False
        check_entry_limit(self._ledger, steps_before + 1)
        if cost is not None:
            self._total_cost += cost
            self._costs_seen += 1
        elif replaced := self._value_of(key):
            write.value = structs.replace(write.value, cost=replaced.cost)
        missed_with = self.misses.fill(key)
        write.hints = write.hints or missed_with
        for _ in range(self.loads.end(key, write.value)):
            self.contents.use(write.value)
        return True

    async def _take_steps(
        self, steps: list[tuple[Read | Write, Value]], now: float
    ) -> list[records.Record]:
        usual_cost = self._total_cost / self._costs_seen if self._costs_seen else 1.0
        requests = Requests(
            [call.key for call, _ in steps],
            [value.length or 1 for _, value in steps],
            [usual_cost if value.cost is None else value.cost for _, value in steps],
        )
        if any(call.hints for call, _ in steps):
            requests.hints = [call.hints for call, _ in steps]
        pins = [0.0 if isinstance(it, Write) and not it.may_decline else None for it, _ in steps]
        if 0.0 in pins:
            requests.pins = pins
        taken = await self._portfolio.run(requests, now)
        made = Decisions.join([record.decisions for record in taken])
        for index, (call, value) in enumerate(steps):
            for victim in made.evict[index]:
                self._set(victim, None)
            if isinstance(call, Write):
                call.is_taken = made.hit[index] or made.admitted[index]
                self._set(call.key, value if call.is_taken else None, call.ttl)
        return [*taken]

    async def _tell_ledger(self, keys: list[str], now: float) -> list[records.Record]:
        """Any of `keys` that is resident without a value is removed.

        Either its bytes were lost, or it is pinned and its new value found no room.
        """
        is_resident = self._ledger.resident.find
        empty = [key for key in dict.fromkeys(keys) if not self._value_of(key) and is_resident(key)]
        commands: list[records.Command] = [records.Invalidate(empty)] if empty else []
        if self._note != NoteValues():
            commands.append(self._note)
            self._note = NoteValues()
        return [await self._portfolio.execute(command, now) for command in commands]

    def _value_of(self, key: str) -> Value | None:
        return self._note.changed.get(key, self._ledger.values.held.get(key))

    def _set(self, key: str, value: Value | None, ttl: float | None = None) -> None:
        if replaced := self._value_of(key):
            self.contents.discard_after_commit(replaced)
        if replaced or value:
            self._note.changed[key] = value
        self._note.ttls.pop(key, None)
        if value and ttl:
            self._note.ttls[key] = ttl


def drop_values(imported: Engine) -> None:
    """An export has no bytes, so its copy begins empty, with its settings, counts and weights."""
    ledger = imported.ledger
    ledger.values.held.clear()
    if ledger.settings.values:
        imported.execute(records.Invalidate(prefix=""), ledger.now)
