"""Starting a whole service: its socket, Redis, the predictors and the workers."""

import contextlib
import ipaddress
import os
import secrets
import signal
import socket
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import click
from msgspec import json, structs

from cachefolio import launch
from cachefolio.api import worker
from cachefolio.background import spawn
from cachefolio.cli import _portfolio_notice
from cachefolio.replica.config import Config
from cachefolio_predictors import hosting
from cachefolio_predictors.connections import url_of

_NOT_ON_WINDOWS = (
    "the service needs Linux or macOS, for its embedded Redis and for saving caches in a forked "
    "process. On Windows, run it in WSL or Docker. The client, `simulate` and `predictor` work "
    "without it."
)


@dataclass
class Stack:
    config: Config
    """With an empty `redis_url`, an embedded server keeps its data in `data_dir`."""
    data_dir: Path
    portfolio: Sequence[str]
    """The policies to start here, beside the predictors in `config`."""
    host: str = "127.0.0.1"
    port: int = 8000
    workers: int = 1
    advertise_host: str | None = None
    peer_port: int = 0
    appendfsync: str = "always"

    def run(self, on_started: Callable[[str], None]) -> None:
        """Serve until SIGINT or SIGTERM, then stop everything. `on_started` is given the URL."""
        if not hasattr(os, "fork"):
            raise click.ClickException(_NOT_ON_WINDOWS)
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, signal.default_int_handler)
        try:
            with contextlib.suppress(KeyboardInterrupt), contextlib.ExitStack() as stack:
                self._serve(stack, on_started)
        except (launch.LaunchError, OSError) as error:
            raise click.ClickException(str(error)) from error

    def _serve(self, stack: contextlib.ExitStack, on_started: Callable[[str], None]) -> None:
        listener = stack.enter_context(self._listen())
        bound, port = listener.getsockname()[:2]
        address = ipaddress.ip_address(bound)
        if not address.is_loopback and not (self.config.token or self.config.admin_token):
            warning = f"Warning: listening on {bound} without --token."
            click.echo(
                f"{warning} Anyone who can reach it can change or delete any cache.", err=True
            )
        config = self._start_dependencies(stack)
        advertised = self.advertise_host or (
            _own_address(listener.family) if address.is_unspecified else bound
        )
        first, *further = (
            worker.Assignment(
                config, listener.fileno(), advertised, self.peer_port and self.peer_port + index
            )
            for index in range(self.workers)
        )
        children = [_worker_process(assignment) for assignment in further]
        stack.enter_context(launch.running(children))
        url = url_of("localhost" if address.is_unspecified else bound, port)
        tasks = []  # The event loop keeps only weak references.

        def started() -> None:
            on_started(url)
            tasks.append(spawn(_portfolio_notice.announce(config, url), "reading the portfolios"))

        worker.run(first, started)
        # The children are stopped next, in order and within seconds. Let that finish.
        signal.signal(signal.SIGINT, signal.SIG_IGN)

    def _listen(self) -> socket.socket:
        try:
            return hosting.listen(self.host, self.port)
        except (OSError, UnicodeError) as error:
            cause = f"cannot listen on {self.host!r}, port {self.port}: {error}"
            raise click.ClickException(f"{cause}. Choose another --host or --port.") from error

    def _start_dependencies(self, stack: contextlib.ExitStack) -> Config:
        config = self.config
        redis_url = config.redis_url or stack.enter_context(
            launch.embedded_redis(self.data_dir, appendfsync=self.appendfsync)
        )
        # Every user of this machine can reach loopback. The token travels in these predictors'
        # URLs, so that no other predictor is sent it.
        token = config.predictor_token or secrets.token_hex(24)
        own = stack.enter_context(launch.predictor_processes(self.portfolio, token))
        if not config.predictor_token:
            own = {name: url.replace("//", f"//:{token}@") for name, url in own.items()}
        return structs.replace(config, redis_url=redis_url, predictors=own | config.predictors)


def default_data_dir() -> Path:
    return Path(os.environ.get("XDG_DATA_HOME") or Path.home() / ".local/share") / "cachefolio"


def _worker_process(assignment: worker.Assignment) -> launch.Child:
    return launch.Child(
        [sys.executable, "-P", "-m", worker.__name__],
        name="worker",
        pass_fds=[assignment.listener],
        env={worker.VARIABLE: json.encode(assignment).decode()},
    )


def _own_address(listening: socket.AddressFamily) -> str:
    """Return this machine's address for a socket on all addresses. One on IPv6 takes IPv4 too."""
    family = socket.AF_UNSPEC if listening == socket.AF_INET6 else socket.AF_INET
    try:
        found = socket.getaddrinfo(socket.gethostname(), None, family, socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        found = []
    addresses = [ipaddress.ip_address(address[0]) for *_, address in found]
    # A link-local address of IPv6 means nothing without the name of the caller's interface.
    usable = [each for each in addresses if not (each.version == 6 and each.is_link_local)]
    return str(min(usable, key=lambda each: (each.is_loopback, each.version), default="127.0.0.1"))
