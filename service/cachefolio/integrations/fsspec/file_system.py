"""A file system that reads whole files through a disk cache, and passes the rest to its target.

fsspec's base class builds `head`, `read_text`, `read_block` and the like on `_open`. So nothing
unknown is passed to the target, whose own versions would bypass the cache.
"""

import contextlib
import functools
import glob
import io
import os
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import fsspec
import platformdirs
from fsspec.callbacks import DEFAULT_CALLBACK, Callback
from fsspec.implementations.chained import ChainedFileSystem
from fsspec.utils import isfilelike, stringify_path

from cachefolio.integrations.disk import DiskCache
from cachefolio.integrations.fsspec import identity
from cachefolio.integrations.fsspec.files import AfterCommit, LocalCopy, WrittenFile
from cachefolio.integrations.fsspec.reader import Reader
from cachefolio.integrations.fsspec.target import Target

WEEK = 7 * 86_400

_caches: dict[Path, DiskCache] = {}
"""One for each folder, since an engine is slow to start and fsspec makes many file systems."""


def _unprefixed(path: Any) -> Any:
    """Drop only our own prefix. The target's stripping would also drop a final slash."""
    if isinstance(path, list):
        return [_unprefixed(one) for one in path]
    if isinstance(path := stringify_path(path), str):
        return path.removeprefix("cachefolio::").removeprefix("cachefolio://")
    return path


def _passed_on(name: str) -> Callable[..., Any]:
    def method(self: "CachefolioFileSystem", *args: Any, **kwargs: Any) -> Any:
        if "path" in kwargs:
            kwargs["path"] = _unprefixed(kwargs["path"])
        return getattr(self.target, name)(*map(_unprefixed, args[:1]), *args[1:], **kwargs)

    return method


class CachefolioFileSystem(ChainedFileSystem):  # type: ignore[misc]
    protocol: str | tuple[str, ...] = "cachefolio"
    cachable = False  # A remembered instance would not set its capacity again.

    def __init__(
        self,
        target_protocol: str | None = None,
        target_options: dict[str, Any] | None = None,
        fs: fsspec.AbstractFileSystem | None = None,
        capacity: int | str | None = None,
        cache_storage: str | os.PathLike[str] | None = None,
        expiry_time: float | None = WEEK,
        check_files: bool = False,
        fo: str | None = None,
        **kwargs: Any,
    ) -> None:
        """The target is `fs`, or is made from `target_protocol`. fsspec passes the path as `fo`."""
        if unknown := sorted(identity.telling(kwargs).keys() - set(fsspec.available_protocols())):
            raise TypeError(
                f"cachefolio has no option {unknown[0]!r}: it takes capacity, cache_storage, "
                "expiry_time and check_files. The target's options go under its protocol, as in "
                "s3={'anon': True}"
            )
        if (fs is None) == (target_protocol is None):
            raise ValueError("name one target: cachefolio::URL, target_protocol or fs")
        if expiry_time and not (isinstance(expiry_time, int | float) and expiry_time > 0):
            raise ValueError(f"expiry_time must be seconds above 0, or None, not {expiry_time!r}")
        if not isinstance(cache_storage, str | os.PathLike | None):
            raise TypeError(f"cache_storage must be one folder, not {cache_storage!r}")
        super().__init__(**kwargs)
        self._target = (
            Target.of(target_protocol, target_options or {}) if target_protocol else Target(fs)
        )
        self._max_age = 0 if check_files else expiry_time or None
        outline = self._target.outline
        self.sep, self.root_marker = outline.sep, outline.root_marker
        # DuckDB sends us the URLs of these protocols, and a listing's URLs have the target's.
        self.protocol = ("cachefolio", *self._target.protocols)
        # fsspec calls this on the class too, before there is a target.
        self._strip_protocol = self._strip_both_protocols  # type: ignore[method-assign]

        default = platformdirs.user_cache_path("cachefolio") / "files"
        folder = Path(cache_storage or default).expanduser().resolve()
        self.cache = _caches.get(folder) or _caches.setdefault(folder, DiskCache(folder, capacity))
        if capacity is not None:
            self.cache.resize(capacity)
        if not (self._target.is_made or (fo and self._copy_info(fo, {}))):
            self._target.make()  # An archive that cannot be opened fails here, as without us.

    @property
    def target(self) -> fsspec.AbstractFileSystem:
        return self._target.make()

    @classmethod
    def _strip_protocol(cls, path: Any) -> Any:
        return _unprefixed(path)

    def _strip_both_protocols(self, path: Any) -> Any:
        if isinstance(path, list):
            return [self._strip_both_protocols(one) for one in path]
        return self._target.outline._strip_protocol(_unprefixed(path))

    def unstrip_protocol(self, name: str) -> Any:
        return self._target.outline.unstrip_protocol(_unprefixed(name))

    # Reading

    def _reader(self, options: dict[str, Any]) -> Reader:
        given = {name: value for name, value in options.items() if value is not None}
        return Reader(self.cache, self._target, self._max_age, given)

    def _open(self, path: str, mode: str = "rb", autocommit: bool = True, **kwargs: Any) -> Any:
        options = {name: value for name, value in kwargs.items() if value is not None}
        if set(mode) != set("rb"):
            with self._changing([path]) as forget:
                options |= {} if autocommit else {"autocommit": False}
                return WrittenFile(self.target.open(path, mode, **options), forget)
        file = self._reader(options).open(path)
        return LocalCopy(file, self, path, options) if type(file) is io.BufferedReader else file

    def cat_file(
        self, path: str, start: int | None = None, end: int | None = None, **kwargs: Any
    ) -> Any:
        path, reader = self._strip_protocol(path), self._reader(kwargs)
        if start is None and end is None:
            return reader.cat([path], "raise")[path]
        return reader.cat_range(path, start, end)

    def cat(
        self,
        path: Any,
        recursive: bool = False,
        on_error: str = "raise",
        batch_size: int | None = None,
        **kwargs: Any,
    ) -> Any:
        paths = self.expand_path(path, recursive, kwargs.pop("maxdepth", None))
        is_one = not isinstance(path, list) and paths == [self._strip_protocol(path)]
        if is_one and not self._target.outline.async_impl:
            on_error = "raise"  # Only asynchronous targets return the error of a single file.
        if kwargs.keys() & {"start", "end"}:
            ends = kwargs.pop("start", None), kwargs.pop("end", None)
            policy = "raise" if on_error == "raise" else "return"
            parts = self.cat_ranges(paths, *ends, on_error=policy, **kwargs)
            found = dict(zip(paths, parts, strict=True))
        else:
            found = self._reader(kwargs).cat(paths, on_error, batch_size)
        if is_one:
            return found[paths[0]]
        return {p: x for p, x in found.items() if on_error != "omit" or isinstance(x, bytes)}

    def cat_ranges(
        self,
        paths: list[str],
        starts: Any,
        ends: Any,
        max_gap: int | None = None,
        on_error: str = "return",
        batch_size: int | None = None,
        **kwargs: Any,
    ) -> list[Any]:
        def plan(path: str, start: int | None, end: int | None) -> Callable[[], Any]:
            return functools.partial(reader.cat_range, self._strip_protocol(path), start, end)

        reader = self._reader(kwargs)
        starts, ends = (list(x) if isinstance(x, Iterable) else x for x in (starts, ends))
        planner = SimpleNamespace(cat_file=plan)
        calls = fsspec.AbstractFileSystem.cat_ranges(planner, paths, starts, ends, max_gap)
        return reader.run(calls, "return" if on_error == "return" else "raise", batch_size)

    def get_file(
        self,
        rpath: str,
        lpath: Any = None,
        callback: Callback = DEFAULT_CALLBACK,
        outfile: Any = None,
        **kwargs: Any,
    ) -> Any:
        path, lpath = self._strip_protocol(rpath), lpath if outfile is None else outfile
        if not isfilelike(lpath):
            lpath = Path(lpath)
            if (lpath.is_dir() or str(rpath).endswith("/")) and self.isdir(path):
                return lpath.mkdir(parents=True, exist_ok=True)
            lpath.parent.mkdir(parents=True, exist_ok=True)
        if not (file := self._reader(kwargs).open_copy(path)):
            if self.isdir(path) and self._target.kind != identity.HTTP and not isfilelike(lpath):
                return lpath.mkdir(exist_ok=True)
            return self.target.get_file(path, stringify_path(lpath), callback=callback, **kwargs)
        with file, contextlib.nullcontext(lpath) if isfilelike(lpath) else lpath.open("wb") as out:
            callback.set_size(os.fstat(file.fileno()).st_size)
            while chunk := file.read(self.blocksize):
                out.write(chunk)
                callback.relative_update(len(chunk))
        return None

    def get(
        self,
        rpath: Any,
        lpath: Any,
        recursive: bool = False,
        callback: Callback = DEFAULT_CALLBACK,
        maxdepth: int | None = None,
        batch_size: int | None = None,
        **kwargs: Any,
    ) -> None:
        def get_one(source: str, destination: str) -> None:
            with callback.branched(source, destination) as child:
                self.get_file(source, destination, callback=child, **kwargs)
            callback.relative_update(1)

        def plan(source: str, destination: str, callback: Callback) -> None:
            Path(destination).parent.mkdir(parents=True, exist_ok=True)
            calls.append(functools.partial(get_one, source, destination))

        # The base class knows where each file goes, but would fetch them one after another.
        calls: list[Callable[[], None]] = []
        planner = SimpleNamespace(expand_path=self.expand_path, isdir=self.isdir, get_file=plan)
        fsspec.AbstractFileSystem.get(planner, rpath, lpath, recursive, maxdepth=maxdepth)
        callback.set_size(len(calls))
        self._reader(kwargs).run(calls, "raise", batch_size)

    # A fresh copy answers for its file: a hit then needs no network, and the size fits the bytes.

    def _copy_info(self, path: str, options: dict[str, Any]) -> dict[str, Any] | None:
        return self._reader(options).info(self._strip_protocol(path))

    def info(self, path: str, **kwargs: Any) -> Any:
        return self._copy_info(path, kwargs) or self.target.info(_unprefixed(path), **kwargs)

    def exists(self, path: str, **kwargs: Any) -> bool:
        found = self._copy_info(path, kwargs) or self.target.exists(_unprefixed(path), **kwargs)
        return bool(found)

    def isfile(self, path: str) -> bool:
        return bool(self._copy_info(path, {}) or self.target.isfile(_unprefixed(path)))

    def isdir(self, path: str) -> bool:
        # Over HTTP, a page with links is a directory too.
        found = self._copy_info(path, {})
        is_file = found and found.get("mimetype") != "text/html" and not str(path).endswith("/")
        return not is_file and self.target.isdir(_unprefixed(path))

    def glob(self, path: str, maxdepth: int | None = None, **kwargs: Any) -> Any:
        # `cat` and `get` take the `?` of a URL's query for a pattern.
        if self._target.kind == identity.HTTP and not kwargs and self._copy_info(path, {}):
            return [self._strip_protocol(path)]
        return self.target.glob(_unprefixed(path), maxdepth=maxdepth, **kwargs)

    ls, find, walk, du, lexists = map(_passed_on, ("ls", "find", "walk", "du", "lexists"))
    created, modified, sign = map(_passed_on, ("created", "modified", "sign"))
    checksum, ukey, invalidate_cache = map(_passed_on, ("checksum", "ukey", "invalidate_cache"))
    mkdir, makedirs, rmdir, _parent = map(_passed_on, ("mkdir", "makedirs", "rmdir", "_parent"))
    start_transaction, end_transaction = map(_passed_on, ("start_transaction", "end_transaction"))

    # Writing. The base class builds `put`, `copy` and `write_text` on these.

    @property
    def transaction(self) -> Any:
        return self.target.transaction

    def pipe_file(self, path: str, value: bytes, *args: Any, **kwargs: Any) -> Any:
        with self._changing([path]):
            return self.target.pipe_file(self._strip_protocol(path), value, *args, **kwargs)

    def put_file(self, lpath: str, rpath: str, *args: Any, **kwargs: Any) -> Any:
        with self._changing([rpath]):
            return self.target.put_file(lpath, self._strip_protocol(rpath), *args, **kwargs)

    def cp_file(self, path1: str, path2: str, **kwargs: Any) -> Any:
        with self._changing([path2]):
            return self.target.cp_file(*self._strip_protocol([path1, path2]), **kwargs)

    def touch(self, path: str, truncate: bool = True, **kwargs: Any) -> Any:
        with self._changing([path]):
            return self.target.touch(self._strip_protocol(path), truncate=truncate, **kwargs)

    def rm_file(self, path: str) -> Any:
        with self._changing([path]):
            return self.target.rm_file(self._strip_protocol(path))

    def rm(self, path: Any, *args: Any, **kwargs: Any) -> Any:
        with self._changing(self._matches(path)):
            return self.target.rm(self._strip_protocol(path), *args, **kwargs)

    def mv(self, path1: Any, path2: Any, *args: Any, **kwargs: Any) -> Any:
        with self._changing([*self._matches(path1), *self._matches(path2)]):
            return self.target.mv(*_unprefixed([path1, path2]), *args, **kwargs)

    def pop_from_cache(self, path: str) -> None:
        """Forget the copy of a file, or the copies of everything in a directory."""
        self._forget([self._name(path)])

    def clear_cache(self) -> None:
        """Forget every copy in the folder, whichever target it came from."""
        self.cache.invalidate(prefixes=[""])

    def cache_size(self) -> int:
        return self.cache.info().used

    def _name(self, path: Any) -> str:
        return self._target.name(self._strip_protocol(path))

    def _matches(self, paths: Any) -> list[str]:
        given = self._strip_protocol(list(paths) if isinstance(paths, list | tuple) else [paths])
        patterns = [path for path in given if glob.has_magic(path)]
        return [*given, *(match for path in patterns for match in self.target.glob(path))]

    def _forget(self, names: list[str]) -> None:
        self.cache.invalidate(*names, prefixes=[name.rstrip("/") + "/" for name in names])

    @contextlib.contextmanager
    def _changing(self, paths: list[str]) -> Iterator[Callable[[], None]]:
        """Forget paths before a change, in case of a crash, and after it, in case of a reader."""
        forget = functools.partial(self._forget, [self._name(path) for path in paths])
        forget()
        try:
            yield forget
        finally:
            forget()
            if self.target._intrans:
                self.target.transaction.files.append(AfterCommit(forget))
