"""What orchestrators and monitors ask."""

from fastapi import Request, Response
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from cachefolio import answers
from cachefolio.api.routes.call import answer, replica_of
from cachefolio.api.routing import new_router
from cachefolio.store.errors import UnavailableError

router = new_router("", "operations")


@router.get("/healthz", response_model=answers.Liveness)
async def healthz() -> Response:
    """The process is running."""
    return answer(answers.Liveness())


@router.get("/readyz", response_model=answers.Liveness)
async def readyz(request: Request) -> Response:
    """Redis takes writes. Predictors do not count: without them the service still decides."""
    await replica_of(request).store.health.check_writable()
    if not request.app.state.prepared.is_set():
        raise UnavailableError("Redis has not accepted the default cache yet")
    return answer(answers.Liveness())


@router.get("/metrics", response_class=Response, responses={200: {"content": {"text/plain": {}}}})
async def metrics(request: Request) -> Response:
    """This process's metrics, for Prometheus."""
    registry = replica_of(request).metrics.registry
    return Response(generate_latest(registry), media_type=CONTENT_TYPE_LATEST)
