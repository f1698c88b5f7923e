"""What clients send."""

from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator
from pydantic_core import PydanticCustomError

from cachefolio.api import fields
from cachefolio.caching import limits
from cachefolio.caching.requests import Requests

_SIZE = (
    "In the unit of the capacity. If it is left out, a resident key keeps its size and a new key "
    "has size 1. Predictors are then told 1, so send it every time."
)
_HINTS = (
    f"What you know, for the predictors: up to {limits.MAX_HINTS} names with strings or numbers, "
    f"in {limits.MAX_HINT_BYTES} bytes. `next_use` estimates the seconds until the next request."
)
_TIME = "When it happened, in seconds, to replay a trace. By default now."


def example(**values: Any) -> ConfigDict:
    return ConfigDict(json_schema_extra={"examples": [values]})


class Body(BaseModel):
    # A misspelt field or a quoted number is a mistake that the caller wants to hear of.
    model_config = ConfigDict(strict=True, extra="forbid")


class CacheSettings(Body):
    model_config = example(capacity=1000)

    capacity: fields.Capacity = Field(description="In the unit of `size`: entries, or bytes.")
    predictors: (
        Annotated[list[fields.PredictorName], Field(min_length=1, max_length=limits.MAX_PREDICTORS)]
        | None
    ) = Field(None, description="Names from `GET /v1/predictors`. If left out, its default ones.")
    values: bool = Field(False, description="The service holds the values. Capacity is in bytes.")
    bypass: bool | None = Field(
        None,
        description="The cache may decline a key that is worth less than it would displace. "
        "By default, only a cache of values may.",
    )
    strategy: Literal["vote", "bandit"] = "vote"
    learner: Literal["share", "hedge"] = "share"
    m: int = Field(
        2,
        ge=2,
        le=limits.MAX_DELAY,
        description="A predictor shows its state after m - 1 queries in a row.",
    )
    seed: fields.Seed = Field(0, description="`random` draws one that only an export shows.")
    exploration_rate: Annotated[float, Field(gt=0, le=1)] | None = Field(
        None, description="The paper's epsilon, for `bandit`. By default it tunes itself."
    )
    learning_rate: Annotated[float, Field(gt=0, le=limits.MAX_LEARNING_RATE)] | None = Field(
        None, description="The paper's eta. By default it tunes itself."
    )
    switches: Annotated[int, Field(ge=1, le=limits.MAX_SWITCHES)] | None = Field(
        None, description="The paper's k, for `bandit` with SHARE."
    )


class OneRequest(Body):
    model_config = example(key="models/llama-70b")

    key: fields.Key
    size: fields.Size | None = Field(None, description=_SIZE)
    cost: fields.Cost | None = Field(None, description="What a miss costs. By default 1.")
    ttl: fields.Seconds | None = Field(None, description="Seconds from admission to expiry.")
    pin: fields.Pin | None = Field(
        None, description="Seconds to pin the key for. Even 0 rules out bypass."
    )
    hints: fields.Hints = Field(None, description=_HINTS)
    time: fields.Time | None = Field(None, description=_TIME)

    def requests(self) -> Requests:
        return Requests(
            [self.key],
            None if self.size is None else [self.size],
            None if self.cost is None else [self.cost],
            None if self.ttl is None else [self.ttl],
            None if self.pin is None else [self.pin],
            times=None if self.time is None else [self.time],
            hints=None if self.hints is None else [self.hints],
        )


class Entries(Body):
    model_config = example(keys=["a", "b"], sizes=[100, 250])

    keys: fields.Keys
    sizes: fields.Sizes | None = Field(None, description=_SIZE)
    ttls: fields.Durations | None = None

    @model_validator(mode="after")
    def _columns_match(self) -> Self:
        for name, column in self:
            if isinstance(column, list) and len(column) != len(self.keys):
                message = f"{name} has {len(column)} items for {len(self.keys)} keys"
                raise PydanticCustomError("column_length", message)
        return self


class _Requested(Entries):
    costs: fields.Costs | None = None
    pins: fields.Pins | None = None

    def requests(self) -> Requests:
        costs = [1.0 if cost is None else cost for cost in self.costs] if self.costs else None
        return Requests(self.keys, self.sizes, costs, self.ttls, self.pins)


class Batch(_Requested):
    """Item i of every list belongs to the same request; null stands for the default."""

    model_config = example(keys=["a", "b", "a"])

    hints: fields.HintsColumn | None = Field(None, description=_HINTS)
    times: fields.Times | None = Field(None, description=_TIME)

    def requests(self) -> Requests:
        batch = super().requests()
        batch.times = self.times
        batch.hints = self.hints if self.hints and any(self.hints) else None
        return batch


class Chain(_Requested):
    """A batch whose keys are in prefix order: each is of use only with all those before it."""

    model_config = example(keys=["system", "system+question"])

    hints: fields.Hints = Field(None, description=_HINTS)
    time: fields.Time | None = Field(None, description=_TIME)

    def requests(self) -> Requests:
        return super().requests().as_chain(self.hints, self.time)


class LateHints(Body):
    model_config = example(key="system+question", hints={"stop": "tool_use"})

    key: fields.Key = Field(description="A resident key, or the last key of a chain.")
    hints: fields.Hints = Field(description=_HINTS)
    time: fields.Time | None = Field(None, description=_TIME)


class Invalidation(Body):
    model_config = example(prefix="models/")

    keys: Annotated[list[fields.Key], Field(max_length=limits.MAX_BATCH, fail_fast=True)] | None = (
        None
    )
    prefix: Literal[""] | fields.Key | None = Field(None, description="Empty matches every key.")

    @model_validator(mode="after")
    def _one_of_them(self) -> Self:
        if (self.keys is None) == (self.prefix is None):
            raise PydanticCustomError("keys_or_prefix", "give either keys or prefix")
        return self


class KeyList(Body):
    model_config = example(keys=["a"])

    keys: fields.Keys


class Pinning(KeyList):
    model_config = example(keys=["a"], ttl=60)

    ttl: fields.Seconds = Field(description="Seconds until the pins end by themselves.")


class NewCapacity(Body):
    model_config = example(capacity=2000)

    capacity: fields.Capacity


class NewPredictor(Body):
    model_config = example(name="lru")

    name: fields.PredictorName
