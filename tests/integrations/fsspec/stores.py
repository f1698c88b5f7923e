"""Stores of each kind, on real servers, which a test can change and break behind fsspec's back."""

import contextlib
import io
import logging
import secrets
import threading
import zipfile
from collections.abc import Callable
from dataclasses import dataclass, field

import fsspec

from tests.integrations.origins import HttpOrigin

BUDGET = 100_000


def read(url, options, **more):
    with fsspec.open(f"cachefolio::{url}", cachefolio=options, **more) as file:
        return file.read()


@contextlib.contextmanager
def serving(server):
    (thread := threading.Thread(target=server.serve_forever, args=[0.01])).start()
    try:
        yield server
    finally:
        server.shutdown()
        thread.join()
        server.server_close()


@dataclass
class Store:
    protocol: str
    options: dict
    root: str
    put: Callable[[str, bytes], object]
    can_change: bool = True
    takes_writes: bool = True
    possible_faults: tuple = ()
    faults: dict = field(default_factory=dict)
    """By the name of the file."""

    def plain(self):
        return fsspec.filesystem(self.protocol, **self.options, skip_instance_cache=True)

    def cached(self, **options):
        return fsspec.filesystem("cachefolio", fs=self.plain(), **options)


def put_in(root):
    def put(name, data):
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_bytes(data)

    return put


@contextlib.contextmanager
def local(root, request):
    yield Store("file", {"auto_mkdir": True}, str(root), put_in(root))


@contextlib.contextmanager
def http(root, request):
    with serving(HttpOrigin()) as origin:
        possible = 403, 404, 429, 500, 503, "cut", "gzip", "no HEAD"
        put = origin.files.__setitem__
        yield Store("http", {}, origin.url, put, True, False, possible, origin.faults)


@contextlib.contextmanager
def zip_over_http(root, request):
    def put(name, data):
        with zipfile.ZipFile(buffer, "a", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr(f"in/{name}", data)
        origin.files["a.zip"] = buffer.getvalue()

    with serving(HttpOrigin()) as origin:
        buffer = io.BytesIO()
        yield Store("zip", {"fo": f"{origin.url}/a.zip"}, "in", put, False, False)


@contextlib.contextmanager
def ftp(root, request):
    from pyftpdlib.authorizers import DummyAuthorizer
    from pyftpdlib.handlers import FTPHandler
    from pyftpdlib.ioloop import IOLoop
    from pyftpdlib.servers import FTPServer

    class Handler(FTPHandler):
        authorizer = DummyAuthorizer()

        def ftp_RETR(self, file):
            if fault := faults.get(file.removeprefix(f"{root}/data/")):
                self._restart_position = 0
                return self.respond(f"{fault} Not now.")
            return super().ftp_RETR(file)

    def serve():
        while not stop.is_set():
            server.ioloop.loop(timeout=0.01, blocking=False)
        server.close_all()

    (root / "data").mkdir()
    faults, stop = {}, threading.Event()
    Handler.authorizer.add_user("user", "dummy", str(root), perm="elradfmw")
    server = FTPServer(("127.0.0.1", 0), Handler, IOLoop())
    (thread := threading.Thread(target=serve)).start()
    options = {"host": "127.0.0.1", "port": server.address[1]}
    options |= {"username": "user", "password": "dummy"}
    try:
        yield Store("ftp", options, "/data", put_in(root / "data"), True, True, (450, 550), faults)
    finally:
        stop.set()
        thread.join()


def S3Server():
    """moto, behind a front that answers for the keys in `faults` with their status."""
    from moto.server import create_backend_app
    from werkzeug.serving import make_server

    def front(environ, start_response):
        server.requests.append(environ["REQUEST_METHOD"])
        if status := server.faults.get(environ["PATH_INFO"].split("/", 2)[-1]):
            start_response(f"{status} Not now", [("Content-Length", "0")])
            return []
        return moto(environ, start_response)

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    moto, server = create_backend_app("s3"), make_server("127.0.0.1", 0, front, threaded=True)
    server.url, server.faults, server.requests = f"http://127.0.0.1:{server.server_port}", {}, []
    return server


@contextlib.contextmanager
def s3(root, request):
    import s3fs

    def put(name, data):
        fs.pipe_file(f"{bucket}/{name}", data)

    server, bucket = request.getfixturevalue("s3_server"), f"bucket-{secrets.token_hex(4)}"
    request.getfixturevalue("monkeypatch").setattr(s3fs.S3FileSystem, "retries", 1)
    options = {"endpoint_url": server.url, "key": "dummy", "secret": "dummy"}
    options["config_kwargs"] = {"retries": {"total_max_attempts": 1}}
    (fs := fsspec.filesystem("s3", **options)).mkdir(bucket)
    server.faults.clear()
    yield Store("s3", options, bucket, put, True, True, (403, 500), server.faults)


KINDS = {"local": local, "http": http, "zip": zip_over_http, "ftp": ftp, "s3": s3}
