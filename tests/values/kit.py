"""A cache of values over plain HTTP, and a look into each kind of store."""

import os
import random
import shutil
import socket
from contextlib import contextmanager, suppress
from urllib.parse import quote, urlsplit

import httpx
import pytest

from cachefolio.launch.ports import LOOPBACK
from tests.faults.servers import Server
from tests.stack import Cache


def noise(length, seed=0):
    return random.Random(seed).randbytes(length)


class Values(Cache):
    """Keyword arguments become headers: `ttl=5` is `Cachefolio-TTL: 5`."""

    @classmethod
    def create(cls, service, capacity=2**30, **settings):
        return cls(service, service.create(capacity=capacity, values=True, **settings).name)

    def at(self, service):
        return Values(service, self.name)

    def url(self, key):
        return f"{self.service.url}{self.path}/values/{quote(key).replace('.', '%2E')}"

    def call(self, method, key, content=None, headers=None, **named):
        headers = {f"Cachefolio-{name}": str(value) for name, value in named.items()} | (
            headers or {}
        )
        return self.service.http.request(method, self.url(key), content=content, headers=headers)

    def read(self, key, **named):
        response = self.call("GET", key, **named)
        if response.status_code == 404:
            assert response.json()["type"] == "urn:cachefolio:no-value"
            return None
        assert response.status_code == 200, response.text
        return response.content

    def write(self, key, content, **named):
        """Return whether the value was kept."""
        response = self.call("PUT", key, content, **named)
        assert response.status_code == 200, response.text
        return {"true": True, "false": False}[response.headers["Cachefolio-Kept"]]

    def claim(self, key, seconds=600):
        response = self.call("GET", key, claim=seconds)
        assert response.status_code == 404, response
        return response.headers["Cachefolio-Load"]

    @contextmanager
    def begin_upload(self, key, *headers):
        """Yield a socket on which only the head of a PUT has been sent."""
        url = urlsplit(self.url(key))
        with socket.create_connection((url.hostname, url.port), timeout=60) as connection:
            lines = f"PUT {url.path} HTTP/1.1", "Host: localhost", *headers, "", ""
            connection.sendall("\r\n".join(lines).encode())
            yield connection


def status_on(connection):
    head = b""
    while not head.endswith(b"\r\n\r\n"):
        head += (byte := connection.recv(1))
        assert byte, head
    return int(head.split()[1])


class InRedis:
    def __init__(self, client):
        self._client = client

    def pieces(self, cache_name):
        """Map each piece's place to its bytes."""
        keys = list(self._client.scan_iter(f"cachefolio:{{{cache_name}}}:values:*:*", 10_000))
        found = zip(keys, self._client.mget(keys), strict=True) if keys else ()
        return {key: piece for key, piece in found if piece is not None}

    def replace(self, place, content):
        self._client.delete(place) if content is None else self._client.set(place, content)


class InFiles:
    def __init__(self, files, root):
        self._files, self._root = files, root

    def pieces(self, cache_name):
        found = {}
        for path in self._files.find(self._root):
            with suppress(FileNotFoundError):
                if f"/{cache_name}-" in path:
                    found[path] = self._files.cat_file(path)
        return found

    def replace(self, place, content):
        self._files.rm_file(place) if content is None else self._files.pipe_file(place, content)


class S3Server(Server):
    """MinIO. `environment` leads a client to it, and to nothing else."""

    def prepare(self, stack):
        if not (program := shutil.which("minio")):
            pytest.skip("needs minio on PATH")
        self.url = f"http://{LOOPBACK}:{self.port}"
        self.options = {"endpoint_url": self.url, "key": "tester", "secret": "only-for-tests"}
        self.environment = {
            **{name: value for name, value in os.environ.items() if not name.startswith("AWS_")},
            "AWS_ENDPOINT_URL": self.url,
            "AWS_ACCESS_KEY_ID": self.options["key"],
            "AWS_SECRET_ACCESS_KEY": self.options["secret"],
            "AWS_EC2_METADATA_DISABLED": "true",
            "no_proxy": LOOPBACK,
        }
        self.command = [
            *("env", "MINIO_UPDATE=off", "MINIO_BROWSER=off", f"HOME={self.folder}"),
            *("MINIO_ROOT_USER=tester", "MINIO_ROOT_PASSWORD=only-for-tests"),
            *(program, "server", "--address", f"{LOOPBACK}:{self.port}", "data"),
        ]

    def answers(self):
        with suppress(httpx.TransportError):
            return httpx.get(f"{self.url}/minio/health/cluster", trust_env=False).is_success
