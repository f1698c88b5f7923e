"""Reading and changing a resident set without taking a step."""

import base64
import heapq
from typing import Annotated

from fastapi import Query, Request, Response

from cachefolio import answers
from cachefolio.api import bodies
from cachefolio.api.routes.call import IDEMPOTENT, Name, answer, execute, replica_of
from cachefolio.api.routing import new_router
from cachefolio.api.schemas import without_epoch
from cachefolio.caching import records
from cachefolio.caching.errors import InvalidInputError
from cachefolio.caching.ledger import Ledger
from cachefolio.caching.limits import MAX_BATCH
from cachefolio.caching.requests import Requests

router = new_router("/v1/caches/{name}", "entries")

_MAX_PAGE = 100_000
_MAX_STEP = 2**53


@router.post("/invalidate", response_model=answers.Removed, openapi_extra=IDEMPOTENT)
async def invalidate(request: Request, name: Name, body: bodies.Invalidation) -> Response:
    """Remove keys, pinned or not."""
    return await execute(
        request, name, records.Invalidate(body.keys or [], body.prefix), answers.Removed
    )


@router.post("/pin", response_model=answers.Pinned, openapi_extra=IDEMPOTENT)
async def pin(request: Request, name: Name, body: bodies.Pinning) -> Response:
    """Keep resident keys from being victims for a while. A second pin never shortens the first."""
    return await execute(request, name, records.Pin(body.keys, body.ttl), answers.Pinned)


@router.post("/unpin", response_model=answers.Unpinned, openapi_extra=IDEMPOTENT)
async def unpin(request: Request, name: Name, body: bodies.KeyList) -> Response:
    """End all of these keys' pins early."""
    return await execute(request, name, records.Unpin(body.keys), answers.Unpinned)


@router.post("/hints", response_model=answers.Hinted, openapi_extra=IDEMPOTENT)
async def add_hints(request: Request, name: Name, body: bodies.LateHints) -> Response:
    """Add to the hints of a resident key's last request, or of the chain that ends in it."""
    command = records.AddHints(body.key, body.hints or {}, body.time)
    return await execute(request, name, command, answers.Hinted)


@router.post("/seed", response_model=answers.Seeded, openapi_extra=IDEMPOTENT)
async def seed(request: Request, name: Name, body: bodies.Entries) -> Response:
    """Declare keys that the client already holds, oldest first. It takes no step.

    If the new ones do not all fit the free room, it gives 409 and adds none.
    """
    command = records.Seed(Requests(body.keys, body.sizes, ttls=body.ttls))
    return await execute(request, name, command, answers.Seeded)


@router.get("/keys", response_model=answers.Keys)
async def list_keys(
    request: Request,
    name: Name,
    cursor: Annotated[str, Query(description="The `next_cursor` of the page before.")] = "",
    limit: Annotated[int, Query(ge=1, le=_MAX_PAGE)] = MAX_BATCH,
) -> Response:
    """List the resident keys in order. One that stays resident throughout is listed once."""
    try:
        after = base64.b64decode(cursor + "=" * (-len(cursor) % 4), b"-_", validate=True).decode()
    except ValueError:
        raise InvalidInputError("cursor: it is not a next_cursor from this route") from None
    owner = await replica_of(request).owner(name)
    page = await owner.read(lambda: _page(owner.engine.ledger, after, limit))
    return answer(page, owner.journal.epoch)


@router.get("/decisions", response_model=answers.Feed)
async def list_decisions(
    request: Request,
    name: Name,
    after: Annotated[int, Query(ge=0, le=_MAX_STEP, description="The last step seen.")] = 0,
    after_revision: Annotated[
        int | None, Query(ge=0, le=_MAX_STEP, description="The last revision seen, if known.")
    ] = None,
    limit: Annotated[int, Query(ge=1, le=MAX_BATCH)] = 1000,
) -> Response:
    """List what happened after a step, oldest first. 410 says that it is no longer kept.

    Without `after_revision`, the commands that followed that step are listed too; applying them
    twice does no harm.
    """
    events, epoch = await replica_of(request).store.feed(name, after, after_revision, limit)
    return answer({"decisions": [*map(without_epoch, events)]}, epoch)


def _page(ledger: Ledger, after: str, limit: int) -> answers.Keys:
    keys = heapq.nsmallest(limit + 1, (key for key in ledger.resident.sizes if key > after))
    cursor = None
    if len(keys) > limit:
        keys.pop()
        cursor = base64.urlsafe_b64encode(keys[-1].encode()).decode().rstrip("=")
    totals = ledger.totals
    return answers.Keys(step=totals.steps, revision=totals.revision, keys=keys, next_cursor=cursor)
