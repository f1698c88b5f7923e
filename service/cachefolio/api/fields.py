"""The values that request bodies are made of, with their limits."""

from collections.abc import Callable
from typing import Annotated, Literal

from pydantic import Field, PlainValidator, WithJsonSchema, WrapValidator
from pydantic_core import PydanticCustomError

from cachefolio.caching import hints, limits
from cachefolio.caching.errors import InvalidInputError


def _key(value: object) -> str:
    if type(value) is int:
        value = str(value)
    elif type(value) is not str:
        raise PydanticCustomError("key_type", "a key must be a string or an integer")
    try:
        length = len(value) if value.isascii() else len(value.encode())
    except UnicodeEncodeError:
        raise PydanticCustomError("key_text", "a key must not hold a lone surrogate") from None
    if not length:
        raise PydanticCustomError("key_empty", "a key must not be empty")
    if length > limits.MAX_KEY_BYTES:
        message = f"a key is too long: at most {limits.MAX_KEY_BYTES} bytes of UTF-8"
        raise PydanticCustomError("key_too_long", message)
    return value


def _keys(value: object, check_each: Callable[[object], object]) -> object:
    """Pass a list of plain ASCII keys at a glance, which is several times quicker."""
    if type(value) is list and len(value) <= limits.MAX_BATCH and {*map(type, value)} == {str}:
        lengths = {*map(len, value)}
        if min(lengths) and max(lengths) <= limits.MAX_KEY_BYTES and all(map(str.isascii, value)):
            return value
    return check_each(value)


def _hints(value: object) -> hints.Hints | None:
    try:
        return hints.check_hints(value)
    except InvalidInputError as error:
        raise PydanticCustomError("hints", "{cause}", {"cause": str(error)}) from None


def _seed(value: object) -> object:
    if value != "random" and not (type(value) is int and 0 <= value <= limits.MAX_SEED):
        message = 'a seed must be a whole number from 0 to 2^63 - 1, or "random"'
        raise PydanticCustomError("seed", message)
    return value


_WHOLE = {"type": "integer", "minimum": 0, "maximum": limits.MAX_SEED}
_TEXT = {"type": "string", "minLength": 1, "maxLength": limits.MAX_KEY_BYTES}
_HINTS = {
    "type": "object",
    "maxProperties": limits.MAX_HINTS,
    "propertyNames": {"minLength": 1},
    "additionalProperties": {"anyOf": [{"type": "string"}, {"type": "number"}]},
}

Key = Annotated[str, PlainValidator(_key), WithJsonSchema({"anyOf": [_TEXT, {"type": "integer"}]})]
Keys = Annotated[
    list[Key],
    Field(min_length=1, max_length=limits.MAX_BATCH, fail_fast=True),
    WrapValidator(_keys),
]
Capacity = Annotated[int, Field(ge=1, le=limits.MAX_CAPACITY)]
Size = Annotated[int, Field(ge=1, le=limits.MAX_SIZE)]
Cost = Annotated[float, Field(ge=0, le=limits.MAX_COST, allow_inf_nan=False)]
Seconds = Annotated[float, Field(gt=0, le=limits.MAX_SECONDS, allow_inf_nan=False)]
Sizes = Annotated[list[Size | None], Field(max_length=limits.MAX_BATCH, fail_fast=True)]
Costs = Annotated[list[Cost | None], Field(max_length=limits.MAX_BATCH, fail_fast=True)]
Durations = Annotated[list[Seconds | None], Field(max_length=limits.MAX_BATCH, fail_fast=True)]
Pin = Annotated[float, Field(ge=0, le=limits.MAX_SECONDS, allow_inf_nan=False)]
Pins = Annotated[list[Pin | None], Field(max_length=limits.MAX_BATCH, fail_fast=True)]
Seed = Annotated[
    int | Literal["random"],
    PlainValidator(_seed),
    WithJsonSchema({"anyOf": [_WHOLE, {"type": "string", "const": "random"}]}),
]
Time = Annotated[float, Field(ge=0, le=1e18, allow_inf_nan=False)]
Times = Annotated[list[Time], Field(max_length=limits.MAX_BATCH, fail_fast=True)]
Hints = Annotated[
    hints.Hints | None,
    PlainValidator(_hints),
    WithJsonSchema({"anyOf": [_HINTS, {"type": "null"}]}),
]
HintsColumn = Annotated[list[Hints], Field(max_length=limits.MAX_BATCH, fail_fast=True)]
PredictorName = Annotated[str, Field(min_length=1, max_length=64)]
