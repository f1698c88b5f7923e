"""The baselines: FastAPI with nothing behind it, on a server that is set up like the service's.

`python -m cachefolio.lab.benchmarks.speed.bare_handlers PORT` serves the echo; with the two
variables below, it serves the floor, and with only that of Redis, the reader.
"""

import contextlib
import os
import sys
from collections.abc import AsyncIterator

import uvicorn
from fastapi import FastAPI, Response
from pydantic import BaseModel
from redis.asyncio import Redis

from cachefolio_predictors import hosting
from cachefolio_predictors.connections import Pool

ECHO_URL, REDIS_URL = "_CACHEFOLIO_ECHO_URL", "_CACHEFOLIO_FLOOR_REDIS_URL"
CACHE = "baseline"
VALUES = f"/v1/caches/{CACHE}/values"
_PATH = f"/v1/caches/{CACHE}/requests"
_PATIENCE_SECONDS = 120.0


class Keyed(BaseModel):
    key: str


def echo_app() -> FastAPI:
    app = FastAPI(openapi_url=None)

    @app.post(_PATH)
    async def echo(body: Keyed) -> Keyed:
        return body

    return app


def floor_app(echo_url: str, redis_url: str) -> FastAPI:
    """The least that any such service does: one call to another, and one write to Redis."""
    redis, pool = Redis.from_url(redis_url), Pool(echo_url)

    @contextlib.asynccontextmanager
    async def lifespan(app: FastAPI) -> AsyncIterator[None]:
        async with redis:
            yield
        pool.close()

    app = FastAPI(openapi_url=None, lifespan=lifespan)

    @app.post(_PATH)
    async def floor(body: Keyed) -> Keyed:
        request = pool.encode("POST", _PATH, body.model_dump_json().encode())
        await redis.set("floor", (await pool.exchange(request, _PATIENCE_SECONDS)).body)
        return body

    return app


def reader_app(redis_url: str) -> FastAPI:
    app, redis = FastAPI(openapi_url=None), Redis.from_url(redis_url, max_connections=1024)

    @app.get(VALUES + "/{key:path}")
    async def read(key: str) -> Response:
        return Response(await redis.get(key), media_type="application/octet-stream")

    return app


def _serve(app: FastAPI, port: int) -> None:
    hosting.settle_heap()
    uvicorn.run(
        app,
        port=port,
        loop="uvloop",
        http="httptools",
        ws="none",
        log_level="warning",
        access_log=False,
        proxy_headers=False,
        server_header=False,
        timeout_keep_alive=120,
    )


if __name__ == "__main__":
    if ECHO_URL in os.environ:
        chosen = floor_app(os.environ[ECHO_URL], os.environ[REDIS_URL])
    else:
        chosen = reader_app(os.environ[REDIS_URL]) if REDIS_URL in os.environ else echo_app()
    _serve(chosen, int(sys.argv[1]))
