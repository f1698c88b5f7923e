"""The answers in the OpenAPI document, where FastAPI would describe only pydantic's models."""

import json
from typing import Any

import msgspec

from cachefolio import answers

_PLACE = "#/components/schemas/"
_NAMES = {"Event": "FeedEvent", "Keys": "KeysPage"}
"""Generated clients know these two by other names than Python's do."""
_EXAMPLES = {
    "Decision": answers.Decision(7, 7, False, True, ["b"], "lru"),
    "BatchDecisions": answers.BatchDecisions(1, 1, [False], [True], [[]], ["lru"]),
    "Removed": answers.Removed(7, 8, ["models/llama-70b"]),
}


def content(shape: type[msgspec.Struct], media_type: str = "application/json") -> dict[str, Any]:
    name = _NAMES.get(shape.__name__, shape.__name__)
    return {"content": {media_type: {"schema": {"$ref": _PLACE + name}}}}


def without_epoch(answer: msgspec.Struct) -> dict[str, Any]:
    fields = msgspec.structs.asdict(answer)
    fields.pop("epoch", None)
    return fields


def components() -> dict[str, Any]:
    shapes = [
        each
        for each in vars(answers).values()
        if getattr(each, "__module__", "") == answers.__name__ and isinstance(each, type)
    ]
    shapes.remove(answers.Answer)
    _, models = msgspec.json.schema_components(shapes, ref_template=_PLACE + "{name}")
    for name, model in models.items():
        # This service sends every field, whatever a client assumes of one that is absent.
        model["properties"].pop("epoch", None)
        model["required"] = [*model["properties"]]
        for field in model["properties"].values():
            field.pop("default", None)
        if name in _EXAMPLES:
            model["examples"] = [without_epoch(_EXAMPLES[name])]
    text = json.dumps({_NAMES.get(name, name): model for name, model in models.items()})
    for name, other in _NAMES.items():
        text = text.replace(f'{_PLACE}{name}"', f'{_PLACE}{other}"')
    return dict(json.loads(text))
