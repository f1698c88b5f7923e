"""Real programs, unchanged, against what each of them does without the cache."""

import json
import os
import shutil
import subprocess

import pytest

from tests.stack import Service, external, wait_for
from tests.values.kit import Values, noise

WRITER, READER = "for-trusted-builds", "for-anybody"


@pytest.fixture(scope="module")
def guarded(redis_url, predictor_urls):
    tokens = "--token", WRITER, "--read-token", READER
    with Service(*external(redis_url, predictor_urls), *tokens) as service:
        service.http.headers["Authorization"] = f"Bearer {WRITER}"
        yield service


@pytest.fixture
def cache(guarded):
    return Values.create(guarded, 10**7)


@pytest.fixture
def run(tmp_path):
    """Run a program in a home of its own, and return its output."""

    def run(program, *arguments, given=b"", **environment):
        if not shutil.which(program):
            pytest.skip(f"needs {program} on PATH")
        inherited = {name: os.environ[name] for name in ("PATH", "JAVA_HOME") if name in os.environ}
        environment |= inherited | {"HOME": str(tmp_path)}
        result = subprocess.run(
            [program, *arguments],
            cwd=tmp_path,
            env=environment,
            input=given,
            capture_output=True,
            timeout=300,
        )
        assert result.returncode == 0, result.stdout + result.stderr
        return result.stdout

    return run


def test_curl(cache, run, tmp_path):
    url, value = cache.url("a/file"), noise(3_000_000)
    (tmp_path / "file").write_bytes(value)
    (tmp_path / "huge").write_bytes(value * 4)

    def outcome(*flags, given=b""):
        report = "-o", "answer", "-w", "%{http_code} %{size_upload}", "--expect100-timeout", "60"
        return run("curl", "-s", *report, *flags, url, given=given).decode().split()

    assert outcome("-T", "file") == ["401", "0"]
    assert outcome("-T", "file", "-u", f":{READER}") == ["403", "0"]
    assert outcome("-T", "huge", "-u", f":{WRITER}") == ["413", "0"]
    assert outcome("-T", "file", "--anyauth", "-u", f"me:{WRITER}")[0] == "200"
    assert run("curl", "-sf", "--oauth2-bearer", READER, url) == value
    assert outcome("-T", "-", "--oauth2-bearer", WRITER, given=value[::-1])[0] == "200"  # chunked
    assert cache.read("a/file") == value[::-1]
    assert outcome("-X", "DELETE", "-u", f":{WRITER}")[0] == "204"
    assert outcome("-I", "-u", f":{READER}")[0] == "404"


@pytest.mark.parametrize(
    "storage", ["http://me:{token}@{place}", "http://{place}|bearer-token={token}"]
)
def test_ccache(cache, run, tmp_path, storage):
    place = f"{cache.service.url}{cache.path}/values".removeprefix("http://")
    (tmp_path / "a.c").write_text("int twice(int number) { return 2 * number; }\n")
    run("cc", "-c", "a.c", "-o", "plain.o")

    def compile_on_a_new_machine(token):
        url = storage.format(token=token, place=place) + "|connect-timeout=10000"
        settings = {"CCACHE_DIR": str(tmp_path / "local"), "CCACHE_REMOTE_STORAGE": url}
        run("ccache", "cc", "-c", "a.c", "-o", "cached.o", **settings)
        assert (tmp_path / "cached.o").read_bytes() == (tmp_path / "plain.o").read_bytes()
        counts = dict(map(bytes.split, run("ccache", "--print-stats", **settings).splitlines()))
        shutil.rmtree(tmp_path / "local")
        (tmp_path / "cached.o").unlink()
        return "compiled" if int(counts[b"cache_miss"]) else "fetched"

    assert [compile_on_a_new_machine(token) for token in ("wrong", READER)] == ["compiled"] * 2
    assert cache.keys() == set()
    assert [compile_on_a_new_machine(token) for token in (WRITER, READER)] == [
        "compiled",
        "fetched",
    ]
    assert cache.get()["time_saved"] > 0


def test_gradle(cache, run, tmp_path):
    (tmp_path / "settings.gradle").write_text(f"""
        buildCache {{
            local {{ enabled = false }}
            remote(HttpBuildCache) {{
                url = '{cache.service.url}{cache.path}/values/'
                credentials {{ username = 'gradle'; password = System.getenv('TOKEN') }}
                push = true
            }}
        }}
    """)
    (tmp_path / "build.gradle").write_text("apply plugin: 'java'")
    (tmp_path / "src/main/java").mkdir(parents=True)
    (tmp_path / "src/main/java/Twice.java").write_text(
        "class Twice { int of(int n) { return 2 * n; } }"
    )

    def build(token):
        # The project has nothing to fetch, and --offline would turn the remote cache off.
        flags = "--no-daemon", "--console=plain", "--build-cache", "-g", "gradle-home"
        output = run(
            "gradle", *flags, "compileJava", TOKEN=token, JAVA_OPTS="-XX:TieredStopAtLevel=1"
        )
        made = (tmp_path / "build/classes/java/main/Twice.class").read_bytes()
        shutil.rmtree(tmp_path / "build")
        return b"FROM-CACHE" in output, made

    was_fetched, compiled = build(WRITER)
    assert not was_fetched
    assert build(READER) == (True, compiled)
    assert cache.get()["hits"] >= 1


def test_sccache(cache, run, tmp_path):
    if b"WebDAV:    true" not in run("sccache", "--help"):
        pytest.skip("needs an sccache that was built with WebDAV")
    (tmp_path / "a.c").write_text("int twice(int number) { return 2 * number; }\n")
    run("cc", "-c", "a.c", "-o", "plain.o")
    for token in (WRITER, READER):
        settings = {
            "SCCACHE_WEBDAV_ENDPOINT": f"{cache.service.url}{cache.path}/values",
            "SCCACHE_WEBDAV_TOKEN": token,
            "SCCACHE_SERVER_UDS": str(tmp_path / token),
        }
        try:
            run("sccache", "cc", "-c", "a.c", "-o", f"{token}.o", **settings)
            wait_for(lambda: cache.keys() - {".sccache_check"})
            counts = json.loads(run("sccache", "--show-stats", "--stats-format=json", **settings))
        finally:
            run("sccache", "--stop-server", **settings)
        assert (tmp_path / f"{token}.o").read_bytes() == (tmp_path / "plain.o").read_bytes()
        assert sum(counts["stats"]["cache_hits"]["counts"].values()) == (token == READER)
