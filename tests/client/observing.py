"""What a cache's engine holds, and loads that show whether they were called."""

from cachefolio.client import local
from cachefolio.client.waiting import finish


async def resident_keys(cache):
    core = cache._core.decider
    if isinstance(core, local.Local):
        return list(core.portfolio.engine.ledger.resident.sizes)
    return (await core.routes.keys(core.name)).keys


def resident(cache):
    return set(finish(resident_keys(cache)))


def never():
    raise AssertionError("this value should have been held")


def fail():
    raise LookupError("the origin is down")
