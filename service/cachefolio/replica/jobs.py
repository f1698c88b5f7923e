"""The calls that wait for a cache's owner, and which of them share a write."""

import asyncio
import hashlib
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from itertools import groupby
from typing import Any, NamedTuple, Self

from msgspec import msgpack

from cachefolio.caching.limits import MAX_BATCH
from cachefolio.caching.records import Command, identity
from cachefolio.caching.requests import Requests
from cachefolio.values.keeper import Read, Write

MAX_QUEUED_STEPS = 100 * MAX_BATCH
_MAX_JOBS_IN_GROUP = 512


class BusyError(Exception):
    pass


class KeyReusedError(Exception):
    def __init__(self) -> None:
        super().__init__("this Idempotency-Key was first used for a different call")


class Idempotency(NamedTuple):
    """Digests, so that a caller's text never becomes a Redis key."""

    key: bytes
    fingerprint: bytes

    @classmethod
    def of(cls, key: str, route: str, work: Requests | Command | tuple[object, ...]) -> Self:
        known_by = work if isinstance(work, tuple) else identity(work)
        return cls(_digest(key.encode()), _digest(msgpack.encode((route, known_by))))


@dataclass(slots=True)
class Job:
    work: Requests | Command | Read | Write | Callable[[], Any]
    """Steps, a command, a call about a value, or a look at the committed state."""
    idempotency: Idempotency | None
    done: asyncio.Future[Any]
    result: Any = None
    """A value or an exception, held back until Redis has confirmed the group."""

    def steps(self) -> int:
        return len(self.work) if isinstance(self.work, Requests) else 0

    def settle(self, result: Any) -> None:
        if self.done.done():
            return
        if isinstance(result, Exception):
            self.done.set_exception(result)
        else:
            self.done.set_result(result)


class JobQueue:
    def __init__(self, most_jobs: int) -> None:
        self._jobs: deque[Job] = deque()
        self._most_jobs = most_jobs
        self._steps = 0

    def __bool__(self) -> bool:
        return bool(self._jobs)

    def put(self, job: Job) -> None:
        if len(self._jobs) >= self._most_jobs or self._steps >= MAX_QUEUED_STEPS:
            raise BusyError(
                f"{len(self._jobs):,} calls with {self._steps:,} steps already wait for this cache"
            )
        self._jobs.append(job)
        self._steps += job.steps()

    def take_group(self) -> list[Job]:
        """Take the oldest jobs. A retry never joins its original, so it finds the receipt."""
        group: list[Job] = []
        keys: set[bytes] = set()
        steps = 0
        while self._jobs and len(group) < _MAX_JOBS_IN_GROUP:
            job = self._jobs[0]
            if group and steps + job.steps() > MAX_BATCH:
                break
            if job.idempotency:
                if job.idempotency.key in keys:
                    break
                keys.add(job.idempotency.key)
            group.append(self._jobs.popleft())
            steps += job.steps()
        self._steps -= steps
        return group


def in_runs(jobs: list[Job]) -> list[list[Job]]:
    """Split jobs into runs of commands, plain requests or calls about values, and single chains.

    A chain is checked against what the jobs before it have left, and is refused alone. Requests
    that state their times stay apart too, since the others' time is not known yet.
    """

    def kind(job: Job) -> object:
        if isinstance(job.work, Requests):
            return id(job) if job.work.depths or job.work.times else "requests"
        return "values" if isinstance(job.work, Read | Write) else "commands"

    return [list(run) for _, run in groupby(jobs, kind)]


def _digest(data: bytes) -> bytes:
    return hashlib.blake2b(data, digest_size=16).digest()
