import contextlib
import fcntl
import gzip
import io
import multiprocessing
import os
import pickle
import random
import re
import subprocess
import sys
import zipfile
import zlib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import fsspec
import pandas
import pyarrow.dataset
import pytest

from cachefolio.integrations.disk import DiskCache
from tests.integrations.fsspec.stores import BUDGET, read
from tests.integrations.origins import bytes_in, content, copies
from tests.processes import eventually

DATA = b"one\ntwo\nthree\n"
TABLE = pandas.DataFrame({"n": range(2000), "square": [n * n for n in range(2000)]})

# The origin's thread is running when a test forks, as a data loader's threads are.
pytestmark = pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")


@pytest.mark.parametrize("tells_length", [True, False])
@pytest.mark.parametrize("name", ["t.csv", "t.csv.gz", "t.parquet"])
def test_pandas_downloads_once_and_then_needs_no_origin(origin, options, name, tells_length):
    text = TABLE.to_csv(index=False).encode()
    origin.files = {"t.csv": text, "t.csv.gz": gzip.compress(text), "t.parquet": TABLE.to_parquet()}
    origin.serves_ranges, origin.tells_length = False, tells_length
    reader = pandas.read_parquet if name.endswith("parquet") else pandas.read_csv
    packed = {"compression": "gzip"} if name.endswith(".gz") else {}
    for _ in range(2):
        origin.requests.clear()
        url = f"cachefolio::{origin.url}/{name}"
        assert reader(url, storage_options={"cachefolio": options}, **packed).equals(TABLE)
    assert origin.requests == []


def test_pandas_and_pyarrow_see_what_they_wrote(tmp_path, options, local):
    url, storage = f"cachefolio::file://{tmp_path}/data", {"cachefolio": options}
    for table in TABLE, TABLE + 1:
        table.to_csv(f"{url}/t.csv", index=False, storage_options=storage)
        table.to_parquet(f"{url}/t.parquet", storage_options=storage)
        assert pandas.read_csv(f"{url}/t.csv", storage_options=storage).equals(table)
        assert pandas.read_parquet(f"{url}/t.parquet", storage_options=storage).equals(table)
        where = {"base_dir": f"{tmp_path}/set", "format": "parquet", "filesystem": local}
        pyarrow.dataset.write_dataset(
            pyarrow.table(table), existing_data_behavior="delete_matching", **where
        )
        found = pyarrow.dataset.dataset(where["base_dir"], filesystem=local)
        assert found.to_table().to_pandas().equals(table)
    assert local.cache.info().files == 3


def got(fs, url, tmp_path):
    fs.get([url], [str(tmp_path / "got")])
    return (tmp_path / "got").read_bytes()


def opened_together(fs, url, tmp_path):
    with fsspec.open_files(
        [f"cachefolio::{url}"], expand=False, cachefolio={"cache_storage": tmp_path / "cache"}
    ) as files:
        return files[0].read()


def pickled(fs, url, tmp_path):
    with fs.open(url) as file:
        start = file.read(4)
        with pickle.loads(pickle.dumps(file)) as twin:
            return start + twin.read()


READS = {
    "cat": lambda fs, url, _: fs.cat(url),
    "cat a list": lambda fs, url, _: fs.cat([url])[url],
    "cat_file": lambda fs, url, _: fs.cat_file(url, end=-3) + fs.cat_file(url, -3, 99),
    "cat_ranges": lambda fs, url, _: b"".join(fs.cat_ranges([url] * 3, [0, 4, -5], [4, 9, None])),
    "head and tail": lambda fs, url, _: fs.head(url, 4) + fs.tail(url, 10),
    "read_bytes": lambda fs, url, _: fs.read_bytes(url),
    "read_text": lambda fs, url, _: fs.read_text(url).encode(),
    "read_block": lambda fs, url, _: fs.read_block(url, 0, None, b"\n"),
    "mapper": lambda fs, url, _: fs.get_mapper(url.rpartition("/")[0])[url.rpartition("/")[2]],
    "get": got,
    "open_files": opened_together,
    "a pickled file": pickled,
}


@pytest.mark.parametrize("name", ["a", "a?v=1"])
@pytest.mark.parametrize("way", READS)
def test_every_way_of_reading_fills_the_cache_and_uses_it(origin, web, folder, way, name):
    origin.files[name] = DATA
    for _ in range(2):
        origin.requests.clear()
        assert READS[way](web, f"{origin.url}/{name}", folder.parent) == DATA
    assert (origin.requests, bytes_in(folder)) == ([], len(DATA))


def written(fs, path, mode, data):
    with fs.open(path, mode) as file:
        fs.cat(path)  # A reader in the middle of the write must not leave its copy behind.
        file.write(data)


def in_a_transaction(fs, path, other):
    with fs.transaction:
        with fs.open(path, "wb") as file:
            file.write(b"new")
        assert fs.cat(path) == b"old"


WRITES = {
    "open": lambda fs, path, _: written(fs, path, "wb", b"new"),
    "append": lambda fs, path, _: written(fs, path, "ab", b"er"),
    "update": lambda fs, path, _: written(fs, path, "r+b", b"n"),
    "text": lambda fs, path, _: fs.write_text(path, "new"),
    "pipe": lambda fs, path, _: fs.pipe({path: b"new"}),
    "touch": lambda fs, path, _: fs.touch(path),
    "put": lambda fs, path, other: fs.put(other, path),
    "copy": lambda fs, path, other: fs.copy(other, path),
    "move onto": lambda fs, path, other: fs.mv(other, path),
    "move away": lambda fs, path, other: fs.mv(path, other),
    "move the directory": lambda fs, path, _: fs.mv(path[:-2], path[:-3], recursive=True),
    "mapper": lambda fs, path, _: fs.get_mapper(path[:-2]).update(a=b"new"),
    "transaction": in_a_transaction,
    "rm": lambda fs, path, _: fs.rm([path]),
    "rm_file": lambda fs, path, _: fs.rm_file(path),
    "rm the directory": lambda fs, path, _: fs.rm(path[:-2], recursive=True),
}


@pytest.mark.parametrize("way", WRITES)
def test_every_way_of_writing_invalidates_that_file_alone(tmp_path, local, way):
    path, other, bystander = tmp_path / "dir/a", tmp_path / "other", tmp_path / "dir2"
    path.parent.mkdir()
    for file, data in (path, b"old"), (other, b"new"), (bystander, b"kept"):
        file.write_bytes(data)
        assert local.cat(str(file)) == data
    bystander.unlink()
    WRITES[way](local, str(path), str(other))
    assert local.exists(path) == path.exists()
    if path.exists():
        assert local.cat(str(path)) == path.read_bytes() != b"old"
    else:
        with pytest.raises(FileNotFoundError):
            local.cat(str(path))
    assert local.cat(str(bystander)) == b"kept"


def test_a_write_reaches_every_spelling_of_a_local_file(tmp_path, local):
    (tmp_path / "dir").mkdir()
    (link := tmp_path / "link").symlink_to(path := tmp_path / "a")
    spellings = [str(path), str(link), f"{tmp_path}/dir/../a", f"{tmp_path}//a"]
    for number, spelling in enumerate(spellings):
        local.pipe(spelling, data := b"%d" % number)
        assert [local.cat(one) for one in spellings] == [data] * 4
    assert (local.info(link)["islink"], local.info(path)["islink"]) == (True, False)


def test_a_written_file_is_the_targets_own(tmp_path, local):
    with local.open(path := str(tmp_path / "a"), "wb") as file:
        for done in b"1", b"11":
            file.write(b"1")
            file.flush()
            os.fsync(file.fileno())
            assert local.cat(path) == done


def test_a_device_is_left_to_the_target(local):
    first, second = (local.head("/dev/urandom", 16) for _ in range(2))
    assert first != second and len(first) == 16
    assert (local.cat("/dev/null"), local.cache.info().files) == (b"", 0)


@pytest.mark.parametrize("prefix", ["cachefolio::", "cachefolio::file://", "cachefolio://"])
def test_listings_take_our_prefix(tmp_path, local, prefix):
    (data := tmp_path / "data").mkdir()
    (data / "a.csv").write_bytes(DATA)
    expected, url = [f"{data}/a.csv"], f"{prefix}{data}"
    assert local.glob(f"{url}/*.csv") == local.ls(url) == local.find(path=url) == expected
    assert (local.du(url), next(local.walk(url))[2]) == (len(DATA), ["a.csv"])
    assert local.modified(f"{url}/a.csv") == local.target.modified(expected[0])


TOGETHER = {
    "cat": lambda fs, urls, _: list(fs.cat(urls).values()),
    "cat_ranges": lambda fs, urls, _: fs.cat_ranges(urls, 0, 99),
    "get": lambda fs, urls, to: fs.get(urls, f"{to}/") or [*map(Path.read_bytes, to.iterdir())],
}


@pytest.mark.parametrize("way", TOGETHER)
def test_many_files_are_fetched_at_once_with_one_request_each(origin, web, tmp_path, way):
    origin.files = dict.fromkeys(map(str, range(20)), DATA)
    urls = [f"{origin.url}/{name}" for name in origin.files]
    origin.may_finish.clear()
    with ThreadPoolExecutor(1) as thread:
        reading = thread.submit(TOGETHER[way], web, urls, tmp_path / "got")
        try:
            eventually(lambda: len(origin.requests) == 20)
        finally:
            origin.may_finish.set()
    assert reading.result() == TOGETHER[way](web, urls, tmp_path / "got") == [DATA] * 20
    assert sorted(origin.requests) == sorted(("GET", name) for name in origin.files)


def test_more_files_than_fit_are_all_served(origin, web, folder):
    origin.files = {str(name): content(str(name), 15_000) for name in range(20)}
    expected = {f"{origin.url}/{name}": data for name, data in origin.files.items()}
    for _ in range(2):
        assert web.cat(list(expected)) == expected
        assert web.cache_size() == bytes_in(folder) == 90_000


@pytest.mark.parametrize("way", ["cat", "read_text"])
def test_a_length_from_head_is_a_hint(origin, web, options, way):
    origin.files["a"], origin.faults["a"] = DATA, "wrong HEAD"
    assert READS[way](web, f"{origin.url}/a", None) == DATA
    assert web.size(f"{origin.url}/a") == web.cache_size() == len(DATA)
    inner = fsspec.filesystem("dir", path=origin.url, fs=web.target)
    fs = fsspec.filesystem("cachefolio", fs=inner, **options)
    assert READS[way](fs, "a", None) == DATA
    assert (fs.info("a")["name"], fs.cache_size()) == ("a", 2 * len(DATA))


@pytest.mark.parametrize("way", ["cat", "read_text"])
def test_a_body_that_just_ends_too_soon_is_not_kept(origin, web, way):
    origin.files["a"], origin.faults["a"], origin.tells_length = DATA, "cut", "HEAD"
    assert READS[way](web, f"{origin.url}/a", None) == DATA[:7]
    origin.faults.clear()
    assert READS[way](web, f"{origin.url}/a", None) == DATA


def test_a_compressed_answer_is_sized_by_head_before_it_is_downloaded(origin, web):
    origin.files = {"small": DATA, "large": bytes(BUDGET + 1)}
    origin.faults = dict.fromkeys(origin.files, "gzip")
    with web.open(f"{origin.url}/small") as small, web.open(f"{origin.url}/large") as large:
        assert (small.read(), origin.gets("small"), web.cache_size()) == (DATA, 1, len(DATA))
        assert type(large).__name__ == "HTTPFile"  # The target's own, which reads by ranges.


def test_a_signal_handlers_timeout_reaches_the_caller(tmp_path, local, monkeypatch):
    def give_up(*arguments, **options):
        raise TimeoutError

    local.pipe(path := str(tmp_path / "a"), DATA)
    for owner, name in (local.target, "info"), (fcntl, "flock"), (zlib, "crc32"):
        for way in "cat", "read_text":
            with monkeypatch.context() as patch, pytest.raises(TimeoutError):
                patch.setattr(owner, name, give_up)
                READS[way](local, path, None)


def test_a_member_of_a_remote_archive_needs_no_request_the_second_time(origin, options):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr("t.parquet", TABLE.to_parquet())
    origin.files["z"], storage = buffer.getvalue(), {"cachefolio": options}
    for _ in range(2):
        origin.requests.clear()
        url = f"cachefolio::zip://t.parquet::{origin.url}/z"
        assert pandas.read_parquet(url, storage_options=storage).equals(TABLE)
    assert origin.requests == []
    with pytest.raises(FileNotFoundError):
        fsspec.open(f"cachefolio::zip://t.parquet::{origin.url}/missing", **storage)


def test_removing_by_a_pattern_invalidates_its_matches(options):
    fs = fsspec.filesystem("cachefolio", target_protocol="memory", **options)
    fs.pipe({"/pattern/a.csv": b"a", "/pattern/b.txt": b"bb"})
    assert len(fs.cat("/pattern/*")) == 2
    fs.rm("/pattern/*.csv")
    assert (fs.exists("/pattern/a.csv"), fs.cache_size()) == (False, 2)


@pytest.mark.parametrize("serves_ranges", [True, False])
def test_a_file_over_the_budget_is_served_and_not_kept(origin, options, folder, serves_ranges):
    origin.files["t.parquet"], origin.serves_ranges = TABLE.to_parquet(), serves_ranges
    url, storage = f"cachefolio::{origin.url}/t.parquet", {"cachefolio": options | {"capacity": 99}}
    assert pandas.read_parquet(url, storage_options=storage).equals(TABLE)
    with fsspec.open(url, **storage) as file:
        assert isinstance(file, io.BufferedReader) != serves_ranges
    assert copies(folder) == []


@pytest.mark.parametrize("asking", [{"check_files": True}, {"expiry_time": 1e-6}])
def test_a_change_at_the_origin_is_seen_on_asking(origin, options, asking):
    url, origin.files["a"] = f"{origin.url}/a", b"old"
    assert read(url, options) == read(url, options | asking) == b"old"
    assert origin.gets("a") == 1
    origin.files["a"] = b"new"
    assert (read(url, options), read(url, options | asking)) == (b"old", b"new")


def test_one_path_in_two_targets_is_two_files(origin, options):
    for name in "xy":
        with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
            archive.writestr("a", name)
        origin.files[name] = buffer.getvalue()
    for name in "xyx":
        assert read(f"zip://a::{origin.url}/{name}", options) == name.encode()
        with fsspec.open(f"zip://a::cachefolio::{origin.url}/{name}", cachefolio=options) as file:
            assert file.read() == name.encode()
    assert DiskCache(options["cache_storage"]).info().files == 4


def test_a_write_reaches_the_copies_of_other_options(tmp_path, options, local):
    local.pipe(path := str(tmp_path / "a"), b"old")
    assert read(f"file://{path}", options, file={"other": 1}) == b"old"
    local.pipe(path, b"new")
    assert read(f"file://{path}", options, file={"other": 1}) == b"new"


@pytest.mark.parametrize("name", ["a", "é", os.fsdecode(b"caf\xe9")])
def test_a_copy_has_the_info_of_its_file(tmp_path, local, name):
    local.pipe(path := str(tmp_path / name), DATA)
    assert (local.cat(path), local.cache_size()) == (DATA, len(DATA))
    assert local.info(path) == local.target.info(path)
    local.pop_from_cache(str(tmp_path))
    assert local.cache_size() == 0


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"capcity": 1}, "no option 'capcity'"),
        ({"capacity": "much"}, "capacity must be"),
        ({"expiry_time": -1}, "expiry_time must be"),
        ({"cache_storage": ["a", "b"]}, "must be one folder"),
    ],
)
def test_a_bad_option_is_named(origin, options, wrong, message):
    with pytest.raises((TypeError, ValueError), match=message):
        read(f"{origin.url}/a", options | wrong)


def test_a_missing_file_or_a_directory_leaves_nothing(origin, web, local, folder):
    with pytest.raises(FileNotFoundError):
        web.cat(f"{origin.url}/missing")
    with pytest.raises(IsADirectoryError):
        local.cat(str(folder))
    assert copies(folder) == []


def work(fs, url, seed, folder):
    draws = random.Random(seed)
    for _ in range(60):
        name = str(int(20 * draws.random() ** 2))
        with fs.open(f"{url}/{name}") as file:
            # In a transaction, so that no eviction disturbs the listing.
            assert fs.cache._folder.transact(lambda: bytes_in(folder)) <= BUDGET
            assert Path(file.name).read_bytes() == file.read() == content(name, 15_000)


def test_forked_workers_share_one_budget_and_their_downloads(origin, web, folder):
    origin.files = {str(name): content(str(name), 15_000) for name in range(20)}
    web.cat(f"{origin.url}/0")
    fork = multiprocessing.get_context("fork")
    workers = [fork.Process(target=work, args=(web, origin.url, n, folder)) for n in range(4)]
    for worker in workers:
        worker.start()
    for worker in workers:
        worker.join()
    assert [worker.exitcode for worker in workers] == [0] * 4
    assert web.cache_size() == bytes_in(folder) == 90_000
    assert sum(map(origin.gets, origin.files)) < 200


@contextlib.contextmanager
def killed_afterwards(url, options, code):
    start = f"import fsspec; fs, url = fsspec.url_to_fs({f'cachefolio::{url}'!r}, **{options!r})\n"
    command = [sys.executable, "-uc", start + code]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        try:
            yield process
        finally:
            process.kill()


def test_a_killed_reader_or_download_holds_nothing(origin, web, options, folder):
    origin.files = {name: content(name, 45_000) for name in "abcd"}
    code = "held = fs.open(url + '/a'); print(held.name); input(); fs.open(url + '/b')"
    with killed_afterwards(origin.url, options, code) as process:
        held = Path(process.stdout.readline().decode().strip())
        for name in "cdcdc":
            web.cat(f"{origin.url}/{name}")
        assert held.exists()
        origin.may_finish.clear()
        process.stdin.write(b"\n")
        process.stdin.flush()
        eventually(lambda: 45_000 < bytes_in(folder) < 90_000)
        assert web.cache_size() == 90_000
    origin.may_finish.set()
    assert web.cat(f"{origin.url}/b") == origin.files["b"]
    origin.files["all"] = bytes(BUDGET)
    web.cat(f"{origin.url}/all")
    assert [path.stat().st_size for path in copies(folder)] == [BUDGET]


def test_kills_at_any_moment_leave_a_sound_folder(origin, web, options, folder):
    origin.files = {str(name): content(str(name), 15_000) for name in range(12)}
    web.cat(f"{origin.url}/0")
    fork, draws = multiprocessing.get_context("fork"), random.Random(0)

    def read_for_a_while():
        for _ in range(5000):
            web.cat(f"{origin.url}/{random.randrange(12)}")

    for _ in range(8):
        workers = [fork.Process(target=read_for_a_while) for _ in range(2)]
        for worker in workers:
            worker.start()
        for worker in workers:
            worker.join(draws.uniform(0.02, 0.15))
            worker.kill()
            worker.join()
        assert [worker.exitcode for worker in workers] == [-9, -9]
        assert bytes_in(folder) <= BUDGET
    assert all(web.cat(f"{origin.url}/{name}") == data for name, data in origin.files.items())
    assert DiskCache(folder).info().used == bytes_in(folder) == 90_000


def test_the_manuals_first_lines_run(origin, tmp_path):
    page = (Path(__file__).parents[3] / "docs/fsspec.md").read_text()
    code = re.search(r"```python\n(.*?)```", page, re.S)[1]
    origin.files["trips.parquet"] = TABLE.to_parquet()
    names = {}
    exec(code.replace("https://example.org", origin.url).replace("~", str(tmp_path)), names)
    assert names["trips"].equals(TABLE)
    assert list(tmp_path.rglob("cachefolio.sqlite"))


def test_nothing_else_imports_fsspec():
    code = "import sys, cachefolio.cli, cachefolio.integrations.disk; exit('fsspec' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
