import asyncio
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import time

import httpx
import psutil
import pytest
from click.testing import CliRunner

from cachefolio import compiled
from cachefolio.cli import _predictor_flags, _stack, main, serve
from cachefolio.replica.config import Config
from cachefolio_predictors.catalog import DEFAULT_PORTFOLIO
from tests.scripted_server import ScriptedServer, ok
from tests.stack import Service, external, wait_for
from tests.workloads import decide, local, mixed_keys


def descendants(service):
    return psutil.Process(service.process.pid).children(recursive=True)


def all_gone(processes):
    def is_gone(process):
        try:
            return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    return all(map(is_gone, processes))


@pytest.mark.parametrize("is_compiled", [False, True])
def test_an_interpreted_install_says_what_that_costs(monkeypatch, capsys, tmp_path, is_compiled):
    monkeypatch.setattr(compiled, "IS_COMPILED", is_compiled)
    serve._announce("http://127.0.0.1:8000", ["lru"], Config("", {}), tmp_path)
    said = capsys.readouterr().err
    assert said.count("interpreted") == said.count("more slowly") == (not is_compiled)


def test_it_starts_everything_and_ctrl_c_stops_everything(tmp_path):
    if not shutil.which("curl"):
        pytest.skip("curl is not installed")
    with Service(env=os.environ | {"XDG_DATA_HOME": str(tmp_path)}) as service:
        curl = re.search(r"curl .*", service.output())[0]
        assert b'"admitted":true' in subprocess.check_output(f"{curl} --noproxy '*'", shell=True)
        children = descendants(service)
        started = {child.cmdline()[-1] for child in children if "predictor" in child.cmdline()}
        offered = service.http.get("/v1/predictors").json()["predictors"]
        assert started == {each["name"] for each in offered} >= set(DEFAULT_PORTFOLIO)
        assert tuple(service.create(capacity=1).health()) == DEFAULT_PORTFOLIO
        service.process.send_signal(signal.SIGINT)
        time.sleep(0.01)
        service.stop(signal.SIGINT)  # Impatient people press it twice.
        assert service.process.returncode == 0 and all_gone(children)
        assert "Traceback" not in service.output() and "WARNING" not in service.output()
    assert (tmp_path / "cachefolio/redis").is_dir()


def test_after_kill_9_nothing_is_left_and_a_restart_decides_alike(tmp_path):
    keys, variants = mixed_keys(900, 20), [("vote", 2), ("vote", 5), ("bandit", 2), ("bandit", 3)]
    flags = "--data-dir", tmp_path, "--snapshot-steps", 250, "--predictor-deadline", 30
    with Service(*flags) as service:
        caches = [service.create(capacity=20, strategy=name, m=m, seed=3) for name, m in variants]
        rows = [cache.batch(keys[:400]) + cache.batch(keys[400:501]) for cache in caches]
        children = descendants(service)
        service.kill()
        service.start()
        wait_for(lambda: all_gone(children))
        for cache, before, (name, m) in zip(caches, rows, variants, strict=True):
            assert cache.keys() == cache.mirror
            expected = decide(local(20, DEFAULT_PORTFOLIO, strategy=name, m=m, seed=3), keys)
            assert before + cache.batch(keys[501:]) == expected


def test_settings_come_from_the_environment(redis_url, predictor_urls):
    variables = {
        "CACHEFOLIO_REDIS_URL": redis_url,
        "CACHEFOLIO_PREDICTOR": f"one={predictor_urls['lru']} two={predictor_urls['lru']}",
    }
    with Service(env=os.environ | variables) as service:
        cache = service.create(capacity=2)
        cache.batch(list("abcabc"))
        assert cache.health() == {"one": "healthy", "two": "healthy"}
        assert not descendants(service)


@pytest.mark.parametrize("scheme", ["tcp", "udp", "sctp"])
@pytest.mark.parametrize("command", [["serve"], ["demo"], ["predictor", "lru"]])
def test_the_variables_of_a_kubernetes_service_are_no_settings(command, scheme, monkeypatch):
    def settings():
        name, *arguments = command
        # Under its group, since a command keeps the help flags of the first context that it has.
        group = main.make_context("cachefolio", [name])
        return main.get_command(group, name).make_context(name, arguments, group).params

    plain = settings()
    monkeypatch.setenv("CACHEFOLIO_PORT", f"{scheme}://10.0.0.11:80")
    monkeypatch.setenv("CACHEFOLIO_PEER_PORT", f"{scheme}://[fd00::11]:81")
    monkeypatch.setenv("CACHEFOLIO_SERVICE_HOST", "10.0.0.11")
    assert settings() == plain
    monkeypatch.setenv("CACHEFOLIO_PORT", "81")
    assert settings()["port"] == 81
    monkeypatch.setenv("CACHEFOLIO_PORT", "eighty")
    assert "'eighty' is not a valid" in CliRunner().invoke(main, command).output


def test_a_name_stands_for_urls_given_in_a_list_or_by_repeating_it():
    pairs = ["a=http://one/x,y,http://two", "b=http://three", "a=https://four"]
    chosen = _predictor_flags.choose(pairs, "lru", "b,mru")
    assert chosen.external == {"a": "http://one/x,y,http://two,https://four", "b": "http://three"}
    assert (chosen.embedded, chosen.on_request) == (["lru", "mru"], ("b", "mru"))


@pytest.mark.parametrize(
    ("pairs", "portfolio", "on_request", "offered"),
    [
        (["mine=http://one"], "fast", None, ("clock2q", "prompts")),
        ([], "fast,arc", None, ("clock2q", "prompts")),
        ([], "best", None, ("prompts",)),
        ([], None, "arc", ("arc", "clock2q", "prompts")),
        ([], "fast,prompts", None, ("clock2q",)),
        ([], "lru,arc", None, ()),
        (["mine=http://one"], None, None, ()),
        ([f"p{number}=http://one" for number in range(28)], "fast", None, ()),
    ],
)
def test_adding_to_the_default_portfolio_keeps_prompts(pairs, portfolio, on_request, offered):
    assert _predictor_flags.choose(pairs, portfolio, on_request).on_request == offered


def test_embedded_predictors_get_a_token_that_nobody_else_sees(redis_url):
    async def answer(number, writer):
        writer.write(ok(b"{}"))

    def serve(other_url):
        flags = "--portfolio", "lru", "--predictor", f"other={other_url}"
        with Service("--redis-url", redis_url, "--predictor-deadline", 30, *flags) as service:
            cache = service.create(capacity=2)
            cache.batch(list("abcabc"))
            assert cache.health()["lru"] == "healthy"
            [child] = [each for each in descendants(service) if "predictor" in each.cmdline()]
            port = child.cmdline()[child.cmdline().index("--port") + 1]
            stats = httpx.get(f"http://127.0.0.1:{port}/v1/stats", trust_env=False)
            assert stats.status_code == 401
            token = child.environ()["CACHEFOLIO_PREDICTOR_TOKEN"]
            assert token not in f"{child.cmdline()} {cache.get()} {service.output()}"

    async def run():
        async with ScriptedServer(answer) as other:
            await asyncio.to_thread(serve, other.url)
            return other.requests

    requests = asyncio.run(run())
    assert requests and not any(b"Authorization" in request for request in requests)


@pytest.mark.skipif(not socket.has_dualstack_ipv6(), reason="this machine has no IPv6")
def test_on_all_of_ipv6_it_forwards_and_passes_the_health_check(service, redis_url, predictor_urls):
    flags = "--host", "::", "--advertise-host", "127.0.0.1", "--token", "secret"
    with Service(*external(redis_url, predictor_urls), *flags) as owner:
        owner.http.headers["Authorization"] = "Bearer secret"
        cache = owner.create(capacity=2)
        cache.request("a")
        headers = {"Authorization": "Bearer secret"}
        forwarded = service.http.post(cache.path + "/requests", json={"key": "a"}, headers=headers)
        assert forwarded.json()["hit"]
        port = owner.url.rpartition(":")[2]
        for host in "::", "::1", "127.0.0.1":
            variables = os.environ | {"CACHEFOLIO_HOST": host, "CACHEFOLIO_PORT": port}
            subprocess.check_call([sys.executable, "-m", "cachefolio.cli._health"], env=variables)


@pytest.mark.parametrize(
    ("addresses", "advertised"),
    [
        (["fd00::2", "10.0.0.2"], "10.0.0.2"),
        (["127.0.1.1", "fe80::1", "fd00::2"], "fd00::2"),
        (["fe80::1"], "127.0.0.1"),
    ],
)
def test_it_advertises_an_address_that_others_can_reach(addresses, advertised, monkeypatch):
    found = [(0, 0, 0, "", (address, 0)) for address in addresses]
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_: found)
    assert _stack._own_address(socket.AF_INET6) == advertised


def test_it_warns_when_it_is_open_to_the_network(redis_url, predictor_urls):
    flags = (
        *external(redis_url, predictor_urls),
        "--host",
        "0.0.0.0",
        "--advertise-host",
        "127.0.0.1",
    )
    with Service(*flags) as service:
        assert "without --token" in service.output()


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--predictor", "lru"], "NAME=http://HOST:PORT"),
        (["--predictor", "lru=http://user:secret@127.0.0.1:1"], "no password"),
        (["--predictor=a=http://127.0.0.1:1"] * 2, "named twice"),
        (["--predictor", "a=http://127.0.0.1:1,http://:secret@127.0.0.1:2"], "no password"),
        (["--portfolio", "lru,nope"], "unknown policy 'nope'"),
        (["--predictors", "lru,nope"], "unknown policy 'nope'"),
        (["--predictors", "a=http://127.0.0.1:1"], "give NAME=URL to --predictor"),
        (["--predictor=a=http://127.0.0.1:1", "--on-request", "a"], "leaves no predictor"),
        (["--allow-host", "http://example.test"], "leave out scheme"),
        (["--redis-url", "127.0.0.1:6379"], "starts with redis://"),
        (["--redis-url", "redis://:secret/@127.0.0.1"], "malformed"),
        (["--token", ""], "visible ASCII"),
        (["--predictor-deadline", "nan"], "above 0"),
    ],
)
def test_a_bad_flag_is_named(flags, cause):
    result = CliRunner().invoke(main, ["serve", *flags])
    assert result.exit_code == 2
    assert cause in result.output and "secret" not in result.output


def test_a_taken_port_is_named(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(AssertionError) as failure:
        Service("--data-dir", tmp_path, "--port", taken.getsockname()[1]).__enter__()
    assert "Choose another --host or --port" in str(failure.value)
