"""With hints and a predictor that sleeps, a crash changes no decision."""

import random

from prometheus_client.parser import text_string_to_metric_families

from cachefolio.caching import records
from cachefolio.lab.benchmarks.sleep import popular
from tests.faults.servers import PredictorServer, RedisServer, Replica, together
from tests.stack import external, wait_for
from tests.workloads import decide, local

POLICIES, CAPACITY, BATCH = ("mru", "lhd"), 300, 1000


class Twins:
    """A served cache, and one in process that never crashes."""

    def __init__(self, service):
        self.cache, self.reference = service.create(capacity=CAPACITY), local(CAPACITY, POLICIES)
        self.reference.execute(records.MaySleep(["mru"]))
        self._keys, self._step, self._draw = popular(80_000), 0, random.Random(0)

    def take_batch(self):
        start, self._step = self._step, self._step + BATCH
        keys, times = self._keys[start : self._step], [*map(float, range(start, self._step))]
        hints = [{"next_use": int(key), "digit": self._draw.choice("01")} for key in keys]
        expected = decide(self.reference, keys, times=times, hints=hints)
        assert self.cache.batch(keys, times=times, hints=hints) == expected
        late = {"key": keys[-1], "hints": {"next_use": 10**6}, "time": times[-1]}
        self.cache.post("/hints", **late)
        self.reference.execute(records.AddHints(**late))

    def run_until(self, health):
        while self.cache.health()["mru"] != health:
            self.take_batch()

    def crash(self, *servers):
        before, service = self.cache.health(), self.cache.service
        service.kill()
        for server in servers:
            server.kill()
            server.start()
        service.restart()
        wait_for(lambda: self.cache.health() == before)
        self.take_batch()


def asleep_in_metrics(service):
    families = text_string_to_metric_families(service.http.get("/metrics").text)
    [family] = (each for each in families if each.name == "cachefolio_asleep_caches")
    return {sample.labels["predictor"]: sample.value for sample in family.samples}


def test_crashes_before_during_and_after_a_nap():
    with together(RedisServer(), *map(PredictorServer, POLICIES)) as (redis, mru, lhd):
        flags = external(redis.url, {"mru": mru.url, "lhd": lhd.url})
        with Replica(*flags, "--may-sleep=mru", "--snapshot-steps=20000") as service:
            twins = Twins(service)
            for _ in range(4):
                twins.take_batch()
            twins.crash(mru, lhd)  # The hints reach the new lhd from the history.

            twins.run_until("asleep")
            assert asleep_in_metrics(service) == {"mru": 1}
            twins.crash(mru)
            assert twins.cache.get()["predictors"][0]["problem"] is None
            twins.run_until("healthy")
            assert mru.sessions() == 0
            assert asleep_in_metrics(service) == {"mru": 0}

            twins.take_batch()
            twins.crash(mru)  # In its trial, so it must begin again where it was woken.
            twins.run_until("asleep")
            assert "learns afresh" not in service.earlier_output + service.output()

            service.command.remove("--may-sleep=mru")
            service.stop()
            service.restart()
            twins.cache.request("a")
            wait_for(lambda: twins.cache.health()["mru"] == "healthy")
