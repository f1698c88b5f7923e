"""Drives an engine with predictor microservices."""

import asyncio
import contextlib
from collections.abc import Callable
from functools import partial
from typing import TypeVar

from cachefolio.caching import records
from cachefolio.caching.engine import Engine
from cachefolio.caching.ledger.history import LEAST_EVENTS
from cachefolio.caching.requests import Requests
from cachefolio.portfolio.link import Link
from cachefolio.portfolio.transport import Transport

_RESUME_SECONDS = 0.5
_EXACT_RESUME_SECONDS = 10.0
_LARGE_ENTRIES = 250_000

Result = TypeVar("Result")


class RemotePortfolio:
    def __init__(self, engine: Engine, transport: Transport, cache_id: str, epoch: int) -> None:
        self._engine, self._transport = engine, transport
        self._cache_id, self._epoch = cache_id, epoch
        self._deciding = asyncio.Lock()
        self._had_any = True
        self.links = [self._link(name) for name in engine.ledger.settings.predictors]

    async def resume(self) -> None:
        """Give the predictors a moment to rejoin a recovered cache. Latecomers join on their own.

        A short history is whole, so even a restarted predictor regains its exact state from it.
        That is quick, and worth waiting for: the decisions then go on as if nothing had happened.
        """
        history, positions = self._engine.ledger.history, self._engine.positions
        if not history.end:
            return
        is_short_and_whole = history.start == 0 and history.end <= 2 * LEAST_EVENTS
        patience = _EXACT_RESUME_SECONDS if is_short_and_whole else _RESUME_SECONDS
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(patience):
                await asyncio.gather(
                    *(link.resume(positions[index]) for index, link in self._awake())
                )

    async def run(self, requests: Requests, now: float) -> list[records.Steps]:
        """Take a step for each of `requests`. No predictor's failure makes this fail."""
        done = []
        while requests:
            done.append(await self._run_one_plan(requests, now))
            requests = requests.cut(len(done[-1].requests))
        return done

    async def execute(self, command: records.Command, now: float) -> records.Change:
        execute = partial(self._engine.execute, command, now)
        change = await self._call(execute, _visits_every_key(command))
        if isinstance(command, records.AddPredictor):
            self.links.append(self._link(command.name))
        elif isinstance(command, records.RemovePredictor):
            [link] = [link for link in self.links if link.name == command.name]
            self.links.remove(link)
            link.close()
            await release_sessions(self._transport, self._cache_id, [link.name])
        return change

    def close(self) -> None:
        for link in self.links:
            link.close()

    async def release(self) -> None:
        await release_sessions(self._transport, self._cache_id, [link.name for link in self.links])

    async def _run_one_plan(self, requests: Requests, now: float) -> records.Steps:
        engine, links = self._engine, self.links
        available = sum(link.is_ready() << index for index, link in self._awake())
        if self._is_large():
            available = self._with_one_whole_state(available)
        loses_all, self._had_any = self._had_any and not available, bool(available)
        plan = await self._call(partial(engine.plan, requests, now, available), loses_all)
        # The slowest predictor is called first, since all the steps wait for it.
        turns = dict(sorted(plan.turns().items(), key=lambda it: -(links[it[0]].latency_ms() or 0)))
        calls = [
            links[index].query(plan, steps, not engine.views.current >> index & 1)
            for index, steps in turns.items()
        ]
        replies = [await calls[0]] if len(calls) == 1 else await asyncio.gather(*calls)
        answered = {index: reply for index, reply in zip(turns, replies, strict=True) if reply}
        decide = partial(engine.decide, plan, answered)
        record = await self._call(decide, any(each.full for each in answered.values()))
        for index in answered:
            if engine.refused >> index & 1:
                links[index].fail("its answer was empty, early or impossible")
        return record

    def _awake(self) -> list[tuple[int, Link]]:
        asleep = self._engine.sleep.asleep
        return [(index, link) for index, link in enumerate(self.links) if not asleep >> index & 1]

    def _is_large(self) -> bool:
        return self._engine.ledger.resident.count > _LARGE_ENTRIES

    async def _call(self, work: Callable[[], Result], visits_every_key: bool) -> Result:
        """Call the engine. If that will take seconds, let other caches be served meanwhile."""
        if not (visits_every_key and self._is_large()):
            return work()
        async with self._deciding:
            return await asyncio.to_thread(work)

    def _with_one_whole_state(self, available: int) -> int:
        """Let the predictors of a large cache rejoin one by one, since each sends all its keys."""
        owing = sum(link.owes_full_state << index for index, link in enumerate(self.links))
        owing = available & (owing | ~self._engine.views.current)
        weights = enumerate(self._engine.strategy.weights())
        _, _, heaviest = max((owing >> index & 1, weight, index) for index, weight in weights)
        return available & ~owing | owing & 1 << heaviest

    def _link(self, name: str) -> Link:
        session = _session(self._cache_id, name)
        return Link(name, session, self._epoch, self._engine, self._transport, self._deciding)


async def release_sessions(transport: Transport, cache_id: str, names: list[str]) -> None:
    """On every server of each name, since a session may have moved."""
    await asyncio.gather(
        *(
            server.release(_session(cache_id, name))
            for name in names
            for server in transport.servers.get(name, ())
        )
    )


def _visits_every_key(command: records.Command) -> bool:
    if isinstance(command, records.Invalidate):
        return command.prefix is not None
    return isinstance(command, records.Resize | records.AddPredictor | records.RemovePredictor)


def _session(cache_id: str, predictor: str) -> str:
    # With the predictor's name, since two names may lead to one server.
    return f"{cache_id}.{predictor}"
