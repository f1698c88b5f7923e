"""Getting a file and its `info` from HTTP or S3 with one request, where fsspec would make two.

That halves the time for a small file, and the version is certain to be that of the bytes.
"""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable
from typing import Any, NamedTuple

from fsspec import AbstractFileSystem

from cachefolio.integrations.fsspec import identity

HINT_SECONDS = 5


async def _no_hint() -> int | None:
    return None


class Answer(NamedTuple):
    info: dict[str, Any] | None
    """None if the body is not simply the file, and must not be kept."""
    read: Callable[[int], Awaitable[bytes]]
    close: Callable[[], object]
    hint: Callable[[], Awaitable[int | None]] = _no_hint
    """Asks for the size, if `info` has none."""
    may_end_early: bool = False
    """A body with no length and no chunks just ends, and only the hint can tell if too soon."""


Get = Callable[[AbstractFileSystem, str, dict[str, Any]], Awaitable[Answer]]


def getter(target: AbstractFileSystem, options: dict[str, Any]) -> Get | None:
    if not target.async_impl or target.asynchronous:
        return None
    if identity.kind(target) == identity.DIRECTORY:
        return _get_from_directory if getter(target.fs, options) else None
    if identity.kind(target) == identity.S3 and not options:
        return _get_from_s3
    return _get_over_http if identity.kind(target) == identity.HTTP else None


async def _get_from_directory(
    target: AbstractFileSystem, path: str, options: dict[str, Any]
) -> Answer:
    get = getter(target.fs, options)
    assert get
    answer = await get(target.fs, target._join(path), options)
    return answer._replace(info=answer.info and answer.info | {"name": path})


async def _get_over_http(target: AbstractFileSystem, url: str, options: dict[str, Any]) -> Answer:
    async def hint() -> int | None:
        plain = {**options.get("headers", {}), "Accept-Encoding": "identity"}
        asked = {"allow_redirects": True} | options | {"headers": plain}
        with contextlib.suppress(Exception):
            async with asyncio.timeout(HINT_SECONDS), session.head(address, **asked) as head:
                if head.ok and head.headers.get("Content-Encoding", "") in ("", "identity"):
                    return int(head.headers["Content-Length"])
        return None

    session, address = await target.set_session(), target.encode_url(url)
    options = target.kwargs | options
    response = await session.get(address, **options)
    if not response.ok:
        response.release()
        target._raise_not_found_for_status(response, url)
    headers = response.headers
    is_as_sent = headers.get("Content-Encoding", "") in ("", "identity")
    size = response.content_length if is_as_sent else None
    info = {"name": url, "size": size, "type": "file", "url": str(response.url)}
    if "Content-Type" in headers:
        info["mimetype"] = headers["Content-Type"].partition(";")[0]
    if headers.get("Accept-Ranges") == "none":
        info["partial"] = False
    for name in "ETag", "Content-MD5", "Digest", "Last-Modified":
        if value := headers.get(name):
            info[name] = value
    kept = info if response.status in (200, 203) else None
    may_end_early = "Content-Length" not in headers and "Transfer-Encoding" not in headers
    return Answer(kept, response.content.read, response.release, hint, may_end_early)


async def _get_from_s3(target: AbstractFileSystem, path: str, options: dict[str, Any]) -> Answer:
    bucket, key, version = target.split_path(path)
    asked = {"Bucket": bucket, "Key": key} | ({"VersionId": version} if version else {})
    found = await target._call_s3("get_object", **asked, **target.req_kw)
    info = {"name": f"{bucket}/{key}", "size": found["ContentLength"], "type": "file"}
    defaults = {"ETag": "", "LastModified": "", "StorageClass": "STANDARD"}
    for name in *defaults, "VersionId", "ContentType":
        info[name] = found.get(name, defaults.get(name))
    return Answer(info, found["Body"].read, found["Body"].close)
