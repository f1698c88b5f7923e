"""What can go wrong in a call, as one exception for each way of reacting to it."""

from typing import TYPE_CHECKING

import msgspec

if TYPE_CHECKING:
    import httpx


class CachefolioError(Exception):
    """`kind` is the end of the problem document's `type`; `status` is None without an answer."""

    def __init__(self, detail: str, status: int | None = None, kind: str | None = None) -> None:
        super().__init__(detail)
        self.detail, self.status, self.kind = detail, status, kind
        self.idempotency_key: str | None = None
        """Repeat the call with this key to finish it without applying anything twice."""


class InvalidInputError(CachefolioError, ValueError):
    """The call is wrong in itself."""


class AccessDeniedError(CachefolioError):
    """The token is missing or wrong, or the route needs the admin token."""


class UnknownCacheError(CachefolioError):
    pass


class ConflictError(CachefolioError):
    """The call does not suit the cache as it is now."""


class FeedGapError(CachefolioError):
    """The feed does not lead on from that step: read the cache's keys afresh."""


class UnavailableError(CachefolioError):
    """No attempt got a usable answer. The call may or may not have been applied."""


class NoRoomError(CachefolioError):
    """A value cannot be pinned: it does not fit beside those that are pinned already."""


_BY_KIND: dict[str | None, type[CachefolioError]] = {
    "unknown-cache": UnknownCacheError,
    "step-ahead": FeedGapError,
    "too-far-behind": FeedGapError,
}
_BY_STATUS: dict[int, type[CachefolioError]] = {
    **dict.fromkeys((400, 413, 415, 422), InvalidInputError),
    **dict.fromkeys((401, 403), AccessDeniedError),
    409: ConflictError,
    **dict.fromkeys((429, 502, 503, 504), UnavailableError),
}


class _Problem(msgspec.Struct):
    detail: str
    type: str = ""


def error_from(response: "httpx.Response") -> CachefolioError:
    status = response.status_code
    try:
        problem = msgspec.json.decode(response.content, type=_Problem)
    except ValueError:  # A proxy's own page, most likely.
        problem = _Problem(f"{response.url.host} answered with status {status}")
    kind = problem.type.removeprefix("urn:cachefolio:") or None
    error = _BY_KIND.get(kind) or _BY_STATUS.get(status, CachefolioError)
    return error(problem.detail, status, kind)
