"""Origins for the disk cache's tests: one in memory, and a real HTTP server."""

import gzip
import io
import random
import re
import threading
import zlib
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from cachefolio.integrations.disk import Description


def content(name, size):
    return random.Random(name).randbytes(size)


def copies(folder):
    return sorted(path for path in folder.iterdir() if re.match("[0-9a-f]{64}-", path.name))


def bytes_in(folder):
    return sum(path.stat().st_size for path in copies(folder))


@dataclass
class Blob:
    data: bytes
    version: str | None = ""
    downloads: int = 0

    def describe(self):
        return Description(len(self.data), self.version)

    def stream(self):
        self.downloads += 1
        return self.open()

    def open(self):
        return io.BytesIO(self.data)


class HttpOrigin(ThreadingHTTPServer):
    """`faults` gives a file a status, or "cut", "gzip", "no HEAD" or "wrong HEAD"."""

    request_queue_size = 256

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.files, self.faults, self.requests = {}, {}, []
        self.serves_ranges = self.tells_length = True
        self.may_finish = threading.Event()
        self.may_finish.set()

    def gets(self, name):
        return self.requests.count(("GET", name))

    def handle_error(self, request, client_address):
        """Readers hang up early, and some are killed."""


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        origin, name = self.server, self.path[1:]
        origin.requests.append((self.command, name))
        data, fault, is_head = (
            origin.files.get(name),
            origin.faults.get(name),
            self.command == "HEAD",
        )
        if isinstance(fault, int) or data is None or (fault == "no HEAD" and is_head):
            return self.send_error(fault if isinstance(fault, int) else 405 if data else 404)
        tag, asked = zlib.crc32(data), re.match(r"bytes=(\d*)-(\d*)", self.headers["Range"] or "")
        if asked := origin.serves_ranges and asked:
            first, last = asked.groups()
            data = data[int(first) : int(last or len(data)) + 1] if first else data[-int(last) :]
            if not data:
                return self.send_error(416)
        self.send_response(206 if asked else 200)
        self.send_header("Content-Type", "application/octet-stream")
        if fault == "gzip" and "gzip" in self.headers["Accept-Encoding"] and not asked:
            data, tag = gzip.compress(data), f"{tag}-gzip"
            self.send_header("Content-Encoding", "gzip")
        self.send_header("ETag", f'"{tag}"')
        if origin.tells_length is True or origin.tells_length == self.command:
            self.send_header("Content-Length", str(len(data) + (fault == "wrong HEAD") * is_head))
        self.end_headers()
        if not is_head:
            self.wfile.write(data[: len(data) // 2])
            origin.may_finish.wait(60)
            self.wfile.write(b"" if fault == "cut" else data[len(data) // 2 :])
        return None

    def do_HEAD(self):
        self.do_GET()

    def log_message(self, *arguments):
        pass
