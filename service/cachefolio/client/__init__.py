"""Using Cachefolio from Python. docs/clients.md is the manual.

To read the cache, begin with the states in `entries`, then `contents` and `read_through`.
`local` and `remote` take its steps, and `shared` stands in for all these where the service holds
the values. `base`, `caches` and `decorator` are what users call.
"""

from typing import TYPE_CHECKING

from cachefolio.answers import Decision, Event, Feed, Keys, Position, PredictorStatus, Status
from cachefolio.client.answers import Chain, Change, Claim
from cachefolio.client.base import CacheInfo
from cachefolio.client.caches import AsyncCache, Cache
from cachefolio.client.errors import (
    AccessDeniedError,
    CachefolioError,
    ConflictError,
    FeedGapError,
    InvalidInputError,
    NoRoomError,
    UnavailableError,
    UnknownCacheError,
)

if TYPE_CHECKING:
    from cachefolio.client.clients import AsyncClient, Client

__all__ = [
    "AccessDeniedError",
    "AsyncCache",
    "AsyncClient",
    "Cache",
    "CacheInfo",
    "CachefolioError",
    "Chain",
    "Change",
    "Claim",
    "Client",
    "ConflictError",
    "Decision",
    "Event",
    "Feed",
    "FeedGapError",
    "InvalidInputError",
    "Keys",
    "NoRoomError",
    "Position",
    "PredictorStatus",
    "Status",
    "UnavailableError",
    "UnknownCacheError",
]


def __getattr__(name: str) -> object:
    """httpx takes longer to import than all that a cache in process needs."""
    if name not in ("AsyncClient", "Client"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from cachefolio.client import clients

    return getattr(clients, name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
