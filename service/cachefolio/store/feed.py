"""Reading from the journal what happened to a resident set after a given step."""

import asyncio
from functools import partial

from cachefolio.answers import Event
from cachefolio.caching import records
from cachefolio.store import pieces
from cachefolio.store.codec import JournalEntry, unpack
from cachefolio.store.layout import Keys, Scripts

_COMMANDS = {records.Invalidate: "invalidate", records.Resize: "resize", records.Seed: "seed"}


class TooFarBehindError(Exception):
    pass


class StepAheadError(Exception):
    pass


async def read_feed(
    scripts: Scripts, keys: Keys, last_step: int, after: int, after_revision: int | None, limit: int
) -> list[Event]:
    if after > last_step:
        raise StepAheadError(
            f"the cache is at step {last_step}, before step {after}: it was created again or "
            "Redis lost its latest writes; read its keys afresh"
        )
    too_far = TooFarBehindError(
        f"the decisions after step {after} are no longer kept; read the cache's keys afresh"
    )
    events: list[Event] = []
    first = previous = None
    has_begun = False
    async for sequence, blob in pieces.read_entries(scripts, keys, f"{after}-0"):
        if previous is not None and sequence != previous + 1:
            raise too_far
        first, previous = first or sequence, sequence
        if blob is None:
            continue
        decode = partial(unpack, blob, JournalEntry, f"journal entry {sequence}")
        entry = await asyncio.to_thread(decode) if len(blob) > pieces.PIECE_BYTES else decode()
        if not has_begun:
            seen_all_before = first == 1 or entry.revision_before <= (after_revision or 0)
            if entry.step_before > after or (entry.step_before == after and not seen_all_before):
                raise too_far
        has_begun = True
        events += [
            event
            for record in entry.records
            for event in _events(record, after)
            if event.revision > (after_revision or 0)
        ]
        if len(events) >= limit:
            break
    if not has_begun and after < last_step:
        raise too_far
    return events[:limit]


def _events(record: records.Record, after: int) -> list[Event]:
    if isinstance(record, records.Steps):
        made, keys = record.decisions, record.requests.keys
        return [
            Event(
                made.first_step + index,
                made.first_revision + index,
                made.hit[index],
                made.admitted[index],
                made.evict[index],
                made.queried[index],
                "request",
                keys[index],
                [],
            )
            for index in range(max(0, after + 1 - made.first_step), len(keys))
        ]
    outcome = record.outcome
    kind = _COMMANDS.get(type(record.command))
    if not (kind and outcome.keys and outcome.step >= after):
        return []
    evict, added = ([], outcome.keys) if kind == "seed" else (outcome.keys, [])
    return [Event(outcome.step, outcome.revision, False, False, evict, None, kind, None, added)]
