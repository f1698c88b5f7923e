"""Reporting requests, which is what takes steps."""

from fastapi import Request, Response
from msgspec import structs

from cachefolio import answers
from cachefolio.api import bodies
from cachefolio.api.routes.call import IDEMPOTENT, Name, answer, idempotency, replica_of
from cachefolio.api.routing import new_router
from cachefolio.caching.requests import Decisions, Requests

router = new_router("/v1/caches/{name}", "requests")


@router.post("/requests", response_model=answers.Decision, openapi_extra=IDEMPOTENT)
async def report_request(request: Request, name: Name, body: bodies.OneRequest) -> Response:
    """Take one step: query one predictor, and say what to evict."""
    made, epoch = await _decide(request, name, body.requests())
    fields = made.hit[0], made.admitted[0], made.evict[0], made.queried[0]
    return answer(answers.Decision(made.first_step, made.first_revision, *fields), epoch)


@router.post("/batch", response_model=answers.BatchDecisions, openapi_extra=IDEMPOTENT)
async def report_batch(request: Request, name: Name, body: bodies.Batch) -> Response:
    """Take consecutive steps, all or none, with the decisions that single requests would get."""
    return answer(*await _decide(request, name, body.requests()))


@router.post("/chain", response_model=answers.ChainDecisions, openapi_extra=IDEMPOTENT)
async def report_chain(request: Request, name: Name, body: bodies.Chain) -> Response:
    """Take a step for each key of a chain. No key is resident without the one before it.

    A repeated key is a 422, and one that is resident with another parent or size a 409. A cache
    with the default predictors whose first request is a chain gets those for chains.
    """
    made, epoch = await _decide(request, name, body.requests())
    return answer(answers.ChainDecisions(**structs.asdict(made), matched=made.matched()), epoch)


async def _decide(request: Request, name: str, requests: Requests) -> tuple[Decisions, int]:
    claim = idempotency(request, requests)
    owner = await replica_of(request).owner(name)
    return await owner.request(requests, claim), owner.journal.epoch
