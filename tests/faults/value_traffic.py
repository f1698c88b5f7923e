"""Concurrent readers and writers of one cache of values, and a follower of its evictions."""

import random
import time
from contextlib import suppress

from tests.faults.history import Violation
from tests.faults.value_history import Operation, check
from tests.stack import unique_name, wait_for

CACHE, SETTINGS = "values", {"capacity": 20_000, "values": True}
CLIENTS = 3


class ValueTraffic:
    """Its methods take a client of `traffic.py`, which insists until it gets an answer."""

    def __init__(self):
        self.operations = []
        self._seen, self._polled_at = {"after": 0, "after_revision": 0}, 0.0

    def act(self, client):
        draw = client.random
        key = f"k/{int(30 ** draw.random())}"
        [action] = draw.choices([self._read, self._write, self._delete], [60, 35, 5])
        action(client, key)

    def follow(self, client):
        """An eviction that a poll shows came after the start of the last one that showed all."""
        began = time.monotonic()
        events = client.insist("GET", CACHE, "/decisions", params=self._seen | {"limit": 10_000})
        for event in events["decisions"]:
            self._seen = {"after": event["step"], "after_revision": event["revision"]}
            if event["kind"] == "request":  # Bytes that were lost would show as an invalidation.
                self.operations += [
                    Operation("evict", key, None, self._polled_at, time.monotonic())
                    for key in event["evict"]
                ]
        self._polled_at = began

    def violations(self, client, store):
        """Call this once all is quiet. With a `store`, it looks for leaks too."""
        resident = client.insist("GET", CACHE, "/keys")["keys"]
        values = [self._read(client, key) or b"" for key in resident]
        self.follow(client)
        yield from check(self.operations)
        if not (values and all(values)):
            yield Violation("lost value", "the cache is empty, or a resident key has no value")
        if store is None:
            return

        def excess():
            return sum(map(len, store.pieces(CACHE).values())) - sum(map(len, values))

        with suppress(AssertionError):
            wait_for(lambda: not excess())
        if excess():
            yield Violation("leak", f"the store has {excess()} bytes more than the values")

    def _read(self, client, key):
        operation, response = self._perform(client, "GET", Operation("read", key), also=404)
        operation.value = response.content if response.is_success else None
        return operation.value

    def _write(self, client, key):
        value = random.randbytes(client.random.randint(16, 3000))
        operation, response = self._perform(client, "PUT", Operation("write", key, value))
        if response.headers["Cachefolio-Kept"] == "false":
            operation.kind = "declined"

    def _delete(self, client, key):
        self._perform(client, "DELETE", Operation("delete", key))

    def _perform(self, client, method, operation, **arguments):
        arguments |= {"content": operation.value, "headers": {"Idempotency-Key": unique_name()}}
        operation.began = time.monotonic()
        response = client.until_answered(method, CACHE, f"/values/{operation.key}", **arguments)
        operation.ended = time.monotonic()
        self.operations.append(operation)
        return operation, response
