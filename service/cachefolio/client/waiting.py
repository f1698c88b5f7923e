"""One body of code for threads and for asyncio's tasks.

Whatever may wait is a coroutine that waits only through a runtime or a connection. Given ones that
block, such a coroutine never suspends, and `finish` runs it to its end with no event loop.
"""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Coroutine
from typing import Any, Concatenate, ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Work = Coroutine[Any, Any, None]

PATIENCE = 1.0
"""Seconds after which a waiter looks for itself, since whoever was to wake it may be gone."""


def finish(coroutine: Coroutine[Any, Any, Result]) -> Result:
    try:
        coroutine.send(None)
    except StopIteration as end:
        result: Result = end.value
        return result
    coroutine.close()
    raise RuntimeError("a blocking call tried to wait for an event loop")


def blocking(
    method: Callable[Concatenate[Any, Arguments], Coroutine[Any, Any, Result]],
) -> Callable[Concatenate[Any, Arguments], Result]:
    """Make a method, with the same signature, that finishes `method` on the object's `_core`."""

    @functools.wraps(method)
    def call(self: Any, /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        return finish(method(self._core, *args, **kwargs))

    return call


class Signal:
    """It is set once. Threads and the tasks of any event loop can wait for it."""

    def __init__(self) -> None:
        self.is_set = False
        self.wakers: list[Callable[[], object]] = []

    def set(self) -> None:
        self.is_set = True
        while self.wakers:
            with contextlib.suppress(RuntimeError):  # That waiter's event loop has closed.
                self.wakers.pop()()


class Threads:
    def caller(self) -> object:
        return threading.get_ident()

    def home(self) -> object:
        """Work left for `later` is not done anywhere else, such as in a forked process."""
        return os.getpid()

    async def wait(self, signal: Signal, meanwhile: Callable[[], object] = bool) -> None:
        (gate := threading.Lock()).acquire()
        signal.wakers.append(gate.release)
        while not signal.is_set and not gate.acquire(timeout=PATIENCE):
            meanwhile()

    async def shield(self, work: Work) -> None:
        await work

    def start(self, work: Callable[[], Work]) -> None:
        finish(work())

    def later(self, seconds: float, work: Callable[[], Work]) -> None:
        timer = threading.Timer(seconds, self.start, [work])
        timer.daemon = True
        timer.start()


class Tasks:
    def __init__(self) -> None:
        import asyncio  # Here, since it is slow to import.

        self._asyncio = asyncio
        self._running: set[object] = set()
        """The event loop itself keeps only weak references."""

    def caller(self) -> object:
        return self._asyncio.current_task()

    def home(self) -> object:
        return self._asyncio.get_running_loop()

    async def wait(self, signal: Signal, meanwhile: Callable[[], object] = bool) -> None:
        gate = (loop := self._asyncio.get_running_loop()).create_future()
        signal.wakers.append(lambda: loop.call_soon_threadsafe(gate.cancel))
        while not signal.is_set and not (await self._asyncio.wait([gate], timeout=PATIENCE))[0]:
            meanwhile()

    async def shield(self, work: Work) -> None:
        """Finish work that others depend on, even if this caller is cancelled."""
        await self._asyncio.shield(self._task(work))

    def start(self, work: Callable[[], Work]) -> None:
        with contextlib.suppress(RuntimeError):  # With no loop running, the next call does it.
            self.later(0, work)

    def later(self, seconds: float, work: Callable[[], Work]) -> None:
        self._asyncio.get_running_loop().call_later(seconds, lambda: self._task(work()))

    def _task(self, work: Work) -> Any:
        self._running.add(task := self._asyncio.create_task(work))
        task.add_done_callback(self._running.discard)
        return task


Runtime = Threads | Tasks
