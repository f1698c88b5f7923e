"""The processes that one measure runs on. All are on loopback, and all end with it."""

import contextlib
import os
import socket
import sys
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import psutil
from msgspec import json
from prometheus_client.parser import text_string_to_metric_families
from redis import Redis

from cachefolio import launch
from cachefolio.lab.benchmarks.speed import bare_handlers
from cachefolio.lab.load.targets import ask, open_pool
from cachefolio.launch.ports import LOOPBACK, reserved_port

# The service's greeting must not get into the benchmark's output.
_SILENTLY = ("/bin/sh", "-c", 'exec "$@" >/dev/null', "sh")


class Server:
    def __init__(self, child: launch.Child, port: int) -> None:
        self.child, self._port = child, port
        self.url = f"http://{LOOPBACK}:{port}"
        self.pool = open_pool(self.url)

    def is_listening(self) -> bool:
        with socket.socket() as probe:
            return probe.connect_ex((LOOPBACK, self._port)) == 0

    def resident_bytes(self) -> int:
        return int(psutil.Process(self.child.pid).memory_info().rss)

    def cpu_seconds(self) -> float:
        return _cpu_seconds(self.child.pid)


@dataclass
class Service:
    api: Server
    predictors: list[Server]
    redis_url: str
    redis_pid: int

    async def create(self, name: str, capacity: int, strategy: str = "vote") -> str:
        settings = json.encode({"capacity": capacity, "strategy": strategy})
        await ask(self.api.pool, "PUT", f"/v1/caches/{name}", settings)
        return name

    async def status(self, name: str) -> Any:
        return json.decode(await ask(self.api.pool, "GET", f"/v1/caches/{name}"))

    async def metric(self, name: str) -> float:
        """Return the sum of the samples of `cachefolio_{name}`."""
        text = (await ask(self.api.pool, "GET", "/metrics")).decode()
        families = text_string_to_metric_families(text)
        samples = (sample for family in families for sample in family.samples)
        return sum(sample.value for sample in samples if sample.name == f"cachefolio_{name}")

    async def queries(self) -> int:
        """Ask the predictors how often they were queried."""
        pages = [await ask(each.pool, "GET", "/v1/stats") for each in self.predictors]
        return sum(json.decode(page)["queries"] for page in pages)

    def resident_bytes(self) -> dict[str, int]:
        return {
            "service": self.api.resident_bytes(),
            "the predictors": sum(each.resident_bytes() for each in self.predictors),
            "Redis": psutil.Process(self.redis_pid).memory_info().rss,
        }

    def cpu_seconds(self) -> dict[str, float]:
        return {
            "Service": self.api.cpu_seconds(),
            "Predictors": sum(each.cpu_seconds() for each in self.predictors),
            "Redis": _cpu_seconds(self.redis_pid),
        }


@dataclass
class Rig:
    keys: list[str]
    """The trace."""
    portfolio: Sequence[str]
    scale: float = 1.0
    """Shrinks every count and duration, for a trial run."""
    folder: Path | None = None
    """Where Redis may write. Its disk sets the price of an fsync."""
    other_program: Path | None = None
    """The `cachefolio` of another install, to compare `simulate` with."""
    services: list[Service] = field(default_factory=list)
    running: contextlib.ExitStack = field(default_factory=contextlib.ExitStack)

    def scaled(self, count: int, least: int = 1) -> int:
        return max(least, round(count * self.scale))

    def redis(self) -> str:
        """Start a server that persists as that of `cachefolio serve` does."""
        folder = self.running.enter_context(tempfile.TemporaryDirectory(dir=self.folder))
        return self.running.enter_context(launch.embedded_redis(Path(folder)))

    def predictors(self, names: Sequence[str]) -> list[Server]:
        return self._start([["cachefolio", "predictor", "--quiet", n, "--port"] for n in names])

    async def service(self) -> Service:
        """Start `cachefolio serve` with its defaults, on a Redis and predictors of its own."""
        redis_url, predictors = self.redis(), self.predictors(self.portfolio)
        named = zip(self.portfolio, predictors, strict=True)
        flags = [f"--predictor={name}={server.url}" for name, server in named]
        environment = {"CACHEFOLIO_REDIS_URL": redis_url}
        [api] = self._start([["cachefolio", "serve", *flags, "--port"]], environment)
        self.services.append(
            Service(api, predictors, redis_url, _redis_info(redis_url)["process_id"])
        )
        await ask(api.pool, "GET", "/healthz")
        return self.services[-1]

    def echo(self) -> Server:
        return self._start([[bare_handlers.__name__]])[0]

    def floor(self, redis_url: str) -> Server:
        environment = {bare_handlers.ECHO_URL: self.echo().url, bare_handlers.REDIS_URL: redis_url}
        return self._start([[bare_handlers.__name__]], environment)[0]

    def reader(self, redis_url: str) -> Server:
        return self._start([[bare_handlers.__name__]], {bare_handlers.REDIS_URL: redis_url})[0]

    def _start(
        self, modules: Sequence[Sequence[str]], environment: Mapping[str, str] | None = None
    ) -> list[Server]:
        """Run each module with its arguments and then a port, and wait until all listen."""
        # The caller's own settings would change what is measured. Empty counts as not set.
        unset = {name: "" for name in os.environ if name.startswith("CACHEFOLIO_")}
        environment, servers = {**unset, **(environment or {})}, []
        for module in modules:
            port = self.running.enter_context(reserved_port())
            command = [*_SILENTLY, sys.executable, "-P", "-m", *module, str(port)]
            child = launch.Child(command, name=" ".join(module[:2]), env=environment)
            servers.append(Server(child, port))
        self.running.enter_context(launch.running([server.child for server in servers]))
        for server in servers:
            self.running.callback(server.pool.close)
            server.child.wait_until(server.is_listening)
        return servers


def _redis_info(url: str) -> Any:
    with Redis.from_url(url) as client:
        return client.info()


def _cpu_seconds(pid: int) -> float:
    times = psutil.Process(pid).cpu_times()
    return float(times.user + times.system)
