"""Concurrent clients that retry each call under its idempotency key, and record every answer."""

import itertools
import random
import threading
import time
from collections import Counter, deque

import httpx

from tests.faults import value_traffic
from tests.faults.history import Call, Violation, check
from tests.stack import wait_for

CACHES = {
    "entries": {"capacity": 200},
    "sized": {"capacity": 4000},
    "chains": {"capacity": 300},
    "bandit": {"capacity": 50, "strategy": "bandit", "m": 3},
}
CLIENTS = 8

_PATIENCE_SECONDS = 120
_THINKING_SECONDS = 0.02


class HaltedError(Exception):
    """A client got an answer that no fault excuses, or none at all."""


class Traffic:
    """Runs while it is entered. On leaving, each client sees its last call through."""

    def __init__(self, urls, seed=0, with_values=False):
        self.values = value_traffic.ValueTraffic() if with_values else None
        self.urls, self._seed = urls, seed
        self.calls = {name: [] for name in CACHES}
        self.steps = Counter()
        self.writes = Counter()
        """Acknowledged calls that took steps, by the URL that was asked and the cache."""
        self.retries = Counter()
        self._failures = []
        self._ending = threading.Event()
        self._counting = threading.Lock()

    def __enter__(self):
        with _Client(self, self._seed) as client:
            for name, settings in CACHES.items():
                client.insist("PUT", name, "", json=settings)
            roles = [_Client.act] * CLIENTS
            if self.values:
                client.insist("PUT", value_traffic.CACHE, "", json=value_traffic.SETTINGS)
                roles += [self.values.follow, *[self.values.act] * value_traffic.CLIENTS]
        self._threads = [threading.Thread(target=self._run, args=each) for each in enumerate(roles)]
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, kind, *exception):
        self._ending.set()
        for thread in self._threads:
            thread.join()
        return kind is HaltedError

    def wait_for(self, condition):
        result = wait_for(lambda: self._failures or condition(), _PATIENCE_SECONDS + 30)
        if self._failures:
            raise HaltedError
        return result

    def wait_for_steps(self, count=1, caches=CACHES):
        """Wait until each of the caches has acknowledged so many more steps."""
        goals = {name: self.steps[name] + count for name in caches}
        self.wait_for(lambda: all(self.steps[name] >= goal for name, goal in goals.items()))

    def insist(self, method, name, route="", **arguments):
        """Make a call of a fault's own, on a cache that the clients leave alone."""
        with _Client(self, name) as client:
            return client.insist(method, name, route, **arguments)

    def total_steps(self):
        return sum(self.steps[name] for name in CACHES)

    def violations(self, value_store=None):
        """Read each cache's final state, and check its history."""
        found = []
        with _Client(self, self._seed) as client:
            if self.values:
                self._guarded(found.extend, self.values.violations(client, value_store))
            for name, route in itertools.product(CACHES, ("/keys", "")):
                self._guarded(client.perform, name, Call(route, {}))
        found += [Violation("failed", failure) for failure in self._failures]
        for name, settings in CACHES.items():
            for kind, detail in check(self.calls[name], settings["capacity"]):
                found.append(Violation(kind, f"cache {name}: {detail}"))
        return found

    def count(self, counter, name, amount=1):
        with self._counting:
            counter[name] += amount

    def _run(self, number, role):
        with _Client(self, f"{self._seed}.{number}") as client:
            while not self._ending.wait(_THINKING_SECONDS):
                self._guarded(role, client)

    def _guarded(self, action, *arguments):
        try:
            action(*arguments)
        except Exception as error:
            self._failures.append(repr(error))
            self._ending.set()


class _Client(httpx.Client):
    def __init__(self, traffic, seed):
        super().__init__(trust_env=False)
        self._traffic, self.random = traffic, random.Random(seed)
        self._keys = (f"{seed}.{number}" for number in itertools.count())
        self._recent = deque(maxlen=50)
        self._replica = self.random.randrange(len(traffic.urls))

    def act(self):
        if self.random.random() < 0.1:
            self._replica += 1
        if self._recent and self.random.random() < 0.05:
            name, call = self.random.choice(self._recent)
            call.answers.append(self._post(name, call))
        else:
            name = self.random.choice(list(CACHES))
            self.perform(name, self._invent(name))

    def perform(self, name, call):
        call.began = time.monotonic()
        self._traffic.calls[name].append(call)
        if call.key:
            call.answers.append(self._post(name, call))
            self._recent.append((name, call))
        else:
            call.answers.append(self.insist("GET", name, call.route, params=call.body))
        call.ended = time.monotonic()
        steps = call.route == "/requests"
        if call.route in ("/batch", "/chain"):
            steps = len(call.body["keys"])
        self._traffic.count(self._traffic.steps, name, steps)
        self._traffic.count(self._traffic.writes, (self._url(), name), steps > 0)

    def _post(self, name, call):
        headers = {"Idempotency-Key": call.key}
        return self.insist("POST", name, call.route, json=call.body, headers=headers)

    def insist(self, method, name, route, **arguments):
        return self.until_answered(method, name, route, **arguments).json()

    def until_answered(self, method, name, route, also=410, **arguments):
        """Go from replica to replica until one answers. An attempt that timed out may still be
        under way, so the service also meets duplicates at the same time and long afterwards."""
        timeout, give_up_at = 1.0, time.monotonic() + _PATIENCE_SECONDS
        while time.monotonic() < give_up_at:
            url = f"{self._url()}/v1/caches/{name}{route}"
            try:
                response = self.request(method, url, timeout=timeout, **arguments)
            except httpx.TimeoutException:
                cause, timeout = "timeout", min(1.5 * timeout, 10)
            except httpx.TransportError:
                cause = "broken connection"
            else:
                if response.is_success or response.status_code == also:
                    return response
                cause = str(response.status_code)
                if cause not in ("429", "503", "507"):
                    raise HaltedError(f"{method} {name}{route}: {response.text}")
            self._traffic.count(self._traffic.retries, cause)
            self._replica += 1
            time.sleep(0.05)
        raise HaltedError(f"{method} {name}{route}: no answer in {_PATIENCE_SECONDS} s ({cause})")

    def _url(self):
        return self._traffic.urls[self._replica % len(self._traffic.urls)]

    def _invent(self, name):
        draw, is_sized = self.random, name == "sized"
        [route] = draw.choices(
            ["/batch", "/requests", "/invalidate", "/hints", "/keys", "", "/decisions"],
            [45, 30, 10, 5, 4, 3, 3],
        )
        if name == "chains" and route in ("/batch", "/requests"):
            blocks = [self._key(), *draw.choices("aab", k=draw.randrange(100))]
            route, body = "/chain", {"keys": list(itertools.accumulate(blocks, "{}/{}".format))}
        elif route == "/batch":
            body = {"keys": [self._key() for _ in range(draw.randint(1, 300))]}
            if is_sized:
                body["sizes"] = [self._size(key) for key in body["keys"]]
        elif route == "/requests":
            body = {"key": self._key()}
            if is_sized:
                body["size"] = self._size(body["key"])
        elif route == "/invalidate":
            by_prefix = draw.random() < 0.3 or name == "chains"  # That covers the descendants.
            body = {"prefix": self._key()} if by_prefix else {"keys": [self._key(), self._key()]}
        elif route == "/hints":
            body = {"key": self._key(), "hints": self._hints()}
        elif route == "/decisions":
            return Call(route, {"after": max(0, self._traffic.steps[name] - 500), "limit": 500})
        else:
            return Call(route, {})
        if route in ("/requests", "/chain", "/batch") and draw.random() < 0.3:
            is_batch = route == "/batch"
            body["hints"] = [self._hints() for _ in body["keys"]] if is_batch else self._hints()
        return Call(route, body, next(self._keys))

    def _hints(self):
        return {"kind": self.random.choice("ab"), "next_use": self.random.random()}

    def _key(self):
        return f"k{int(3000 ** self.random.random())}"

    def _size(self, key):
        """Mostly a key's usual size, sometimes a new one, and rarely more than fits."""
        if self.random.random() < 0.98:
            return 1 + int(key[1:]) % 40
        return self.random.choice([5, 50, 100, 300, 5000])
