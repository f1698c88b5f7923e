"""One session as the service sees it: it sends events, and judges each answer as it would."""

import secrets
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import msgspec

from cachefolio_predictors.check.target import Exchange, Target
from cachefolio_predictors.protocol import (
    REMOVE,
    REQUEST,
    RESIZE,
    Changes,
    Hints,
    OutOfStep,
    Reply,
)

Message = TypeVar("Message", Reply, OutOfStep)


class Event(NamedTuple):
    key: str
    size: int = 1
    cost: float = 1.0
    kind: str = REQUEST
    depth: int = 0
    time: float = 0.0
    hints: Hints | None = None


def requests(keys: Sequence[str]) -> list[Event]:
    return [Event(key) for key in keys]


class Follower:
    def __init__(self, target: Target, name_length: int = 20) -> None:
        self.target = target
        self.path = "/v1/sessions/" + f"check_{secrets.token_hex(6)}.-".ljust(name_length, "Z")
        target.sessions.append(self.path)
        self.epoch = 5
        self.position = 0
        self.held: set[str] = set()
        """The previous answer, less the keys removed since."""
        self.last: Exchange
        self._capacity = 0
        self._sizes: dict[str, int] = {}

    async def post(self, **fields: Any) -> Exchange:
        call = {"epoch": self.epoch, "position": self.position, **fields}
        self.last = await self.target.send("POST", self.path, call)
        return self.last

    async def start(
        self, capacity: int, events: Sequence[Event] = (), seed: int = 1, **fields: Any
    ) -> list[set[str]]:
        self._capacity, self._sizes, self.held = capacity, {}, set()
        start = {"capacity": capacity, "seed": seed} | fields.pop("start", {})
        return await self.play(events, start=start, **fields)

    async def play(
        self, events: Sequence[Event] = (), queries: Sequence[int] = (), **fields: Any
    ) -> list[set[str]]:
        """Make a call that must succeed, and return the states that its answers describe."""
        if events:
            fields["events"] = _columns(events)
        if queries:
            fields["queries"] = list(queries)
        await self.post(**fields)
        answers = self._decode(200, Reply).rows()
        if len(answers) != len(queries):
            raise self.last.violation(f"{len(answers)} answers came for {len(queries)} queries")
        full, states, done = fields.get("full", False), [], 0
        for query, answer in zip(queries, answers, strict=True):
            self._observe(events[done:query])
            done = query
            if query in fields.get("warmups", ()):
                if answer is not None:
                    raise self.last.violation(f"query {query} is a warm-up, so its answer is null")
                continue
            if full:
                self.held, full = set(), False
            if complaint := self._accept(answer):
                raise self.last.violation(f"the answer to query {query} {complaint}")
            states.append(set(self.held))
        self._observe(events[done:])
        self.position += len(events)
        return states

    async def expect_refusal(self, reported: int | None, **fields: Any) -> None:
        await self.post(**fields)
        if self._decode(409, OutOfStep).position != reported:
            wanted = msgspec.json.encode(OutOfStep(reported)).decode()
            raise self.last.violation(f"expected the body {wanted}")

    async def compare_with_whole_state(self) -> None:
        await self.play(queries=[0])
        summed = set(self.held)
        await self.play(queries=[0], full=True)
        if difference := summed ^ self.held:
            raise self.last.violation(
                f"the whole state and the sum of the differences disagree on {_name(difference)}"
            )

    def _decode(self, status: int, message: type[Message]) -> Message:
        if self.last.status != status:
            raise self.last.violation(f"expected status {status}")
        try:
            return msgspec.json.decode(self.last.body, type=message)
        except (ValueError, msgspec.DecodeError, RecursionError) as error:
            raise self.last.violation(f"the body has the wrong form: {error}") from error

    def _observe(self, events: Sequence[Event]) -> None:
        for event in events:
            if event.kind == REQUEST:
                self._sizes[event.key] = event.size
            elif event.kind == REMOVE:
                self.held.discard(event.key)
            elif event.kind == RESIZE:
                self._capacity = event.size

    def _accept(self, answer: Changes | None) -> str | None:
        """Apply an answer, or say why the service would refuse it."""
        if answer is None:
            return "is null, and the query is no warm-up; an unchanged state is [[], []]"
        gained, lost = set(answer[0]), set(answer[1])
        if len(gained | lost) < len(answer[0]) + len(answer[1]):
            return "names a key twice; send the net difference"
        if wrong := lost - self.held:
            return f"loses {_name(wrong)}, which was removed or not in the previous answer"
        if wrong := gained & self.held:
            return f"gains {_name(wrong)}, which the previous answer already held"
        self.held = self.held - lost | gained
        used = sum(self._sizes.get(key, 1) for key in self.held)
        if used > self._capacity:
            return f"holds keys of total size {used}, and the capacity is {self._capacity}"
        return None


def _name(keys: set[str]) -> str:
    return ascii(min(keys)[:40])


def _columns(events: Sequence[Event]) -> dict[str, object]:
    keys, sizes, costs, kinds, depths, times, hints = zip(*events, strict=True)
    columns: dict[str, object] = {"keys": keys}
    if set(sizes) != {1}:
        columns["sizes"] = sizes
    if set(costs) != {1.0}:
        columns["costs"] = costs
    if set(kinds) != {REQUEST}:
        columns["kinds"] = "".join(kinds)
    if any(depths):
        columns |= {"depths": depths, "times": times}
    if any(hints):
        columns |= {"hints": hints, "times": times}
    return columns
