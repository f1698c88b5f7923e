"""Using Cachefolio from Python. docs/clients.md is the manual.

To read the cache, begin with the states in `entries`, then `read_through` on top of `holdings`.
`local` and `remote` take its steps, and `caches` and `decorator` are what users call.
"""

from cachefolio.client.answers import (
    Chain,
    Change,
    Claim,
    Decision,
    Event,
    Feed,
    Keys,
    Position,
    PredictorStatus,
    Status,
)
from cachefolio.client.caches import AsyncCache, Cache, CacheInfo
from cachefolio.client.clients import AsyncClient, Client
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
