"""The recent events of a folder, from which each process's engine learns."""

import secrets

import msgspec

from cachefolio.integrations.disk.database import Database
from cachefolio.integrations.disk.events import Event, Snapshot

EVENTS_PER_FILE, FEWEST_EVENTS, MOST_EVENTS = 8, 2_000, 100_000
"""The distance between snapshots. More teaches a new process more, and takes it longer."""

_decoder: msgspec.json.Decoder[Event] = msgspec.json.Decoder(Event)


class Journal:
    """It reaches back to the snapshot before the last. Use it within a transaction."""

    def __init__(self, database: Database) -> None:
        self._database, self._execute = database, database.execute

    @property
    def identity(self) -> tuple[str | None, int]:
        """Changes whenever events that were read before may no longer be true."""
        return self._execute("SELECT journal_id FROM folder").fetchone()[0], self._database.failures

    def append(self, *events: Event) -> int:
        """Return the position of the last."""
        rows = [(msgspec.json.encode(event),) for event in events]
        self._database.execute_many("INSERT INTO journal VALUES (NULL, ?)", rows)
        return int(self._execute("SELECT last_insert_rowid()").fetchone()[0])

    def after(self, position: int) -> list[tuple[int, Event]]:
        query = "SELECT * FROM journal WHERE position > ? ORDER BY position"
        return [(at, _decoder.decode(event)) for at, event in self._execute(query, position)]

    def needs_snapshot(self, position: int) -> bool:
        return bool(position >= self._execute("SELECT next_snapshot FROM folder").fetchone()[0])

    def add_snapshot(self, snapshot: Snapshot) -> None:
        self._execute("DELETE FROM journal WHERE position < (SELECT last_snapshot FROM folder)")
        position = self.append(snapshot)
        distance = min(max(FEWEST_EVENTS, EVENTS_PER_FILE * len(snapshot.sizes)), MOST_EVENTS)
        self._execute(
            "UPDATE folder SET last_snapshot = ?, next_snapshot = ?", position, position + distance
        )

    def restart(self, snapshot: Snapshot) -> None:
        self.add_snapshot(snapshot)
        self._execute("DELETE FROM journal WHERE position < (SELECT last_snapshot FROM folder)")
        self._execute("UPDATE folder SET journal_id = ?", secrets.token_hex(8))
