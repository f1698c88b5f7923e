"""Parsing JSON, unless it has more parts than any route takes.

A limit in bytes is not enough. The three bytes of `{},` become an object of 64, and every unknown
field an error report of about a thousand, while the event loop renews no lease.
"""

import json
from typing import Any

import msgspec

from cachefolio.caching.errors import InvalidInputError
from cachefolio.caching.limits import MAX_BATCH, MAX_HINTS

MAX_VALUES = (12 + MAX_HINTS) * MAX_BATCH
"""Well over a full batch with all its hints, so that a near miss is told which list is too long."""
MAX_FIELDS = 100


def parse(body: bytes) -> Any:
    if len(body) > MAX_VALUES:  # A shorter one cannot have too many, and is cheap to parse.
        _check_parts(body)
    try:
        parsed = msgspec.json.decode(body)
    except ValueError:
        # The slower parser takes more, such as a byte order mark, and says where an error is.
        parsed = json.loads(body)
    if type(parsed) is dict and len(parsed) > MAX_FIELDS:
        raise InvalidInputError(f"the body has more than {MAX_FIELDS} fields")
    return parsed


def _check_parts(body: bytes) -> None:
    """Count the punctuation outside strings, with no loop in Python over the body."""
    # As json.loads will read it: a character of UTF-16 can hold the byte of a quotation mark.
    if not (encoding := json.detect_encoding(body)).startswith("utf-8"):
        body = body.decode(encoding, "replace").encode()
    # Without escapes, quotation marks take turns to open and to close a string.
    parts = body.replace(b"\\\\", b"").replace(b'\\"', b"").split(b'"', 2 * MAX_VALUES)
    outside = b"".join(parts[::2])
    if sum(map(outside.count, b",[{")) > MAX_VALUES:
        raise InvalidInputError(
            f"the body has more than {MAX_VALUES:,} values; a call takes at most {MAX_BATCH:,} keys"
        )
