"""What the service sends."""

from typing import Literal

from pydantic import BaseModel, Field

from cachefolio.api.bodies import example
from cachefolio.portfolio.link import Health

_REVISION = "Numbers the steps and all other changes to the resident set, in order."
_EVICT = "Drop these before adding the admitted key: an expired key can be both."


class Decision(BaseModel):
    model_config = example(step=7, revision=7, hit=False, admitted=True, evict=["b"], queried="arc")

    step: int
    revision: int = Field(description=_REVISION)
    hit: bool
    admitted: bool = Field(description="The key was not resident, and now is.")
    evict: list[str] = Field(description=_EVICT)
    queried: str | None = Field(description="Null if no predictor was available.")


class BatchDecisions(BaseModel):
    model_config = example(
        first_step=1,
        first_revision=1,
        hit=[False, False, True],
        admitted=[True, True, False],
        evict=[[], [], []],
        queried=["lru", "arc", "lirs"],
    )

    first_step: int
    first_revision: int
    hit: list[bool]
    admitted: list[bool]
    evict: list[list[str]] = Field(description=_EVICT)
    queried: list[str | None]


class ChainDecisions(BatchDecisions):
    model_config = example(
        first_step=2,
        first_revision=2,
        hit=[True, False],
        admitted=[False, True],
        evict=[[], []],
        queried=["lru", "prompts"],
        matched=1,
    )

    matched: int = Field(description="How many keys from the start were resident.")


class Position(BaseModel):
    step: int = Field(description="The last step taken.")
    revision: int = Field(description=_REVISION)


class Removed(Position):
    model_config = example(step=7, revision=8, removed=["models/llama-70b"])

    removed: list[str]


class Pinned(Position):
    pinned: list[str] = Field(description="Those of the keys that are resident.")


class Unpinned(Position):
    unpinned: list[str]


class Hinted(Position):
    hinted: list[str] = Field(description="The key, if it is resident. If not, nothing is changed.")


class Seeded(Position):
    added: list[str] = Field(description="Those of the keys that were not resident yet.")


class KeysPage(Position):
    keys: list[str]
    next_cursor: str | None


class FeedEvent(BaseModel):
    revision: int
    step: int
    kind: Literal["request", "invalidate", "resize", "seed"]
    key: str | None
    hit: bool
    admitted: bool
    queried: str | None
    evict: list[str]
    added: list[str] = Field(description="Seeded keys.")


class Feed(BaseModel):
    decisions: list[FeedEvent] = Field(
        description="Fewer than `limit` means that there is no more."
    )


class PredictorStatus(BaseModel):
    name: str
    weight: float
    queries: int
    health: Health
    problem: str | None = Field(description="Why it is not healthy.")
    estimated_misses: float = Field(description="What it is thought to have missed, run alone.")
    estimated_misses_low: float = Field(description="The least that this is likely to be.")
    estimated_misses_high: float | None = Field(description="The most, if that is known.")
    latency_ms: float | None = Field(description="A moving average of the owner's calls to it.")
    reads_hints: bool = Field(description="It has said so, when the owner sent it some.")


class Departures(BaseModel):
    evicted: int
    expired: int
    invalidated: int
    resized: int


class Guard(BaseModel):
    """What takes over from `vote` while that does clearly worse than a predictor."""

    in_charge: bool
    followed: str | None = Field(description="The predictor that it follows, while in charge.")
    spells: int = Field(description="How often it has taken charge.")
    steps: int = Field(description="For how many steps in all.")


class Status(BaseModel):
    name: str
    capacity: int
    values: bool
    bypass: bool
    strategy: str
    learner: str
    m: int
    # A number either way, since clients decode it as one.
    seed: int = Field(description="-1 if it was drawn at random, and so is secret.")
    exploration_rate: float | None
    learning_rate: float | None
    switches: int | None
    steps: int
    revision: int
    hits: int = Field(description="Of the steps, or in a cache of values, of the reads.")
    misses: int
    miss_cost: float
    time_saved: float = Field(description="In a cache of values: the known costs of all its hits.")
    declined: int = Field(
        description="Misses that admitted nothing, by bypass or for lack of room."
    )
    hinted: int = Field(description="Requests and chains with hints, and hints that came later.")
    used: int
    entries: int
    pinned: int
    departures: Departures
    fallback: Literal["lru"] | None = Field(description="`lru` while no predictor is healthy.")
    guard: Guard | None = Field(description="Null for `bandit`, which needs none.")
    predictors: list[PredictorStatus]


class Named(BaseModel):
    name: str


class CacheList(BaseModel):
    caches: list[Named]


class OfferedPredictor(Named):
    default: bool = Field(description="A cache that names no predictors gets this one.")


class PredictorList(BaseModel):
    predictors: list[OfferedPredictor]


class Liveness(BaseModel):
    status: Literal["ok"] = "ok"


class Problem(BaseModel):
    """An RFC 9457 problem document."""

    model_config = example(
        type="urn:cachefolio:invalid-input",
        title="Unprocessable Entity",
        status=422,
        detail="key: a key must not be empty",
    )

    type: str
    title: str
    status: int
    detail: str
