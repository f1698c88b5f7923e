import random
import time
from concurrent.futures import ThreadPoolExecutor

import redis

from cachefolio.client import Client
from examples.own_store import OwnStore


def test_slow_workers_leave_only_resident_keys_in_the_store(service, redis_url):
    cache, draw = service.create(capacity=30, bypass=True), random.Random(0)
    keys = [f"{draw.randrange(100):03}" for _ in range(400)] + ["too large to fit in thirty bytes"]
    with redis.Redis.from_url(redis_url) as hashes, Client(service.url) as client:
        store = OwnStore(hashes, client, cache.name)

        def get(key):
            return store.get(key, lambda: time.sleep(0.1 * key.endswith("0")) or key.encode())

        def stored():
            return {key.decode() for key in hashes.hkeys(cache.name)}

        with ThreadPoolExecutor(8) as pool:
            assert list(pool.map(get, keys)) == [key.encode() for key in keys]
        held = stored()
        assert held and held <= cache.keys()
        hashes.hset(cache.name, "left by a crash", b"value")
        store.sweep()
        assert stored() == held
