"""What a cache is told of a trace's sizes and costs, and the count of what it missed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress

from cachefolio.lab.traces import Chunk

OBJECTIVES = ("misses", "bytes", "cost")


def as_told(chunk: Chunk, in_bytes: bool, minimize: str) -> Chunk:
    """Keep the sizes only if they take room, and make the costs those to be minimised."""
    costs = chunk.costs if minimize == "cost" else None
    if minimize == "bytes" and chunk.sizes:
        costs = list(map(float, chunk.sizes))
    sizes = chunk.sizes if in_bytes else None
    return replace(chunk, sizes=sizes, costs=costs)


@dataclass(slots=True)
class Tally:
    """Requests, by all three measures. Where a trace has no sizes or costs, each counts as 1."""

    count: int = 0
    bytes: int = 0
    cost: float = 0.0

    def add(self, chunk: Chunk, chosen: Sequence[bool] | None = None) -> None:
        """Add the chosen requests of a chunk, or all of them."""
        chosen = [True] * len(chunk.keys) if chosen is None else chosen
        count = sum(chosen)
        self.count += count
        self.bytes += sum(compress(chunk.sizes, chosen)) if chunk.sizes else count
        # Adding in request order makes the total the same however the trace is cut.
        self.cost = sum(compress(chunk.costs, chosen) if chunk.costs else [count], self.cost)

    def add_misses(self, chunk: Chunk, hits: list[bool]) -> None:
        """Add the requests that did not hit. In a chain, so count all that follow a miss."""
        if chunk.depths:
            hits = _matched(hits, chunk.depths)
        if chunk.sizes or chunk.costs:
            self.add(chunk, [not hit for hit in hits])
        else:
            count = len(hits) - sum(hits)
            self.count += count
            self.bytes += count
            self.cost += count

    def as_misses(self, requested: "Tally", sized: bool, costed: bool) -> dict[str, float]:
        """Return the fields under which JSON and CSV report these requests as the missed ones."""
        fields = {"misses": self.count, "miss_ratio": round(self.count / requested.count, 6)}
        if sized:
            fields["missed_bytes"] = self.bytes
            fields["byte_miss_ratio"] = round(self.bytes / requested.bytes, 6)
        if costed:
            fields["miss_cost"] = self.cost
        return fields

    def measure(self, objective: str) -> float:
        return {"misses": self.count, "bytes": self.bytes, "cost": self.cost}[objective]


def _matched(hits: list[bool], depths: list[int]) -> list[bool]:
    matched, unbroken = [], True
    for hit, depth in zip(hits, depths, strict=True):
        unbroken = hit and (unbroken or depth <= 1)
        matched.append(unbroken)
    return matched
