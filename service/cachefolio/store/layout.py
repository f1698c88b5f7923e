"""A cache's keys in Redis, and the Lua scripts that change them.

A cache's keys are `cachefolio:{NAME}:PART`, so it lives on one shard. The set `cachefolio:caches`
lists the names. What is stored is MessagePack in Zstandard frames with checksums.

- `meta` has the format, and says where the journal and the snapshot end.
- `lease` names the cache's owner. The first replica to get a call takes it, which begins a new
  epoch. Every read and write checks the epoch.
- `journal` has an entry for each write: the requests, the predictors' answers and the decisions.
- `snapshot` and `snapshot_rest` hold the whole state at one entry, in pieces of 512 KiB.
- `receipts` and `receipt_order` hold the answers for retries and forwarded calls. Only they grow
  with the number of steps, up to a limit; `python -m tests.faults memory` measures this.
- `values:ID` lists the pieces of a cache's values, if they are in Redis. The set
  `cachefolio:value_namespaces` names the caches that have values in any store.
"""

import hashlib
from collections.abc import Sequence
from importlib import resources
from typing import Any, NamedTuple, Self

from msgspec import json
from redis.exceptions import NoScriptError

from cachefolio.store.connection import Client, confirmed

FORMAT = 3
"""Of a cache's keys and of its snapshot. An older cache changes over at its next snapshot.

Format 3 is laid out like format 2. It has fields, such as `bypass`, that a reader of format 2 would
skip in silence, and so lose.
"""

INDEX = "cachefolio:caches"
NAME_PATTERN = r"^[A-Za-z0-9][A-Za-z0-9._-]{0,127}$"
"""No brace or colon, so that a name cannot leave its hash tag."""


class Keys(NamedTuple):
    """All under one hash tag, so that one script can reach them in a cluster."""

    meta: str
    lease: str
    snapshot: str
    journal: str
    receipts: str
    receipt_order: str
    snapshot_rest: str

    @classmethod
    def of(cls, name: str) -> Self:
        return cls(*(f"cachefolio:{{{name}}}:{part}" for part in cls._fields))


class Summary(NamedTuple):
    """What the meta record says of a cache to those who have not loaded it."""

    step: int
    entries: int = 0
    predictors: tuple[str, ...] = ()

    def arguments(self) -> tuple[int, int, bytes]:
        return self.step, self.entries, json.encode(self.predictors)


class Scripts:
    def __init__(self, client: Client) -> None:
        files = (resources.files(__package__) / "scripts").iterdir()
        self.sources = {file.name.removesuffix(".lua"): file.read_text() for file in files}
        self._client: Any = client
        self._digests = {
            name: hashlib.sha1(text.encode()).hexdigest() for name, text in self.sources.items()
        }

    async def run(self, script: str, keys: Sequence[str], *arguments: bytes | str | int) -> Any:
        call = len(keys), *keys, *arguments
        with confirmed():
            try:
                return await self._client.evalsha(self._digests[script], *call)
            except NoScriptError:
                # Not SCRIPT LOAD, which goes to every shard of a cluster and fails if one is down.
                return await self._client.eval(self.sources[script], *call)
