import json

import pytest
import redis
from click.testing import CliRunner

from cachefolio import launch
from cachefolio.cli import main
from cachefolio.cli._cache_tables import listing
from cachefolio.launch.ports import reserved_port
from cachefolio_predictors.catalog import DEFAULT_PORTFOLIO
from tests.stack import Cache, Service, external, unique_name


@pytest.fixture(scope="module")
def own_redis(tmp_path_factory):
    with launch.embedded_redis(tmp_path_factory.mktemp("redis")) as url:
        yield url


@pytest.fixture(scope="module")
def service(own_redis, predictor_urls):
    """One of its own, since `list` loads every cache that other tests have left."""
    with Service(*external(own_redis, predictor_urls)) as running:
        yield running


@pytest.fixture
def run(service):
    def run(*arguments, fails=False, **options):
        environment = {"CACHEFOLIO_URL": service.url}
        result = CliRunner(env=environment).invoke(main, ["cache", *map(str, arguments)], **options)
        assert bool(result.exit_code) == fails, result.output
        assert not isinstance(result.exception, Exception), result.exception
        return json.loads(result.stdout) if "--json" in arguments and not fails else result

    return run


@pytest.fixture
def cache(service):
    cache = service.create(capacity=1000, predictors=["lru"])
    cache.batch(["a/1", "a/2", "b", "b"])
    return cache


def rows(result):
    return {line.split()[0]: line.split()[1:] for line in result.stdout.splitlines() if line}


def test_list_and_show_print_tables_or_json(run, cache):
    assert rows(run("list"))[cache.name] == ["1,000", "3", "3", "4", "25.0%", "vote", "lru"]
    assert cache.name in run("list", "--names").stdout.splitlines()
    shown = rows(run("show", cache.name))
    assert shown["guard"][:3] == ["not", "in", "charge"]
    assert shown["hits"] == ["1", "(25.0%)"]
    assert (shown["lru"][:2], shown["lru"][-1]) == (["100.0%", "4"], "healthy")
    status = run("show", cache.name, "--json")
    assert (status["steps"], status["predictors"][0]["name"]) == (4, "lru")
    assert status in run("list", "--json")


@pytest.mark.parametrize("flags", [("--portfolio", "--strategy"), ("--predictors", "--policy")])
def test_create_takes_both_names_of_a_setting(run, service, flags):
    name = unique_name()
    run("create", name, "--capacity", "2KiB", flags[0], "lirs,lru", flags[1], "bandit", "--seed", 7)
    status = Cache(service, name).get()
    assert (status["capacity"], status["strategy"], status["seed"]) == (2048, "bandit", 7)
    assert [each["name"] for each in status["predictors"]] == ["lirs", "lru"]
    assert "capacity is 2048, not 5" in run("create", name, "--capacity", 5, fails=True).stderr


def test_a_random_seed_is_shown_as_such(run):
    assert "seed random" in run("create", unique_name(), "--capacity", 5, "--seed", "random").stdout


def test_resize_and_invalidate_say_what_was_removed(run, cache):
    assert run("invalidate", cache.name, "b", "absent", "--json")["removed"] == ["b"]
    assert run("resize", cache.name, 1, "--json")["removed"] == ["a/1"]
    assert "Removed 0 keys" in run("invalidate", cache.name, "--prefix", "b").stdout
    assert (cache.get()["capacity"], cache.keys()) == (1, {"a/2"})
    assert "Removed 1 key " in run("invalidate", cache.name, "--all").stdout
    assert cache.keys() == set()


def test_portfolio_sets_exactly_the_named_predictors_or_the_services(run, cache):
    run("portfolio", cache.name, "lirs", "lru,lhd")
    assert list(cache.health()) == ["lru", "lirs", "lhd"]
    assert set(rows(run("portfolio", cache.name))) == {"PREDICTOR", *DEFAULT_PORTFOLIO}
    assert cache.keys() == {"a/1", "a/2", "b"}


def test_portfolio_mends_a_cache_on_a_service_with_other_predictors(
    run, cache, own_redis, predictor_urls
):
    flags = external(own_redis, {"mine": predictor_urls["lirs"]})
    name = unique_name()
    with Service(*flags, "--token", "use", "--admin-token", "admin") as other:
        there = ["--url", other.url, "--token", "use"]
        exported = run("export", cache.name, "-").stdout_bytes
        assert "--admin-token" in run("import", name, "-", *there, input=b"?", fails=True).stderr
        run("import", name, "-", *there, "--admin-token", "admin", input=exported)
        status = run("portfolio", name, *there, "--admin-token", "admin", "--json")
    assert ([each["name"] for each in status["predictors"]], status["entries"]) == (["mine"], 3)


def test_an_export_is_private_and_a_failed_one_leaves_the_old_file(
    run, service, cache, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    run("export", cache.name)
    [file] = tmp_path.iterdir()
    assert (file.name, file.stat().st_mode & 0o777) == (f"{cache.name}.cachefolio", 0o600)
    run("export", "absent", file, fails=True)
    copy = Cache(service, unique_name())
    assert run("import", copy.name, file, "--json")["steps"] == 4
    assert copy.keys() == cache.keys()
    assert "exists" in run("import", copy.name, file, fails=True).stderr


def test_delete_asks_first(run, service, cache):
    for answer in ("", "\n", "n\n"):
        assert "--yes" in run("delete", cache.name, input=answer, fails=True).stderr
        assert cache.get()["entries"] == 3
    assert f"Delete the cache {cache.name}" in run("delete", cache.name, input="y\n").stderr
    assert service.http.get(cache.path).status_code == 404
    assert "no cache named" in run("delete", cache.name, "--yes", fails=True).stderr


def test_a_damaged_cache_is_listed_beside_the_others_and_can_be_deleted(run, service, own_redis):
    name = service.create(capacity=1).name
    with redis.from_url(own_redis) as client:
        assert client.delete(*client.keys(f"*{name}*snapshot*"))
    listed = {each["name"]: each for each in run("list", "--json")}
    assert "cannot be opened" in listed[name]["problem"] and listed["default"]["capacity"] == 1000
    assert run("delete", name, "--yes", "--json")["deleted"]
    assert name not in rows(run("list"))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("invalidate NAME", "one of"),
        ("invalidate NAME b --all", "one of"),
        ("invalidate NAME --prefix=", "--all"),
        ("resize NAME 10%", "percentage"),
        ("resize NAME 0", "from 1"),
        ("portfolio NAME lirs nope", "unknown predictor 'nope'; this service has lru"),
        ("create NAME --capacity 1 --seed soon", "--seed"),
        ("create NAME --capacity 1 --learning-rate nan", "--learning-rate"),
        ("export NAME /no/such/folder/file", "cannot write"),
        ("show absent", "cachefolio cache create"),
        ("show ../metrics", "name"),
    ],
)
def test_a_mistake_is_named_and_changes_nothing(run, cache, arguments, cause):
    assert cause in run(*arguments.replace("NAME", cache.name).split(), fails=True).stderr
    assert (cache.get()["revision"], list(cache.health())) == (4, ["lru"])


def test_a_service_that_is_not_running_is_named(run):
    with reserved_port() as port:
        failure = run("list", "--url", f"http://127.0.0.1:{port}", fails=True).stderr
    assert f"127.0.0.1:{port}" in failure and "cachefolio serve" in failure


def test_escape_codes_never_reach_the_terminal():
    assert listing({"a": "\x1b[2J\n"}).splitlines()[1].endswith(r"'\x1b[2J\n'")
