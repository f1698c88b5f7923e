"""Many small files through the file cache, beside fsspec's `simplecache`, which has no budget."""

import asyncio
import statistics
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import fsspec
import msgspec

from cachefolio.lab.benchmarks.speed.findings import Finding, Ratio
from cachefolio.lab.benchmarks.speed.rig import Rig
from cachefolio.lab.benchmarks.speed.sides import ROUNDS
from cachefolio.lab.load.targets import LoadError
from cachefolio.launch.ports import LOOPBACK

FILES, SIZE, LATENCY_SECONDS = 500, 1000, 0.02
READS: dict[str, Callable[[Any, list[str]], object]] = {
    "A cold `cat` of {} small files": lambda fs, urls: fs.cat(urls),
    "A warm `cat` of {} small files": lambda fs, urls: fs.cat(urls),
    "Reading {} cached files one by one": lambda fs, urls: {url: fs.cat_file(url) for url in urls},
}
"""In this order, on one new folder."""


async def many_small(rig: Rig) -> list[Finding]:
    try:
        from aiohttp import web
    except ImportError as error:
        raise LoadError(f"{error}; run: pip install aiohttp") from None

    async def answer(request: web.BaseRequest) -> web.Response:
        await asyncio.sleep(LATENCY_SECONDS)
        return web.Response(body=_content(request.path), headers={"ETag": '"1"'})

    def take_turn(protocol: str) -> None:
        with tempfile.TemporaryDirectory(dir=rig.folder) as folder:
            fs = fsspec.filesystem(protocol, target_protocol="http", cache_storage=folder)
            fs.cat([f"{base}/warm-up"])
            for measure, read in READS.items():
                started = time.perf_counter()
                found = read(fs, list(expected))
                seconds[measure, protocol].append(time.perf_counter() - started)
                if found != expected:
                    raise LoadError(f"{protocol} gave wrong bytes")

    seconds: dict[tuple[str, str], list[float]] = defaultdict(list)
    await (runner := web.ServerRunner(web.Server(answer, access_log=None))).setup()
    try:
        await web.TCPSite(runner, LOOPBACK, 0, backlog=1024).start()
        base, count = f"http://{LOOPBACK}:{runner.addresses[0][1]}", rig.scaled(FILES, 2)
        expected = {f"{base}/{number}": _content(f"/{number}") for number in range(count)}
        for number in range(ROUNDS):
            for protocol in sorted(["cachefolio", "simplecache"], reverse=bool(number % 2)):
                await asyncio.to_thread(take_turn, protocol)
    finally:
        await runner.cleanup()

    def ratio(measure: str) -> Ratio:
        ours, theirs = (seconds[measure, side] for side in ("cachefolio", "simplecache"))
        ours_ms, theirs_ms = 1e3 * statistics.median(ours), 1e3 * statistics.median(theirs)
        return Ratio(measure.format(count), ours_ms, "ms", "fsspec's `simplecache`", theirs_ms)

    cold, *warm = map(ratio, READS)
    return [msgspec.structs.replace(cold, bound="at most", target=1.25), *warm]


def _content(path: str) -> bytes:
    return path.encode().ljust(SIZE)
