import contextlib
import errno
import fcntl
import io
import itertools
import os
import random
import shutil
import socket
import sqlite3
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from cachefolio.integrations.disk import Description, DiskCache, claim, database, journal
from cachefolio.integrations.disk import cache as cache_module
from cachefolio.integrations.disk.service import ServiceAdvisor
from tests.integrations.origins import Blob, bytes_in, content, copies


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "cache"


@pytest.fixture(autouse=True)
def no_waiting_for_the_disk(monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)


def read(cache, name, source=None, **options):
    with cache.open(name, source or Blob(content(name, 100)), **options) as file:
        return file.read()


@pytest.mark.parametrize("seed", range(3))
def test_random_use_by_several_caches_keeps_every_promise(folder, seed, monkeypatch):
    monkeypatch.setattr(journal, "FEWEST_EVENTS", 30)
    draws, capacity = random.Random(seed), 1000
    caches, opened = [DiskCache(folder, capacity) for _ in range(3)], []
    blobs = {f"d{n % 3}/{n}": Blob(draws.randbytes(draws.randrange(300))) for n in range(25)}
    for _ in range(700):
        cache, name, luck = draws.choice(caches), draws.choice([*blobs]), draws.random()
        before = bytes_in(folder)
        if luck < 0.05:
            blobs[name] = Blob(draws.randbytes(draws.choice([0, 50, 250, 2000])))
            cache.invalidate(name) if luck < 0.03 else cache.invalidate(prefixes=[name[:3]])
        elif luck < 0.07:
            cache.resize(capacity := draws.choice([400, 1000, 1500]))
        elif luck < 0.09:
            caches[draws.randrange(3)] = DiskCache(folder)
        elif luck < 0.2:
            opened.append((cache.open(name, blobs[name]), blobs[name].data))
        elif luck < 0.35 and opened:
            file, data = opened.pop(draws.randrange(len(opened)))
            with file:
                assert file.read() == data
        else:
            assert read(cache, name, blobs[name]) == blobs[name].data
        # Only a shrinking capacity, with files open, may leave the folder over it.
        assert bytes_in(folder) <= capacity or bytes_in(folder) <= before
        on_disk = {str(path) for path in copies(folder)}
        assert {file.name for file, _ in opened if hasattr(file, "name")} <= on_disk
    for file, _ in opened:
        file.close()
    assert cache.info().used == bytes_in(folder) > 0


@pytest.mark.parametrize("restarts", [False, True])
def test_the_engine_learns_a_loop_on_which_lru_never_hits(folder, restarts):
    """Three readers take turns, and each keeps its file open while the others read theirs."""
    blobs, opened = [Blob(bytes(100)) for _ in range(60)], []
    for turn in range(12):
        if restarts or not turn:
            caches = [DiskCache(folder, 4000) for _ in range(3)]
        for number, blob in enumerate(blobs):
            opened.append(caches[number % 3].open(str(number), blob))
            if len(opened) == 3:
                opened.pop(0).close()
    for file in opened:
        file.close()
    assert sum(blob.downloads for blob in blobs) < 0.6 * 12 * 60


def test_the_journal_stays_short(folder, monkeypatch):
    monkeypatch.setattr(journal, "FEWEST_EVENTS", 20)
    cache = DiskCache(folder, 1000)
    for _ in range(200):
        read(cache, "a")
    with contextlib.closing(sqlite3.connect(folder / "cachefolio.sqlite")) as index:
        assert 20 <= index.execute("SELECT count(*) FROM journal").fetchone()[0] <= 42


def test_a_file_that_cannot_fit_is_served_and_evicts_nothing(folder):
    cache = DiskCache(folder, 250)
    read(cache, "a")
    with cache.open("b", Blob(bytes(100))):
        held = copies(folder)
        for size in 151, 251:
            assert read(cache, "large", Blob(bytes(size))) == bytes(size)
        assert copies(folder) == held


def test_an_invalidated_file_counts_until_it_is_closed(folder):
    cache = DiskCache(folder, 1000)
    with cache.open("a", Blob(b"old")) as old:
        cache.invalidate("a")
        assert read(cache, "a", Blob(b"newer")) == b"newer"
        assert (old.read(), cache.info().used, bytes_in(folder)) == (b"old", 8, 8)
    assert (cache.info().used, bytes_in(folder)) == (5, 5)


def test_a_download_that_is_invalidated_meanwhile_is_not_kept(folder):
    cache, blob = DiskCache(folder, 1000), Blob(b"old")
    blob.stream = lambda: (cache.invalidate("a"), blob.open())[1]
    assert read(cache, "a", blob) == b"old"
    assert read(cache, "a", Blob(b"new")) == b"new"


DAMAGE = {
    "deleted": lambda folder: copies(folder)[0].unlink(),
    "cut short": lambda folder: copies(folder)[0].write_bytes(b"short"),
    "grown": lambda folder: copies(folder)[0].write_bytes(bytes(101)),
    "folder deleted": shutil.rmtree,
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_copy_is_fetched_again(folder, damage):
    cache, blob = DiskCache(folder, 1000), Blob(content("a", 100))
    read(cache, "a", blob)
    DAMAGE[damage](folder)
    assert read(cache, "a", blob) == read(cache, "a", blob) == blob.data
    assert (blob.downloads, *cache.info()[2:]) == (2, 1, 100, 1000)


@pytest.mark.parametrize("is_deleted", [False, True])
def test_the_budget_holds_after_the_loss_of_the_index(tmp_path, folder, is_deleted):
    for name in "abc":
        read(DiskCache(tmp_path / "first", 300), name)
    shutil.copytree(tmp_path / "first", folder, ignore=shutil.ignore_patterns("*.sqlite*"))
    if not is_deleted:
        (folder / "cachefolio.sqlite").write_bytes(content("noise", 5000))
    cache = DiskCache(folder, 300)
    assert read(cache, "a", Blob(b"changed meanwhile")) == b"changed meanwhile"
    for name in "defg":
        assert read(cache, name) == content(name, 100)
        assert cache.info().used == bytes_in(folder) <= 300


def test_a_folder_of_format_1_opens_whole(folder):
    folder.mkdir()
    with contextlib.closing(sqlite3.connect(folder / "cachefolio.sqlite")) as index:
        index.executescript((Path(__file__).parent / "fixtures/format-1.sql").read_text())
        for file, name in index.execute("SELECT file, name FROM copies"):
            (folder / file).write_bytes(name * 100)
    cache = DiskCache(folder)
    assert [read(cache, name) for name in "ade"] == [b"a" * 100, b"d" * 100, b"e" * 100]
    read(cache, "new")
    assert cache.info() == (3, 1, 3, 300, 300)


def test_a_folder_of_a_later_format_is_refused_and_left_alone(folder):
    read(DiskCache(folder, 1000), "a")
    with contextlib.closing(sqlite3.connect(folder / "cachefolio.sqlite")) as index:
        index.execute("PRAGMA user_version = 2")
    with pytest.raises(OSError, match="has format 2"):
        DiskCache(folder, 10)
    assert bytes_in(folder) == 100


@pytest.mark.parametrize("sent", [0, 99, 101, 5000])
def test_an_origin_that_sends_another_size_leaves_nothing(folder, sent):
    cache, blob = DiskCache(folder, 1000), Blob(bytes(100))
    blob.stream = lambda: io.BytesIO(bytes(sent))
    with pytest.raises(OSError, match="is not 100 bytes long"):
        read(cache, "a", blob)
    assert (copies(folder), cache.info().used) == ([], 0)


@pytest.mark.parametrize(("size", "downloads"), [(100, 1), (1001, 2)])
def test_a_file_of_unknown_size_is_kept_if_it_fits(folder, size, downloads):
    cache, blob = DiskCache(folder, 1000), Blob(content("a", size))
    blob.describe = lambda: Description(None)
    assert read(cache, "a", blob) == read(cache, "a", blob) == blob.data
    assert blob.downloads == downloads


@pytest.mark.parametrize(
    ("first", "second", "served"), [("1", "1", b"old"), ("1", "2", b"new"), (None, None, b"new")]
)
def test_an_old_copy_is_kept_only_if_its_version_is_the_same(folder, first, second, served):
    cache = DiskCache(folder, 1000)
    read(cache, "a", Blob(b"old", first))
    assert read(cache, "a", Blob(b"new", second), max_age=1000) == b"old"
    assert read(cache, "a", Blob(b"new", second), max_age=0) == served


@pytest.mark.parametrize(
    ("limit", "downloads"), [(None, 0), ("PATIENCE_SECONDS", 0), ("ABANDONED_SECONDS", 1)]
)
def test_readers_share_one_download_unless_it_stalls(folder, monkeypatch, limit, downloads):
    cache, blob, other = DiskCache(folder, 1000), Blob(b"slow"), Blob(b"its own")
    started, may_finish = threading.Event(), threading.Event()
    blob.stream = lambda: (started.set(), may_finish.wait(60), blob.open())[2]
    monkeypatch.setattr(database, "PATIENCE_SECONDS", 60)
    with ThreadPoolExecutor(2) as threads:
        first = threads.submit(read, cache, "a", blob)
        started.wait(60)
        second = threads.submit(read, cache, "a", other)
        assert read(cache, "b") and not second.done()
        if limit:
            monkeypatch.setattr(database if hasattr(database, limit) else cache_module, limit, 0.1)
            assert second.result() == b"its own"
        may_finish.set()
    assert (first.result(), other.downloads) == (b"slow", downloads)
    assert limit or second.result() == b"slow"


def read_together(cache, *names):
    def fetch(names, on_progress):
        return {name: (Description(100, "1"), content(name, 100)) for name in names}

    return cache.read_many(names, fetch)


def test_a_small_copy_that_a_crash_left_as_zeros_is_fetched_again(folder):
    cache = DiskCache(folder, 1000)
    read_together(cache, "a")
    copies(folder)[0].write_bytes(bytes(100))
    assert read_together(cache, "a") == {"a": content("a", 100)}
    assert cache.info()[:4] == (0, 2, 1, 100)


def test_a_batch_that_is_invalidated_meanwhile_is_served_and_not_kept(folder):
    def fetch(names, on_progress):
        cache.invalidate("a")
        return dict.fromkeys(["a", "b"], (Description(3), b"old"))

    cache = DiskCache(folder, 1000)
    assert cache.read_many("abc", fetch) == {"a": b"old", "b": b"old"}
    assert [name for name in "abc" if cache.peek(name)] == ["b"]
    assert len(copies(folder)) == 1


@pytest.mark.parametrize("way", [read, read_together])
def test_ctrl_c_at_any_call_leaves_no_lock_and_no_claim(folder, monkeypatch, way):
    """The traceback is kept, as a notebook keeps it."""

    def interrupt(frame, event, argument):
        is_ours = "integrations/disk" in frame.f_code.co_filename
        # Python runs signal handlers as a function starts, and as a built-in one returns.
        if is_ours and event in ("call", "c_return") and next(countdown) == 0:
            raise KeyboardInterrupt

    cache, other, kept = DiskCache(folder, "1MB"), DiskCache(folder), {}
    monkeypatch.setattr(database, "PATIENCE_SECONDS", 0)  # So `other` keeps no copy if it waits.
    for moment in itertools.count():
        name, countdown = str(moment), itertools.count(moment, -1)
        try:
            sys.setprofile(interrupt)
            way(cache, name)
        except KeyboardInterrupt as error:
            kept["last"] = error
        finally:
            sys.setprofile(None)
        if next(countdown) >= 0:
            break
        assert read(other, name) == read(cache, name) == content(name, 100)
        assert other.peek(name)
        other.invalidate(name)
    assert moment > 100


@pytest.mark.parametrize("pattern", ["*", "*-wal", "*-shm", "*.sqlite", "*.sqlite-*", "*-*[!lm]"])
def test_a_folder_that_is_cleared_while_in_use_is_shared_again(folder, pattern):
    cache = DiskCache(folder, 1000)
    read(cache, "a")
    for path in folder.glob(pattern):
        path.unlink()
    code = (
        "from tests.integrations.origins import Blob; from cachefolio.integrations.disk import *;"
        f"cache = DiskCache({str(folder)!r}); cache.invalidate('a'); cache.open('b', Blob(b'b'))"
    )
    subprocess.run([sys.executable, "-W", "ignore", "-c", code], check=True)
    assert read(cache, "a", Blob(b"new")) == b"new"
    assert cache.info().used == bytes_in(folder) == 4


def refuse(number):
    def fail(*arguments):
        raise OSError(number, os.strerror(number))

    return fail


@pytest.mark.parametrize("size", [100, None])
def test_a_copy_that_cannot_be_written_is_read_from_the_origin(folder, monkeypatch, caplog, size):
    cache, blob = DiskCache(folder, 1000), Blob(content("a", 100))
    blob.describe = lambda: Description(size)
    monkeypatch.setattr(claim, "_write", lambda *_: claim.on_disk(refuse(errno.ENOSPC)))
    assert read(cache, "a", blob) == read_together(cache, "a")["a"] == blob.data
    assert (copies(folder), caplog.text.count("No space left")) == ([], 1)


def test_a_disk_smaller_than_the_capacity_keeps_the_newest(folder, monkeypatch):
    def disk(path):
        free = 2**20 + 250 - bytes_in(folder)
        return os.statvfs_result((1, 1, 2**30, free, free, 0, 0, 0, 0, 255))

    monkeypatch.setattr(os, "statvfs", disk)
    cache = DiskCache(folder, 1000)
    for name in "abcd":
        read(cache, name)
    assert [name for name in "abcd" if cache.peek(name)] == ["c", "d"]


def test_a_read_only_folder_serves_the_copies_that_the_origin_vouches_for(folder, monkeypatch):
    for name in "abc":
        read(DiskCache(folder, 1000), name, Blob(b"old", "1"))
    with monkeypatch.context() as patch:  # Permissions would not bind root.
        patch.setattr(database.Database, "_begin", refuse(errno.EROFS))
        patch.setattr(Path, "unlink", refuse(errno.EROFS))
        cache = DiskCache(folder, 500)
        cache.invalidate("c")
        sources = {"a": Blob(b"new", "1"), "b": Blob(b"new", "2"), "c": Blob(b"new", "1")}
        assert [read(cache, *pair) for pair in sources.items()] == [b"old", b"new", b"new"]
    assert cache.info()[2:] == (2, 6, 500)


def test_a_process_that_stops_with_the_lock_delays_neither_reads_nor_changes(folder, monkeypatch):
    monkeypatch.setattr(database, "PATIENCE_SECONDS", 0.05)
    read(cache := DiskCache(folder, 1000), "a", Blob(b"old"))
    fcntl.flock(lock := os.open(folder, os.O_RDONLY), fcntl.LOCK_EX)
    assert read(cache, "b") == content("b", 100)
    cache.invalidate("a")
    os.close(lock)
    assert read(DiskCache(folder), "a", Blob(b"new")) == b"new"


def test_a_folder_that_cannot_be_made_is_done_without(tmp_path, caplog):
    (tmp_path / "file").touch()
    assert read(DiskCache(tmp_path / "file/cache", 1000), "a") == content("a", 100)
    assert "Not a directory" in caplog.text


def test_names_are_only_text(folder):
    cache = DiskCache(folder, 1000)
    names = ["../x", "a%", "a_", "a\0b", "a\udcff", "'; --", "é" * 5000, "a"]
    for name in names:
        read(cache, name, Blob(b"1"))
    cache.invalidate("a", prefixes=["a%"])
    assert [name for name in names if not cache.peek(name)] == ["a%", "a"]


@pytest.mark.parametrize("capacity", [0, -1, 1.5, True, "", "ten", "10%", "2PiB"])
def test_a_bad_capacity_is_refused(folder, capacity):
    with pytest.raises(ValueError, match="capacity must be from 1 byte"):
        DiskCache(folder, capacity)
    assert not folder.exists()


def test_the_budget_holds_while_the_service_is_away(folder, caplog):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        advisor = ServiceAdvisor(f"http://127.0.0.1:{closed.getsockname()[1]}", "files")
        cache = DiskCache(folder, 200, advisor=advisor)
        for name in "abacd":
            read(cache, name)
    assert [name for name in "abcd" if cache.peek(name)] == ["c", "d"]
    assert caplog.text.count("evicting by LRU") == 1
