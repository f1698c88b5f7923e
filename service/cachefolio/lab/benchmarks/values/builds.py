"""Real ccache builds of several versions of a C project, in a cache that is too small for them."""

import asyncio
import hashlib
import os
import random
import resource
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from cachefolio.lab.benchmarks.speed.findings import Figure, Finding, Ratio
from cachefolio.lab.benchmarks.speed.rig import Rig
from cachefolio.lab.benchmarks.values.sides import REDIS_POLICIES, RedisCache, Side, ValueCache
from cachefolio.lab.load.targets import LoadError

CONFIGURATIONS = ("-O0 -g", "-O2")
BUILDS = 32
SHARE_THAT_FITS = 0.5


@dataclass
class _Build:
    folder: Path
    flags: str
    scratch: Path
    objects: dict[Path, bytes] = field(default_factory=dict)
    """A digest of what each source compiles to."""

    def learn(self, cache: ValueCache) -> None:
        """Build into a cache where everything misses. Sources that fail are left out."""
        for source in sorted(self.folder.glob("*.c")):
            if digest := self._compile(source, cache.url):
                self.objects[source] = digest
        if not self.objects:
            raise LoadError(f"no .c file in {self.folder} compiles")

    def cpu_seconds(self, cache: Side) -> float:
        before = _children_seconds()
        for source, digest in self.objects.items():
            if self._compile(source, cache.url) != digest:
                raise LoadError(f"{source} came out differently through {cache.name}")
            cache.evict()
        return _children_seconds() - before

    def _compile(self, source: Path, url: str) -> bytes | None:
        output = self.scratch / "output.o"
        environment = {
            "PATH": os.environ["PATH"],
            "CCACHE_DIR": str(self.scratch),
            "CCACHE_REMOTE_ONLY": "1",  # Like a fresh machine of a CI system.
            "CCACHE_REMOTE_STORAGE": f"{url}|connect-timeout=10000",
        }
        command = ["ccache", "cc", *self.flags.split(), "-c", str(source), "-o", str(output)]
        if subprocess.run(command, env=environment, capture_output=True).returncode:
            return None
        return hashlib.sha256(output.read_bytes()).digest()


async def builds(rig: Rig, versions: Sequence[Path], seed: int) -> list[Finding]:
    """Each of `versions` is a folder of .c files. Every build is drawn at random from them all."""
    if not (shutil.which("ccache") and shutil.which("cc")):
        raise LoadError("it needs ccache 4.7 or later, and a C compiler")
    service = await rig.service()
    scratch = Path(rig.running.enter_context(tempfile.TemporaryDirectory(dir=rig.folder)))
    kinds = [_Build(folder, flags, scratch) for folder in versions for flags in CONFIGURATIONS]
    everything = ValueCache(rig, service, "everything", 2**40)
    for kind in kinds:
        kind.learn(everything)
    capacity = int(SHARE_THAT_FITS * everything.status()["used"])
    if not capacity:
        raise LoadError("ccache stored nothing: it must be 4.7 or later, with HTTP storage")
    ours = ValueCache(rig, service, "builds", capacity)
    rivals = [RedisCache(rig, policy, capacity) for policy in REDIS_POLICIES]
    seconds: dict[Side, float] = dict.fromkeys([ours, *rivals], 0.0)
    for kind in random.Random(seed).choices(kinds, k=rig.scaled(BUILDS)):
        for side in seconds:
            await asyncio.sleep(0)  # Ctrl-C takes effect only at an await.
            seconds[side] += kind.cpu_seconds(side)
    if not all(each.held_bytes() for each in rivals):
        raise LoadError("this ccache was built without Redis storage")
    measure = f"Compile time of {rig.scaled(BUILDS)} builds, at {capacity:,} bytes"
    return [
        *(Ratio(measure, seconds[ours], "s", it.name, seconds[it], "at most", 1) for it in rivals),
        Figure("Time saved, by the status", ours.status()["time_saved"], "s"),
    ]


def _children_seconds() -> float:
    """CPU time, which other work on the machine does not change. The servers have not ended."""
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime
