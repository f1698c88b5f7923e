"""What is kept of a file's `info`: a version to compare, and the details to give back."""

import ast
import contextlib
import datetime
import email.utils
import json
from typing import Any

from msgspec import msgpack

from cachefolio.integrations.disk import Description

TAGS = {"etag", "content-md5", "digest", "versionid", "generation", "blob_id", "sha", "crc"}
TIMES = {"last-modified", "lastmodified", "last_modified", "mtime", "modify", "created"}
"""With `TAGS`, the fields of `info`, in lower case, that change with a file's content."""


def describe(info: dict[str, Any], asked_at: float) -> Description:
    marks = {name: value for name, value in info.items() if name.lower() in TAGS | TIMES}
    is_tagged = any(value not in (None, "") for n, value in marks.items() if n.lower() in TAGS)
    times = [value for name, value in marks.items() if name.lower() in TIMES and value]
    version = None
    if is_tagged or (times and all(_has_passed(time, asked_at) for time in times)):
        version = json.dumps({name: str(value) for name, value in marks.items()}, sort_keys=True)
    # Over HTTP, `url` is where redirections led, which is often signed and soon expires.
    kept = {n: _packed(value) for n, value in info.items() if n != "url" or value == info["name"]}
    return Description(info.get("size"), version, msgpack.encode(kept, enc_hook=str))


def info_of(found: Description) -> dict[str, Any]:
    details = msgpack.decode(
        found.details, ext_hook=lambda _, text: ast.literal_eval(str(text, "ascii"))
    )
    return {**details, "size": found.size}


def _has_passed(stamp: object, now: float) -> bool:
    """Until a stamp's clock has ticked, the file can change again and keep that stamp."""
    if isinstance(stamp, str):
        text = stamp
        with contextlib.suppress(ValueError):  # HTTP
            stamp = email.utils.parsedate_to_datetime(text)
        with contextlib.suppress(ValueError):  # FTP
            stamp = datetime.datetime.strptime(text[:14] + "Z", "%Y%m%d%H%M%S%z")
    seconds = stamp.timestamp() if isinstance(stamp, datetime.datetime) else stamp
    return isinstance(seconds, int | float) and seconds + (0.02 if seconds % 1 else 1) < now


def _packed(value: object) -> object:
    """MessagePack has no tuples, and no text that is not UTF-8, as a file's name may be."""
    if isinstance(value, tuple) or (isinstance(value, str) and not value.isascii()):
        with contextlib.suppress(ValueError, SyntaxError):
            ast.literal_eval(text := ascii(value))
            return msgpack.Ext(0, text.encode())
    return value
