"""Finding a predictor class by name. Classes are imported on demand: some need heavy libraries."""

import importlib
from collections.abc import Callable, Collection

from cachefolio_predictors.predictor import Predictor

PredictorFactory = Callable[[int, int], Predictor]
"""Builds a predictor from a capacity and a seed."""

BUILT_IN = {
    "lru": "chain_lru:ChainLRU",
    "fifo": "fifo:FIFO",
    "mru": "mru:MRU",
    "lfu": "lfu:LFU",
    "arc": "arc:ARC",
    "sieve": "sieve:Sieve",
    "s3fifo": "s3fifo:S3FIFO",
    "clock2q": "clock2q:Clock2Q",
    "lirs": "lirs:LIRS",
    "wtinylfu": "wtinylfu:WTinyLFU",
    "marker": "marker:Marker",
    "gdsf": "gdsf:GDSF",
    "adaptive-tinylfu": "adaptive_tinylfu:AdaptiveTinyLFU",
    "lhd": "lhd:LHD",
    "gbdt": "gbdt:GBDT",
    "prompts": "prompts:Prompts",
}

PORTFOLIOS = {
    "fast": ("lru", "lirs", "lhd"),
    "best": ("lru", "clock2q", "lirs", "s3fifo", "wtinylfu", "arc", "adaptive-tinylfu", "lhd"),
    "chains": ("lru", "prompts"),
}
"""The last predictor of each leads until there is evidence, so that is the best one on average."""
DEFAULT_PORTFOLIO = PORTFOLIOS["fast"]


class UnknownPolicyError(ValueError):
    """A name leads to no predictor class."""


def suited_to(present: Collection[str], offered: Collection[str]) -> list[str]:
    """Return those of `offered` that suit a cache. One of chains wants only the user's own."""
    is_for_chains = {*PORTFOLIOS["chains"]} == {*present} & {*BUILT_IN}
    return [name for name in offered if not (is_for_chains and name in BUILT_IN)]


def load(name: str) -> PredictorFactory:
    """Return the built-in policy of this name, or the class that `module:Class` names."""
    path = f"cachefolio_predictors.policies.{BUILT_IN[name]}" if name in BUILT_IN else name
    module, _, attribute = path.partition(":")
    if not module or not attribute:
        known = ", ".join(BUILT_IN)
        raise UnknownPolicyError(f"unknown policy {name!r}: use module:Class or one of {known}")
    try:
        factory: PredictorFactory = getattr(importlib.import_module(module), attribute)
    except (ImportError, AttributeError, OSError) as error:
        raise UnknownPolicyError(f"cannot load policy {name!r}: {error}") from error
    return factory
