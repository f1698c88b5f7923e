"""Reading a target's files through a disk cache.

One rule keeps the cache from changing a result: wherever it has no copy to give, the program's
call is made on the target, which then returns or raises whatever it would without the cache.
"""

import asyncio
import contextlib
import functools
import io
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, BinaryIO

from fsspec.asyn import sync
from fsspec.exceptions import FSTimeoutError

from cachefolio.integrations.disk import Description, DiskCache
from cachefolio.integrations.disk.source import CHUNK
from cachefolio.integrations.fsspec import description, direct, identity, remote
from cachefolio.integrations.fsspec.target import Target
from cachefolio_predictors.interrupts import is_interrupt

THREADS, REQUESTS = 32, 128
"""How many files are fetched at once, in threads and by direct requests."""

Fetched = dict[str, tuple[Description, bytes]]


class Reader:
    """Serves one call of the file system, with that call's options."""

    def __init__(
        self, cache: DiskCache, target: Target, max_age: float | None, options: dict[str, Any]
    ) -> None:
        self._cache, self._target, self._options = cache, target, options
        self._telling = identity.telling(options)
        variant, needs_checks = target.identify()
        self._variant = variant + identity.fingerprint(self._telling)
        self._max_age = 0 if needs_checks else max_age

    def info(self, path: str) -> dict[str, Any] | None:
        """Return the `info` of a file, if there is a fresh copy of it."""
        if self._max_age == 0:
            return None
        name, variant = self._locate(path)
        found = self._cache.peek(name, variant=variant, max_age=self._max_age)
        return found and description.info_of(found)

    def open(self, path: str) -> Any:
        file = self._open_copy(path)
        if isinstance(file, remote.NoRoomError):
            return remote.RemoteFile(self._target, path, self._options).open_uncached()
        if isinstance(file, Exception):
            return self._target.make().open(path, "rb", **self._options)
        return file

    def open_copy(self, path: str) -> BinaryIO | None:
        file = self._open_copy(path)
        return None if isinstance(file, Exception) else file

    def cat_range(self, path: str, start: int | None, end: int | None) -> Any:
        if file := self.open_copy(path):
            with file:
                first, last, _ = slice(start, end).indices(file.seek(0, io.SEEK_END))
                # Targets disagree about an empty range: nothing, everything or an error.
                if first < last or (start, end) == (None, None):
                    file.seek(first)
                    return file.read(last - first)
        return self._target.make().cat_file(path, start=start, end=end, **self._options)

    def cat(self, paths: list[str], on_error: str, at_once: int | None = None) -> dict[str, Any]:
        """Return each file's bytes, or its error unless `on_error` is "raise"."""
        results: dict[str, Any] = {}
        located = {path: self._locate(path) for path in paths}
        path_of = {name: path for path, (name, of) in located.items() if of == self._variant}

        def fetch(names: list[str], on_progress: Callable[[str], None]) -> Fetched:
            fs, wanted = self._target.make(), {name: path_of[name] for name in names}
            if get := direct.getter(fs, self._telling):
                limit = at_once or fs.batch_size or REQUESTS
                got = sync(fs.loop, self._get_all, get, wanted, on_progress, limit)
            else:
                remote.forget_listings(fs, list(wanted.values()))
                calls = [functools.partial(self._ask_and_cat, path) for path in wanted.values()]
                got = dict(zip(names, self.run(calls, on_error, at_once), strict=True))
            for name, result in got.items():
                if isinstance(result, bytes | Exception):  # The target's answer, not to be kept.
                    results[wanted[name]] = result
            return {name: result for name, result in got.items() if isinstance(result, tuple)}

        read = self._cache.read_many(path_of, fetch, variant=self._variant, max_age=self._max_age)
        results |= {path_of[name]: data for name, data in read.items()}
        if on_error == "raise":
            for result in map(results.get, paths):
                if isinstance(result, Exception):
                    raise result
        rest = [path for path in paths if path not in results]
        calls = [functools.partial(self.cat_range, path, None, None) for path in rest]
        results.update(zip(rest, self.run(calls, on_error, at_once), strict=True))
        return {path: results[path] for path in paths}

    def run(
        self, calls: Sequence[Callable[[], Any]], on_error: str, at_once: int | None = None
    ) -> list[Any]:
        """Make the calls, side by side if the target allows it."""

        def attempt(call: Callable[[], Any]) -> Any:
            try:
                return call()
            except Exception as error:
                if on_error == "raise" or is_interrupt(error):
                    raise
                return error

        if len(calls) < 2 or not self._target.takes_threads():
            return [attempt(call) for call in calls]
        threads = ThreadPoolExecutor(at_once if at_once and 0 < at_once < THREADS else THREADS)
        try:
            return list(threads.map(attempt, calls))
        finally:
            threads.shutdown(wait=False, cancel_futures=True)

    def _locate(self, path: str) -> tuple[str, str]:
        """A link has a copy apart from its destination's, since its `info` differs."""
        name = self._target.name(path)
        return name, self._variant + ("" if name.endswith(f"://{path}") or name == path else path)

    def _open_copy(self, path: str) -> BinaryIO | Exception:
        name, variant = self._locate(path)
        try:
            with contextlib.closing(remote.RemoteFile(self._target, path, self._options)) as source:
                return self._cache.open(name, source, variant=variant, max_age=self._max_age)
        except Exception as error:
            if remote.is_refusal(error):
                return error
            raise

    def _ask_and_cat(self, path: str) -> tuple[Description, bytes] | bytes | None:
        """Return None for a large file, which is better streamed into the folder."""
        fs, found = self._target.make(), None
        try:
            found = remote.ask(fs, path, self._telling)
        except Exception as error:
            if not remote.is_refusal(error):
                raise
        if found and (found.size or 0) > CHUNK:
            return None
        data = fs.cat_file(path, **self._options)
        return (found, data) if found and found.size in (None, len(data)) else bytes(data)

    async def _get_all(
        self,
        get: direct.Get,
        wanted: dict[str, str],
        on_progress: Callable[[str], None],
        limit: int,
    ) -> dict[str, object]:
        async def work(queue: Iterable[str]) -> None:
            for name in queue:
                try:
                    got[name] = await self._get(get, wanted[name], lambda: on_progress(name))  # noqa: B023
                except TimeoutError as error:
                    got[name] = FSTimeoutError(*error.args)
                except Exception as error:
                    # For HTTP this was the target's own request. S3's would also try again.
                    if self._target.kind == identity.HTTP or isinstance(error, FileNotFoundError):
                        got[name] = error

        got: dict[str, object] = {}
        queue = iter(wanted)
        workers = min(limit, len(wanted)) if limit > 0 else len(wanted)
        await asyncio.gather(*(work(queue) for _ in range(workers)))
        return {name: got[name] for name in wanted if name in got}

    async def _get(
        self, get: direct.Get, path: str, on_progress: Callable[[], None]
    ) -> tuple[Description, bytes] | bytes:
        asked_at = shown_at = time.time()
        answer, body = await get(self._target.make(), path, self._telling), io.BytesIO()
        try:
            while chunk := await answer.read(CHUNK):
                body.write(chunk)
                if time.time() > shown_at + 0.5:
                    shown_at = time.time()
                    on_progress()
        finally:
            answer.close()
        was_cut = answer.may_end_early and (await answer.hint() or 0) > body.tell()
        if answer.info is None or was_cut:
            return body.getvalue()
        return description.describe(answer.info, asked_at), body.getvalue()
