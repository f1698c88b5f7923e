"""Reading and writing the values that a cache holds, as raw bytes.

These routes take only the request, and declare their parameters by hand, so that they are called
directly: FastAPI's way would cost more than a hit does.
"""

import re
from typing import Any
from urllib.parse import unquote_to_bytes

from fastapi import HTTPException, Request, Response
from msgspec import json
from starlette.convertors import PathConvertor, register_url_convertor

from cachefolio.api.gate import CALLER
from cachefolio.api.problems import problem
from cachefolio.api.routes.call import IDEMPOTENT, idempotency, idempotency_key, replica_of
from cachefolio.api.routing import new_router
from cachefolio.api.streams import SLICE_BYTES, Outgoing
from cachefolio.api.tokens import Rights
from cachefolio.caching import limits, records
from cachefolio.caching.errors import ConflictError, InvalidInputError
from cachefolio.caching.hints import Hints, check_hints
from cachefolio.replica import transfers
from cachefolio.replica.owner import Owner
from cachefolio.store.layout import NAME_PATTERN
from cachefolio.values.keeper import Miss, Read

MAX_CLAIM_SECONDS = 3600

_BINARY = "application/octet-stream"
_FILE = {"content": {_BINARY: {"schema": {"type": "string", "format": "binary"}}}}
_INERT = {
    "content-type": _BINARY,
    # Whoever may write a value must not get a browser to run it with the dashboard's token.
    "content-disposition": "attachment",
    "content-security-policy": "sandbox; default-src 'none'",
    "x-content-type-options": "nosniff",
    "cross-origin-resource-policy": "same-origin",
    "cache-control": "no-store",
}
_HEADERS = {
    "Cachefolio-Cost": "What a miss costs, in seconds. By default, the time since the miss.",
    "Cachefolio-TTL": "Seconds until the value expires.",
    "Cachefolio-Hints": "A JSON object of hints. Those of a miss go to the write that fills it.",
    "Cachefolio-Bypass": "With `false`, the value is kept if it fits.",
    "Cachefolio-Claim": "For so many seconds, nobody else is told to load the value.",
    "Cachefolio-Load": "The token that came with the 404 of a claim.",
}
_FOLDER = (
    '<multistatus xmlns="DAV:"><response><href>/</href><propstat><prop>'
    "<resourcetype><collection/></resourcetype>"
    "<getlastmodified>Thu, 01 Jan 1970 00:00:00 GMT</getlastmodified>"
    "</prop><status>HTTP/1.1 200 OK</status></propstat></response></multistatus>"
)
_is_name = re.compile(NAME_PATTERN).fullmatch
_is_number = re.compile(rb"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?").fullmatch


class _AnyText(PathConvertor):
    regex = "(?s:.*)"  # A path would end at a line break.


register_url_convertor("text", _AnyText())
router = new_router("/v1/caches/{name}/values/{key:text}", "values")


def _documented(*headers: str, is_idempotent: bool = False) -> dict[str, Any]:
    text = {"type": "string"}
    parameters = [
        {"name": name, "in": "path", "required": True, "schema": text | {"examples": [example]}}
        for name, example in (("name", "builds"), ("key", "a/b"))
    ]
    for name in headers:
        parameters += [
            {"name": name, "in": "header", "description": _HEADERS[name], "schema": text}
        ]
    return {"parameters": parameters + (IDEMPOTENT["parameters"] if is_idempotent else [])}


@router.get(
    "",
    response_class=Response,
    responses={200: _FILE, 202: {"description": "Another caller is still loading it: ask again."}},
    openapi_extra=_documented("Cachefolio-Hints", "Cachefolio-Claim"),
)
async def get_value(request: Request) -> Response:
    """Return a key's value, or 404. `HEAD` tells the same, and counts as no request.

    With `Cachefolio-Claim: SECONDS`, the caller offers to load a missing value. One caller gets the
    404, with a token in `Cachefolio-Load`, and sends that header with its `PUT`. The others wait
    for those bytes, and ask again whenever they get a 202. If the claim runs out, one of them takes
    over. The `PUT` is ignored if the key was written or invalidated during the load, or if the
    cache changed owner.
    """
    key, claim = _key(request), _number(request, "Cachefolio-Claim", MAX_CLAIM_SECONDS)
    owner = await _owner(request)
    if request.scope["is_head"]:
        value = await owner.read(lambda: owner.keeper.find(key, owner.journal.clock.now()))
        if value is None:
            return _miss(None)
        return Response(headers=_INERT | {"content-length": str(value.length)})
    # Whoever may only read has no say in loads, costs or hints.
    may_write = request.scope["rights"] >= Rights.USE
    read = Read(key, _caller(request), claim, _hints(request)) if may_write else Read(key, None)
    found = await transfers.download(owner, read)
    if found is None:
        return Response(status_code=202, headers={"cache-control": "no-store"})
    if isinstance(found, Miss):
        return _miss(found.token)
    if found.value.length > min(SLICE_BYTES, len(found.first_piece)):
        headers = _INERT | {"content-length": str(found.value.length)}
        return Outgoing(headers, found.pieces(), found.close)
    found.close()
    return Response(found.first_piece, headers=_INERT)


@router.put(
    "",
    response_class=Response,
    openapi_extra={
        "requestBody": {"required": True, **_FILE},
        **_documented(
            "Cachefolio-Cost",
            "Cachefolio-TTL",
            "Cachefolio-Hints",
            "Cachefolio-Bypass",
            "Cachefolio-Load",
            is_idempotent=True,
        ),
    },
)
async def put_value(request: Request) -> Response:
    """Offer a value, in place of any older one. `Cachefolio-Kept` says whether it was kept."""
    body, headers = request.scope["incoming"], request.headers
    if "content-range" in headers or headers.get("content-encoding", "identity") != "identity":
        # A reader would be given a part, or compressed bytes, for the value.
        raise InvalidInputError("send a whole value, without Content-Range or Content-Encoding")
    if (bypass := headers.get("cachefolio-bypass", "true")) not in ("true", "false"):
        raise InvalidInputError("Cachefolio-Bypass must be true or false")
    call = transfers.Upload(
        _key(request),
        _caller(request),
        body.length,
        _number(request, "Cachefolio-Cost", limits.MAX_COST),
        _number(request, "Cachefolio-TTL", limits.MAX_SECONDS),
        headers.get("cachefolio-load"),
        _hints(request),
        bypass == "true",
        idempotency_key(request),
    )
    if call.ttl == 0:
        raise InvalidInputError("Cachefolio-TTL must be above 0")
    is_kept = await transfers.upload(await _owner(request), call, body.chunks())
    return Response(headers={"cachefolio-kept": "true" if is_kept else "false"})


@router.delete("", status_code=204, openapi_extra=_documented(is_idempotent=True))
async def delete_value(request: Request) -> Response:
    """Invalidate a key, whether or not it has a value."""
    command = records.Invalidate([_key(request)])
    await (await _owner(request)).execute(command, idempotency(request, command))
    return Response(status_code=204)


@router.post("", status_code=204, openapi_extra=_documented("Cachefolio-Load", "Cachefolio-Claim"))
async def renew_claim(request: Request) -> Response:
    """Let a claim end so many seconds from now; 0 gives it up. 409 if it has passed to another."""
    key, token = _key(request), request.headers.get("cachefolio-load")
    seconds = _number(request, "Cachefolio-Claim", MAX_CLAIM_SECONDS)
    if not token or seconds is None:
        raise InvalidInputError(
            "POST renews a claim, with Cachefolio-Load and Cachefolio-Claim; PUT stores a value"
        )
    owner = await _owner(request)
    if not await owner.read(lambda: owner.keeper.loads.renew(key, token, seconds)):
        raise ConflictError("the claim has passed to another caller, or the key has changed")
    return Response(status_code=204)


@router.api_route("", methods=["PROPFIND"], include_in_schema=False)
async def describe_folder(request: Request) -> Response:
    """sccache speaks WebDAV, and writes only to a folder that it has found. Here all exist."""
    if not request.scope["path"].endswith("/"):
        raise HTTPException(405)
    return Response(_FOLDER, 207, media_type="application/xml")


async def _owner(request: Request) -> Owner:
    name = request.path_params["name"]
    if not _is_name(name):
        raise InvalidInputError(f"name: String should match pattern '{NAME_PATTERN}'")
    owner = await replica_of(request).owner(name)
    if not owner.engine.ledger.settings.values:
        await owner.confirm()
        raise ConflictError(f'cache {name!r} holds no values; that needs "values": true')
    return owner


def _key(request: Request) -> str:
    """A query belongs to the key, as in any cache of URLs. Ignoring it would make keys collide."""
    scope = request.scope
    key: str = scope["path_params"]["key"]
    try:
        if "\ufffd" in key:  # The server puts this for any bad byte.
            unquote_to_bytes(scope["raw_path"]).decode()
        if scope["query_string"]:
            key += "?" + unquote_to_bytes(scope["query_string"]).decode()
    except UnicodeDecodeError:
        raise InvalidInputError("key: it is not percent-encoded UTF-8") from None
    if not 0 < len(key.encode()) <= limits.MAX_KEY_BYTES:
        raise InvalidInputError(f"key: it must have 1 to {limits.MAX_KEY_BYTES} bytes of UTF-8")
    return key


def _caller(request: Request) -> str:
    return str(request.scope["header"][CALLER][:64].decode("latin-1"))


def _number(request: Request, header: str, most: float) -> float | None:
    text = request.scope["header"].get(header.lower().encode())
    if text is not None and not (
        len(text) <= 64 and _is_number(text.strip()) and float(text) <= most
    ):
        raise InvalidInputError(f"{header} must be a number from 0 to {most:,}")
    return None if text is None else float(text)


def _hints(request: Request) -> Hints | None:
    text = request.scope["header"].get(b"cachefolio-hints")
    try:
        return None if text is None else check_hints(json.decode(text))
    except (ValueError, RecursionError) as error:
        raise InvalidInputError(f"Cachefolio-Hints: {error}") from None


def _miss(token: str | None) -> Response:
    headers = {"cache-control": "no-store"} | ({"cachefolio-load": token} if token else {})
    return problem(404, "no-value", "the cache has no value for this key", headers)
