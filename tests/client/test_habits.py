"""A cache in process fits Python's habits."""

import asyncio
import copy
import dataclasses
import functools
import ipaddress
import os
import pickle
import random
import re
import subprocess
import sys
import weakref
from fractions import Fraction

import cachetools
import numpy as np
import pytest

from cachefolio.client import AsyncCache, Cache, InvalidInputError
from cachefolio_predictors import FurthestArrival
from cachefolio_predictors.catalog import PORTFOLIOS
from cachefolio_predictors.policies.fifo import FIFO
from tests.client.observing import never, resident

WAYS = [copy.copy, copy.deepcopy, lambda cache: pickle.loads(pickle.dumps(cache))]


def hits_along(cache, seed, count=400):
    draws, hits = random.Random(seed), []
    for key in (int(draws.paretovariate(0.4)) % 90 for _ in range(count)):
        hits.append(key in cache)
        cache.get(key, list)
    return hits


def run_python(code, **environment):
    command = [sys.executable, "-c", code]
    return subprocess.check_output(command, text=True, env=os.environ | environment, timeout=120)


@pytest.mark.parametrize("duplicate", WAYS)
@pytest.mark.parametrize("strategy", ["vote", "bandit"])
def test_a_copy_decides_as_the_original_and_leaves_it_alone(duplicate, strategy):
    cache, control = (Cache(12, strategy=strategy) for _ in range(2))
    assert hits_along(cache, 0) == hits_along(control, 0)
    twin, expected = duplicate(cache), hits_along(control, 1)
    assert hits_along(twin, 1) == expected == hits_along(cache, 1)
    assert twin.info() == cache.info()


@pytest.mark.parametrize("duplicate", WAYS)
def test_a_copy_keeps_sizes_and_keys_but_no_pins_or_loads(duplicate):
    cache = Cache(5, getsizeof=len, ttl=1000, predictors=[FIFO, FurthestArrival.using(max)])
    cache[re.compile("a"), 1] = value = [1, 2]
    with cache.pinned("b", lambda: "b"):
        twin = cache.get("c", lambda: [duplicate(cache)], size=1)[0]
    assert twin[re.compile("a"), 1.0] == value
    assert (twin[re.compile("a"), 1] is value) == (duplicate is copy.copy)
    assert (len(twin), twin.currsize, set(twin)) == (2, 3, resident(twin))
    twin["d"] = "whole"
    assert (list(twin), len(cache)) == (["d"], 3)


def test_a_pickle_serves_another_process_whose_clock_differs():
    program = """
import pickle, sys, time
from cachefolio.client import Cache
cache = {}
@cache.cached()
def square(number):
    print("loaded")
    return number * number
square(3)
"""
    first = program.format("Cache(5, ttl=1000)") + "print(pickle.dumps(cache))"
    pickled = run_python(first, PYTHONHASHSEED="1").splitlines()[1]
    second = "import time; now, real = [1e9], time.monotonic\n"
    second += "time.monotonic = lambda: real() + now[0]\n"
    second += program.format(f"pickle.loads({pickled})") + "print(len(cache)); now[0] += 1001\n"
    assert run_python(second + "square(3)", PYTHONHASHSEED="2").split() == ["1", "loaded"]


def test_tasks_can_copy_theirs_but_a_cache_at_a_service_is_refused():
    asyncio.run((cache := AsyncCache(2)).set("a", 1))
    assert asyncio.run(copy.deepcopy(cache).get("a")) == 1
    with pytest.raises(TypeError, match="at a service"):
        copy.copy(Cache(2, url="http://127.0.0.1:8000", name="a"))


@dataclasses.dataclass(frozen=True)
class User:
    number: int
    note: object = dataclasses.field(default=None, compare=False)

    @functools.cached_property
    def path(self):
        return f"users/{self.number}"


@dataclasses.dataclass(eq=False)
class Unique:
    number: int


class Colliding:
    def __init__(self, number):
        self.number = number

    def __eq__(self, other):
        return isinstance(other, Colliding) and other.number == self.number

    def __hash__(self):
        return 0


def test_keys_are_told_apart_exactly_as_a_dict_does():
    (used := User(1)).path  # noqa: B018
    keys = [
        1,
        1.0,
        True,
        Fraction(1),
        np.int64(1),
        "1",
        -1,
        -2,
        float("nan"),
        float("nan"),
        object(),
    ]
    keys += [User(1), used, User(1, object()), User(2), Unique(1), Unique(1), print, "a".upper]
    keys += [*map(Colliding, [1, 2, 1]), *map(ipaddress.ip_address, [1, 2, 1]), "", "x" * 5000]
    draws, cache, model = random.Random(0), Cache(100, predictors=["lru"]), {}
    for step in range(1500):
        key = cachetools.keys.hashkey(draws.choice(keys))
        if draws.random() < 0.4:
            assert cache.pop(key, None) == model.pop(key, None)
        else:
            assert cache.setdefault(key, step) == model.setdefault(key, step)
    assert len(cache) == len(model)


def test_a_key_is_let_go_with_its_value():
    cache = Cache(2, predictors=["lru"])
    references = []
    for number in range(500):
        cache[key := Colliding(number)] = number
        references.append(weakref.ref(key))
    assert sum(each() is not None for each in references) == 2
    assert len(cache._text_of.__self__._by_text) < 100


def test_the_decorators_key_does_not_change_when_a_property_is_cached():
    path = Cache(2).cached()(lambda user: user.path)
    path(user := User(1))
    assert path.cache_key(user) == path.cache_key(User(1))


def test_a_subclass_has_what_cachetools_gives_it():
    class Defaulting(Cache):
        getsizeof = staticmethod(len)

        def __missing__(self, key):
            self[key] = key * 2
            return key * 2

    cache = Defaulting(maxsize=5)
    assert (cache["ab"], cache.get("c"), cache.maxsize, cache.currsize) == ("abab", None, 5, 4)
    assert type(copy.copy(cache)) is Defaulting
    assert Cache(float("inf")).maxsize == 2**50


def test_numpys_numbers_will_do(place):
    two, half = np.int8(2), np.float32(0.5)
    with Cache(np.int64(4), **place, seed=two, m=two, learning_rate=half, ttl=np.int8(99)) as cache:
        assert cache.get(two, lambda: "a", size=two, cost=half) == cache.get(2, never)
        cache.resize(two)
        assert (cache.info()[2:4], resident(cache)) == ((2, 2), {"2"})


@pytest.mark.parametrize(
    ("given", "count"),
    [("best", len(PORTFOLIOS["best"])), (["chains", "lru", "sieve"], 3), ([FIFO, FIFO], 2)],
)
def test_predictors_may_be_portfolios_and_classes(given, count):
    cache = Cache(3, predictors=given)
    assert cache.get("a", lambda: 1) == cache.get("a", never)
    assert len(cache._core.decider.portfolio.engine.ledger.settings.predictors) == count


def test_a_class_cannot_run_at_a_service_and_an_instance_nowhere():
    with pytest.raises(InvalidInputError, match="by their names"):
        Cache(3, predictors=[FIFO], url="http://127.0.0.1:8000", name="a")
    with pytest.raises(InvalidInputError, match="a name or a class"):
        Cache(3, predictors=[FIFO(3)])


def test_greenlets_share_a_cache_that_was_made_before_gevent_patched_the_threads():
    code = """
import time
from cachefolio.client import Cache
cache, loads = Cache(1, predictors=["lru"], on_evict=lambda key, value: time.sleep(0.01)), []
cache["first"] = 0
import gevent, gevent.monkey
gevent.monkey.patch_all()
def fetch(key):
    return cache.get(key, lambda: loads.append(key) or gevent.sleep(0.05) or key.upper())
print(*[each.get() for each in [gevent.spawn(fetch, key) for key in "aabc"]], *sorted(loads))
"""
    assert run_python(code).split() == [*"AABCabc"]


def test_a_cache_in_process_loads_nothing_that_only_a_service_needs():
    code = "import sys; from cachefolio.client import Cache; Cache(1).get('a', str)\n"
    code += "print({'asyncio', 'click', 'httpx', 'redis', 'rich'} & {*sys.modules})"
    assert run_python(code) == "set()\n"
