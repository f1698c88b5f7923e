"""The one place that builds a replica's resources, wires them into the app, and closes them."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator
from functools import partial
from importlib.metadata import version
from typing import Any

from fastapi import FastAPI
from fastapi.middleware.asyncexitstack import AsyncExitStackMiddleware
from starlette.middleware.errors import ServerErrorMiddleware

from cachefolio.api import dashboard, reference, schemas
from cachefolio.api.forwarding import Forwarding, Peers, new_identity
from cachefolio.api.gate import Gate
from cachefolio.api.problems import Problems
from cachefolio.api.routes import caches, entries, operations, steps, values
from cachefolio.background import spawn
from cachefolio.caching.engine import Engine
from cachefolio.caching.settings import Settings
from cachefolio.metrics import Metrics
from cachefolio.portfolio.transport import Transport
from cachefolio.replica.config import DEFAULT_CACHE, Config
from cachefolio.replica.replica import Replica
from cachefolio.store import durability
from cachefolio.store.connection import connect
from cachefolio.store.errors import TooManyCachesError, UnavailableError
from cachefolio.store.store import Store

_DESCRIPTION = (
    "Report each request, and learn what to evict. A client that drops each key in `evict` and "
    "then adds each admitted key always holds exactly the service's resident set."
)

log = logging.getLogger(__name__)


def create_app(config: Config, peer_url: str) -> FastAPI:
    """`peer_url` is where other replicas reach this very process."""
    metrics = Metrics(config.predictors)
    problems = Problems(metrics)
    app = FastAPI(
        title="Cachefolio",
        version=version("cachefolio"),
        description=_DESCRIPTION,
        lifespan=partial(_resources, config, peer_url, metrics),
        docs_url=None,
        redoc_url=None,
        redirect_slashes=False,
        # /metrics is the telemetry. FastAPI would look for OpenTelemetry again at every call.
        telemetry={"tracing": False, "metrics": False, "logs": False},
    )
    # One flat list, the busiest routes first, since each call tries them in turn.
    modules = steps, values, entries, caches, operations, dashboard
    app.router.routes[:0] = [route for module in modules for route in module.router.routes]
    # In place of FastAPI's own stack, whose further layers would only slow each call.
    stack = problems.answering(AsyncExitStackMiddleware(app.router.app))
    stack = Forwarding(stack, problems, lambda: (app.state.replica, app.state.peers))
    stack = Gate(stack, config, problems)
    app.middleware_stack = ServerErrorMiddleware(stack, handler=problems.handle)
    document = app.openapi()
    _complete(document)
    # FastAPI would build it afresh, and incomplete, once another route is added.
    app.openapi = lambda: document  # type: ignore[method-assign]
    reference.install(app, document)
    return app


@contextlib.asynccontextmanager
async def _resources(
    config: Config, peer_url: str, metrics: Metrics, app: FastAPI
) -> AsyncIterator[None]:
    async with contextlib.AsyncExitStack() as stack:
        client = connect(config.redis_url)
        stack.push_async_callback(client.aclose)
        transport = Transport(
            config.predictors, config.predictor_token, config.predictor_deadline, metrics
        )
        stack.push_async_callback(transport.close)
        app.state.peers = stack.enter_context(contextlib.closing(Peers()))
        replica = Replica(config, new_identity(peer_url), Store(client), transport, metrics)
        stack.push_async_callback(replica.close)
        app.state.replica, app.state.prepared = replica, asyncio.Event()
        preparing = spawn(_prepare(replica, app.state.prepared), "creating the default cache")
        stack.callback(preparing.cancel)
        # Serve even if Redis is away for now; /readyz tells.
        await asyncio.wait([preparing], timeout=1)
        yield


async def _prepare(replica: Replica, prepared: asyncio.Event) -> None:
    settings = Settings(replica.config.default_capacity, replica.config.default_portfolio)
    complaint = None
    while True:
        try:
            if not prepared.is_set():
                await replica.store.health.check_writable()
                for risk in await durability.risks(replica.store.client):
                    log.warning("Redis: %s", risk)
            try:
                with contextlib.suppress(TooManyCachesError):
                    if DEFAULT_CACHE not in await replica.store.names():
                        await replica.create(DEFAULT_CACHE, Engine.create(settings))
                return
            finally:
                prepared.set()  # Of a cluster, just the shard of the default cache may be down.
        except UnavailableError as error:
            if type(error) is not complaint:
                log.warning("waiting for Redis: %s", error)
            complaint = type(error)
            await asyncio.sleep(0.2)


def _complete(document: dict[str, Any]) -> None:
    """Add what FastAPI cannot see in the routes: the answers, and the gate's tokens."""
    document["components"]["schemas"] |= schemas.components()
    document["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
    document["security"] = [{}, {"token": []}]
