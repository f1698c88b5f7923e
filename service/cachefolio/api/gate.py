"""What every call passes first: the token or the host, and the limits on its body."""

import io
import socket

from fastapi import HTTPException, Request, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from cachefolio.api.hosts import Hosts
from cachefolio.api.problems import Problems
from cachefolio.api.streams import Incoming
from cachefolio.api.tokens import Rights, Tokens
from cachefolio.replica.config import Config

MAX_BODY_BYTES = 16 * 2**20
MAX_HELD_BYTES = 128 * 2**20
"""While other calls' bodies take more than this, a large one must wait."""
CALLER = b"cachefolio-caller"
"""Names the caller's connection, also to a replica that the call is forwarded to."""

_SMALL_BODY_BYTES = 2**20
_GUARDED = ("/v1/", "/metrics")
_PROBES = ("/healthz", "/readyz")


class Gate:
    """Leaves the whole body in `scope["body"]`, so that the call can be repeated or forwarded,
    and the headers by name in `scope["header"]`. A value stays unread, in `scope["incoming"]`.
    """

    def __init__(self, app: ASGIApp, config: Config, problems: Problems) -> None:
        self._app, self._problems = app, problems
        self._tokens = Tokens(config)
        self._hosts = Hosts([*config.allowed_hosts, socket.gethostname()])
        self._held_bytes = 0

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        scope["is_head"] = scope["method"] == "HEAD"
        if scope["is_head"]:
            # A copy, since the server reads the original to know that it must drop the body.
            scope = {**scope, "method": "GET"}
        headers = scope["header"] = dict(scope["headers"])
        path = scope["path"]
        route = path.split("/", 5)[4:] if path.startswith("/v1/") else None
        is_about_value = route is not None and len(route) == 2 and route[0] == "values"
        if is_about_value:
            scope["incoming"] = incoming = Incoming(receive, headers)
            headers.setdefault(CALLER, ascii(scope["client"]).encode())
            send = _closing_if_unread(incoming, send) if incoming.is_awaited else send
        refusal = self._check_token(scope, headers, is_about_value)
        if refusal := refusal or self._check_host(scope, headers):
            return await refusal(scope, receive, send)
        # An import is too large to hold. No route outside /v1 takes a body, and few take a token.
        if route is None or route == ["import"] or is_about_value:
            scope["body"], scope["is_body_unread"] = b"", True
            try:
                return await self._app(scope, receive, send)
            finally:
                scope.pop("incoming", None)
        return await self._serve_with_body(scope, headers, receive, send)

    def _check_token(
        self, scope: Scope, headers: dict[bytes, bytes], is_about_value: bool
    ) -> Response | None:
        if not scope["path"].startswith(_GUARDED):
            return None
        # A browser repeats Basic credentials unasked, so only the build caches' routes take them.
        rights = self._tokens.rights(headers.get(b"authorization", b""), takes_basic=is_about_value)
        scope["rights"] = rights
        if rights == Rights.NONE:
            detail = "send a valid token in the header Authorization: Bearer TOKEN"
            challenge = 'Basic realm="cachefolio", Bearer' if is_about_value else "Bearer"
            return self._problems.response(
                401, "unauthorized", detail, {"WWW-Authenticate": challenge}
            )
        if rights == Rights.READ and scope["method"] != "GET":
            return self._problems.response(403, "forbidden", "this token may only read")
        return None

    def _check_host(self, scope: Scope, headers: dict[bytes, bytes]) -> Response | None:
        if self._tokens.are_needed or scope["path"] in _PROBES:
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


def _closing_if_unread(incoming: Incoming, send: Send) -> Send:
    """After a refusal in place of `100 Continue`, the next call would be taken for the body."""

    async def reply(message: Message) -> None:
        if incoming.is_awaited and "headers" in message:
            message["headers"] = [*message["headers"], (b"connection", b"close")]
        await send(message)

    return reply


def replayed(scope: Scope, receive: Receive) -> Receive:
    """Return a channel that yields the body that the gate has read."""
    if "is_body_unread" in scope:
        return receive
    unread: list[Message] = [{"type": "http.request", "body": scope["body"]}]

    async def receive_again() -> Message:
        return unread.pop() if unread else await receive()

    return receive_again


async def require_admin(request: Request) -> None:
    if request.scope["rights"] < Rights.ADMIN:
        raise HTTPException(403, "this route needs the admin token")
