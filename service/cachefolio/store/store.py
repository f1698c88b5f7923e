"""The caches in one Redis: creating, listing and deleting them, and handing out their leases."""

import asyncio
import secrets
import time
from collections.abc import AsyncIterable, Sequence
from contextlib import suppress
from typing import Any

from msgspec import MsgspecError, json

from cachefolio.answers import Event
from cachefolio.store import feed, pieces
from cachefolio.store.clock import Clock
from cachefolio.store.connection import Client, confirmed
from cachefolio.store.errors import (
    DamagedError,
    OwnedElsewhereError,
    TooManyCachesError,
    UnavailableError,
    UnknownCacheError,
)
from cachefolio.store.health import Health
from cachefolio.store.journal import LEASE_SECONDS, LONGEST_LEASE_SECONDS, Journal
from cachefolio.store.layout import FORMAT, INDEX, Keys, Scripts, Summary
from cachefolio.store.snapshot import predictors_in_format_1

_MOST_BYTES_TO_PEEK = 16 * 2**20


class Store:
    """In a cluster the index of names lives in another slot than the caches, so no script covers
    both. A name enters the index before its cache exists and leaves it after the cache has gone.
    """

    def __init__(self, client: Client) -> None:
        self.client = client
        self._scripts = Scripts(client)
        self.health = Health(client)

    async def create(
        self, name: str, snapshot: AsyncIterable[bytes], summary: Summary, most_caches: int
    ) -> bool:
        """Return False, changing nothing, if the name is taken."""
        await self.health.check_version()
        keys = Keys.of(name)
        with confirmed():
            is_taken = await self.client.exists(keys.meta)
        if is_taken:
            # Clients open a cache this way, so it must not need the shard of the index.
            with suppress(UnavailableError), confirmed():
                await self.client.sadd(INDEX, name)
            return False
        async with pieces.upload(self.client, self._scripts, keys, snapshot) as draft:
            with confirmed():
                is_new = await self.client.sadd(INDEX, name)
                if is_new and await self.client.scard(INDEX) > most_caches:
                    await self._unlist(name)
                    limit = f"the service holds its limit of {most_caches:,} caches"
                    raise TooManyCachesError(limit)
                created = await draft.commit("create", secrets.token_hex(8), *summary.arguments())
                await self.client.sadd(INDEX, name)  # A concurrent deletion may have struck it.
        return created

    async def delete(self, name: str) -> str | None:
        """Delete a cache, sound or damaged, which fences its owner. Return its id."""
        keys = Keys.of(name)
        with confirmed():
            cache_id: Any = await self.client.hget(keys.meta, "id")
            deleted = await self.client.unlink(*keys)
            await self._unlist(name)
        if not deleted:
            raise UnknownCacheError(name)
        return str(cache_id.decode(errors="replace")) if cache_id else None

    async def names(self) -> list[str]:
        with confirmed():
            members: Any = await self.client.smembers(INDEX)
            names = sorted(member.decode() for member in members)
            pipeline: Any = self.client.pipeline(transaction=False)
            for name in names:
                # Any of its keys, so that a damaged cache is listed too.
                pipeline.execute_command("EXISTS", *Keys.of(name))
            return [
                name for name, there in zip(names, await pipeline.execute(), strict=True) if there
            ]

    async def portfolios(self) -> dict[str, tuple[str, ...]]:
        """Return each cache's predictors, taking no lease. Those that cannot tell are left out."""
        names, found = await self.names(), {}
        with confirmed():
            pipeline: Any = self.client.pipeline(transaction=False)
            for name in names:
                pipeline.execute_command("HGET", Keys.of(name).meta, "predictors")
            stored = await pipeline.execute(raise_on_error=False)
        for name, predictors in zip(names, stored, strict=True):
            with suppress(DamagedError, MsgspecError):
                if isinstance(predictors, bytes):
                    found[name] = json.decode(predictors, type=tuple[str, ...])
                elif predictors is None:
                    key = Keys.of(name).snapshot
                    with pieces.of_the_right_type():
                        blob: Any = await self.client.getrange(key, 0, _MOST_BYTES_TO_PEEK)
                    found[name] = await asyncio.to_thread(predictors_in_format_1, blob)
        return found

    async def acquire(self, name: str, replica: str) -> Journal:
        await self.health.check_version()
        keys, asked_at = Keys.of(name), time.monotonic()
        leases = int(1000 * LEASE_SECONDS), int(1000 * LONGEST_LEASE_SECONDS)
        with pieces.of_the_right_type():
            verdict, *details = await self._scripts.run("acquire", keys, FORMAT, replica, *leases)
        if verdict == b"unknown":
            raise UnknownCacheError(name)
        if verdict == b"held":
            raise OwnedElsewhereError(name, details[0].decode())
        if verdict == b"format":
            found = details[0].decode(errors="replace")[:20]
            raise DamagedError(
                f"its data has format version {found!r}; this release reads 1 to {FORMAT}"
                if found
                else "its meta record is missing"
            )
        microseconds, fields = details
        meta = dict(zip(fields[::2], fields[1::2], strict=True))

        def optional(field: bytes) -> int | None:
            return int(meta[field]) if field in meta else None

        try:
            return Journal(
                self.client,
                self._scripts,
                keys,
                replica,
                epoch=int(meta[b"epoch"]),
                cache_id=meta[b"id"].decode(),
                head=int(meta[b"head"]),
                summary=Summary(int(meta[b"step"]), optional(b"entries") or 0),
                snapshot_head=int(meta[b"snapshot_head"]),
                snapshot_step=int(meta[b"snapshot_step"]),
                snapshot_checksum=optional(b"snapshot_checksum"),
                format=int(meta[b"format"]),
                clock=Clock(microseconds, optional(b"written_at")),
                renewed_at=asked_at,
            )
        except (KeyError, ValueError):
            raise DamagedError("its meta record is damaged") from None

    async def holder(self, name: str) -> str | None:
        with confirmed():
            holder: Any = await self.client.get(Keys.of(name).lease)
        return str(holder.decode()) if holder else None

    async def shorten_lease(self, name: str, holder: str) -> None:
        """Leave a holder that seems dead, rather than busy, no more than the shortest lease."""
        lease = Keys.of(name).lease
        await self._scripts.run("shorten_lease", [lease], holder, int(1000 * LEASE_SECONDS))

    async def renew(self, journals: Sequence[Journal]) -> list[Journal]:
        """Extend many leases in one round trip, and return the journals that are fenced."""
        asked_at = time.monotonic()
        with confirmed():
            pipeline: Any = self.client.pipeline(transaction=False)
            for journal in journals:
                # EVAL and not EVALSHA: a cluster pipeline does not load a missing script.
                script, keys = self._scripts.sources["renew"], journal.keys[:2]
                pipeline.execute_command("EVAL", script, len(keys), *keys, *journal.renewal())
            verdicts = await pipeline.execute(raise_on_error=False)
        for journal, verdict in zip(journals, verdicts, strict=True):
            if verdict == 1:
                journal.renewed_at = asked_at
        return [
            journal for journal, verdict in zip(journals, verdicts, strict=True) if verdict == 0
        ]

    async def feed(
        self, name: str, after: int, after_revision: int | None, limit: int
    ) -> tuple[list[Event], int]:
        """Return the events after a step, and the cache's epoch."""
        keys = Keys.of(name)
        with confirmed():
            stored: Any = await self.client.hmget(keys.meta, ["step", "epoch"])
        if stored == [None, None]:
            raise UnknownCacheError(name)
        if not all(value and value.isdigit() for value in stored):
            raise DamagedError("its meta record is damaged")
        last_step, epoch = map(int, stored)
        events = await feed.read_feed(self._scripts, keys, last_step, after, after_revision, limit)
        return events, epoch

    async def _unlist(self, name: str) -> None:
        await self.client.srem(INDEX, name)
        if await self.client.exists(Keys.of(name).meta):
            await self.client.sadd(INDEX, name)
