"""Every error as an RFC 9457 problem document that names the cause."""

import json
from collections.abc import Mapping
from http import HTTPStatus
from typing import Any

from fastapi import Request, Response
from fastapi.exceptions import RequestValidationError
from msgspec.structs import asdict
from starlette.exceptions import HTTPException
from starlette.routing import Match
from starlette.types import ASGIApp, Receive, Scope, Send

from cachefolio.answers import Problem
from cachefolio.caching.errors import ConflictError, InvalidInputError
from cachefolio.metrics import Metrics
from cachefolio.replica.jobs import BusyError, KeyReusedError
from cachefolio.replica.transfers import ValueTooLargeError
from cachefolio.store import errors
from cachefolio.store.feed import StepAheadError, TooFarBehindError
from cachefolio.values.store import StoreFullError

MEDIA_TYPE = "application/problem+json"

_KINDS: dict[type[Exception], tuple[int, str]] = {
    errors.UnknownCacheError: (404, "unknown-cache"),
    ConflictError: (409, "conflict"),
    errors.DamagedError: (409, "damaged-cache"),
    StepAheadError: (409, "step-ahead"),
    TooFarBehindError: (410, "too-far-behind"),
    ValueTooLargeError: (413, "too-large"),
    InvalidInputError: (422, "invalid-input"),
    KeyReusedError: (422, "idempotency-key-reused"),
    errors.TooManyCachesError: (422, "too-many-caches"),
    BusyError: (429, "busy"),
    errors.UnavailableError: (503, "unavailable"),
    StoreFullError: (507, "store-full"),
}
_EXPECTED: tuple[type[Exception], ...] = (*_KINDS, RequestValidationError, HTTPException)
_HTTP_KINDS = {
    400: "malformed-body",
    403: "forbidden",
    404: "unknown-route",
    405: "wrong-method",
    413: "too-large",
    415: "not-json",
}
_MOST_CAUSES = 5


def problem(status: int, kind: str, detail: str, headers: Mapping[str, str] | None) -> Response:
    document = asdict(Problem(f"urn:cachefolio:{kind}", HTTPStatus(status).phrase, status, detail))
    retry = {"Retry-After": "1"} if status in (429, 503) else {}
    # The standard encoder escapes what is not ASCII, even a lone surrogate from a bad body.
    return Response(json.dumps(document), status, {**retry, **(headers or {})}, MEDIA_TYPE)


class Problems:
    def __init__(self, metrics: Metrics) -> None:
        self._metrics = metrics

    def answering(self, app: ASGIApp) -> ASGIApp:
        """Wrap `app`, so that its expected errors become answers. None comes amid an answer."""

        async def serve(scope: Scope, receive: Receive, send: Send) -> None:
            try:
                await app(scope, receive, send)
            except _EXPECTED as error:
                response = await self.handle(Request(scope), error)
                await response(scope, receive, send)

        return serve

    def response(
        self, status: int, kind: str, detail: str, headers: Mapping[str, str] | None = None
    ) -> Response:
        self._metrics.problem(kind)
        return problem(status, kind, detail, headers)

    async def handle(self, request: Request, error: Exception) -> Response:
        if isinstance(error, RequestValidationError):
            detail = "; ".join(map(_cause, error.errors()[:_MOST_CAUSES]))
            return self.response(422, "invalid-input", detail)
        if isinstance(error, HTTPException):
            kind = _HTTP_KINDS.get(error.status_code, "bad-request")
            detail = {
                404: "there is no such route; see /docs",
                405: f"this route does not take {request.method}",
            }.get(error.status_code, error.detail)
            is_wrong_method = error.status_code == 405
            headers = {"Allow": _allowed_methods(request)} if is_wrong_method else error.headers
            return self.response(error.status_code, kind, detail, headers)
        if type(error) in _KINDS:
            return self.response(*_KINDS[type(error)], str(error))
        return self.response(500, "internal", "the service failed; its log has the cause")


def _allowed_methods(request: Request) -> str:
    """The router would name only those of the first route that has this path."""

    def is_taken(method: str) -> bool:
        scope = {**request.scope, "method": "GET" if method == "HEAD" else method}
        return any(route.matches(scope)[0] is Match.FULL for route in request.app.routes)

    return ", ".join(filter(is_taken, ("GET", "HEAD", "POST", "PUT", "DELETE")))


def _cause(error: Mapping[str, Any]) -> str:
    source, *path = error["loc"]
    place = "".join(f"[{part}]" if isinstance(part, int) else f".{part[:64]}" for part in path)
    return f"{place.removeprefix('.') or source}: {error['msg']}"
