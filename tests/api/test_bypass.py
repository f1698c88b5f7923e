"""The setting `bypass`, from its creation to the counts of what it declines."""

from prometheus_client.parser import text_string_to_metric_families

from tests.stack import Cache, unique_name


def declined_in_metrics(service):
    families = text_string_to_metric_families(service.http.get("/metrics").text)
    return next(each for each in families if each.name == "cachefolio_declined").samples[0].value


def test_it_is_off_unless_asked_for_and_belongs_to_the_settings(service):
    assert service.create(capacity=5).get()["bypass"] is False
    cache, copy = service.create(capacity=5, bypass=True), Cache(service, unique_name())
    problem = service.http.put(cache.path, json={"capacity": 5}).json()
    assert problem["detail"].endswith("bypass is True, not False")
    export = service.http.get(f"{cache.path}/export").content
    assert service.http.put(f"{copy.path}/import", content=export).json()["bypass"] is True


def test_the_status_and_the_metrics_count_misses_that_admit_nothing(service):
    before, cache = declined_in_metrics(service), service.create(capacity=5, bypass=True)
    cache.batch(["a", "a", "huge", "b", "huge"], sizes=[1, 1, 6, 1, 6])
    status = cache.get()
    assert (status["misses"], status["declined"]) == (4, 2)
    assert declined_in_metrics(service) - before == 2
