"""Every download here is from a server on loopback that the test starts."""

import gzip
import json
import socket
import tarfile
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from pathlib import Path

import pytest
import zstandard
from click.testing import CliRunner

from cachefolio.cli import main
from cachefolio.lab.benchmarks import suites
from cachefolio.lab.benchmarks.suites import fetch
from tests.shared_files import shared_file

# The SHA-256 of TRACE.
TRACE, DIGEST = (
    b"70\n5\n70\n9\n",
    "7b77f5a1c664dfe6f043bcd40a02d0574c501040226aebf2caaf701986c6f438",
)


class QuietHandler(SimpleHTTPRequestHandler):
    def log_message(self, *arguments):
        pass


@pytest.fixture
def site(tmp_path, monkeypatch):
    """Serve a folder as the publishers' site, to a user with an empty home."""
    folder = tmp_path / "site"
    folder.mkdir()
    with HTTPServer(("127.0.0.1", 0), partial(QuietHandler, directory=folder)) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        monkeypatch.setenv("CACHEFOLIO_MIRROR", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setenv("HOME", str(tmp_path))
        monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
        monkeypatch.delenv("CACHEFOLIO_SHARED", raising=False)
        monkeypatch.chdir(folder)
        yield folder
        server.shutdown()


@pytest.fixture
def original(site, tmp_path, monkeypatch):
    """Make the first suite one tiny trace, and return the path of its original."""
    monkeypatch.setattr(suites, "TABLES", tmp_path)
    (tmp_path / "sources.csv").write_text(
        f"trace,repository,commit,path,sha256\ncloudphysics,o/r,c,a b.txt,{DIGEST}\n"
    )
    (tmp_path / "traces.csv").write_text(
        "trace,capacity,requests,belady,best_peer,lru\ncloudphysics,2,4,3,3,3\n"
    )
    (site / "o/r/c").mkdir(parents=True)
    (site / "o/r/c/a b.txt").write_bytes(TRACE)
    return site / "o/r/c/a b.txt"


def benchmark(*arguments):
    return CliRunner().invoke(main, ["benchmark", *arguments])


def fetched():
    return [path for path in suites.cache_folder().rglob("*") if path.is_file()]


def test_score_finds_what_was_fetched_and_a_second_fetch_downloads_nothing(original):
    assert benchmark("fetch", "--suite=traces").exit_code == 0
    assert [gzip.decompress(path.read_bytes()) for path in fetched()] == [b"0\n1\n0\n2\n"]
    assert "1.0000" in benchmark("score", "--policy=lru").stdout
    original.unlink()
    assert benchmark("fetch", "--suite=traces").exit_code == 0


@pytest.mark.parametrize(
    ("content", "cause"),
    [(None, "status 404"), (TRACE[:-2], "expected SHA-256"), (TRACE * 20, "over 100 bytes")],
)
def test_a_wrong_download_is_named_and_leaves_nothing(original, monkeypatch, content, cause):
    monkeypatch.setattr(fetch, "MOST_BYTES", 100)
    original.write_bytes(content) if content else original.unlink()
    result = benchmark("fetch", "--suite=traces")
    assert result.exit_code == 1 and cause in result.stderr and not fetched()


def test_a_server_out_of_reach_ends_the_run_at_once(site):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        result = benchmark("fetch", f"--mirror=http://127.0.0.1:{closed.getsockname()[1]}")
    assert result.exit_code == 1
    assert result.stderr.startswith("Error: cannot download from") and not fetched()


def publish(site, trace, content):
    [row] = (row for row in fetch._table("sources") if row["trace"] == trace)
    path = site / row["repository"] / row["commit"] / row["path"]
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)


def test_a_sample_that_has_moved_holds_up_neither_the_score_nor_the_others(original, monkeypatch):
    (suites.TABLES / "sized.csv").write_text(
        "trace,capacity,minimize,total,best_peer,lru\n"
        "tencent-1326,153600,misses,900,300,300\ntencent-1326,153600,bytes,460800,76800,76800\n"
        "access-log,5,misses,1,1,1\n"
    )
    monkeypatch.setattr("cachefolio.cli._benchmark_suites._ALL", ("traces", "sized"))
    with (suites.TABLES / "sources.csv").open("a") as table:
        table.write("tencent,o,c,sized.csv,\naccess-log,o,c,moved.log,\n")
    Path("o/c").mkdir()
    Path("o/c/sized.csv").write_text("".join(f"{i}\t{i % 300}\t512\n" for i in range(900)))

    result = benchmark("fetch")
    assert result.exit_code == 0 and "moved.log answered with status 404" in result.stderr
    assert "will leave out the traces that failed" in result.stderr
    result = benchmark("sized")
    rows = [line.split()[:5] for line in result.stdout.splitlines() if "@" in line]
    assert rows == [
        ["tencent-1326@153600", "300", "lru", "300", "1.000"],
        ["tencent-1326@153600", "153,600", "lru", "76,800", "2.000"],
    ]
    assert benchmark("fetch", "--suite=formats").exit_code == 1
    suites.trace_path(suites.cache_folder(), "traces", "cloudphysics").unlink()
    original.unlink()
    assert benchmark("fetch").exit_code == 1


def test_a_log_with_other_requests_is_refused(site):
    publish(site, "access-log", b'::1 - - [17/May/2015:10:05:03 +0000] "GET /" 200 5\n')
    assert "access log does not have the expected" in benchmark("fetch", "--suite=formats").stderr


def test_the_prepared_suites_are_those_that_the_peers_ran_on(site):
    originals = shared_file("sources/originals.tar.xz")
    shared = originals.parents[1]
    with tarfile.open(originals) as archive:
        archive.extractall(site, filter="data")
    with zstandard.open(shared / "formats/cloudPhysicsIO.oracleGeneral.bin.zst") as sample:
        publish(site, "cloudphysics-sized", sample.read())
    with gzip.open(shared / "formats/access.log.gz") as sample:
        publish(site, "access-log", sample.read())

    result = benchmark("fetch")
    assert result.exit_code == 0, result.output
    assert len(fetched()) == 18 + 10 + 3 + 4 + 1

    def content(path):
        data = gzip.decompress(path.read_bytes())
        if path.parent.name == suites.CHAINS:
            return [(r["timestamp"], r["hash_ids"]) for r in map(json.loads, data.splitlines())]
        return data

    assert [
        f"{path.parent.name}/{path.name}"
        for path in fetched()
        if content(path) != content(shared / path.parent.name / path.name)
    ] == []
    counts = (shared / suites.HINTED / "reference.csv").read_text().splitlines()
    ours = (suites.TABLES / f"{suites.HINTED}.csv").read_text().splitlines()
    assert ours == [line.rpartition(",")[0] for line in counts]
    for suite in suites.SCORED:
        ours = (suites.TABLES / f"{suite}.csv").read_text()
        assert ours == (shared / suite / "reference.csv").read_text()
