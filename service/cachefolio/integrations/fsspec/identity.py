"""Which store a file system reads from. Two that may give other bytes must not share a copy.

Options are only part of it: the environment, a profile or the working directory may choose the
store too. So copies are shared only for the classes below, of which we know how they choose.

- Local, HTTP, FTP, SFTP, SMB, WebHDFS and GitHub: a copy serves every process with the same
  options.
- S3: the same, if the endpoint and the credentials match too, wherever they were set.
- `zip`, `tar` and `dir`: the same, if they lead to the same path in the same store.
- Google Cloud, Azure and Hugging Face: the same, after a check at every read.
- Any other class, or an option that is a function or an object: only that file system object.
"""

import contextlib
import datetime
import enum
import hashlib
import json
import os
import secrets
import urllib.request
import weakref
from collections.abc import Iterator
from pathlib import Path, PurePath
from typing import Any, NamedTuple

from fsspec import AbstractFileSystem
from fsspec.config import apply_config
from fsspec.core import OpenFile

NEUTRAL_OPTIONS = {
    *("asynchronous", "loop", "skip_instance_cache", "use_listings_cache", "listings_expiry_time"),
    *("max_paths", "auto_mkdir", "block_size", "cache_type", "cache_options", "size"),
    *("fill_cache", "acl"),
}
"""Options that cannot change what reading a path gives."""

ARCHIVES = {"fsspec.ZipFileSystem", "fsspec.TarFileSystem", "fsspec.LibArchiveFileSystem"}
LOCAL, HTTP, S3 = "fsspec.LocalFileSystem", "fsspec.HTTPFileSystem", "s3fs.S3FileSystem"
DIRECTORY = "fsspec.DirFileSystem"
_CHOSEN_BY_OPTIONS = {
    *(LOCAL, "fsspec.FTPFileSystem", "fsspec.SFTPFileSystem", "fsspec.SMBFileSystem"),
    *("fsspec.WebHDFS", "fsspec.GithubFileSystem", "fsspec.GistFileSystem"),
}
_TAGGING_PACKAGES = {"gcsfs", "adlfs", "huggingface_hub"}
"""We cannot tell their stores apart, but they tag each file by its content."""

_tokens: dict[int, str] = {}


class Identity(NamedTuple):
    variant: str
    needs_checks: bool = False
    """Whether another store may have the same variant, so that each read must compare tags."""


class _Doubt(enum.Enum):
    UNKNOWN_STORE = enum.auto()
    KNOWN_BY_TAGS = enum.auto()


def identify(target: AbstractFileSystem) -> Identity:
    facts, spelled = list(_facts(target)), _spelled(target)
    if _Doubt.UNKNOWN_STORE in facts:
        return Identity(_token(target))
    # Where the options say it all, they alone are the identity, as in folders of version 0.1.
    unsaid = [fact for fact in facts if isinstance(fact, str) and _spelled(fact) not in spelled]
    variant = fingerprint(target) + (fingerprint(unsaid) if unsaid else "")
    return Identity(variant, _Doubt.KNOWN_BY_TAGS in facts)


def kind(target: AbstractFileSystem) -> str:
    """Name its class, with no import. A subclass is another kind, since it may read otherwise."""
    return f"{type(target).__module__.partition('.')[0]}.{type(target).__name__}"


def telling(options: dict[str, Any]) -> dict[str, Any]:
    """Return the options that may select other bytes: a host, a version, a user's headers."""
    return {name: value for name, value in options.items() if name not in NEUTRAL_OPTIONS}


def fingerprint(value: object) -> str:
    """Digest a file system or some options, alike in every process where that is possible."""
    return hashlib.sha256(_spelled(value).encode()).hexdigest()


def _facts(target: AbstractFileSystem) -> Iterator[str | _Doubt]:
    """Yield whatever has chosen the store, apart from the options."""
    name = kind(target)
    if name == S3:
        yield from _s3_facts(target)
    elif name == HTTP:
        yield from _proxy_facts() if target.client_kwargs.get("trust_env") else ()
    elif name == DIRECTORY:
        yield from _inner_facts(target.fs, target.path)
    elif name in ARCHIVES and isinstance(archive := getattr(target, "of", None), OpenFile):
        yield from _inner_facts(archive.fs, archive.path)
    elif name.partition(".")[0] in _TAGGING_PACKAGES:
        yield _Doubt.KNOWN_BY_TAGS
    elif name not in _CHOSEN_BY_OPTIONS:
        yield _Doubt.UNKNOWN_STORE


def _inner_facts(inner: AbstractFileSystem, path: str) -> Iterator[str | _Doubt]:
    if kind(inner) == "cachefolio.CachefolioFileSystem":
        inner = inner.target
    yield os.path.realpath(path) if kind(inner) == LOCAL else path
    if configured := telling(apply_config(type(inner), {})):
        yield _spelled(configured)
    yield from _facts(inner)


def _s3_facts(target: AbstractFileSystem) -> Iterator[str | _Doubt]:
    """Ask the client that any read would use, since botocore has many ways to configure one."""
    client = target.s3
    yield client.meta.endpoint_url
    signer = getattr(client, "_request_signer", None)
    if not hasattr(signer, "_credentials"):
        yield _Doubt.KNOWN_BY_TAGS
    elif credentials := vars(signer)["_credentials"]:
        if "access_key" in vars(credentials):
            yield from (credentials.access_key, credentials.secret_key)
        else:  # These keys are renewed every hour or so, but the role stays.
            role = os.environ.get("AWS_ROLE_ARN")
            yield _spelled([credentials.method, role, target.session.get_scoped_config()])


def _proxy_facts() -> Iterator[str]:
    """With `trust_env`, aiohttp takes its proxy and its passwords from the environment."""
    yield from map("=".join, sorted(urllib.request.getproxies().items()))
    with contextlib.suppress(FileNotFoundError, PermissionError):
        yield Path(os.environ.get("NETRC", "~/.netrc")).expanduser().read_bytes().hex()


def _spelled(value: object) -> str:
    return json.dumps(value, sort_keys=True, default=_spell)


def _spell(value: object) -> object:
    if isinstance(value, AbstractFileSystem):
        return [value.unstrip_protocol(""), value.storage_args, telling(value.storage_options)]
    # A `repr` is trusted only for plain values. That of a session or a secret leaves out too much.
    is_plain = isinstance(value, bytes | PurePath | enum.Enum | datetime.date | datetime.timedelta)
    if is_plain or type(value).__name__ in ("ClientTimeout", "URL"):
        return repr(value)
    return _token(value)


def _token(value: object) -> str:
    """Name this very object. Its address will not do, since another may have that later."""
    if (token := _tokens.get(id(value))) is None:
        token = secrets.token_hex(16)
        with contextlib.suppress(TypeError):
            weakref.finalize(value, _tokens.pop, id(value), None)
            _tokens[id(value)] = token
    return token
