"""How every server process here is set up: a predictor's, and the service's."""

import ctypes
import gc
import platform
import socket
from collections.abc import Coroutine, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any, TypeVar

from cachefolio_predictors.table import free_without_collection

Result = TypeVar("Result")

UVICORN_SETTINGS: dict[str, Any] = {
    "http": "cachefolio_predictors.bounded_http:BoundedHttp",
    "ws": "none",
    "log_config": None,
    "log_level": "warning",
    "access_log": False,
    "proxy_headers": False,
    "server_header": False,
    # Longer than a client pool keeps an idle connection, so that the client is the one to close it.
    "timeout_keep_alive": 120,
}

# A full collection walks every key of every cache while requests wait. Make them rare.
_GC_THRESHOLDS = 20_000, 10, 50

# The numbers of two `mallopt` parameters, from glibc's malloc.h.
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3


def listen(host: str, port: int) -> socket.socket:
    """Open a server's socket. `::` stands for every address, those of IPv4 too."""
    found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    family, _, _, _, address = min(found)  # IPv4, where the name has both.
    takes_both = address[0] == "::" and socket.has_dualstack_ipv6()
    return socket.create_server(address, family=family, backlog=2048, dualstack_ipv6=takes_both)


def run(main: Coroutine[Any, Any, Result]) -> Result:
    """Run on uvloop, or on the slower standard loop where there is none, as on Windows."""
    if find_spec("uvloop") is None:
        import asyncio  # which the simulator, another user of this module, need not wait for

        return asyncio.run(main)
    import uvloop

    return uvloop.run(main)


def settle_heap() -> None:
    """Tune a started process for holding many small objects for a long time."""
    gc.freeze()
    gc.set_threshold(*_GC_THRESHOLDS)
    free_without_collection()
    if platform.libc_ver()[0] == "glibc":
        # Once it has seen a large block freed, glibc keeps such blocks in its heap. Snapshots and
        # rebuilt dicts would then leave holes that add two thirds to a large cache's memory.
        # With a fixed threshold it hands them back to the system.
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_MMAP_THRESHOLD, 2**19)
        mallopt(_TRIM_THRESHOLD, 2**20)


@contextmanager
def rare_collections() -> Iterator[None]:
    """Collect garbage as the servers do, for a while, in a process that is somebody else's."""
    before = gc.get_threshold()
    gc.set_threshold(*_GC_THRESHOLDS)
    free_without_collection()
    try:
        yield
    finally:
        gc.set_threshold(*before)
