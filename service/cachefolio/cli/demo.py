"""`cachefolio demo`: a throwaway service, and a workload to watch on its dashboard."""

import contextlib
import os
import signal
import tempfile
import threading
import time
from pathlib import Path

import click

from cachefolio.cli._options import option, port_option
from cachefolio.lab import demo
from cachefolio_predictors.catalog import DEFAULT_PORTFOLIO

_NAME = "demo"
_BATCHES_PER_SECOND = 10


@click.command("demo")
@port_option
@option("--seconds", type=click.IntRange(1, 86_400), default=600, help="Stop after so long.")
@option("--rate", type=click.IntRange(1, 100_000), default=500, help="Requests a second, at most.")
def command(port: int, seconds: int, rate: int) -> None:
    """Start a temporary service, and feed it a workload whose best policy changes."""
    from cachefolio.cli._stack import Stack
    from cachefolio.replica.config import Config

    feeder = _Feeder(seconds, rate)
    with tempfile.TemporaryDirectory(prefix="cachefolio-demo-") as folder:
        stack = Stack(Config("", {}), Path(folder), DEFAULT_PORTFOLIO, port=port)
        try:
            stack.run(feeder.start)
        finally:
            feeder.stopped.set()
    if feeder.failure:
        raise click.ClickException(f"the workload stopped: {feeder.failure}")
    click.echo("The demo has stopped, and its data is deleted.")


class _Feeder:
    """Runs beside the service's event loop, and ends the service when it ends itself."""

    def __init__(self, seconds: int, rate: int) -> None:
        self._seconds, self._rate = seconds, rate
        self.stopped = threading.Event()
        self.failure: Exception | None = None

    def start(self, url: str) -> None:
        threading.Thread(target=self._run, args=[url], daemon=True).start()

    def _run(self, url: str) -> None:
        try:
            self._feed(url)
        except Exception as error:
            self.failure = error
        if not self.stopped.is_set():
            os.kill(os.getpid(), signal.SIGTERM)

    def _feed(self, url: str) -> None:
        from cachefolio.client import Client, UnavailableError

        size = max(1, self._rate // _BATCHES_PER_SECOND)
        with Client(url) as client:
            client.create(_NAME, demo.CAPACITY)
            click.echo(f"Open {url}/#{_NAME} and watch the weights move.")
            click.echo(f"The demo stops after {self._seconds} s, or at Ctrl-C.\n")
            deadline = time.monotonic() + self._seconds
            for phase, keys in demo.workload():
                click.echo(phase.description)
                for start in range(0, len(keys), size):
                    due = time.monotonic() + size / self._rate
                    # After Ctrl-C the service goes away before `stopped` is set.
                    with contextlib.suppress(UnavailableError):
                        client.batch(_NAME, keys[start : start + size])
                    if self.stopped.wait(due - time.monotonic()) or time.monotonic() > deadline:
                        return
