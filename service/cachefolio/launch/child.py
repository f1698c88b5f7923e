"""A command that is kept running."""

import logging
import os
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Self

from cachefolio.backoff import Backoff
from cachefolio.launch.process_group import ProcessGroup

FIRST_BACKOFF_SECONDS = 0.1
MAX_BACKOFF_SECONDS = 10.0
_POLL_SECONDS = 0.02

_log = logging.getLogger(__name__)


class LaunchError(RuntimeError):
    """A child could not be started. The message is meant for the operator."""


class Child:
    """A context manager that runs `command`, and runs it again, with back-off, whenever it exits.

    `env` is laid over this process's environment. The descriptors in `pass_fds` must stay open
    until the child is stopped, since every restart inherits them. On `stop` the child has
    `grace_seconds` between SIGTERM and SIGKILL.
    """

    def __init__(
        self,
        command: Sequence[str],
        *,
        name: str | None = None,
        pass_fds: Sequence[int] = (),
        env: Mapping[str, str] | None = None,
        grace_seconds: float = 10.0,
    ) -> None:
        self.name = name or Path(command[0]).name
        self._command = command
        self._pass_fds = pass_fds
        self._env = {**os.environ, **(env or {})}
        self._grace_seconds = grace_seconds
        self._group: ProcessGroup | None = None
        self._last_status: int | None = None
        self._stopping = threading.Event()
        self._starting = threading.Lock()
        self._supervisor = threading.Thread(target=self._supervise, name=self.name, daemon=True)

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self.stop()

    @property
    def pid(self) -> int:
        """The id of the latest run's process."""
        if self._group is None:
            raise LaunchError(f"{self.name} was not started")
        return self._group.process.pid

    def start(self) -> None:
        try:
            self._group = ProcessGroup(self._command, self._pass_fds, self._env)
        except OSError as error:
            raise LaunchError(f"cannot start {self.name}: {error}") from error
        self._supervisor.start()

    def wait_until(self, ready: Callable[[], bool], timeout: float = 120.0) -> None:
        """Poll `ready` after `start`. Raise `LaunchError` if the child exits or time runs out."""
        deadline = time.monotonic() + timeout
        while not ready():
            if self._last_status is not None:
                raise LaunchError(f"{self.name} {_describe(self._last_status)} while starting")
            if time.monotonic() > deadline:
                raise LaunchError(f"{self.name} was not ready within {timeout:g} s")
            time.sleep(_POLL_SECONDS)

    def terminate(self) -> None:
        """Ask the child to exit for good, without waiting for it."""
        with self._starting:
            if not self._stopping.is_set():
                self._stopping.set()
                if self._group is not None:
                    self._group.terminate()

    def stop(self) -> None:
        self.terminate()
        if self._group is None or not self._supervisor.is_alive():
            return
        self._supervisor.join(self._grace_seconds)
        if self._supervisor.is_alive():
            _log.warning("%s ignored SIGTERM for %g s; killing it", self.name, self._grace_seconds)
            self._group.process.kill()
            self._supervisor.join()

    def _supervise(self) -> None:
        backoff = Backoff(FIRST_BACKOFF_SECONDS, MAX_BACKOFF_SECONDS)
        group = self._group
        while True:
            if group is not None:
                started = time.monotonic()
                self._last_status = group.wait()
                backoff.forgive(time.monotonic() - started)
            if self._stopping.wait(backoff.lengthen()):
                return
            group = self._restart()

    def _restart(self) -> ProcessGroup | None:
        with self._starting:
            if self._stopping.is_set():
                return None
            _log.warning("%s %s; restarting it", self.name, _describe(self._last_status or 0))
            try:
                self._group = ProcessGroup(self._command, self._pass_fds, self._env)
            except OSError as error:
                _log.error("cannot restart %s: %s", self.name, error)
                return None
            return self._group


@contextmanager
def running(children: Sequence[Child]) -> Iterator[None]:
    """Run several children, which start side by side and stop side by side."""
    with ExitStack() as stack:
        try:
            for child in children:
                stack.enter_context(child)
            yield
        finally:
            for child in children:
                child.terminate()


def _describe(status: int) -> str:
    return f"was killed by signal {-status}" if status < 0 else f"exited with status {status}"
