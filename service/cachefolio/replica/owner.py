"""The one writer of a cache. It decides, journals, and only then answers.

Whatever arrives while a group of jobs is being served forms the next group, which shares its
calls to the predictors and one write. Once a write fails the engine may be ahead of Redis, so the
owner retires, and the next call recovers the cache afresh.
"""

import asyncio
import logging
import time
from collections.abc import Callable
from typing import Any, TypeVar, cast

from msgspec import msgpack

from cachefolio.background import spawn
from cachefolio.caching import records
from cachefolio.caching.chains import check_chains
from cachefolio.caching.commands import check_entry_limit
from cachefolio.caching.engine import BEHAVIOUR, Engine
from cachefolio.caching.errors import ConflictError, InvalidInputError
from cachefolio.caching.limits import MAX_PREDICTORS
from cachefolio.caching.requests import Decisions, Requests
from cachefolio.metrics import Metrics
from cachefolio.portfolio.remote import RemotePortfolio
from cachefolio.replica.config import Config
from cachefolio.replica.jobs import Idempotency, Job, JobQueue, KeyReusedError, in_runs
from cachefolio.replica.snapshots import Snapshots, summary_of
from cachefolio.store.codec import JournalEntry, Packer, Receipt, unpack
from cachefolio.store.errors import DamagedError, FencedError, OwnedElsewhereError, UnavailableError
from cachefolio.store.journal import MAX_RECEIPT_BYTES, Journal
from cachefolio.values.keeper import Keeper, Read, Write

_MOST_BYTES_TO_COMPRESS_IN_PLACE = 2**22
_NOT_KEPT = "this call was applied, but its answer was too large to keep; read the keys afresh"
_HOLDS_VALUES = "this cache holds its values, so it takes keys only through GET and PUT values/KEY"

Seen = TypeVar("Seen")

log = logging.getLogger(__name__)


class Owner:
    def __init__(
        self,
        name: str,
        engine: Engine,
        journal: Journal,
        portfolio: RemotePortfolio,
        snapshots: Snapshots,
        config: Config,
        packer: Packer,
        metrics: Metrics,
        keeper: Keeper | None,
    ) -> None:
        self.name, self.engine, self.journal, self.portfolio = name, engine, journal, portfolio
        self.snapshots, self._config, self._queue = snapshots, config, JobQueue(config.max_queued)
        self._packer, self._metrics, self._keeper = packer, metrics, keeper
        self.retired = self.was_fenced = self._has_failed = False
        self.used_at = time.monotonic()
        self._spells_counted = self._guard_spells()
        self._serving: asyncio.Task[None] | None = None

    @property
    def keeper(self) -> Keeper:
        assert self._keeper, "only a cache of values has one"
        return self._keeper

    async def request(self, requests: Requests, idempotency: Idempotency | None) -> Decisions:
        return cast(Decisions, await self.submit(requests, idempotency))

    async def execute(
        self, command: records.Command, idempotency: Idempotency | None
    ) -> records.Outcome:
        return cast(records.Outcome, await self.submit(command, idempotency))

    async def read(self, look: Callable[[], Seen]) -> Seen:
        """Call `look` at a moment when the engine holds exactly what Redis has confirmed."""
        return cast(Seen, await self.submit(look, None))

    async def confirm(self) -> None:
        """Raise unless this is still the owner. Do so before refusing a call by what it holds."""
        await self.read(lambda: None)

    def is_guarded(self) -> bool:
        guard = self.engine.strategy.guard_status()
        return guard is not None and guard.followed is not None

    async def retire(self) -> None:
        """Take no more jobs, and finish the group in hand. The others go to the next owner."""
        self.retired = True
        if self._serving:
            await asyncio.wait([self._serving])
        self.portfolio.close()
        await self.snapshots.finish(engine_is_committed=not (self._has_failed or self.was_fenced))
        if self._keeper:
            await self._keeper.contents.close()

    def submit(self, work: Any, idempotency: Idempotency | None = None) -> asyncio.Future[Any]:
        if self.retired:
            raise OwnedElsewhereError(self.name)
        job = Job(work, idempotency, asyncio.get_running_loop().create_future())
        self._queue.put(job)
        self.used_at = time.monotonic()
        if self._serving is None:
            self._serving = spawn(self._serve_queue(), f"serving cache {self.name}")
        return job.done

    async def _serve_queue(self) -> None:
        while self._queue:
            group = self._queue.take_group()
            try:
                if self.retired:
                    raise OwnedElsewhereError(self.name)
                await self._serve(group)
                for job in group:
                    job.settle(job.result)
                if not self.retired and self.snapshots.is_due():
                    await asyncio.sleep(0)  # Let the answers leave first.
                    self.snapshots.begin()
            except Exception as error:
                failure = error if isinstance(error, OwnedElsewhereError) else self._fail(error)
                for job in group:
                    job.settle(failure)
        self._serving = None

    def _fail(self, error: Exception) -> Exception:
        """Retire, and return what the callers are to be told."""
        self.retired = self._has_failed = True
        self.portfolio.close()
        if isinstance(error, FencedError):
            self.was_fenced = True
            return OwnedElsewhereError(self.name)
        if isinstance(error, UnavailableError):
            log.warning("cache %s will be recovered afresh: %s", self.name, error)
        else:
            log.error("cache %s will be recovered afresh", self.name, exc_info=error)
        return error

    async def _serve(self, group: list[Job]) -> None:
        await self._answer_from_receipts([job for job in group if job.idempotency])
        fresh = [job for job in group if job.result is None and not callable(job.work)]
        totals, now = self.engine.ledger.totals, self.journal.clock.now()
        entry = JournalEntry(BEHAVIOUR, totals.steps, totals.revision, [])
        if fresh and [*self.engine.sleep.sleepers] != (names := [*self._config.may_sleep]):
            # The flag is this replica's, and a replay must know what it was.
            entry.records.append(await self.portfolio.execute(records.MaySleep(names), now))
        for jobs in in_runs(fresh):
            match jobs[0].work:
                case Requests():
                    entry.records += await self._take_steps(jobs, now)
                case Read() | Write():
                    entry.records += await self._serve_values(jobs, now)
                case _:
                    entry.records += await self._run_commands(jobs, now)
        if entry.records:
            await self._commit(entry, fresh)
        else:
            await self.journal.renew()
        for job in group:
            if callable(job.work):
                try:
                    job.result = job.work()
                except Exception as error:  # A look changes nothing, so the engine is still good.
                    job.result = error

    async def _answer_from_receipts(self, jobs: list[Job]) -> None:
        if not jobs:
            return
        claims = [cast(Idempotency, job.idempotency) for job in jobs]
        blobs = await self.journal.receipts([claim.key for claim in claims])
        for job, claim, blob in zip(jobs, claims, blobs, strict=True):
            if blob is None:
                continue
            try:
                receipt = self._open_receipt(blob)
            except DamagedError as error:
                job.result = error
                continue
            if receipt.fingerprint != claim.fingerprint:
                job.result = KeyReusedError()
            else:
                job.result = receipt.decisions or receipt.outcome or ConflictError(_NOT_KEPT)

    def _open_receipt(self, blob: bytes) -> Receipt:
        what = "the first answer to this Idempotency-Key"
        receipt = unpack(blob, Receipt, what)
        if receipt.revision() > self.engine.ledger.totals.revision:
            raise DamagedError(f"{what} is newer than the cache, which was restored without it")
        return receipt

    async def _take_steps(self, jobs: list[Job], now: float) -> list[records.Record]:
        requests = Requests.join([cast(Requests, job.work) for job in jobs])
        try:
            if self._keeper:
                raise ConflictError(_HOLDS_VALUES)
            check_entry_limit(self.engine.ledger, len(requests))
            check_chains(self.engine.ledger, requests, now)
        except (ConflictError, InvalidInputError) as error:
            for job in jobs:
                job.result = error
            return []
        changes = await self._fit_portfolio_to_chains(now) if requests.depths else []
        taken = await self.portfolio.run(requests, now)
        decisions = Decisions.join([steps.decisions for steps in taken])
        start = 0
        for job in jobs:
            job.result = decisions.cut(start, start + job.steps())
            start += job.steps()
        return [*changes, *taken]

    async def _fit_portfolio_to_chains(self, now: float) -> list[records.Change]:
        """Change only a cache that has learned nothing, and whose predictors nobody chose."""
        ledger = self.engine.ledger
        present = ledger.settings.predictors
        if ledger.totals.steps or ledger.settings.named_predictors:
            return []
        wanted = self._config.portfolio_for_chains(present)
        if len({*present, *wanted}) > MAX_PREDICTORS:
            return []
        commands: list[records.Command] = [
            *(records.AddPredictor(name) for name in wanted if name not in present),
            *(records.RemovePredictor(name) for name in present if name not in wanted),
        ]
        return [await self.portfolio.execute(command, now) for command in commands]

    async def _run_commands(self, jobs: list[Job], now: float) -> list[records.Record]:
        changes: list[records.Record] = []
        for job in jobs:
            try:
                if self._keeper and isinstance(job.work, records.Seed):
                    raise ConflictError(_HOLDS_VALUES)
                change = await self.portfolio.execute(cast(records.Command, job.work), now)
            except (ConflictError, InvalidInputError) as error:
                job.result = error
            else:
                job.result = change.outcome
                changes.append(change)
                if self._keeper:
                    changes += await self._keeper.follow(change, now)
        return changes

    async def _serve_values(self, jobs: list[Job], now: float) -> list[records.Record]:
        calls = [cast(Read | Write, job.work) for job in jobs]
        results, written = await self.keeper.serve(calls, now)
        for job, result in zip(jobs, results, strict=True):
            job.result = result
        return written

    async def _commit(self, entry: JournalEntry, jobs: list[Job]) -> None:
        receipts = {}
        for job in jobs:
            if job.idempotency and not isinstance(job.result, Exception):
                answer = (job.result, None) if job.steps() else (None, job.result)
                key, fingerprint = job.idempotency
                receipts[key] = await self._pack(Receipt(fingerprint, *answer))
                if len(receipts[key]) > MAX_RECEIPT_BYTES:
                    receipts[key] = await self._pack(Receipt(fingerprint, None, None))
        started = time.monotonic()
        await self.journal.append(await self._pack(entry), summary_of(self.engine), receipts)
        if self._keeper:
            self._keeper.contents.on_commit()
        self._metrics.committed(entry.records, time.monotonic() - started)
        self.snapshots.add_work(entry.work())
        spells = self._guard_spells()
        if spells > self._spells_counted:
            self._metrics.guard_spells.inc(spells - self._spells_counted)
        self._spells_counted = spells

    def _guard_spells(self) -> int:
        guard = self.engine.strategy.guard_status()
        return guard.spells if guard else 0

    async def _pack(self, value: JournalEntry | Receipt) -> bytes:
        encoded = msgpack.encode(value)
        if len(encoded) > _MOST_BYTES_TO_COMPRESS_IN_PLACE:
            return await asyncio.to_thread(Packer().seal, encoded)
        return self._packer.seal(encoded)
