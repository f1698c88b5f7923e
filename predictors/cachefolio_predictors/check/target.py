"""The predictor under test, which is trusted neither to be brief nor to be quick."""

import json
from dataclasses import dataclass
from typing import Any

from cachefolio_predictors.connections import BadResponseError, Pool

MAX_REPLY_BYTES = 16 * 2**20
_QUOTED_CHARACTERS = 240


class ViolationError(Exception):
    """The predictor broke a rule. The message says what it was sent and what it did."""


@dataclass
class Exchange:
    request: str
    status: int
    body: bytes
    keeps_alive: bool

    def violation(self, complaint: str) -> ViolationError:
        received = _quote(self.body.decode(errors="replace"))
        return ViolationError(
            f"{complaint}\nsent:     {self.request}\nreceived: {self.status} {received}"
        )


class Target:
    def __init__(self, pool: Pool, token: str | None, timeout: float) -> None:
        self.token = token
        self.sessions: list[str] = []
        """The paths of the sessions that are still to be deleted."""
        self._pool = pool
        self._timeout = timeout

    async def send(
        self, method: str, path: str, body: Any = None, *, authorized: bool = True
    ) -> Exchange:
        """Send `body` as JSON, or as it is if it is bytes."""
        headers = f"Authorization: Bearer {self.token}\r\n" if self.token and authorized else ""
        if body is not None:
            headers += "Content-Type: application/json\r\n"
            if not isinstance(body, bytes):
                body = json.dumps(body, ensure_ascii=False, separators=(",", ":")).encode()
        request = f"{method} {_quote(path, 40)} {_quote((body or b'').decode())}".strip()
        encoded = self._pool.encode(method, path, body or b"", headers)
        try:
            response = await self._pool.exchange(encoded, self._timeout, MAX_REPLY_BYTES)
        except (TimeoutError, BadResponseError, ConnectionResetError) as error:
            late = isinstance(error, TimeoutError)
            cause = f"none within {self._timeout:g} s" if late else str(error) or "it hung up"
            raise ViolationError(f"no complete reply: {cause}\nsent:     {request}") from error
        except OSError as error:
            cause = _quote(str(error))
            raise ViolationError(f"cannot connect ({cause}). Is it running at this URL?") from error
        return Exchange(request, response.status, response.body, self._pool.is_connected)


def _quote(text: str, limit: int = _QUOTED_CHARACTERS) -> str:
    """Shorten `text`, and escape whatever a terminal would act on."""
    shown = "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text[:limit])
    return shown + "..." * (len(text) > limit)
