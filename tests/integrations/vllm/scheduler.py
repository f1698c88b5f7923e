"""Makes the calls that vLLM's scheduler makes on its real `CPUOffloadingManager`."""

import itertools
from collections import Counter

from vllm.v1.kv_offload import base
from vllm.v1.kv_offload.base import LookupResult, ReqContext, make_offload_key
from vllm.v1.kv_offload.cpu.manager import CPUOffloadingManager
from vllm.v1.kv_offload.cpu.policies.base import ChunkStatus

OURS = "CachefolioPolicy"
TOKENS_PER_CHUNK = 16
HAS_RETENTION = hasattr(ChunkStatus, "retained")
TRIGGER = {"trigger": base.StoreTrigger.ON_COMPUTE} if hasattr(base, "StoreTrigger") else {}
"""A store needs it since 0.35."""


def new_manager(capacity, policy=OURS, **options):
    return CPUOffloadingManager(capacity, policy, "cachefolio.integrations.vllm", **options)


def keys_of(blocks, group=0):
    return [make_offload_key(str(block).encode().rjust(32), group) for block in blocks]


def retention(action, lease):
    """The hints of a request that asks for `cpu.retain` or `cpu.release`."""
    from vllm.v1.kv_hints import KvHintAction, KvHintsEnvelope

    asked = KvHintAction("1", f"cpu.{action}", "1", {"lease_id": lease})
    return KvHintsEnvelope("0.1", f"{action} {lease}", [asked])


class Request:
    """`windows` has an item for each group: how many chunks it looks back, or None for all."""

    _numbers = itertools.count()

    def __init__(self, manager, blocks, windows=(None,), positions=True, hints=None):
        self.manager, self.windows, self.has_positions = manager, windows, positions
        self.context = ReqContext(str(next(self._numbers)))
        self.context.kv_hints = hints
        self.groups = [[] for _ in windows]
        self.offered = 0
        self.grow(blocks)
        manager.on_new_request(self.context)

    def __len__(self):
        return len(self.groups[0])

    def grow(self, blocks):
        for group, keys in enumerate(self.groups):
            for key in keys_of(blocks, group):
                keys.append(key)
                if self.has_positions:
                    self.context.set_offload_key_position(key, len(keys) * TOKENS_PER_CHUNK)

    def match(self, on_gpu=0):
        """How many blocks need no computing, given that the GPU has the first `on_gpu`."""
        end = len(self)
        for keys, window in zip(self.groups, self.windows, strict=True):
            if window is None:
                end = next((at for at in range(on_gpu, end) if not self._hits(keys[at])), end)
        while not all(map(self._hits, self._needed(on_gpu, end, only_windows=True))):
            end -= 1
        return end

    def load(self, on_gpu=0):
        """Begin to load the prefix that is stored. Return its keys."""
        end = self.match(on_gpu)
        keys = self._needed(on_gpu, end)
        if keys:
            self.manager.prepare_load(keys, self.context)
            self.offered = end
        return keys

    def next_keys(self, count):
        return [key for keys in self.groups for key in keys[self.offered : self.offered + count]]

    def store(self, count):
        """Begin to store the next `count` blocks. Return vLLM's answer, None if it has no room."""
        output = self.offer(self.next_keys(count))
        if output is not None:
            # Since 0.35, it stores what fits and names the rest.
            left = Counter(map(base.get_offload_group_idx, getattr(output, "keys_to_retry", ())))
            self.offered = min(len(self), self.offered + count) - max(left.values(), default=0)
        return output

    def offer(self, keys):
        return self.manager.prepare_store(keys, self.context, **TRIGGER)

    def complete(self, keys, success=True):
        self.manager.complete_store(keys, self.context, success=success, **TRIGGER)

    def serve(self, step=None):
        """Load and store everything, `step` blocks at a time. Return how many were computed."""
        self.manager.complete_load(self.load(), self.context)
        computed = len(self) - self.offered
        while self.offered < len(self) and (output := self.store(step or len(self))):
            self.complete(output.keys_to_store)
            if getattr(output, "keys_to_retry", None):
                break
        return computed

    def finish(self):
        self.manager.on_request_finished(self.context)

    def _hits(self, key):
        return self.manager.lookup(key, self.context) is LookupResult.HIT

    def _needed(self, start, end, only_windows=False):
        return [
            key
            for keys, window in zip(self.groups, self.windows, strict=True)
            if window or not only_windows
            for key in keys[max(start, end - (window or end)) : end]
        ]
