"""Random operations from many tasks, against what must hold after each change of state."""

import asyncio
import contextlib
import random

from cachefolio.client import AsyncCache, NoRoomError
from cachefolio.client.entries import TRANSITIONS
from tests.stack import unique_name


class Exercise:
    def __init__(self, seed, clock, **place):
        self.draws, self.clock, self.alive = random.Random(seed), clock, {}
        self.kept = []  # So that no value's id is used again.
        getsizeof = len if seed % 2 else None
        self.cache = AsyncCache(6, getsizeof=getsizeof, on_evict=self.dispose, ttl=50, **place)

    def dispose(self, key, value):
        self.alive[id(value)] -= 1

    def new_value(self):
        self.kept.append(value := bytearray(self.draws.randint(1, 3)))
        self.alive[id(value)] = 1
        return value

    async def pause(self):
        for _ in range(self.draws.randrange(4)):
            await asyncio.sleep(0)

    async def load(self, key):
        await self.pause()
        for _ in range(self.draws.randrange(3) if key else 0):
            await self.use(self.draws.randrange(key))  # Only smaller keys, so there is no cycle.
        if self.draws.random() < 0.1:
            raise LookupError
        return self.new_value()

    async def use(self, key):
        cache, chance = self.cache, self.draws.random()
        size = self.draws.choice([None, None, None, 2, 7])
        self.clock.now += 1
        with contextlib.suppress(LookupError, NoRoomError):
            if chance < 0.1:
                await cache.pop(key)
            elif chance < 0.2:
                await cache.set(key, self.new_value())
            elif chance < 0.23:
                await cache.resize(self.draws.randint(3, 6))
            elif chance < 0.3:
                await cache.get(key)
            elif chance < 0.5:
                async with cache.pinned(key, lambda: self.load(key), size=size) as value:
                    await self.pause()
                    assert self.alive[id(value)] == 1
            else:
                await cache.get(key, lambda: self.load(key), size=size)
        assert cache.info().used <= 6

    async def run(self, rounds):
        async with self.cache as cache:
            for _ in range(rounds):
                tasks = [asyncio.create_task(self.use(self.draws.randrange(8))) for _ in range(6)]
                await self.pause()
                self.draws.choice(tasks).cancel()
                for outcome in await asyncio.gather(*tasks, return_exceptions=True):
                    if isinstance(outcome, Exception):
                        raise outcome
                assert await cache.sync()
                core, entries = cache._core.contents, list(cache._core.contents.entries.values())
                assert {(entry.state, entry.pins) for entry in entries} <= {("held", ())}
                assert (core.used, len(cache)) == (sum(e.size for e in entries), len(entries))
                assert not core.nestings and not core.subresults and not core.is_torn
                undisposed = {place: count for place, count in self.alive.items() if count}
                assert undisposed == {id(entry.value): 1 for entry in entries}


def test_every_transition_happens_and_leaves_the_books_straight(clock, monkeypatch):
    seen = set()

    class Noting(dict):
        def __getitem__(self, event):
            seen.add((self.state, event))
            return super().__getitem__(event)

    for state, row in list(TRANSITIONS.items()):
        monkeypatch.setitem(TRANSITIONS, state, Noting(row))
        TRANSITIONS[state].state = state
    for seed in range(6):
        asyncio.run(Exercise(seed, clock, predictors=["lru"]).run(60))
    table = {(state, event) for state in TRANSITIONS for event in TRANSITIONS[state]}
    # Only a request on its way to the service can be invalidated while it is asking, and only
    # a repair finishes a load twice.
    assert table - seen == {("asking", "invalidate"), ("evicted", "finish")}


def test_the_books_are_straight_with_late_hits_too(clock, service):
    place = {"url": service.url, "timeout": 60, "predictors": ["lru"], "max_staleness": 10}
    for seed in range(2):
        asyncio.run(Exercise(seed, clock, name=unique_name(), **place).run(8))
