"""Checking what the callers of a cache of values saw. It shares no code with the service.

No two writes have the same bytes, so each hit names the write that it saw.
"""

import math
from collections import defaultdict
from dataclasses import dataclass

from tests.faults.history import Violation


@dataclass
class Operation:
    kind: str
    """`read`, `write`, `declined` (a write that was not kept), `delete` or `evict`."""
    key: str
    value: bytes | None = None
    began: float = 0.0
    ended: float = math.inf

    def precedes(self, other):
        return self.ended < other.began


def check(operations):
    by_key = defaultdict(list)
    for operation in operations:
        by_key[operation.key].append(operation)
    for key, history in by_key.items():
        changes = [each for each in history if each.kind != "read"]
        for read in (each for each in history if each.kind == "read"):
            possible = [each for each in changes if not read.precedes(each)]
            if kind := (_judge_miss if read.value is None else _judge_hit)(read, possible):
                yield Violation(kind, f"the read of {key} at {read.began:.3f}")


def _judge_hit(read, changes):
    source = next((each for each in changes if each.value == read.value), None)
    if source is None:
        return "wrong bytes"
    is_stale = any(source.precedes(later) and later.precedes(read) for later in changes)
    return "stale" if is_stale else None


def _judge_miss(read, changes):
    """Some removal must be able to lie between the latest acknowledged write and the read."""
    writes = [each for each in changes if each.kind == "write" and each.precedes(read)]
    if not writes:
        return None
    latest = max(writes, key=lambda each: each.began)
    is_excused = any(each.kind != "write" and not each.precedes(latest) for each in changes)
    return None if is_excused else "lost value"
