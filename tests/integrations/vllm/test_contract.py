"""Random, overlapping requests under vLLM's own manager, beside a model of what it stores."""

import random
from collections import Counter
from itertools import count

import pytest
from vllm.v1.kv_offload.base import LookupResult, ReqContext

from cachefolio.integrations.vllm import policy
from cachefolio.integrations.vllm.advisor import Advisor, is_retained
from tests.integrations.vllm.scheduler import (
    HAS_RETENTION,
    Request,
    keys_of,
    new_manager,
    retention,
)


class Server:
    def __init__(self, seed):
        self.random = choices = random.Random(seed)
        self.capacity = choices.choice([1, 7, 40, 80, 160])
        self.windows = choices.choice([(None,), (None,), (None, None), (1, None), (None, 2, None)])
        self.positions = choices.random() < 0.7
        self.manager = new_manager(self.capacity, store_threshold=choices.choice([0, 0, 0, 2]))
        self.policy = self.manager._policy
        ticks = count()
        self.policy.clock = lambda: next(ticks) / 100
        self.fresh = count()
        self.prompts = [[]]
        self.running, self.loads, self.stores = [], [], []
        self.slots = {}
        self.seen = Counter()

    def run(self, steps):
        weights = {
            self.arrive: 150,
            self.store: 300,
            self.decode: 30,
            self.end_load: 120,
            self.end_store: 300,
            self.finish: 100,
            self.store_partial_chunk: 3,
            self.touch: 10,
            self.reset: 0.5,
        }
        for action in self.random.choices(list(weights), list(weights.values()), k=steps):
            if self.running or action in (self.arrive, self.end_load, self.end_store):
                action()
        self.check_everything()

    def arrive(self):
        if len(self.running) < 5:
            head = self.random.choice(self.prompts[-12:])
            if len(head) > 30 or self.random.random() < 0.4:
                head = head[: self.random.randint(0, len(head))]
            blocks = head + [next(self.fresh) for _ in range(self.random.randint(0, 8))]
            self.prompts.append(blocks)
            hints = None
            if HAS_RETENTION and self.random.random() < 0.1:
                hints = retention(
                    self.random.choice(["retain", "release"]), self.random.choice("abc")
                )
            request = Request(self.manager, blocks, self.windows, self.positions, hints)
            self.running.append(request)
            on_gpu = self.random.choice([0, 0, self.random.randint(0, len(head))])
            if keys := request.load(on_gpu):
                assert self.slots.keys() >= set(keys)
                self.loads.append((request, keys))

    def decode(self):
        self.random.choice(self.running).grow([next(self.fresh)])

    def store(self):
        request, blocks = self.random.choice(self.running), self.random.choice([1, 3, 50])
        self._store(request, request.next_keys(blocks), lambda: request.store(blocks))

    def store_partial_chunk(self):
        """It gives the next chunk another parent than other prompts do."""
        request = self.random.choice(self.running)
        keys = keys_of([next(self.fresh)])
        if self.positions:
            request.context.set_offload_key_position(keys[0], self.random.randrange(1, 500, 2))
        self._store(request, keys, lambda: request.offer(keys))

    def _store(self, request, keys, prepare):
        busy = {key for _, batch in self.loads + self.stores for key in batch}
        idle = self.slots.keys() - busy - set(keys)
        free, absent = self.capacity - len(self.slots), set(keys) - self.slots.keys()
        unretained = {key for key in idle if not is_retained(self.policy.get(key))}
        output = prepare()
        if output is None or getattr(output, "keys_to_retry", None):
            assert len(absent) > free + len(idle), "it refused though there was room"
            self.seen["refusals"] += 1
        if output is None:
            self.check_everything()
            return
        evicted = set(output.evicted_keys)
        assert evicted <= unretained or evicted >= unretained, "a retained chunk went too early"
        assert len(output.evicted_keys) == max(0, len(output.keys_to_store) - free)
        assert idle >= set(output.evicted_keys)
        for key in output.evicted_keys:
            del self.slots[key]
        self.seen["evictions"] += len(output.evicted_keys)
        for key in output.keys_to_store:
            self.slots[key] = self.policy.get(key).chunk_id
        assert len(set(self.slots.values())) == len(self.slots) <= self.capacity
        self.stores.append((request, output.keys_to_store))

    def end_load(self):
        if self.loads:
            request, keys = self._pop(self.loads)
            self.manager.complete_load(keys, request.context)

    def end_store(self):
        if self.stores:
            request, keys = self._pop(self.stores)
            success = self.random.random() < 0.93
            request.complete(keys, success)
            for key in [] if success else keys:
                del self.slots[key]

    def finish(self):
        self._pop(self.running).finish()

    def touch(self):
        request = self.random.choice(self.running)
        if hasattr(self.manager, "touch"):  # It is gone since 0.34.
            self.manager.touch(request.groups[0], request.context)

    def reset(self):
        """Requests outlive a reset, but their transfers do not."""
        self.manager.reset_cache()
        self.loads, self.stores, self.slots = [], [], {}
        for request in self.running:
            request.offered = 0
        self.check_everything()

    def check_everything(self):
        assert {key: chunk.chunk_id for key, chunk in self.policy.chunks.items()} == self.slots
        pending = {key for _, keys in self.stores for key in keys}
        for key in self.slots:
            expected = LookupResult.HIT_PENDING if key in pending else LookupResult.HIT
            assert self.manager.lookup(key, ReqContext("probe")) is expected

    def drain(self):
        while self.running or self.loads or self.stores:
            self.end_load()
            self.end_store()
            if self.running:
                self.finish()

    def _pop(self, items):
        return items.pop(self.random.randrange(len(items)))


@pytest.mark.parametrize("seed", range(40))
def test_the_contract_holds_and_the_engine_never_fails(seed, caplog):
    server = Server(seed)
    server.run(2500)
    server.drain()
    server.check_everything()
    assert server.seen["evictions"] or server.seen["refusals"] or server.manager.store_threshold
    assert "failed" not in caplog.text
    if server.policy._has_windows:
        assert any(server.windows)
        return
    Request(server.manager, []).finish()  # in case the last step was a reset
    advisor = server.policy._advisor
    assert not advisor._resident.pins.times
    assert not advisor._with_news
    assert advisor._given_up.keys() | advisor._retained <= server.slots.keys()
    assert all(map(advisor._is_resident, advisor._unstored))


@pytest.mark.parametrize("seed", range(20))
def test_the_contract_holds_while_the_engine_fails_or_talks_nonsense(seed, monkeypatch, caplog):
    server, dice = Server(seed), random.Random(seed)

    def unreliable(method):
        def call(*arguments):
            if dice.random() < 0.02:
                raise RuntimeError("planted")
            return method(*arguments)

        return call

    def nonsense(advisor):
        for key in dice.choices([b"unknown", *server.slots], k=20):
            yield unreliable(bytes)(key)

    monkeypatch.setattr(policy, "FIRST_BACKOFF", 1)
    monkeypatch.setattr(policy, "LONGEST_BACKOFF", 2)
    monkeypatch.setattr(Advisor, "given_up", nonsense)
    for name in (
        "__init__",
        "on_use",
        "on_finish",
        "on_failed_store",
        "on_evict",
        "on_retention_changed",
    ):
        monkeypatch.setattr(Advisor, name, unreliable(getattr(Advisor, name)))
    server.run(2500)
    assert server.policy.faults
    assert caplog.text.count("Cachefolio failed") == 1
