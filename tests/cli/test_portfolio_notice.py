import re
import shlex

from click.testing import CliRunner

from cachefolio import launch
from cachefolio.cli import main
from cachefolio.cli._portfolio_notice import notice
from cachefolio.replica.config import Config
from cachefolio_predictors.catalog import PORTFOLIOS
from tests.stack import Cache, Service, external, wait_for

URL = "http://127.0.0.1:8000"
CONFIG = Config("", dict.fromkeys(["lru", "mine", "prompts"], ""), on_request=("prompts",))


def test_caches_with_the_services_predictors_draw_no_notice():
    stored = {"a": ("mine", "lru"), "b": ("lru", "mine", "prompts")}
    assert not list(notice(stored, CONFIG, URL))


def test_a_cache_of_chains_is_told_only_of_the_users_own_predictors():
    config = Config("", dict.fromkeys(["lru", "lhd", "mine", "prompts"], ""))
    assert "  Started, but not used by it: mine" in notice({"a": PORTFOLIOS["chains"]}, config, URL)


def test_it_names_a_few_caches_and_first_those_with_a_predictor_that_is_down():
    stored = {f"narrow-{number}": ("lru",) for number in range(20)} | {"old": ("lru", "arc")}
    lines = list(notice(stored, CONFIG, URL))
    assert lines[:4] == [
        "Note: the stored cache old has other predictors than this service.",
        "  Not started, and so shown as down: arc",
        "  Started, but not used by it: mine",
        "  To give it the service's: cachefolio cache portfolio old",
    ]
    assert "16 more" in lines[-1]


def test_the_command_that_serve_prints_changes_the_portfolio(tmp_path, predictor_urls):
    url = predictor_urls["lru"]
    with launch.embedded_redis(tmp_path) as redis_url:
        with Service(*external(redis_url, {"lru": url, "old": url})) as before:
            wait_for(lambda: before.http.get("/readyz").is_success)
            Cache(before, "default").batch(list("abc"))
            assert "Note:" not in before.output()
        with Service(*external(redis_url, {"lru": url, "mine": url})) as after:
            printed = wait_for(lambda: re.search(r"cachefolio (cache .*)\n", after.output()))
            result = CliRunner().invoke(main, shlex.split(printed[1]))
            assert result.exit_code == 0, result.output
            cache = Cache(after, "default")
            assert cache.health() == {"lru": "healthy", "mine": "healthy"}
            assert cache.keys() == set("abc")
