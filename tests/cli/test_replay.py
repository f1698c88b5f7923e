import gzip
import json
import random
import signal
import socket
import subprocess
import sys

import pytest
from click.testing import CliRunner

from cachefolio.cli import main
from tests.stack import Service, external, unique_name, wait_for
from tests.workloads import as_json_lines, conversations, with_next_uses

DRAWS = random.Random(5)
NUMBERS = [int(DRAWS.random() ** 3 * 200) for _ in range(1500)]
KEYS = "".join(f"key{number}\n" for number in NUMBERS)
TABLE = "time,key,size,op,ttl,seconds\n" + "".join(
    f"{step // 100},key{number},{100 + number * 37 % 900},{'get' if step % 97 else 'delete'},"
    f"{3 * (number % 4 == 0)},{number % 7 / 10}\n"
    for step, number in enumerate(NUMBERS)
)
HINTED = with_next_uses(NUMBERS)


def run(command, text, *arguments):
    return CliRunner().invoke(main, [command, "-", *arguments], text)


def as_json(command, text, *arguments):
    outcome = run(command, text, *arguments, "--json")
    assert outcome.exit_code == 0, outcome.output
    return json.loads(outcome.stdout)


def replay_caches(service):
    names = [cache["name"] for cache in service.http.get("/v1/caches").json()["caches"]]
    return [name for name in names if name.startswith("replay-")]


@pytest.mark.parametrize("strategy", ["vote", "bandit"])
@pytest.mark.parametrize(
    ("text", "flags"),
    [
        (KEYS, "--capacity=30"),
        (KEYS, "--capacity=30 --m=3 --seed=9 --learner=hedge --predictors=lru,lirs"),
        (TABLE, "--capacity=16KiB --minimize=bytes"),
        (TABLE, "--capacity=16KiB --cost-column=seconds --op-column=op --ttl-column=ttl"),
        (TABLE, "--capacity=16KiB --bypass"),
        (HINTED, "--capacity=30"),
        (HINTED, "--capacity=30 --no-hints"),
    ],
    ids=["defaults", "settings", "bytes", "costs, deletes and TTLs", "bypass", "hints", "no hints"],
)
def test_replay_misses_what_simulate_does(service, strategy, text, flags):
    (simulated,) = as_json("simulate", text, *flags.split(), f"--policy={strategy}")["results"]
    served = as_json("replay", text, *flags.split(), f"--strategy={strategy}", "--url", service.url)
    for measure in ("requests", "misses", "missed_bytes", "miss_cost"):
        assert served.get(measure) == simulated.get(measure)
    assert served["hits"] + served["misses"] == served["requests"]


def test_replayed_chains_miss_what_simulated_ones_do(tmp_path):
    text = as_json_lines(conversations(150, strangers=0.4))
    flags = "--chains", "--capacity=120"
    with Service("--data-dir", tmp_path, "--predictor-deadline", 30) as plain:
        for choice in "--policy=vote", "--policy=bandit", "--policy=vote --portfolio=fast":
            simulated = as_json("simulate", text, *flags, *choice.split())
            served = as_json("replay", text, *flags, *choice.split(), "--url", plain.url)
            assert list(served["weights"]) == simulated["predictors"]
            assert served["misses"] == simulated["results"][0]["misses"]


def test_each_run_has_a_fresh_cache_whatever_its_batches(service):
    flags = "--capacity=10", "--limit=120", "--url", service.url
    summaries = [as_json("replay", KEYS, *flags, f"--batch={size}") for size in (1, 7, 10_000)]
    assert len({summary["misses"] for summary in summaries}) == 1
    assert not replay_caches(service)


def test_a_named_cache_is_kept_and_continued_if_it_is_alike(service):
    name = unique_name()
    flags = "--cache", name, "--url", service.url
    assert as_json("replay", "a\nb\na\n", "--capacity=5", "--m=3", *flags)["misses"] == 2
    assert "hits          2 (100.00%)" in run("replay", "a\nb\n", "--capacity=5", *flags).stdout
    assert "has capacity 5, not 6" in run("replay", "a\n", "--capacity=6", *flags).stderr
    assert service.http.get(f"/v1/caches/{name}").json()["steps"] == 5


@pytest.mark.parametrize(
    ("text", "flag", "message"),
    [
        ("", "--batch=1", "the trace is empty"),
        (gzip.compress((b"k" * 99 + b"\n") * 1500)[:-4], "--batch=500", "archive is truncated"),
        (KEYS, "--capacity=10%", "a percentage needs the whole trace"),
        (KEYS, "--predictors=nobody", "nobody"),
        (KEYS, "--cache=../x", "is not a name"),
        (KEYS, "--url=localhost", "http://HOST:PORT"),
    ],
    ids=range(6),
)
def test_a_failure_names_its_cause_and_leaves_no_cache(service, text, flag, message):
    outcome = run("replay", text, "--capacity=5", "--url", service.url, flag)
    assert isinstance(outcome.exception, SystemExit)
    assert message in outcome.stderr
    assert not outcome.stdout
    assert not replay_caches(service)


def test_a_server_that_is_not_the_service_is_called_so(service, predictor_urls):
    for url in predictor_urls["lru"], f"{service.url}/docs":
        complaint = run("replay", "a\n", "--capacity=5", "--url", url).stderr
        assert f"what answers at {url} is not Cachefolio's API" in complaint


def test_it_streams_before_the_input_ends_and_tidies_up_when_terminated(service):
    command = [sys.executable, "-m", "cachefolio", "replay", "-", "--capacity=5"]
    with subprocess.Popen([*command, "--url", service.url], stdin=subprocess.PIPE) as process:
        process.stdin.write((b"k" * 99 + b"\n") * 3000)
        process.stdin.flush()
        (name,) = wait_for(lambda: replay_caches(service))
        wait_for(lambda: service.http.get(f"/v1/caches/{name}").json()["steps"])
        process.send_signal(signal.SIGTERM)
        assert process.wait(60) == 1
    assert not replay_caches(service)


def test_tokens_a_dead_predictor_and_a_dead_service_are_all_named(redis_url, monkeypatch):
    tokens = "--token=user", "--admin-token=admin"
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        dead = {"lru": f"http://127.0.0.1:{deaf.getsockname()[1]}"}
        with Service(*external(redis_url, dead), *tokens) as guarded:
            flags = "--capacity=5", "--url", guarded.url
            assert "--admin-token" in run("replay", "a\n", *flags, tokens[0]).stderr
            outcome = run("replay", "a\na\n", *flags, *tokens, "--batch=1")
    assert "hits          1 (50.00%)" in outcome.stdout
    assert "Warning: predictor 'lru' is not healthy" in outcome.stderr
    assert "fell back to LRU" in outcome.stderr
    monkeypatch.setattr("cachefolio.client.connection.FIRST_PAUSE", 0)
    assert "Is `cachefolio serve` running" in run("replay", "a\n", *flags).stderr
