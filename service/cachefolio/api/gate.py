"""What every call passes first: the bearer token or the host, and the limits on its body."""

import hmac
import io
import socket

from fastapi import HTTPException, Request, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from cachefolio.api.hosts import Hosts
from cachefolio.api.problems import Problems
from cachefolio.replica.config import Config

MAX_BODY_BYTES = 16 * 2**20
MAX_HELD_BYTES = 128 * 2**20
"""While other calls' bodies take more than this, a large one must wait."""

_SMALL_BODY_BYTES = 2**20
_GUARDED = ("/v1/", "/metrics")
_PROBES = ("/healthz", "/readyz")


class Gate:
    """Leaves the whole body in `scope["body"]`, so that the call can be repeated or forwarded,
    and the headers by name in `scope["header"]`.
    """

    def __init__(self, app: ASGIApp, config: Config, problems: Problems) -> None:
        self._app, self._problems = app, problems
        self._token = config.token and config.token.encode()
        self._admin_token = (config.admin_token and config.admin_token.encode()) or self._token
        self._hosts = Hosts([*config.allowed_hosts, socket.gethostname()])
        self._held_bytes = 0

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        if scope["method"] == "HEAD":
            # A copy, since the server reads the original to know that it must drop the body.
            scope = {**scope, "method": "GET"}
        headers = scope["header"] = dict(scope["headers"])
        refusal = self._check_token(scope, headers) or self._check_host(scope, headers)
        if refusal:
            return await refusal(scope, receive, send)
        path = scope["path"]
        # An import is too large to hold. No route outside /v1 takes a body, and few take a token.
        if not path.startswith("/v1/") or path.split("/")[4:] == ["import"]:
            scope["body"], scope["is_body_unread"] = b"", True
            return await self._app(scope, receive, send)
        return await self._serve_with_body(scope, headers, receive, send)

    def _check_token(self, scope: Scope, headers: dict[bytes, bytes]) -> Response | None:
        scope["is_admin"] = not self._admin_token
        if not self._admin_token or not scope["path"].startswith(_GUARDED):
            return None
        scheme, _, offered = headers.get(b"authorization", b"").partition(b" ")
        offered = offered.strip() if scheme.lower() == b"bearer" else b""
        scope["is_admin"] = hmac.compare_digest(offered, self._admin_token)
        if scope["is_admin"] or (self._token and hmac.compare_digest(offered, self._token)):
            return None
        detail = "send a valid token in the header Authorization: Bearer TOKEN"
        return self._problems.response(401, "unauthorized", detail, {"WWW-Authenticate": "Bearer"})

    def _check_host(self, scope: Scope, headers: dict[bytes, bytes]) -> Response | None:
        if self._admin_token or scope["path"] in _PROBES:
            return None
        if (name := self._hosts.refused(headers)) is None:
            return None
        detail = (
            f"this service has no token, so a browser may not call it as {name[:255]!r}; "
            "if that name is yours, give it to serve with --allow-host, or set --token"
        )
        return self._problems.response(403, "unknown-host", detail)

    async def _serve_with_body(
        self, scope: Scope, headers: dict[bytes, bytes], receive: Receive, send: Send
    ) -> None:
        declared = int(headers.get(b"content-length", 0))
        body, length, more = io.BytesIO(), 0, True
        try:
            while more and not (refusal := self._check_size(length, declared)):
                message = await receive()
                if message["type"] != "http.request":
                    return None
                added = body.write(message.get("body", b""))
                length += added
                self._held_bytes += added
                more = message.get("more_body", False)
            if refusal := refusal or self._check_size(length, declared):
                return await refusal(scope, receive, send)
            scope["body"] = body.getvalue()  # Unlike a join of chunks, this makes no second copy.
            return await self._app(scope, receive, send)
        finally:
            self._held_bytes -= length
            # The server keeps the scope until the connection's next call.
            scope["body"] = b""

    def _check_size(self, received: int, declared: int) -> Response | None:
        size = max(received, declared)
        if size > MAX_BODY_BYTES:
            detail = f"the body is larger than the limit of {MAX_BODY_BYTES // 2**20} MiB"
            return self._problems.response(413, "too-large", detail)
        if size > _SMALL_BODY_BYTES and self._held_bytes - received > MAX_HELD_BYTES:
            return self._problems.response(
                429, "busy", "too many large bodies are arriving at once"
            )
        return None


def replayed(scope: Scope, receive: Receive) -> Receive:
    """Return a channel that yields the body that the gate has read."""
    if "is_body_unread" in scope:
        return receive
    unread: list[Message] = [{"type": "http.request", "body": scope["body"]}]

    async def receive_again() -> Message:
        return unread.pop() if unread else await receive()

    return receive_again


async def require_admin(request: Request) -> None:
    if not request.scope["is_admin"]:
        raise HTTPException(403, "this route needs the admin token")
