"""Requests and the decisions on them, in columns: item i of every list belongs to one step."""

from collections.abc import Sequence
from typing import Self, TypeVar

from msgspec import Struct, structs

from cachefolio_predictors.predictor import Hints

Item = TypeVar("Item")


class Requests(Struct, array_like=True):
    """A column of None has its default throughout: size 1, cost 1, no TTL, pin, chain or hints."""

    keys: list[str]
    sizes: list[int | None] | None = None
    """None keeps the size of a resident key. Predictors are told 1."""
    costs: list[float] | None = None
    ttls: list[float | None] | None = None
    """Seconds from admission to expiry. A hit does not extend them."""
    pins: list[float | None] | None = None
    """Seconds for which the key is pinned, if it ends up resident. Even 0 rules out bypass."""
    depths: list[int] | None = None
    """A key's place in its chain, from 1, or 0. Its parent is the key of the step before."""
    times: list[float] | None = None
    """When a chain or a hinted key was requested, for the predictors alone. None is the present."""
    hints: list[Hints | None] | None = None
    """For the predictors alone. A chain has them on its first key."""

    def as_chain(self, hints: Hints | None = None, time: float | None = None) -> Self:
        count = len(self)
        return structs.replace(
            self,
            depths=list(range(1, count + 1)),
            times=self.times if time is None else [time] * count,
            hints=[hints, *[None] * (count - 1)] if hints else self.hints,
        )

    def __len__(self) -> int:
        return len(self.keys)

    def cut(self, start: int, stop: int | None = None) -> Self:
        part = slice(start, stop)
        return type(self)(
            self.keys[part],
            self.sizes and self.sizes[part],
            self.costs and self.costs[part],
            self.ttls and self.ttls[part],
            self.pins and self.pins[part],
            self.depths and self.depths[part],
            self.times and self.times[part],
            self.hints and self.hints[part],
        )

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        if len(parts) == 1:
            return parts[0]
        lengths = [len(part) for part in parts]
        return cls(
            [key for part in parts for key in part.keys],
            join_column([part.sizes for part in parts], lengths, None),
            join_column([part.costs for part in parts], lengths, 1.0),
            join_column([part.ttls for part in parts], lengths, None),
            join_column([part.pins for part in parts], lengths, None),
            join_column([part.depths for part in parts], lengths, 0),
            join_column([part.times for part in parts], lengths, 0.0),
            join_column([part.hints for part in parts], lengths, None),
        )


class Decisions(Struct):
    first_step: int
    first_revision: int
    """A revision numbers every step, and every other change to the resident set, in order."""
    hit: list[bool]
    admitted: list[bool]
    evict: list[list[str]]
    """To be dropped before the admitted key is added: an expired key can be both."""
    queried: list[str | None]

    def matched(self) -> int:
        """How many of a chain's keys, from the start, were resident."""
        return self.hit.index(False) if False in self.hit else len(self.hit)

    def cut(self, start: int, stop: int) -> Self:
        part = slice(start, stop)
        columns = self.hit[part], self.admitted[part], self.evict[part], self.queried[part]
        return type(self)(self.first_step + start, self.first_revision + start, *columns)

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        if len(parts) == 1:
            return parts[0]
        joined = cls(parts[0].first_step, parts[0].first_revision, [], [], [], [])
        for part in parts:
            joined.hit += part.hit
            joined.admitted += part.admitted
            joined.evict += part.evict
            joined.queried += part.queried
        return joined


def join_column(
    parts: Sequence[Sequence[Item] | None], lengths: Sequence[int], default: Item
) -> list[Item] | None:
    """Concatenate an optional column, which stays None if it is None in every part."""
    if not any(parts):
        return None
    joined: list[Item] = []
    for part, length in zip(parts, lengths, strict=True):
        joined += part or [default] * length
    return joined
