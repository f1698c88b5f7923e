import asyncio
from array import array
from collections import Counter
from contextlib import closing
from itertools import repeat

import pytest
import uvloop

from cachefolio.lab.load.driver import Pace, drive
from cachefolio.lab.load.generated import zipf_keys
from cachefolio.lab.load.recording import Recording, percentiles_ms
from cachefolio.lab.load.targets import ServiceTarget
from cachefolio.lab.traces import Chunk
from cachefolio_predictors.connections import Pool
from tests.scripted_server import ScriptedServer, ok

HIT = ok(b'{"hit": true, "queried": "lru"}')


def run(answer, pace, *calls):
    async def test():
        async with ScriptedServer(answer) as server:
            with closing(Pool(server.url)) as pool:
                parts = repeat(Chunk(["a"]), *calls)
                return await drive(ServiceTarget(pool, ["c"]), parts, pace), server

    return uvloop.run(test())


async def answer_at_once(number, writer):
    writer.write(HIT)


def test_a_closed_loop_keeps_exactly_so_many_calls_under_way():
    everyone = asyncio.Barrier(5)

    async def answer(number, writer):
        await everyone.wait()
        writer.write(HIT)

    recording, server = run(answer, Pace(seconds=60, clients=5, timeout=30), 20)
    assert (recording.steps, recording.hits, len(server.writers)) == (20, 20, 5)


def test_an_open_loop_charges_a_stall_to_every_call_that_was_due_meanwhile():
    async def stall_once(number, writer):
        await asyncio.sleep(0 if number else 0.2)
        writer.write(HIT)

    recording, _ = run(stall_once, Pace(seconds=60, clients=1, rate=100, timeout=30), 10)
    assert list(recording.started_at) == pytest.approx([n / 100 for n in range(10)])
    assert all(latency > 0.195 - n / 100 for n, latency in enumerate(recording.latencies))


@pytest.mark.parametrize("rate", [None, 100])
def test_an_endless_workload_ends_with_the_time(rate):
    recording, server = run(answer_at_once, Pace(seconds=0.5, rate=rate, timeout=30))
    assert 0 < recording.steps == len(server.requests)
    assert recording.steps <= 50 or not rate


def test_calls_that_wait_too_long_for_a_connection_are_timeouts():
    async def never(number, writer):
        pass

    recording, _ = run(never, Pace(seconds=60, rate=1000, timeout=0.05), 30)
    assert (recording.errors, recording.steps) == ({"timeout": 30}, 0)
    assert recording.summary().hit_ratio is None


def test_failures_are_counted_by_kind_and_take_no_part_in_the_ratios():
    replies = [
        HIT,
        b"HTTP/1.1 503 Unavailable\r\nContent-Length: 0\r\n\r\n",
        ok(b"<html>"),
        b"not HTTP",
        ok(b'{"hit": false, "queried": null}'),
    ]

    async def answer(number, writer):
        writer.write(replies[number])

    summary = run(answer, Pace(seconds=60, timeout=30), 5)[0].summary()
    assert summary.errors_by_kind == {
        "status 503": 1,
        "malformed answer": 1,
        "connection failed": 1,
    }
    assert (summary.calls, summary.hit_ratio, summary.queries_per_step) == (2, 0.5, 0.5)


def test_percentiles_are_values_that_occurred():
    found = percentiles_ms(range(1, 2002))
    assert found == {"p50": 1_001_000, "p99": 1_981_000, "p99.9": 1_999_000, "max": 2_001_000}


@pytest.mark.parametrize(
    ("cpu_seconds", "lag", "warned_of"),
    [(0.3, 0.0001, []), (0.9, 0.0001, ["bottleneck"]), (0.3, 0.008, ["late"])],
)
def test_a_struggling_generator_says_so(cpu_seconds, lag, warned_of):
    recording = Recording(lags=array("d", [lag]), seconds=1, cpu_seconds=cpu_seconds)
    recording.add(0, 0.01, steps=1, hits=0, queries=1)
    warnings = recording.summary().warnings
    assert all(word in warning for word, warning in zip(warned_of, warnings, strict=True))


def test_generated_keys_follow_their_seed_and_skew():
    keys = zipf_keys(20_000, 100, skew=1, seed=1)
    assert keys == zipf_keys(20_000, 100, skew=1, seed=1) != zipf_keys(20_000, 100, skew=1, seed=2)
    (_, first), (_, second) = Counter(keys).most_common(2)
    assert first / second == pytest.approx(2, rel=0.1)
    assert (len(set(keys)), set(map(len, keys))) == (100, {16})
