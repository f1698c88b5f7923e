"""Random calls, each made with the cache and without it, while the store and the folder fail."""

import errno
import io
import os
import random
import shutil

import pytest

from cachefolio.integrations.disk import claim
from tests.integrations.fsspec.stores import KINDS
from tests.integrations.origins import bytes_in, copies

NAMES = ["a", "b.csv", "c d", "é", "dir/e", "dir/f"]
SIZES = [0, 1, 300, 300, 300, 2000, 9000]
CAPACITY = 5000
SEEDS = range(int(os.environ.get("CACHEFOLIO_TEST_SEEDS", 1)))


def piece(fs, path, start, length):
    with fs.open(path) as file:
        file.seek(min(start, file.size or 0))
        return file.read(length)


def got(fs, path):
    fs.get_file(path, file := io.BytesIO())
    return file.getvalue()


def got_many(fs, paths, to):
    shutil.rmtree(to, ignore_errors=True)
    to.mkdir(exist_ok=True)
    fs.get(paths, [str(to / str(number)) for number in range(len(paths))])
    return [file.read_bytes() for file in sorted(to.iterdir())]


def draw_read(draws, store, scratch):
    path, *others = paths = [f"{store.root}/{name}" for name in draws.sample([*NAMES, "none"], 4)]
    start, length = draws.choice([0, 1, 200, 5000]), draws.choice([1, 150, 9999])
    end, on_error = draws.choice([0, 250, 9999]), draws.choice(["return", "omit"])
    reads = {
        "cat": lambda fs: fs.cat(path),
        "cat_file": lambda fs: fs.cat_file(path),
        "cat many": lambda fs: fs.cat(paths, on_error=on_error),
        "from": lambda fs: fs.cat_file(path, start=start),
        "range": lambda fs: fs.cat_file(path, start=start, end=start + length),
        "ranges": lambda fs: fs.cat_ranges(others, [0, 0, 0], [length, end or 1, 7]),
        "open": lambda fs: piece(fs, path, start, length),
        "text": lambda fs: fs.read_text(path, encoding="latin-1"),
        "mapper": lambda fs: fs.get_mapper(store.root).get(path.removeprefix(f"{store.root}/")),
        "get": lambda fs: got_many(fs, [path], scratch),
        "exists": lambda fs: (fs.exists(path), fs.isfile(path)),
        "size": lambda fs: fs.size(path),
    }
    if store.protocol != "http":
        reads["pattern"] = lambda fs: fs.cat(f"{store.root}/dir/*", on_error="return")
        reads["listing"] = lambda fs: (fs.find(store.root), fs.isdir(f"{store.root}/dir"))
    if store.protocol != "ftp":  # fsspec's FTP sends a negative start to the server.
        reads["suffix"] = lambda fs: fs.cat_file(path, start=-length)
    name = draws.choice(sorted(reads))
    return f"{name} {paths} {start} {length} {end} {on_error}", reads[name]


def outcome(read, fs):
    def simplified(result):
        if isinstance(result, dict):
            return {path: simplified(one) for path, one in result.items()}
        if isinstance(result, list):
            return [simplified(one) for one in result]
        if isinstance(result, Exception):
            return type(result), getattr(result, "status", None)
        return result

    fs.invalidate_cache()
    try:
        return simplified(read(fs))
    except Exception as error:
        return simplified(error)


def write(draws, store, fs):
    path, other = (f"{store.root}/{name}" for name in draws.sample(NAMES[:4], 2))
    data, way = draws.randbytes(draws.choice(SIZES)), draws.choice(["pipe", "open", "mv", "rm"])
    fs.invalidate_cache()
    if way == "pipe" or not fs.target.exists(path):
        fs.pipe(path, data)
    elif way == "open":
        with fs.open(path, "wb") as file:
            file.write(data)
    else:
        fs.mv(path, other) if way == "mv" else fs.rm(path)


def damage(draws, folder):
    files = sorted(folder.iterdir()) if folder.exists() else []
    if not files or draws.random() < 0.2:
        shutil.rmtree(folder, ignore_errors=True)
    elif (file := draws.choice(files)) in copies(folder) and draws.random() < 0.7:
        file.write_bytes(bytes(draws.choice([file.stat().st_size, 1])))
    else:
        file.unlink()


def disk_is_full(*arguments):
    raise claim.FolderError(errno.ENOSPC, "No space left on device")


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("check_files", [False, True])
@pytest.mark.parametrize("store", KINDS, indirect=True)
def test_the_cache_changes_no_result(store, check_files, seed, folder, tmp_path, monkeypatch):
    """With `check_files` the store also changes unseen. Without, a copy may outlast a fault."""
    draws = random.Random(f"{store.protocol} {check_files} {seed}")
    for name in NAMES:
        store.put(name, draws.randbytes(draws.choice(SIZES)))
    plain = store.plain()
    cached = store.cached(cache_storage=folder, capacity=CAPACITY, check_files=check_files)
    for _ in range(40 if store.protocol == "s3" else 120):
        luck, name = draws.random(), draws.choice(NAMES)
        if luck < 0.1 and store.takes_writes:
            write(draws, store, cached)
        elif luck < 0.2 and store.can_change and check_files:
            store.put(name, draws.randbytes(draws.choice(SIZES)))
        elif luck > 0.93:
            damage(draws, folder)
        label, read = draw_read(draws, store, tmp_path / "got")
        healthy = expected = outcome(read, plain)
        if store.possible_faults and draws.random() < 0.4:
            store.faults |= dict.fromkeys(NAMES, draws.choice(store.possible_faults))
            expected = outcome(read, plain)
        with monkeypatch.context() as patch:
            if draws.random() < 0.1:
                patch.setattr(claim, "_write", disk_is_full)
            actual = outcome(read, cached)
        assert is_made_of(actual, expected, healthy), (label, store.faults.get("a"))
        store.faults.clear()
        assert not folder.exists() or bytes_in(folder) <= CAPACITY + len(NAMES)
    assert cached.cache.info().hits or (store.protocol == "ftp" and check_files)


def is_made_of(actual, expected, healthy):
    """Each file has the failing store's result, or its right bytes from a copy."""
    if isinstance(actual, dict) and isinstance(expected, dict):
        paths = actual.keys() | expected.keys()
        return all(actual.get(path) in (expected.get(path), healthy.get(path)) for path in paths)
    if isinstance(actual, list) and isinstance(expected, list) and len(actual) == len(expected):
        return all(one in pair for one, *pair in zip(actual, expected, healthy, strict=True))
    return actual in (expected, healthy)


@pytest.mark.parametrize("store", ["http", "ftp", "s3"], indirect=True)
def test_with_no_copy_a_fault_is_exactly_the_targets(store, folder, tmp_path):
    store.put("a", b"data" * 100)
    plain, cached, path = store.plain(), store.cached(cache_storage=folder), f"{store.root}/a"
    reads = [
        lambda fs: fs.cat_file(path),
        lambda fs: fs.cat([path], on_error="return"),
        lambda fs: fs.cat_file(path, start=1, end=9),
        lambda fs: piece(fs, path, 0, 9),
        lambda fs: got_many(fs, [path], tmp_path / "got"),
    ]
    for fault in store.possible_faults:
        store.faults["a"] = fault
        for number, read in enumerate(reads):
            cached.clear_cache()
            assert outcome(read, cached) == outcome(read, plain), (fault, number)


@pytest.mark.parametrize("store", KINDS, indirect=True)
def test_a_large_file_is_kept_with_the_targets_info(store, folder):
    store.put("large", data := random.Random(0).randbytes(2**21 + 1))
    cached, path = store.cached(cache_storage=folder), f"{store.root}/large"
    for read in got, lambda fs, path: fs.cat(path):
        cached.clear_cache()
        assert read(cached, path) == read(cached, path) == data
        assert cached.info(path) == store.plain().info(path)
    assert cached.cache.info()[:3] == (2, 2, 1)


@pytest.mark.parametrize("store", ["local", "http", "ftp", "s3"], indirect=True)
def test_a_check_sees_a_change_of_the_same_size_in_the_same_second(store, folder):
    cached = store.cached(cache_storage=folder, check_files=True)
    for data in b"one", b"two", b"six":
        store.put("a", data)
        assert cached.cat(f"{store.root}/a") == data
