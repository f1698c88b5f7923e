"""The caches that this process owns: loading them on demand, keeping their leases, letting go."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Awaitable, Callable, Coroutine, Iterator
from functools import partial
from typing import Any

from msgspec import msgpack

from cachefolio.background import spawn
from cachefolio.caching.engine import Engine
from cachefolio.caching.errors import InvalidInputError
from cachefolio.metrics import Metrics
from cachefolio.portfolio.remote import RemotePortfolio, release_sessions
from cachefolio.portfolio.transport import Transport
from cachefolio.replica.config import Config
from cachefolio.replica.forks import ChildError, Forks, limit_memory
from cachefolio.replica.owner import Owner
from cachefolio.replica.snapshots import Snapshots, capture, summary_of
from cachefolio.store import imports
from cachefolio.store.codec import Packer
from cachefolio.store.errors import DamagedError, FencedError, OwnedElsewhereError, UnavailableError
from cachefolio.store.journal import LEASE_SECONDS, Journal
from cachefolio.store.layout import FORMAT, Summary
from cachefolio.store.snapshot import Blob, write_snapshot
from cachefolio.store.store import Store
from cachefolio.values.contents import Contents
from cachefolio.values.keeper import Keeper, drop_values
from cachefolio.values.namespaces import Namespaces, open_store
from cachefolio.values.store import Namespace

_RENEW_AFTER_SECONDS = LEASE_SECONDS / 4
_LOOK_FOR_FAILOVER_SECONDS = 1.0
_LOOK_FOR_DELETED_SECONDS = 10.0
_WAIT_FOR_CLEARING_SECONDS = 5.0

log = logging.getLogger(__name__)


class Replica:
    def __init__(
        self, config: Config, identity: str, store: Store, transport: Transport, metrics: Metrics
    ) -> None:
        self.config, self.identity = config, identity
        self.store, self.transport, self.metrics = store, transport, metrics
        self._owners: dict[str, Owner] = {}
        self._loads: dict[str, asyncio.Task[Owner]] = {}
        self._leases: dict[str, Journal] = {}
        """Of the owners, and of the caches that are still being recovered."""
        self.holders: dict[str, str] = {}
        """Who was just seen to own other caches. A stale name only costs a refused call."""
        self._leaving: dict[Owner, asyncio.Task[None]] = {}
        self._background: set[asyncio.Task[None]] = set()
        self._packer, self._forks = Packer(), Forks()
        self._is_closing = False
        self._namespaces = Namespaces(store.client, open_store(config.value_store, store.client))
        self._upkeep = [
            self._repeat(self._keep_leases, _RENEW_AFTER_SECONDS / 2, "keeping the leases"),
            self._repeat(
                store.health.look_for_failover, _LOOK_FOR_FAILOVER_SECONDS, "watching Redis"
            ),
            self._repeat(
                self._namespaces.clear_deleted, _LOOK_FOR_DELETED_SECONDS, "clearing values"
            ),
        ]
        metrics.owned.set_function(lambda: len(self._owners))
        metrics.guarded.set_function(lambda: sum(map(Owner.is_guarded, self._owners.values())))
        for name in config.may_sleep:
            metrics.asleep.labels(name).set_function(partial(self._count_asleep, name))

    def _count_asleep(self, predictor: str) -> int:
        return sum(owner.engine.sleep.is_asleep(predictor) for owner in self._owners.values())

    async def owner(self, name: str) -> Owner:
        """Return the cache's owner, becoming it if nobody is. Raise if another replica is."""
        owner = self._owners.get(name)
        if owner and not owner.retired:
            return owner
        if holder := self.holders.get(name):
            raise OwnedElsewhereError(name, holder)
        if name not in self._loads:
            self._loads[name] = asyncio.create_task(self._load(name))
        return await asyncio.shield(self._loads[name])

    async def create(self, name: str, engine: Engine) -> bool:
        """Store a new cache. Return False if the name is taken."""
        snapshot = capture(engine, 0, self._forks)
        return await self.store.create(name, snapshot, summary_of(engine), self.config.max_caches)

    async def export(self, name: str) -> list[bytes]:
        """Return a file, in pieces, that holds the cache as it is at one step."""
        owner = await self.owner(name)
        await self._forks.wait_for_room()
        snapshot = await owner.read(lambda: capture(owner.engine, 0, self._forks))
        try:
            return [piece async for piece in snapshot]
        except (ChildError, MemoryError) as error:
            log.warning("cache %s was not exported: %r", name, error)
            raise UnavailableError("the export failed; the service's log has the cause") from None

    async def import_cache(
        self, name: str, file: Blob, look: Callable[[Engine], bytes]
    ) -> bytes | None:
        """Store an export as a new cache. Return what `look` sees, or None if the name is taken.

        A child process does the decoding, so that no file can stall the service or use its memory.
        """

        def convert() -> Iterator[bytes]:
            limit_memory(imports.memory_allowance(file))
            engine = imports.open_export(file)
            try:
                drop_values(engine)
                yield msgpack.encode((summary_of(engine), look(engine)))
                yield from write_snapshot(engine, 0)
            except (ArithmeticError, LookupError, TypeError, ValueError, RecursionError) as error:
                raise DamagedError(f"its state is impossible ({type(error).__name__})") from error

        try:
            await self._forks.wait_for_room()
            async with contextlib.aclosing(self._forks.run(convert)) as results:
                summary, seen = msgpack.decode(await anext(results), type=tuple[Summary, bytes])
                is_new = await self.store.create(name, results, summary, self.config.max_caches)
            return seen if is_new else None
        except DamagedError as error:
            cause = str(error)
        except MemoryError:
            cause = "it needs more memory than an export of its size, or than the service has"
        except ChildError as error:
            log.warning("cache %s was not imported: %s", name, error)
            cause = "decoding it failed; the service's log has the cause"
        raise InvalidInputError(f"the body is not a usable export: {cause}")

    async def delete(self, name: str) -> None:
        cache_id = await self.store.delete(name)
        if owner := self._owners.get(name):
            owner.was_fenced = True
            await asyncio.wait([self._let_go(owner)])
        if cache_id:
            await release_sessions(self.transport, cache_id, list(self.transport.urls))
            clearing = self._in_background(self._namespaces.clear_deleted(), f"clearing {name}")
            await asyncio.wait([clearing], timeout=_WAIT_FOR_CLEARING_SECONDS)

    async def close(self) -> None:
        """Give up every lease, so that other replicas take over at once."""
        # The flag too: on Python 3.11 redis-py's wait_for can swallow a cancellation.
        self._is_closing = True
        for task in self._upkeep:
            task.cancel()
        await asyncio.gather(*self._upkeep, *self._loads.values(), return_exceptions=True)
        for owner in list(self._owners.values()):
            self._let_go(owner)
        for owner in self._leaving:
            owner.snapshots.hurry()
        await asyncio.gather(*self._leaving.values(), return_exceptions=True)

    async def _load(self, name: str) -> Owner:
        try:
            if retired := self._owners.get(name):
                self._let_go(retired)
            self._leases.pop(name, None)
            journal = self._leases[name] = await self.store.acquire(name, self.identity)
            try:
                self._owners[name] = await self._recover(name, journal)
            except Exception:
                with contextlib.suppress(UnavailableError):
                    await self._release(name, journal)
                raise
            return self._owners[name]
        except OwnedElsewhereError as elsewhere:
            if elsewhere.holder:
                self.holders[name] = elsewhere.holder
            raise
        except FencedError:
            raise OwnedElsewhereError(name) from None
        except DamagedError as error:
            log.error("cache %s cannot be opened: %s", name, error)
            raise DamagedError(
                f"cache {name!r} cannot be opened: {error}. Nothing was reset; "
                "restore its data, or delete it"
            ) from error
        finally:
            del self._loads[name]

    async def _recover(self, name: str, journal: Journal) -> Owner:
        with self.metrics.recoveries.time():
            recovered = await journal.load()
        engine, namespace = recovered.engine, Namespace(name, journal.cache_id)
        if engine.ledger.settings.values:
            await self._namespaces.add(namespace)
        snapshots = Snapshots(name, engine, journal, self.config, self._forks, self.metrics)
        snapshots.add_work(recovered.work)
        if recovered.relearning:
            log.warning("cache %s was written by other strategy code; it learns afresh", name)
        if recovered.relearning or journal.format < FORMAT:
            snapshots.owe()
        portfolio = RemotePortfolio(engine, self.transport, journal.cache_id, journal.epoch)
        await portfolio.resume()
        keeper = None
        if engine.ledger.settings.values:
            store, held = self._namespaces.store, engine.ledger.values.held
            keeper = Keeper(
                engine.ledger, portfolio, Contents(store, namespace, journal.epoch, held)
            )
        shared = self.config, self._packer, self.metrics
        return Owner(name, engine, journal, portfolio, snapshots, *shared, keeper)

    def _repeat(
        self, work: Callable[[], Awaitable[None]], seconds: float, purpose: str
    ) -> asyncio.Task[None]:
        async def for_ever() -> None:
            while not self._is_closing:
                await asyncio.sleep(seconds)
                try:
                    await work()
                except Exception:
                    log.exception("%s failed, and will be tried again", purpose)

        return spawn(for_ever(), purpose)

    async def _keep_leases(self) -> None:
        self.holders.clear()
        now = time.monotonic()
        due = [j for j in self._leases.values() if now - j.renewed_at > _RENEW_AFTER_SECONDS]
        fenced = set()
        if due:
            with contextlib.suppress(UnavailableError):
                fenced = {id(journal) for journal in await self.store.renew(due)}
        for owner in list(self._owners.values()):
            owner.was_fenced |= id(owner.journal) in fenced
            if owner.retired or owner.was_fenced or now - owner.used_at > self.config.idle_seconds:
                self._let_go(owner)

    def _let_go(self, owner: Owner) -> asyncio.Task[None]:
        del self._owners[owner.name]
        leaving = self._leaving[owner] = spawn(self._retire(owner), f"unloading {owner.name}")
        leaving.add_done_callback(lambda _: self._leaving.pop(owner))
        return leaving

    async def _retire(self, owner: Owner) -> None:
        with contextlib.suppress(UnavailableError):
            try:
                await owner.retire()
            finally:
                had_lease = await self._release(owner.name, owner.journal)
            if not had_lease and await owner.journal.is_deleted():
                # Whoever deleted it may not know its predictors, or we called them afterwards.
                await owner.portfolio.release()
            elif owner.was_fenced:
                self.metrics.leases_lost.inc()
                log.warning(
                    "cache %s was taken over, or Redis lost writes; if this recurs, "
                    "the process stalls or cannot reach Redis for longer than its lease",
                    owner.name,
                )
        if not self._is_closing:
            # Nobody waits for this, which takes seconds for a large cache.
            self._in_background(asyncio.to_thread(owner.engine.discard), f"freeing {owner.name}")

    def _in_background(self, work: Coroutine[Any, Any, None], purpose: str) -> asyncio.Task[None]:
        task = spawn(work, purpose)
        self._background.add(task)
        task.add_done_callback(self._background.discard)
        return task

    async def _release(self, name: str, journal: Journal) -> bool:
        if self._leases.get(name) is journal:
            del self._leases[name]
        return await journal.release()
