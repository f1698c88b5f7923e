"""From a snapshot and a journal back to the engine."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

from cachefolio.caching import records
from cachefolio.caching.engine import BEHAVIOUR, Engine
from cachefolio.caching.ledger import Ledger
from cachefolio.store.codec import JournalEntry, unpack
from cachefolio.store.errors import DamagedError
from cachefolio.store.snapshot import Blob, Snapshot, read_snapshot

_DOES_NOT_ADD_UP = ArithmeticError, LookupError, TypeError, ValueError


@dataclass
class Recovered:
    engine: Engine
    work: int
    """How much journal lies beyond the snapshot, as `JournalEntry.work` counts it."""
    relearning: bool
    """The learned state was dropped, and will be at each recovery until there is a new snapshot."""


def recover(
    blob: Blob, journal: Sequence[bytes], check: Callable[[Snapshot], None] = lambda _: None
) -> Recovered:
    """Replay the inputs; if that would not give the recorded decisions, take those instead.

    So a release may change a strategy, and a machine may round differently: the weights are then
    learned again, and the resident set is still exactly what clients were told.
    """
    try:
        snapshot = read_snapshot(blob, BEHAVIOUR)
        check(snapshot)
        if snapshot.learned is not None:
            if recovered := _replay(snapshot, journal):
                return recovered
            snapshot = read_snapshot(blob, None)  # The replay has changed the first copy.
        ledger = Ledger(snapshot.ledger)
        for entry in journal:
            for record in _entry(entry, ledger).records:
                ledger.restate(record)
        return Recovered(Engine(ledger), 0, relearning=True)
    except _DOES_NOT_ADD_UP as error:
        cause = type(error).__name__
        raise DamagedError(f"the snapshot and the journal do not add up ({cause})") from error


def _replay(snapshot: Snapshot, journal: Sequence[bytes]) -> Recovered | None:
    engine, work = None, 0
    with suppress(*_DOES_NOT_ADD_UP):
        engine = Engine(Ledger(snapshot.ledger), snapshot.learned)
        for blob in journal:
            entry = _entry(blob, engine.ledger)
            if entry.behaviour != BEHAVIOUR:
                break
            if any(_redo(engine, record) != record for record in entry.records):
                break
            work += entry.work()
        else:
            return Recovered(engine, work, relearning=False)
    if engine:
        engine.discard()
    return None


def _redo(engine: Engine, record: records.Record) -> records.Record:
    if isinstance(record, records.Change):
        return engine.execute(record.command, record.now)
    if not isinstance(record.answers, dict):
        raise TypeError("answers in the form of format 1")
    return engine.decide(engine.plan(record.requests, record.now, record.available), record.answers)


def _entry(blob: bytes, ledger: Ledger) -> JournalEntry:
    totals = ledger.totals
    what = f"the journal entry after step {totals.steps}"
    entry = unpack(blob, JournalEntry, what)
    if (entry.step_before, entry.revision_before) != (totals.steps, totals.revision):
        raise DamagedError(f"{what} is out of order")
    return entry
