import asyncio
import inspect
import json

import httpx
import numpy as np
import pytest

from cachefolio import client as sdk
from cachefolio.client import connection
from cachefolio.client.routes import Routes
from cachefolio_predictors.catalog import DEFAULT_PORTFOLIO
from tests.stack import unique_name


@pytest.fixture
def client(service):
    with sdk.Client(service.url) as opened:
        yield opened


@pytest.fixture
def name(client):
    return client.create(unique_name(), 3, predictors=["lru"]).name


@pytest.fixture
def pauses(monkeypatch):
    taken = []

    async def pause(self, seconds):
        taken.append(seconds)

    monkeypatch.setattr(connection.Connection, "_pause", pause)
    return taken


class LosingAnswers(httpx.HTTPTransport):
    """Delivers every call, and loses the answers to those whose numbers are in `lost`."""

    def __init__(self, lost):
        super().__init__()
        self.lost, self.calls = lost, 0

    def handle_request(self, request):
        response = super().handle_request(request)
        response.read()
        self.calls += 1
        if self.calls in self.lost:
            raise httpx.ReadTimeout("")
        return response


def test_every_route_of_the_service_is_reached(service):
    paths = service.http.get("/openapi.json").json()["paths"]
    unreached = {(method.upper(), path) for path in paths for method in paths[path]}
    name, copy, second = unique_name(), unique_name(), DEFAULT_PORTFOLIO[-1]

    def note(request):
        path = request.url.path.replace(name, "{name}").replace(copy, "{name}")
        path = path.replace("/values/a", "/values/{key}")
        unreached.discard((request.method, path.replace(f"/{second}", "/{predictor}")))

    with sdk.Client(service.url, event_hooks={"request": [note]}) as client:
        assert client.is_alive() and client.is_ready()
        assert "lru" in client.predictors()
        assert client.create(name, 3, predictors=["lru"], seed=5).seed == 5
        assert client.seed(name, ["a", 7]).keys == ["a", "7"]
        assert client.pin(name, ["a", "absent"], 60).keys == ["a"]
        assert client.request(name, "b", cost=2.5).admitted
        steps = client.batch(name, ["b", "c"])
        assert [(s.step, s.revision, s.hit) for s in steps] == [(2, 3, True), (3, 4, False)]
        [survivor] = {"7", "b"}.difference(steps[1].evict)
        assert client.unpin(name, ["a"]).keys == ["a"]
        assert client.keys(name, page_size=2).keys == sorted(["a", survivor, "c"])
        assert client.add_predictor(name, second).step == 3
        assert client.remove_predictor(name, second).revision == 4
        assert client.invalidate(name, prefix="a").keys == ["a"]
        assert client.invalidate(name, []).keys == []
        assert len(client.resize(name, 1).keys) == 1
        events = client.decisions(name, 3, 4).decisions
        assert [event.kind for event in events] == ["invalidate", "resize"]
        assert events[0].epoch == steps[0].epoch > 0
        assert set(client.default_portfolio()) <= set(client.predictors())
        assert client.import_cache(copy, client.export_cache(name)).miss_cost == 3.5
        assert client.status(copy).departures["invalidated"] == 1
        assert client.chain(copy, ["x"]).matched == 0
        assert client.add_hints(copy, "x", {"ended": "stop"}).keys == ["x"]
        client.delete(copy)
        assert client.create(copy, 100, values=True).values
        client.renew_claim(copy, "a", token := client.claim_value(copy, "a", 5).token, 60)
        assert client.put_value(copy, "a", b"", token=token, hints={"kind": "é"}, cost=1e-7)
        assert (client.get_value(copy, "a"), client.has_value(copy, "a")) == (b"", True)
        client.delete_value(copy, "a")
        assert (client.get_value(copy, "a"), client.has_value(copy, "a")) == (None, False)
        client.delete(copy)
        assert {name, copy} & set(client.caches()) == {name}
        assert "cachefolio_" in client.metrics()
    assert not unreached


def test_hints_and_numpys_numbers_are_sent_as_plain_json(service):
    bodies, name, two = [], unique_name(), np.int64(2)
    hooks = {"request": [lambda request: bodies.append(json.loads(request.content))]}
    with sdk.Client(service.url, event_hooks=hooks) as client:
        client.create(name, two, seed=two, bypass=True)
        assert client.request(name, "a", hints={"n": two}, pin=0).admitted
        client.batch(name, ["a", "b"], hints=[None, {"n": two}], times=np.array([1, 2]))
        client.chain(name, ["c"], hints={"n": two})
        with pytest.raises(sdk.InvalidInputError, match="at most 8 hints"):
            client.batch(name, ["a"], hints=[dict.fromkeys("abcdefghi", 1)])
    assert [body.get("hints") for body in bodies] == [None, {"n": 2}, [None, {"n": 2}], {"n": 2}]


def test_both_clients_have_the_same_methods():
    for method in (each for each in vars(Routes) if not each.startswith("_")):
        assert inspect.signature(getattr(sdk.Client, method)) == inspect.signature(
            getattr(sdk.AsyncClient, method)
        )


def test_tasks_share_an_async_client(service, name):
    async def steps():
        async with sdk.AsyncClient(service.url) as client:
            return await asyncio.gather(*(client.request(name, key) for key in range(10)))

    assert sorted(decision.step for decision in asyncio.run(steps())) == list(range(1, 11))


def test_a_chain_says_how_much_of_its_prefix_was_resident(service, client, name):
    first = client.chain(name, ["a", "b"], time=1.0)
    assert (first.matched, [each.admitted for each in first.decisions]) == (0, [True, True])

    async def again():
        async with sdk.AsyncClient(service.url) as other:
            return await other.chain(name, iter("axyz"), costs=[1, 2, 3, 4], time=2.0)

    second = asyncio.run(again())
    assert (second.matched, second.epoch) == (1, first.decisions[0].epoch)
    assert [each.step for each in second.decisions] == [3, 4, 5, 6]
    assert client.keys(name).keys == ["a", "x", "y"]
    assert client.chain(name, []).decisions == []


def test_a_chain_past_the_limit_is_refused_and_not_split(client, name):
    with pytest.raises(sdk.InvalidInputError, match="keys"):
        client.chain(name, range(10_001))
    assert client.status(name).steps == 0


def test_a_lost_answer_is_fetched_again_without_a_second_step(service, name, pauses):
    with sdk.Client(service.url, transport=LosingAnswers({1, 2})) as client:
        assert client.request(name, "a").admitted
        assert client.status(name).steps == 1
    assert len(pauses) == 2


def test_a_long_batch_that_failed_part_way_resumes_under_its_key(service, name):
    keys = ["a"] * 10_000 + ["b"]
    with sdk.Client(service.url, retries=0, transport=LosingAnswers({2})) as client:
        with pytest.raises(sdk.UnavailableError) as failure:
            client.batch(name, keys)
        steps = client.batch(name, keys, idempotency_key=failure.value.idempotency_key)
        assert [step.step for step in steps] == list(range(1, 10_002))
        assert steps[-1].admitted
        assert client.status(name).steps == 10_001


def test_long_keys_are_split_below_the_limit_on_a_body():
    bodies = []

    def answer(request):
        bodies.append(request.content)
        return httpx.Response(200, json={"step": 0, "revision": 0, "unpinned": ["x"]})

    with sdk.Client(transport=httpx.MockTransport(answer)) as client:
        assert client.unpin("c", ["\x01" * 4096] * 1000).keys == ["x"] * len(bodies)
    assert max(map(len, bodies)) < 16 * 2**20
    assert sum(len(json.loads(body)["keys"]) for body in bodies) == 1000


@pytest.mark.parametrize("status", [429, 502, 503, 504])
def test_retries_keep_their_key_and_wait_as_long_as_asked(status, pauses):
    seen = []

    def refuse(request):
        seen.append((request.headers["Idempotency-Key"], request.headers["Authorization"]))
        return httpx.Response(status, headers={"Retry-After": "2"}, text="<html>")

    client = sdk.Client(token="secret", retries=3, transport=httpx.MockTransport(refuse))
    with client, pytest.raises(sdk.UnavailableError, match=str(status)) as failure:
        client.request("c", "a")
    assert seen == [(failure.value.idempotency_key, "Bearer secret")] * 4
    assert pauses == [2, 2, 2]


def test_problems_become_typed_errors_and_are_not_retried(client, name, pauses):
    with pytest.raises(sdk.UnknownCacheError):
        client.status(unique_name())
    with pytest.raises(sdk.ConflictError, match="capacity is 3, not 4"):
        client.create(name, 4)
    with pytest.raises(sdk.InvalidInputError, match="capacity"):
        client.resize(name, 0)
    with pytest.raises(sdk.FeedGapError) as failure:
        client.decisions(name, 9)
    assert (failure.value.status, failure.value.kind) == (409, "step-ahead")
    assert not pauses


@pytest.mark.parametrize(
    "arguments",
    [
        {"keys": ["a"] * 10_000 + [""]},
        {"keys": ["\ud800"]},
        {"keys": [True]},
        {"keys": "abc"},
        {"keys": ["a"], "sizes": [1, 2]},
        {"keys": ["a"], "sizes": [1.5]},
        {"keys": ["a"], "costs": [float("nan")]},
        {"keys": ["a"], "ttls": [float("inf")]},
        {"keys": ["a"], "idempotency_key": "a\nb"},
    ],
)
def test_bad_input_takes_no_step(client, name, arguments):
    with pytest.raises(sdk.InvalidInputError):
        client.batch(name, **arguments)
    assert client.status(name).steps == 0


@pytest.mark.parametrize("name", ["", "..", "a/keys", "a?b", "a\n"])
def test_a_name_cannot_lead_to_another_route(client, name):
    with pytest.raises(sdk.InvalidInputError, match="not a name"):
        client.status(name)


@pytest.mark.parametrize("url", ["", "localhost:8000", "ftp://host", "http://host:port"])
def test_a_bad_url_is_refused_at_once(url):
    with pytest.raises(sdk.InvalidInputError, match="URL"):
        sdk.Client(url)


def test_another_kind_of_server_is_named_as_the_cause():
    transport = httpx.MockTransport(lambda request: httpx.Response(200, text="<html>"))
    with pytest.raises(sdk.CachefolioError, match="did not answer as Cachefolio"):
        sdk.Client(transport=transport).status("c")
