"""One whole load test: prepare the target, drive it, and leave nothing behind.

A trace is sent without its invalidations, and a failed call is never repeated. In the report, fewer
than one query per step means that the service had no healthy predictor for a while.
"""

import asyncio
import contextlib
import signal
from dataclasses import dataclass, field
from typing import Any

from cachefolio.lab.load import targets
from cachefolio.lab.load.driver import Pace, batches, drive
from cachefolio.lab.load.recording import Recording
from cachefolio.lab.traces import Chunk
from cachefolio_predictors import hosting


@dataclass(frozen=True)
class Aim:
    url: str
    capacity: int
    is_predictor: bool = False
    token: str | None = None
    admin_token: str | None = None
    cache: str | None = None
    """An existing cache, in place of `caches` new ones with `settings`."""
    caches: int = 1
    settings: dict[str, Any] = field(default_factory=dict)


def load_test(aim: Aim, requests: Chunk, batch: int, pace: Pace) -> Recording:
    """Raise `KeyboardInterrupt`, after cleaning up, on SIGINT or SIGTERM."""
    try:
        return hosting.run(_load_test(aim, requests, batch, pace))
    except asyncio.CancelledError:
        raise KeyboardInterrupt from None


async def _load_test(aim: Aim, requests: Chunk, batch: int, pace: Pace) -> Recording:
    if task := asyncio.current_task():
        with contextlib.suppress(NotImplementedError):  # Windows has only Ctrl-C.
            asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, task.cancel)
    async with contextlib.AsyncExitStack() as stack:
        target = await _prepare(aim, pace.clients, stack)
        return await drive(target, batches(requests, batch), pace)


async def _prepare(aim: Aim, clients: int, stack: contextlib.AsyncExitStack) -> targets.Target:
    pool = stack.enter_context(
        contextlib.closing(targets.open_pool(aim.url, aim.token or aim.admin_token))
    )
    if aim.is_predictor:
        return await stack.enter_async_context(
            targets.predictor_target(pool, aim.capacity, clients)
        )
    if aim.cache:
        return await targets.service_target(pool, [aim.cache])
    admin = stack.enter_context(
        contextlib.closing(targets.open_pool(aim.url, aim.admin_token or aim.token))
    )
    settings = {"capacity": aim.capacity, **aim.settings}
    names = await stack.enter_async_context(targets.own_caches(admin, settings, aim.caches))
    return await targets.service_target(pool, names)
