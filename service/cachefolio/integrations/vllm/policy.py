"""vLLM's side: the contract of a `CachePolicy`, kept whatever the engine does.

After a fault in the engine, LRU decides for 16 requests. That wait doubles with each further fault,
up to 4,096 requests, and no chunk is lost. A model with windowed layers is noticed because its
requests skip those layers' chunks.

vLLM passes a policy only the chunks that move, so the whole prompt is read from a private field of
its request. Should a later version drop that field, the policy goes by the chunks that it is
passed.
"""

import logging
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import vllm  # type: ignore[import-not-found]
from vllm.v1.kv_offload.cpu.policies.lru import LRUCachePolicy  # type: ignore[import-not-found]

from cachefolio.backoff import Backoff
from cachefolio.integrations.vllm.advisor import Advisor, is_retained

TESTED_VERSIONS = ("0.33", "0.34", "0.35")
FIRST_BACKOFF = 16
LONGEST_BACKOFF = 4096
"""The requests for which LRU decides alone after a fault. They double with each further one."""

log = logging.getLogger(__name__)


class CachefolioPolicy(LRUCachePolicy):  # type: ignore[misc]
    """Evicts the chunks that the engine has given up, and by LRU if those are too few.

    vLLM's own LRU keeps the chunks, and the engine only advises. So the engine can be dropped at
    any moment. A new one starts empty, and until it is full LRU evicts what it has never seen.
    """

    clock = staticmethod(time.monotonic)
    """The seconds by which prompts age. A replay puts its trace's times here."""

    def __init__(self, cache_capacity: int) -> None:
        super().__init__(cache_capacity)
        self.faults = 0
        self._advisor: Advisor | None = None
        self._requests_to_sit_out = 0
        self._backoff = Backoff(FIRST_BACKOFF, LONGEST_BACKOFF)
        self._has_windows = False
        if ".".join(vllm.__version__.split(".")[:2]) not in TESTED_VERSIONS:
            log.warning(
                "Cachefolio is tested with vLLM %s, and not with this version, %s.",
                ", ".join(TESTED_VERSIONS),
                vllm.__version__,
            )

    def on_request_access(self, keys: Iterable[bytes], req_context: Any) -> None:
        used = list(keys)
        super().on_request_access(used, req_context)
        self._consult(lambda advisor: advisor.on_use(used, req_context))

    def on_request_finished(
        self,
        key_groups: Sequence[Sequence[bytes]],
        insertion_only_keys: set[bytes],
        reused_keys: set[bytes],
        req_context: Any,
    ) -> None:
        super().on_request_finished(key_groups, insertion_only_keys, reused_keys, req_context)
        if self._requests_to_sit_out:
            self._requests_to_sit_out -= 1
        else:
            self._consult(lambda advisor: self._finish(advisor, key_groups, req_context))

    def remove(self, key: bytes) -> None:
        super().remove(key)
        self._consult(lambda advisor: advisor.on_failed_store(key))

    def on_retention_changed(self, key: bytes, retained: bool) -> None:
        super().on_retention_changed(key, retained)
        self._consult(lambda advisor: advisor.on_retention_changed(key))

    def evict(self, n: int, protected: set[bytes]) -> list[tuple[bytes, Any]] | None:
        victims: dict[bytes, Any] = {}

        def choose(advisor: Advisor) -> None:
            for key in advisor.given_up():
                if len(victims) == n:
                    break
                chunk = self.get(key)
                is_idle = chunk is not None and chunk.ref_cnt == 0
                if is_idle and key not in protected and not is_retained(chunk):
                    victims[key] = chunk

        self._consult(choose)
        # This is the only step that can refuse, so it comes before any change.
        others = super().evict(n - len(victims), protected | victims.keys())
        if others is None:
            return None
        for key in victims:
            super().remove(key)
        victims.update(others)
        self._consult(lambda advisor: advisor.on_evict(victims))
        return list(victims.items())

    def clear(self) -> None:
        super().clear()
        self._advisor = None

    def _finish(self, advisor: Advisor, groups: Sequence[Sequence[bytes]], context: Any) -> None:
        advisor.on_finish(groups, context)
        if advisor.windows.has_found_one():
            # A chain would keep the chunks that the windows have passed, which LRU lets go.
            log.warning("This model has windowed layers, so Cachefolio leaves eviction to LRU.")
            self._has_windows, self._advisor = True, None

    def _consult(self, action: Callable[[Advisor], None]) -> None:
        """All of our code runs in here, since an exception would end vLLM's scheduler."""
        if self._requests_to_sit_out or self._has_windows:
            return
        try:
            if self._advisor is None:
                self._advisor = Advisor(self.cache_capacity, self.get, self.clock)
            action(self._advisor)
        except Exception:
            if not self.faults:
                log.exception(
                    "Cachefolio failed. vLLM's LRU evicts until it has started again. "
                    "Later faults are not logged."
                )
            self.faults += 1
            self._advisor = None
            self._requests_to_sit_out = self._backoff.lengthen()
