"""The engine's side: it hears of each prompt as one chain, and names the chunks to give up."""

from collections import OrderedDict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import pairwise
from typing import Any

from cachefolio.caching.engine import Engine
from cachefolio.caching.errors import ConflictError
from cachefolio.caching.hints import Hints
from cachefolio.caching.records import AddHints, Invalidate, Resize, Unpin
from cachefolio.caching.requests import Requests
from cachefolio.caching.settings import Settings
from cachefolio.integrations.vllm.groups import WindowDetector, as_chain, positions_by_order
from cachefolio.integrations.vllm.hints import CallersHints, of_reply
from cachefolio.portfolio.local import LocalPortfolio
from cachefolio_predictors.catalog import PORTFOLIOS

PIN_SECONDS = 3600.0
"""A running request's chain is pinned. This frees it if vLLM never reports the request's end."""
GROWTH_TO_RETELL = 0.25
"""A chain that grows is told again only after growing by this share, to keep the cost linear."""
MOST_UNSTORED = 4
"""The engine remembers up to this many chunks that vLLM has not stored, for each that fits."""
CAPACITY_STEPS = 32
"""The engine's capacity moves in steps of this part of vLLM's, so that it moves seldom."""


class _Request:
    """What the advisor knows of a running request. It lives in vLLM's `ReqContext`."""

    def __init__(self, advisor: "Advisor", context: Any, hints: Hints | None) -> None:
        self.advisor = advisor
        self.hints = hints
        self.used: list[bytes] = []
        self.untold = 0
        """How many of those are not in `chain`."""
        self.chain: list[bytes] = []
        """As the engine last heard it."""
        self.chained: set[bytes] = set()
        # vLLM passes a policy only the chunks that move: a few at a time, and none that the GPU
        # already has. The whole prompt is in this private table, which grows with the answer.
        self._positions: Mapping[bytes, int] = getattr(context, "_offload_key_positions", {})

    def positions(self) -> Mapping[bytes, int]:
        return self._positions or positions_by_order(self.used)


class Advisor:
    """The engine makes room for a whole prompt at once, while vLLM evicts as it stores.

    So the engine's victims wait in a queue, and one that is requested meanwhile is kept after all.

    It hears whole prompts, since it learns from their first visit, which vLLM may not store. Its
    capacity grows by the chunks that only it holds, and shrinks by those that only vLLM must.
    """

    def __init__(
        self, capacity: int, stored: Callable[[bytes], object | None], clock: Callable[[], float]
    ) -> None:
        self._capacity = capacity
        self._stored = stored
        self._clock = clock
        self._portfolio = LocalPortfolio(Engine.create(Settings(capacity, PORTFOLIOS["chains"])))
        self._resident = self._portfolio.engine.ledger.resident
        self.windows = WindowDetector()
        self._given_up: OrderedDict[bytes, None] = OrderedDict()
        self._retained: set[bytes] = set()
        """Given up too, but a client has asked vLLM to keep them."""
        self._unstored: set[bytes] = set()
        self._with_news: dict[_Request, None] = {}
        self._callers_hints = CallersHints()

    def on_use(self, keys: list[bytes], context: Any) -> None:
        """A request is about to load or store these chunks."""
        request = self._request(context)
        request.used += keys
        self._unstored.difference_update(keys)
        request.untold += len(set(keys) - request.chained)
        if request.untold:
            self._with_news[request] = None

    def given_up(self) -> Iterable[bytes]:
        """Catch up with the running requests, and return the engine's victims, the first first."""
        requests, self._with_news = self._with_news, {}
        for request in requests:
            if request.untold > GROWTH_TO_RETELL * len(request.chain):
                self._unpin(request.chain)
                self._tell(request, as_chain(request.positions()), PIN_SECONDS)
        self._fit_capacity()
        return self._given_up

    def on_finish(self, key_groups: Sequence[Sequence[bytes]], context: Any) -> None:
        request = self._request(context)
        self._with_news.pop(request, None)
        self._unpin(request.chain)
        if request.used:
            self.windows.observe(request.positions(), key_groups)
        chain = request.chain
        is_news = request.untold or not (chain and self._is_resident(chain[-1]))
        if is_news:
            chain = as_chain(request.positions())
        self._unstored.update(chain[len(self._stored_part(chain)) :])
        self._fit_capacity()
        reply = of_reply(context)
        if is_news:
            request.hints = (request.hints or {}) | reply
            self._tell(request, chain, None)
        elif reply:
            self._portfolio.execute(AddHints(chain[-1].hex(), reply), self._clock())

    def on_failed_store(self, key: bytes) -> None:
        self._take_back([key])
        self._invalidate([key])

    def on_evict(self, keys: Collection[bytes]) -> None:
        """The engine is not told of LRU's victims: it would refill the room, and be short again."""
        self._take_back(keys)

    def on_retention_changed(self, key: bytes) -> None:
        if key in self._given_up or key in self._retained:
            self._take_back([key])
            self._give_up([key])

    def _fit_capacity(self) -> None:
        """Shrinking may evict more of the chunks that vLLM lacks or retains, so it is repeated."""
        step = max(1, self._capacity // CAPACITY_STEPS)
        with suppress(ConflictError):  # The running requests would not fit.
            while True:
                extra = min(len(self._unstored), MOST_UNSTORED * self._capacity)
                wanted = max(1, self._capacity + (extra - len(self._retained)) // step * step)
                if wanted == self._portfolio.engine.ledger.settings.capacity:
                    return
                self._execute(Resize(wanted))

    def _request(self, context: Any) -> _Request:
        request: _Request | None = context.get_state(_Request)
        if request is None or request.advisor is not self:
            request = _Request(self, context, self._callers_hints.read(context))
            context.set_state(request)
        return request

    def _tell(self, request: _Request, chain: list[bytes], pin: float | None) -> None:
        request.chain, request.chained, request.untold = chain, set(chain), 0
        if not chain:
            return
        names = list(map(bytes.hex, chain))
        names = self._missing_head(names) + names
        pins: list[float | None] = [None] * len(names)
        pins[-1] = pin
        requests = Requests(names, pins=pins).as_chain(request.hints)
        try:
            decisions = self._portfolio.request(requests, self._clock())
        except ConflictError:  # as when an earlier prompt ended in a part of a chunk
            self._invalidate(map(bytes.fromhex, self._with_other_parents(names)))
            decisions = self._portfolio.request(requests, self._clock())
        self._give_up(bytes.fromhex(name) for victims in decisions.evict for name in victims)
        fitting = len(chain)
        while fitting and not self._is_resident(chain[fitting - 1]):
            fitting -= 1
        self._give_up(reversed(chain[fitting:]))
        self._take_back(chain[:fitting])

    def _missing_head(self, names: list[str]) -> list[str]:
        """A request without positions lacks the head of its prompt if the GPU had that."""
        head = []
        entry = self._resident.find(names[0])
        while entry and (entry := entry.tree.parent):
            head.append(entry.key)
        return head[::-1] if set(head).isdisjoint(names) else []

    def _with_other_parents(self, names: list[str]) -> Iterator[str]:
        for parent, name in pairwise([None, *names]):
            entry = self._resident.find(name) if name else None
            if entry and (entry.tree.parent and entry.tree.parent.key) != parent:
                yield entry.key

    def _stored_part(self, chain: list[bytes]) -> list[bytes]:
        end = len(chain)
        while end and self._stored(chain[end - 1]) is None:
            end -= 1
        return chain[:end]

    def _unpin(self, chain: list[bytes]) -> None:
        if chain:
            self._portfolio.execute(Unpin([chain[-1].hex()]), self._clock())

    def _invalidate(self, keys: Iterable[bytes]) -> None:
        """The chunks that follow a lost one are of no use either."""
        if names := [key.hex() for key in keys]:
            self._execute(Invalidate(names))

    def _execute(self, command: Invalidate | Resize) -> None:
        removed = self._portfolio.execute(command, self._clock()).outcome.keys
        self._give_up(map(bytes.fromhex, removed))

    def _is_resident(self, key: bytes) -> bool:
        return bool(self._resident.find(key.hex()))

    def _give_up(self, keys: Iterable[bytes]) -> None:
        for key in keys:
            self._unstored.discard(key)
            if (chunk := self._stored(key)) is None:
                continue
            if is_retained(chunk):
                self._retained.add(key)
            else:
                self._given_up[key] = None

    def _take_back(self, keys: Collection[bytes]) -> None:
        self._retained.difference_update(keys)
        for key in self._given_up.keys() & keys:
            del self._given_up[key]


def is_retained(chunk: object) -> bool:
    """Whether a client's `cpu.retain` covers it. Before vLLM 0.35 there was no such hint."""
    return getattr(chunk, "retained", False)
