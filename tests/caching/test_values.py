"""What the ledger knows of a cache's values."""

from msgspec import msgpack

from cachefolio.caching import records
from cachefolio.caching.engine import Engine
from cachefolio.caching.ledger import Ledger
from cachefolio.caching.requests import Requests
from cachefolio.caching.settings import Settings
from cachefolio.store.slices import SLICE_ITEMS
from cachefolio.store.snapshot import read_snapshot, write_snapshot


def test_a_snapshot_in_slices_keeps_every_value():
    engine = Engine.create(Settings(10**6, ("lru",), values=True))
    held = {str(n): records.Value(f"1-{n}", n, b"1234", n / 2) for n in range(SLICE_ITEMS + 1)}
    engine.execute(records.NoteValues(held), 0.0)
    assert read_snapshot(b"".join(write_snapshot(engine, 0)), None).ledger.values.held == held


def test_values_and_their_ttls_survive_a_snapshot_and_a_restatement():
    settings = Settings(100, ("lru",), values=True)
    engine, [old, new] = Engine.create(settings), [records.Value(name, 5, b"") for name in "12"]
    journal = [engine.decide(engine.plan(Requests(["a", "b", "c"], [5] * 3), 10.0, 0), {})]
    for command in (
        records.NoteValues(dict.fromkeys("abc", old), {"a": 1.0, "b": 1.0}, misses=3),
        records.Invalidate(["c"]),
        records.NoteValues({"a": new, "c": None}, hits=1, time_saved=0.5),
    ):
        journal.append(engine.execute(command, 10.0))
    restated = Ledger.empty(settings)
    for record in journal:
        restated.restate(msgpack.decode(msgpack.encode(record), type=records.Record))
    saved = Ledger(read_snapshot(b"".join(write_snapshot(engine, 0)), None).ledger)
    for ledger in (engine.ledger, restated, saved):
        values = ledger.values
        assert values.held == {"a": new, "b": old}
        assert (values.hits, values.misses, values.time_saved) == (1, 3, 0.5)
        assert ledger.resident.expiries.times == {"b": 11.0}
