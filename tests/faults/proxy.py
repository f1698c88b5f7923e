"""A TCP proxy that can hold up one chosen request, or lose the reply to it."""

import hashlib
import socket
import socketserver
import threading
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field

from redis.asyncio import Redis

from cachefolio.launch.ports import LOOPBACK
from cachefolio.store.layout import Scripts

APPEND, ADD_PIECE, SAVE_SNAPSHOT, PUT_PIECE = (
    hashlib.sha1(Scripts(Redis()).sources[script].encode()).hexdigest().encode()
    for script in ("append", "add_piece", "save_snapshot", "put_piece")
)
"""What marks these scripts on their way to Redis."""

_REFUSALS = (b"-", b"HTTP/1.1 4", b"HTTP/1.1 5")


class Listener(socketserver.ThreadingTCPServer):
    """Serves on a free loopback port, from threads, for as long as it is entered."""

    daemon_threads = True
    request_queue_size = 128

    def __init__(self, handler):
        super().__init__((LOOPBACK, 0), handler)
        self.port = self.server_address[1]
        self.url = f"http://{LOOPBACK}:{self.port}"

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=[0.05], daemon=True).start()
        return self

    def __exit__(self, *exception):
        self.shutdown()
        self.server_close()


@dataclass(eq=False)
class _Trap:
    marker: bytes
    on_reply: bool
    cuts: bool
    sprung: threading.Event = field(default_factory=threading.Event)
    released: threading.Event = field(default_factory=threading.Event)

    def hold(self):
        self.sprung.set()
        self.released.wait()


class Proxy(Listener):
    """Each trap yields a function that says whether it has sprung.

    A change of `target_port` is like one in DNS: it concerns only new connections.
    """

    def __init__(self, target_port):
        super().__init__(_Relay)
        self.target_port = target_port
        self.traps = []
        self.rewrite_reply = lambda data: data

    def holding_request(self, marker, cut=False):
        """Deliver the next request with `marker` only on leaving. With `cut`, its sender has long
        seen the connection break by then."""
        return self._armed(_Trap(marker, on_reply=False, cuts=cut))

    def losing_reply(self, marker):
        """Withhold the next successful reply to such a request, and on leaving cut the line."""
        return self._armed(_Trap(marker, on_reply=True, cuts=True))

    @contextmanager
    def _armed(self, trap):
        self.traps.append(trap)
        try:
            yield trap.sprung.is_set
        finally:
            self.traps.remove(trap)
            trap.released.set()


class _Relay(socketserver.BaseRequestHandler):
    def handle(self):
        self._awaited = None
        address = LOOPBACK, self.server.target_port
        with suppress(OSError), socket.create_connection(address) as self._target:
            for end in (self.request, self._target):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            replies = threading.Thread(target=self._relay_replies, daemon=True)
            replies.start()
            with suppress(OSError):
                self._relay_requests()
            _shut(self._target, socket.SHUT_WR)
            replies.join()

    def _relay_requests(self):
        while data := self.request.recv(2**20):
            armed = (trap for trap in list(self.server.traps) if not trap.sprung.is_set())
            if trap := next((trap for trap in armed if trap.marker in data), None):
                if trap.on_reply:
                    self._awaited = trap
                else:
                    if trap.cuts:
                        _shut(self.request)
                    trap.hold()
            self._target.sendall(data)

    def _relay_replies(self):
        with suppress(OSError):
            while data := self._target.recv(2**20):
                trap, self._awaited = self._awaited, None
                if trap and not trap.sprung.is_set() and not data.startswith(_REFUSALS):
                    trap.hold()
                    break
                self.request.sendall(self.server.rewrite_reply(data))
        _shut(self.request)


def _shut(end, how=socket.SHUT_RDWR):
    with suppress(OSError):
        end.shutdown(how)
