"""Bypass and hints reach the engine, in process and at a service."""

import asyncio
import json

import pytest

from cachefolio.client import AsyncCache, Cache, InvalidInputError
from cachefolio_predictors.policies.fifo import FIFO
from tests.client.observing import never, resident
from tests.stack import unique_name


def test_with_bypass_a_load_may_be_declined_but_no_pin_or_assignment(place):
    with Cache(10, **place | {"predictors": ["lhd"]}, bypass=True, getsizeof=len) as cache:
        for key in "abcde" * 12:
            cache.get(key, lambda: "12")
        assert cache.get("large", lambda: "x" * 10) == "x" * 10
        assert set(cache) == resident(cache) == set("abcde")
        cache["assigned"] = "x" * 10
        assert list(cache) == ["assigned"]
        assert cache.setdefault("added", "y" * 10) == cache.get("added", never)
        with cache.pinned("pinned", lambda: "z" * 10):
            assert set(cache) == resident(cache) == {"pinned"}


def test_hints_reach_a_predictor_in_process():
    seen = []

    class Listening(FIFO):
        def serve_request(self, request):
            seen.append(request.hints)
            return self.request(request.key, request.size, request.cost)

        def add_hints(self, key, hints, time):
            seen.append((key, hints))

    cache = Cache(5, predictors=[Listening])
    double = cache.cached(hints=lambda number: {"odd": number % 2})(lambda number: 2 * number)
    assert (double(3), double(3), cache.cached(hints={"n": 0})(str)(4)) == (6, 6, "4")
    cache.get("a", str, hints={"n": 1})
    cache.add_hints("a", {"ended": "stop"})
    with cache.pinned("a", never, hints={"n": 2}):
        cache.get("a", never)
    late = "a", {"ended": "stop"}
    assert seen == [{"odd": 1}, {"odd": 1}, {"n": 0}, {"n": 1}, late, {"n": 2}, None]
    with pytest.raises(InvalidInputError, match="string or a number"):
        cache.get("a", never, hints={"n": []})


def test_hints_reach_the_service(service):
    sent = []

    async def note(request):
        if request.method == "POST":
            sent.append(json.loads(request.content)["hints"])

    async def run():
        place = {"url": service.url, "name": unique_name(), "timeout": 60, "max_staleness": 60}
        async with AsyncCache(
            5, **place, http_options={"event_hooks": {"request": [note]}}
        ) as cache:
            for number in range(2):
                await cache.get("a", lambda: asyncio.sleep(0), hints={"n": number})
            await cache.add_hints("a", {"late": 1})

    asyncio.run(run())
    assert sent == [[{"n": 0}], [{"n": 1}], {"late": 1}]
