"""One process of the service, on the public socket and on a private one for its peers.

`python -m cachefolio.api.worker` is how `serve --workers` starts the further ones.
"""

import logging
import os
import socket
from collections.abc import Callable
from types import FrameType

import uvicorn
from msgspec import Struct, json

from cachefolio.api.app import create_app
from cachefolio.replica.config import Config
from cachefolio_predictors import hosting
from cachefolio_predictors.connections import url_of

VARIABLE = "_CACHEFOLIO_WORKER"
"""Holds a further worker's `Assignment`. Unlike a command line, other users cannot read it."""


class Assignment(Struct):
    config: Config
    listener: int
    """The descriptor of the public socket."""
    advertise_host: str
    peer_port: int


class _Server(uvicorn.Server):
    on_started: Callable[[], None] | None = None

    def handle_exit(self, sig: int, frame: FrameType | None) -> None:
        # At a second Ctrl-C uvicorn would skip the shutdown that gives up the leases.
        self.should_exit = True

    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        await super().startup(sockets)
        hosting.settle_heap()
        if self.started and self.on_started:
            self.on_started()


def run(assignment: Assignment, on_started: Callable[[], None] | None = None) -> None:
    """Serve until SIGINT or SIGTERM, and then give up the leases."""
    logging.basicConfig(format="%(asctime)s %(levelname)s %(name)s: %(message)s")
    public = socket.socket(fileno=os.dup(assignment.listener))
    private = hosting.listen(public.getsockname()[0], assignment.peer_port)
    peer_url = url_of(assignment.advertise_host, private.getsockname()[1])
    server = _Server(
        uvicorn.Config(
            create_app(assignment.config, peer_url),
            lifespan="on",
            timeout_graceful_shutdown=5,
            **hosting.UVICORN_SETTINGS,
        )
    )
    server.on_started = on_started
    hosting.run(server.serve([public, private]))


if __name__ == "__main__":
    run(json.decode(os.environ.pop(VARIABLE), type=Assignment))
