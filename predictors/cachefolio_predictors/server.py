"""The process that hosts one policy for any number of caches.

It keeps up to 20,000 sessions, and accepts bodies of up to 256 MiB.
"""

import asyncio
import gc
import socket

import uvicorn

from cachefolio_predictors import hosting
from cachefolio_predictors.app import PredictorApp
from cachefolio_predictors.sessions import Sessions

_SWEEP_SECONDS = 10.0


def serve(policy: str, sessions: Sessions, listener: socket.socket, token: str | None) -> None:
    """Answer calls until SIGINT or SIGTERM."""
    config = uvicorn.Config(
        PredictorApp(policy, sessions, token),
        lifespan="off",
        date_header=False,
        timeout_graceful_shutdown=1,
        **hosting.UVICORN_SETTINGS,
    )
    config.load()
    hosting.settle_heap()
    hosting.run(_serve_and_sweep(uvicorn.Server(config), listener, sessions))


async def _serve_and_sweep(
    server: uvicorn.Server, listener: socket.socket, sessions: Sessions
) -> None:
    # In a group, a sweeper that fails ends the process with a traceback, and leaks nothing.
    async with asyncio.TaskGroup() as tasks:
        sweeper = tasks.create_task(_sweep(sessions))
        await server.serve([listener])
        sweeper.cancel()


async def _sweep(sessions: Sessions) -> None:
    collected = 0
    while True:
        await asyncio.sleep(min(_SWEEP_SECONDS, sessions.idle_seconds / 2))
        sessions.release_idle()
        # A released policy with cycles, such as a linked list, is freed only by a full collection.
        if sessions.released - collected > len(sessions) // 4:
            collected = sessions.released
            gc.collect()
