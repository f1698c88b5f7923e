"""The file system behind the cache."""

import copy
import os
from typing import Any, Self

import fsspec
from fsspec import AbstractFileSystem
from fsspec.config import apply_config

from cachefolio.integrations.fsspec import identity


class Target:
    def __init__(self, fs: AbstractFileSystem, is_made: bool = True) -> None:
        self.outline = fs
        """Good for spelling paths, and perhaps for nothing else."""
        self.kind = identity.kind(fs)
        self.protocols = [fs.protocol] if isinstance(fs.protocol, str) else [*fs.protocol]
        self._pid = os.getpid() if is_made else None
        self._identity: identity.Identity | None = None

    @classmethod
    def of(cls, protocol: str, options: dict[str, Any]) -> Self:
        """Put off opening a remote archive, which takes requests that a hit does not need."""
        outline = object.__new__(fs_class := fsspec.get_filesystem_class(protocol))
        url, inner = options.get("fo"), options.get("target_options") or {}
        is_read_archive = identity.kind(outline) in identity.ARCHIVES and (
            options.get("mode", "r") == "r"
        )
        if is_read_archive and isinstance(url, str):
            outline.of = fsspec.open(url, protocol=options.get("target_protocol"), **inner)
            outline.storage_args, outline.storage_options = (), apply_config(fs_class, options)
            if identity.kind(outline.of.fs) in (identity.HTTP, identity.S3):
                return cls(outline, is_made=False)
        if options.get("asynchronous"):  # We call it from ordinary functions, in any thread.
            options = options | {"asynchronous": False}
        return cls(fs_class(**options))

    @property
    def is_made(self) -> bool:
        return self._pid is not None

    def make(self) -> AbstractFileSystem:
        """Return it. It is made anew in a forked worker, which cannot use its parent's sockets."""
        if self._pid != os.getpid():
            self.outline, self._identity = copy.copy(self.outline), None
            self._pid = os.getpid()
        return self.outline

    def identify(self) -> identity.Identity:
        fs = self.make() if self.is_made else self.outline
        self._identity = found = self._identity or identity.identify(fs)
        return found

    def name(self, path: str) -> str:
        """Give all spellings of a local file one name, so that a write to any forgets them all."""
        path = os.path.realpath(path) if self.kind == identity.LOCAL else path
        return str(self.outline.unstrip_protocol(path))

    def takes_threads(self) -> bool:
        """Only asynchronous file systems are sure to. FTP, for one, has a single connection."""
        fs = self.make()
        while identity.kind(fs) == identity.DIRECTORY:
            fs = fs.fs
        return bool(fs.async_impl) and not hasattr(fs, "sync_fs")
