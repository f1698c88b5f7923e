"""What the service sends, `/docs` describes and the clients return.

A client ignores the fields that a later service adds. The defaults are for an earlier service.
"""

from typing import Annotated

from msgspec import Meta, Struct

from cachefolio.caching.requests import Decisions


def _says(description: str, *choices: str) -> Meta:
    """The choices are not checked, since a later service may have more."""
    return Meta(description=description, extra_json_schema={"enum": [*choices]} if choices else {})


class Answer(Struct, kw_only=True):
    epoch: int = 0
    """Changes whenever a replica loads the cache, so also whenever Redis has lost writes.

    It travels in a header, since a repeated call gets the very same body.
    """


class Position(Answer):
    step: Annotated[int, _says("The last step taken.")]
    revision: Annotated[int, _says("Numbers the steps and all other changes to the resident keys.")]


class Decision(Position):
    """Drop the keys in `evict`, then add the requested key if it was `admitted`."""

    hit: bool
    admitted: Annotated[bool, _says("The key was not resident, and now is.")]
    evict: Annotated[list[str], _says("An expired key can be both evicted and admitted.")]
    queried: Annotated[str | None, _says("Null if no predictor was available.")]


class BatchDecisions(Decisions):
    """Item i of every list belongs to request i, and means what it does in a `Decision`."""


class ChainDecisions(Decisions):
    """As for a batch."""

    matched: Annotated[int, _says("How many keys from the start were resident.")]  # type: ignore[assignment]


class Removed(Position):
    removed: Annotated[
        list[str],
        _says(
            "The keys that have left the cache, with those that followed them in chains. "
            "Drop their values, as for `evict`."
        ),
    ]


class Pinned(Position):
    pinned: Annotated[list[str], _says("Those of the keys that are resident.")]


class Unpinned(Position):
    unpinned: list[str]


class Hinted(Position):
    hinted: Annotated[list[str], _says("The key, if it is resident. If not, nothing is changed.")]


class Seeded(Position):
    added: Annotated[list[str], _says("Those of the keys that were not resident yet.")]


class Keys(Position):
    """If they took several pages, follow the feed from the first page's position."""

    keys: list[str]
    next_cursor: str | None = None


class Event(Decision):
    """One revision in the feed: a step, or a command that followed step `step` and moved keys."""

    kind: Annotated[str, _says("What happened.", "request", "invalidate", "resize", "seed")]
    key: str | None
    added: Annotated[list[str], _says("Seeded keys.")]


class Feed(Answer):
    decisions: Annotated[list[Event], _says("Fewer than `limit` means that there is no more.")]


class PredictorStatus(Struct):
    name: str
    weight: float
    queries: int
    health: Annotated[
        str, _says("Only a healthy one is queried.", "healthy", "catching_up", "down", "asleep")
    ]
    problem: Annotated[str | None, _says("Why it is not healthy.")]
    estimated_misses: Annotated[float, _says("What it is thought to have missed, run alone.")]
    latency_ms: Annotated[float | None, _says("A moving average of the owner's calls to it.")]
    estimated_misses_low: Annotated[float | None, _says("The least that is likely.")] = None
    estimated_misses_high: Annotated[float | None, _says("The most, if that is known.")] = None
    reads_hints: Annotated[bool, _says("It has said so, when the owner sent it some.")] = False


class Guard(Struct):
    """What takes over from `vote` while that does clearly worse than a predictor."""

    in_charge: bool
    followed: Annotated[str | None, _says("The predictor that it follows, while in charge.")]
    spells: Annotated[int, _says("How often it has taken charge.")]
    steps: Annotated[int, _says("For how many steps in all.")]


class Status(Answer):
    name: str
    capacity: int
    strategy: str
    learner: str
    m: int
    seed: Annotated[int, _says("-1 if it was drawn at random, and so is secret.")]
    exploration_rate: float | None
    learning_rate: float | None
    switches: int | None
    steps: int
    revision: int
    hits: Annotated[int, _says("Of the steps, or in a cache of values, of the reads.")]
    misses: int
    miss_cost: float
    used: int
    entries: int
    pinned: int
    departures: Annotated[
        dict[str, int], _says("How many keys were `evicted`, `expired`, `invalidated`, `resized`.")
    ]
    fallback: Annotated[str | None, _says("`lru` while no predictor is healthy.")]
    predictors: list[PredictorStatus]
    guard: Annotated[Guard | None, _says("Null for `bandit`, which needs none.")] = None
    bypass: bool = False
    declined: Annotated[int, _says("Misses that admitted nothing, by bypass or for room.")] = 0
    values: bool = False
    time_saved: Annotated[float, _says("In a cache of values: the known costs of its hits.")] = 0.0
    hinted: Annotated[int, _says("Requests and chains with hints, and hints that came later.")] = 0


class Named(Struct):
    name: str


class CacheList(Struct):
    caches: list[Named]


class OfferedPredictor(Named):
    default: Annotated[bool, _says("A cache that names no predictors gets this one.")]


class PredictorList(Struct):
    predictors: list[OfferedPredictor]


class Liveness(Struct):
    status: Annotated[str, _says("Always this.", "ok")] = "ok"


class Problem(Struct):
    """An RFC 9457 problem document."""

    type: Annotated[str, _says("`urn:cachefolio:` and its kind, such as `invalid-input`.")]
    title: str
    status: int
    detail: Annotated[str, _says("Its cause, such as `key: a key must not be empty`.")]
