"""Train LightGBM on the hints of a trace's first half, and use the model as a predictor.

    python hinted_model.py agents.jsonl.gz      writes model.txt, and the second half as rest.jsonl
    cachefolio predictor hinted_model:Model     serves it

docs/hints.md walks through it.
"""

import gzip
import json
import math
import sys
from functools import cache, lru_cache
from pathlib import Path

import lightgbm
import numpy as np

from cachefolio_predictors import FurthestArrival, Hints

STOPS = ("tool_use", "end_turn")
NEVER = 1_000_000
"""The label, in requests, of a prompt that is not continued."""


def features(hints: Hints) -> tuple[float, float]:
    """For training and for serving alike. LightGBM takes NaN for a missing value."""
    stop, tokens = hints.get("stop"), hints.get("output_tokens")
    return (
        STOPS.index(stop) if stop in STOPS else len(STOPS),
        tokens if isinstance(tokens, int | float) else math.nan,
    )


def gaps(prompts: list[list[int]]) -> list[int]:
    """For each prompt, the requests until its middle block comes again. A block is a request."""
    next_at: dict[int, int] = {}
    found, now = [], sum(map(len, prompts))
    for blocks in reversed(prompts):
        now -= len(blocks)
        middle = blocks[len(blocks) // 2]
        found.append(next_at[middle] - now if middle in next_at else NEVER)
        next_at.update(dict.fromkeys(blocks, now))
    return found[::-1]


def train(trace: Path) -> None:
    lines = gzip.decompress(trace.read_bytes()).splitlines(keepends=True)
    half = len(lines) // 2
    Path("rest.jsonl").write_bytes(b"".join(lines[half:]))
    # The labels too come from the first half alone, so nothing of the rest leaks into the model.
    past = [json.loads(line) for line in lines[:half]]
    rows = np.array([features(prompt.get("hints", {})) for prompt in past])
    labels = np.log(gaps([prompt["hash_ids"] for prompt in past]))
    settings = {"objective": "l2", "num_leaves": 6, "num_threads": 1, "verbose": -1}
    data = lightgbm.Dataset(rows, labels, categorical_feature=[0])
    lightgbm.train(settings, data, num_boost_round=40).save_model("model.txt")


@cache
def booster() -> lightgbm.Booster:
    return lightgbm.Booster(model_file="model.txt")


@lru_cache(maxsize=4096)
def gap_for(row: tuple[float, float]) -> float:
    """All the blocks of a prompt have its hints, so the model is asked once for them."""
    return math.exp(booster().predict(np.array([row]), num_threads=1)[0])


def predict(key: str, size: int, cost: float, hints: Hints) -> float:
    return gap_for(features(hints))


Model = FurthestArrival.using(predict, evict_overdue=True)

if __name__ == "__main__":
    train(Path(sys.argv[1]))
