"""What the routes of a cache share: its name, its owner, the idempotency key and the epoch."""

from collections.abc import Callable
from typing import Annotated, Any

from fastapi import Depends, Path, Request, Response
from msgspec import Struct, json

from cachefolio import answers
from cachefolio.api.gate import require_admin
from cachefolio.api.schemas import without_epoch
from cachefolio.caching.errors import InvalidInputError
from cachefolio.caching.records import Command
from cachefolio.caching.requests import Requests
from cachefolio.replica.jobs import Idempotency
from cachefolio.replica.replica import Replica
from cachefolio.store.layout import NAME_PATTERN

MAX_IDEMPOTENCY_KEY = 255

Name = Annotated[str, Path(pattern=NAME_PATTERN, examples=["default"])]
ADMIN = [Depends(require_admin)]

# Declared by hand and read in `idempotency`, which is cheaper than a FastAPI parameter.
IDEMPOTENT: dict[str, Any] = {
    "parameters": [
        {
            "name": "Idempotency-Key",
            "in": "header",
            "description": "A repeated call returns its first answer; another with this key, 422.",
            "schema": {"type": "string", "minLength": 1, "maxLength": MAX_IDEMPOTENCY_KEY},
        }
    ]
}


def replica_of(request: Request) -> Replica:
    replica: Replica = request.app.state.replica
    return replica


def idempotency(request: Request, work: Requests | Command) -> Idempotency | None:
    key = idempotency_key(request)
    return None if key is None else Idempotency.of(key, request.scope["path"], work)


def idempotency_key(request: Request) -> str | None:
    key: bytes | None = request.scope["header"].get(b"idempotency-key")
    if key is None:
        return None
    if not (0 < len(key) <= MAX_IDEMPOTENCY_KEY and key.isascii()):
        raise InvalidInputError(
            f"Idempotency-Key must be 1 to {MAX_IDEMPOTENCY_KEY} ASCII characters"
        )
    return key.decode()


async def execute(
    request: Request,
    name: str,
    command: Command,
    shape: Callable[[int, int, list[str]], Struct] | None = None,
) -> Response:
    """Run a command, and answer with where the cache stands and the keys that it concerned."""
    claim = idempotency(request, command)
    owner = await replica_of(request).owner(name)
    outcome = await owner.execute(command, claim)
    position = outcome.step, outcome.revision
    content = shape(*position, outcome.keys) if shape else answers.Position(*position)
    return answer(content, owner.journal.epoch)


def answer(content: Any, epoch: int | None = None, status: int = 200) -> Response:
    """The epoch changes whenever the cache is recovered, so also whenever Redis has gone back."""
    body = json.encode(without_epoch(content) if isinstance(content, answers.Answer) else content)
    response = Response(body, status)
    response.raw_headers.append((b"content-type", b"application/json"))
    if epoch is not None:
        response.raw_headers.append((b"cachefolio-epoch", b"%d" % epoch))
    return response
