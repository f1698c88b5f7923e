"""One predictor following one cache: it takes a call's events and answers its queries."""

from collections.abc import Callable, Iterable
from typing import Any

from msgspec import structs

from cachefolio_predictors.catalog import PredictorFactory
from cachefolio_predictors.policies.linked import LinkedPolicy
from cachefolio_predictors.predictor import Hints, Predictor, Request
from cachefolio_predictors.protocol import (
    REMOVE,
    REQUEST,
    RESIZE,
    SUBJECT,
    Answers,
    Call,
    Events,
    Start,
)


class InvalidCallError(ValueError):
    """The parts of a call contradict each other."""


def validate(call: Call) -> None:
    """Raise `InvalidCallError` unless all of `call` can be applied."""
    events = call.events
    count = len(events.keys)
    for name in ("sizes", "costs", "kinds", "depths", "times", "hints"):
        column = getattr(events, name)
        if column is not None and len(column) != count:
            raise InvalidCallError(f"events.{name} has {len(column)} items for {count} keys")
    if events.kinds and not set(events.kinds) <= {REQUEST, REMOVE, RESIZE}:
        raise InvalidCallError("events.kinds may hold only the letters r, x and c")
    earlier = -1
    for query in call.queries:
        if not earlier < query <= count:
            raise InvalidCallError("queries must rise strictly, up to the number of events")
        earlier = query
    if call.warmups and not set(call.warmups) <= set(call.queries):
        raise InvalidCallError("each of warmups must be among queries")


def allow_bypass(predictor: Predictor) -> None:
    """Tell a new predictor, if it cares, that the real cache may decline a key."""
    method = getattr(predictor, "allow_bypass", None)
    if method is not None:
        method()


class Session:
    """Gives each event to the method of the predictor that can use the most of it."""

    def __init__(self, predictor: Predictor, position: int = 0) -> None:
        self.predictor = predictor
        self.position = position
        self._built_in: LinkedPolicy | None = None
        """The same, if it is a policy of ours, which can be trusted and called directly."""
        if isinstance(predictor, LinkedPolicy) and predictor.is_built_in:
            self._built_in = predictor
        self._request: Callable[[str, int, float], object] = predictor.request
        self._request_in_chain: Callable[[str, int, float, int, float], object] | None = getattr(
            predictor, "request_in_chain", None
        )
        self._serve_request: Callable[[Request], object] | None = getattr(
            predictor, "serve_request", None
        )
        self._chain_hints: Hints | None = None

    @staticmethod
    def begin(factory: PredictorFactory, start: Start, position: int = 0) -> "Session":
        predictor = factory(start.capacity, start.seed)
        if start.bypass:
            allow_bypass(predictor)
        return Session(predictor, position)

    def reads_hints(self) -> bool:
        """An adapter takes whole requests whatever its model does, and so says it itself."""
        return bool(getattr(self.predictor, "_reads_hints", self._serve_request is not None))

    def request(self, key: str, size: int, cost: float) -> None:
        """Apply a request that has no hints and is in no chain, with no message around it."""
        if self._built_in is not None:
            self._built_in.request(key, size, cost)
        elif self._serve_request is not None:
            self._serve_request(Request(key, size, cost))
        else:
            self._request(key, size, cost)
        self.position += 1

    def serve(self, request: Request) -> object:
        """Apply any request, and return what the predictor does: for a `Policy`, whether it hit."""
        self.position += 1
        depth = request.depth
        if self._serve_request is not None:
            if depth <= 1:
                self._chain_hints = request.hints if depth else None
            elif self._chain_hints is not None:
                request = structs.replace(request, hints=self._chain_hints)
            return self._serve_request(request)
        key, size, cost = request.key, request.size, request.cost
        if depth and self._request_in_chain is not None:
            return self._request_in_chain(key, size, cost, depth, request.time)
        return self._request(key, size, cost)

    def show(self, full: bool, gained: list[str], lost: list[str]) -> None:
        """Answer one query: add the changes since the last answer, or else the whole state."""
        if self._built_in is not None and not full:
            self._built_in.list_changes(gained, lost)
            return
        untyped: Any = self.predictor
        new, old = untyped.take_changes()
        gained += _keys(untyped.state() if full else new)
        lost += [] if full else _keys(old)

    def answer(self, call: Call) -> Answers:
        """Apply a valid call. The predictor never sees an event before the queries ahead of it."""
        columns, full, warmups = _Columns(call.events), call.full, set(call.warmups)
        answers, done = Answers(), 0
        gained, lost, gains, losses = answers.gained, answers.lost, answers.gains, answers.losses
        for query in call.queries:
            self._apply(columns, done, query)
            done, gained_before, lost_before = query, len(gained), len(lost)
            if len(warmups) and query in warmups:
                gains.append(None)
            else:
                self.show(full, gained, lost)
                gains.append(len(gained) - gained_before)
                full = False
            losses.append(len(lost) - lost_before)
        self._apply(columns, done, len(columns.keys))
        return answers

    def _apply(self, columns: "_Columns", start: int, stop: int) -> None:
        keys, kinds, sizes, built_in = columns.keys, columns.kinds, columns.sizes, self._built_in
        if columns.are_plain and (built_in is not None or self._serve_request is None):
            request: Callable[..., object] = self._request
            for index in range(start, stop):
                if built_in is None:
                    request(keys[index])
                    continue
                if index >= columns.prefetched:
                    columns.prefetched = built_in.prefetch(keys, index)
                built_in.request(keys[index], 1, 1.0)
            self.position += stop - start
            return
        costs, depths, times, all_hints = (
            columns.costs,
            columns.depths,
            columns.times,
            columns.hints,
        )
        for index in range(start, stop):
            key, size = keys[index], sizes[index] if sizes else 1
            time = times[index] if times else 0.0
            hints = all_hints[index] if all_hints else None
            if not kinds or kinds[index] == REQUEST:
                cost = costs[index] if costs else 1.0
                depth = depths[index] if depths else 0
                if depth or hints:
                    self.serve(Request(key, size, cost, depth, time, hints))
                else:
                    self.request(key, size, cost)
                continue
            if kinds[index] == RESIZE:
                self.predictor.resize(size)
            elif hints and not key:
                self._add_hints(hints, time)
            else:
                self.predictor.remove(key)
            self.position += 1

    def _add_hints(self, hints: Hints, time: float) -> None:
        key, method = hints.get(SUBJECT), getattr(self.predictor, "add_hints", None)
        if method is not None and isinstance(key, str):
            method(key, {name: hints[name] for name in hints if name != SUBJECT}, time)


def _keys(given: Iterable[object]) -> list[str]:
    """A predictor's mistake must show here, and not halfway through the engine's step."""
    keys = []
    for key in given:
        if not isinstance(key, str):
            raise TypeError(f"a predictor's keys must be strings, not {type(key).__name__}")
        keys.append(key)
    return keys


class _Columns:
    """`Events` as a record that compiled code reads directly. A column left out is empty."""

    def __init__(self, events: Events) -> None:
        self.keys = events.keys
        self.kinds = events.kinds or ""
        self.sizes = events.sizes or []
        self.costs = events.costs or []
        self.depths = events.depths or []
        self.times = events.times or []
        self.hints = events.hints or []
        self.are_plain = not (self.kinds or self.sizes or self.costs or self.depths or self.hints)
        self.prefetched = 0
