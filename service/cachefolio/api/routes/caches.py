"""Creating, inspecting, reshaping, moving and deleting caches."""

from collections.abc import Iterable

from fastapi import Request, Response
from fastapi.responses import StreamingResponse
from msgspec import Raw

from cachefolio import answers
from cachefolio.api import bodies, schemas
from cachefolio.api.routes.call import ADMIN, IDEMPOTENT, Name, answer, execute, replica_of
from cachefolio.api.routing import new_router
from cachefolio.api.spool import spooled
from cachefolio.api.status import as_chosen, describe
from cachefolio.caching import records
from cachefolio.caching.engine import Engine
from cachefolio.caching.errors import ConflictError, InvalidInputError
from cachefolio.caching.settings import Settings
from cachefolio.replica.replica import Replica

router = new_router("/v1", "caches")

_BINARY = "application/octet-stream"
_FILE = {"content": {_BINARY: {"schema": {"type": "string", "format": "binary"}}}}


@router.get("/predictors", response_model=answers.PredictorList)
async def list_predictors(request: Request) -> Response:
    """List the predictors that the operator has configured."""
    config = replica_of(request).config
    offered = [
        answers.OfferedPredictor(name=name, default=name in config.default_portfolio)
        for name in config.predictors
    ]
    return answer(answers.PredictorList(offered))


@router.get("/caches", response_model=answers.CacheList)
async def list_caches(request: Request) -> Response:
    names = await replica_of(request).store.names()
    return answer(answers.CacheList([*map(answers.Named, names)]))


@router.put(
    "/caches/{name}",
    response_model=answers.Status,
    responses={201: {"description": "Created", **schemas.content(answers.Status)}},
    dependencies=ADMIN,
)
async def create_cache(request: Request, name: Name, body: bodies.CacheSettings) -> Response:
    """Create a cache: 201; or 200 if it exists with these settings, and 409 if with others."""
    replica = replica_of(request)
    _check_configured(replica, body.predictors or ())
    predictors = tuple(body.predictors or replica.config.default_portfolio)
    others = body.model_dump(exclude={"predictors"}) | {"named_predictors": bool(body.predictors)}
    others["bypass"] = body.values if body.bypass is None else body.bypass
    settings = Settings.chosen(predictors=predictors, **others)
    engine = Engine.create(settings)
    if await replica.create(name, engine):
        return _created(name, engine)
    owner = await replica.owner(name)
    actual = await owner.read(lambda: as_chosen(owner.engine.ledger.settings))
    wanted = as_chosen(settings)
    differences = [
        f"{field} is {value!r}, not {wanted[field]!r}"
        for field, value in actual.items()
        if value != wanted[field] and (field != "predictors" or body.predictors)
    ]
    if differences:
        raise ConflictError(f"cache {name!r} exists with other settings: {'; '.join(differences)}")
    return await _status(replica, name)


@router.get("/caches/{name}", response_model=answers.Status)
async def show_cache(request: Request, name: Name) -> Response:
    return await _status(replica_of(request), name)


@router.delete("/caches/{name}", status_code=204, dependencies=ADMIN)
async def delete_cache(request: Request, name: Name) -> None:
    """Delete a cache, even a damaged one, from Redis and from the predictors."""
    await replica_of(request).delete(name)


@router.post(
    "/caches/{name}/resize",
    response_model=answers.Removed,
    openapi_extra=IDEMPOTENT,
    dependencies=ADMIN,
)
async def resize(request: Request, name: Name, body: bodies.NewCapacity) -> Response:
    """Change the capacity, and say which keys no longer fit. 409 if the pinned keys would not."""
    return await execute(request, name, records.Resize(body.capacity), answers.Removed)


@router.post(
    "/caches/{name}/predictors",
    response_model=answers.Position,
    openapi_extra=IDEMPOTENT,
    dependencies=ADMIN,
)
async def add_predictor(request: Request, name: Name, body: bodies.NewPredictor) -> Response:
    """Add a configured predictor. It starts from the cache's recent history."""
    _check_configured(replica_of(request), [body.name])
    return await execute(request, name, records.AddPredictor(body.name))


@router.delete(
    "/caches/{name}/predictors/{predictor}",
    response_model=answers.Position,
    openapi_extra=IDEMPOTENT,
    dependencies=ADMIN,
)
async def remove_predictor(request: Request, name: Name, predictor: str) -> Response:
    """Remove a predictor. The resident keys and the others' relative weights stay."""
    return await execute(request, name, records.RemovePredictor(predictor))


@router.get(
    "/caches/{name}/export", response_class=Response, responses={200: _FILE}, dependencies=ADMIN
)
async def export_cache(request: Request, name: Name) -> Response:
    """Download the whole cache: settings, resident set, counts and what it has learned.

    It carries no values, so a cache of values is imported empty.
    """
    pieces = await replica_of(request).export(name)
    headers = {
        "Content-Disposition": f'attachment; filename="{name}.cachefolio"',
        "Content-Length": str(sum(map(len, pieces))),
    }
    return StreamingResponse(pieces, 200, headers, _BINARY)


@router.put(
    "/caches/{name}/import",
    status_code=201,
    response_model=answers.Status,
    openapi_extra={"requestBody": {"required": True, **_FILE}},
    dependencies=ADMIN,
)
async def import_cache(request: Request, name: Name) -> Response:
    """Create a cache from an export. It never replaces one."""
    async with spooled(request) as file:
        status = await replica_of(request).import_cache(
            name, file, lambda engine: bytes(answer(describe(name, engine)).body)
        )
    if status is None:
        raise ConflictError(f"cache {name!r} exists; delete it or import under another name")
    return answer(Raw(status), epoch=0, status=201)


def _created(name: str, engine: Engine) -> Response:
    # Without asking for the lease: had another replica taken it, the call would be run again there.
    return answer(describe(name, engine), epoch=0, status=201)


async def _status(replica: Replica, name: str) -> Response:
    owner = await replica.owner(name)
    status = await owner.read(lambda: describe(name, owner.engine, owner.portfolio.links))
    return answer(status, owner.journal.epoch)


def _check_configured(replica: Replica, names: Iterable[str]) -> None:
    for name in names:
        if name not in replica.config.predictors:
            known = ", ".join(replica.config.predictors)
            raise InvalidInputError(f"unknown predictor {name!r}; this service has {known}")
