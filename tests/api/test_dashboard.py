"""The dashboard in a real Chromium, against real services."""

import os
import shutil
import socket

import pytest
from selenium import webdriver
from selenium.webdriver.common.by import By
from selenium.webdriver.support.select import Select

from tests.stack import Service, external, unique_name, wait_for

MARKUP = ["<script>window.ran = 1</script>", '"><img src=x onerror="window.ran = 1">']
FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --disable-dev-shm-usage --no-proxy-server "
    "--window-size=1280,900"
)


def open_chromium(*flags):
    browser, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (browser and driver):
        pytest.skip("needs chromium and chromedriver on PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = browser
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    for flag in [*FLAGS.split(), *flags] + ["--no-sandbox"] * (os.geteuid() == 0):
        options.add_argument(flag)
    return webdriver.Chrome(options, webdriver.ChromeService(driver))


class Page:
    def __init__(self, browser):
        self.browser, self.run = browser, browser.execute_script

    def visit(self, url):
        self.browser.get("about:blank")
        self.browser.get_log("browser")
        self.browser.get(url)

    def find(self, element_id):
        return self.browser.find_element(By.ID, element_id)

    def text(self, element_id):
        script = "const e = document.getElementById(arguments[0]);"
        return self.run(script + "return e.checkVisibility() ? e.innerText : ''", element_id)

    def rows(self, element_id):
        script = "return [...document.getElementById(arguments[0]).rows]"
        return self.run(script + ".map(row => [...row.cells].map(c => c.innerText))", element_id)

    def count(self, selector):
        return self.run("return document.querySelectorAll(arguments[0]).length", selector)


@pytest.fixture(scope="module")
def page():
    with open_chromium() as browser:
        yield Page(browser)


def test_only_the_dashboards_own_files_are_served_under_a_strict_policy(service):
    for path in ("/", "/dashboard/main.js"):
        policy = service.http.get(path).headers["Content-Security-Policy"]
        assert "default-src 'none'" in policy and "unsafe" not in policy
    assert service.http.get("/dashboard/__init__.py").status_code == 404


def test_it_shows_a_live_cache_and_keeps_keys_as_text(page, service):
    cache = service.create(capacity=20, predictors=["lru", "lirs"])
    page.visit(f"{service.url}/#{cache.name}")
    wait_for(lambda: "No requests yet" in page.text("recent"))
    assert page.text("hit-ratio") == "\N{EN DASH}"

    cache.batch([str(number % 25) for number in range(1000)])
    last = cache.batch([*MARKUP, "a\u202eb\n", MARKUP[0]])
    wait_for(lambda: page.text("steps") == "1,004")
    status = cache.get()
    lru, lirs = status["predictors"]
    assert page.text("hit-ratio") == f"{status['hits'] / 1004:.1%}"
    saving = 1 - status["misses"] / lru["estimated_misses"]
    assert page.text("saved") == f"{saving:.0%} fewer"
    assert page.text("saved-detail") == (
        f"{status['misses']:,} here, about {lru['estimated_misses']:,.0f} with LRU"
    )
    assert saving == pytest.approx(1 - status["misses"] / 1003, abs=0.1)  # LRU hits only once.
    assert "with the most weight (strategy vote)" in page.text("settings")
    assert "has not had to take charge" in page.text("guard")
    name, weight, misses, queries, latency = page.rows("predictors")[1][:5]
    assert (name, weight) == ("lirs", f"{lirs['weight']:.1%}")
    assert (misses, queries) == (f"{lirs['estimated_misses']:,.0f}", f"{lirs['queries']:,}")
    assert latency.endswith(" ms") and page.count("#predictors .healthy") == 2
    assert (page.count("#weight-chart .band"), page.count("#hit-chart polyline")) == (2, 3)

    recent = page.rows("recent")
    assert [row[1] for row in recent[:4]] == [MARKUP[0], r"a\u{202e}b\u{a}", MARKUP[1], MARKUP[0]]
    assert [row[3] for row in recent[:4]] == [queried for *_, queried in reversed(last)]
    assert page.run("return window.ran") is None and page.count("main img, main script") == 0
    fetched = page.run("return performance.getEntriesByType('resource').map(each => each.name)")
    assert fetched and all(url.startswith(service.url) for url in fetched)
    assert page.browser.get_log("browser") == []


def test_it_says_who_is_winning_by_hints_and_shows_none_of_their_text(page, service):
    cache = service.create(capacity=20, predictors=["lru", "lhd"])
    cache.request("a")
    page.visit(f"{service.url}/#{cache.name}")
    wait_for(lambda: page.text("steps") == "1")
    assert page.text("hints") == ""
    keys = [str(number % 25) for number in range(3000)]
    cache.batch(keys, hints=[{MARKUP[0]: MARKUP[1], "next_use": 25}] * len(keys))
    wait_for(lambda: page.text("steps") == "3,001")
    assert page.text("hints").startswith("Hints came 3,000 times. lhd is winning, and reads them.")
    assert "; lru, the best that ignores them, has " in page.text("hints")
    assert [row[0] for row in page.rows("predictors")] == ["lru", "lhd reads hints"]
    assert "window.ran" not in page.browser.page_source + service.http.get("/metrics").text


def test_the_weights_history_survives_a_reload_but_not_a_new_cache_of_that_name(page, service):
    def points_in_a_band():
        script = "return document.querySelector('#weight-chart .band')?.points.length"
        return page.run(script)

    cache = service.create(capacity=20, predictors=["lru", "lirs"], strategy="bandit", m=4)
    page.visit(f"{service.url}/#{cache.name}")
    for steps in "100", "200", "300":
        cache.batch([str(number % 25) for number in range(100)])
        wait_for(lambda steps=steps: page.text("steps") == steps)
    assert (before := points_in_a_band()) >= 6
    page.browser.refresh()
    wait_for(lambda: page.text("steps") == "300")
    assert points_in_a_band() == before
    assert "at random" in page.text("settings") and "3 times in a row" in page.text("settings")

    page.browser.get("about:blank")
    service.http.delete(cache.path)
    service.create(cache.name, capacity=5).request("new")
    page.visit(f"{service.url}/#{cache.name}")
    wait_for(lambda: page.text("steps") == "1")
    assert points_in_a_band() is None


def test_picking_a_cache_and_a_theme(page, service):
    cache = service.create(capacity=5, predictors=["lirs"])
    cache.batch(list("abab"))
    page.visit(f"{service.url}/#{unique_name()}")
    wait_for(lambda: "There is no cache named" in page.text("notice"))
    Select(page.find("picker")).select_by_value(cache.name)
    wait_for(lambda: page.text("hit-ratio") == "50.0%")
    assert (page.text("saved-detail"), page.text("notice")) == ("Needs lru in the portfolio", "")
    assert page.count("#hit-chart .recent") == 1

    service.http.delete(cache.path)
    service.create(cache.name, capacity=5).request("new")
    wait_for(lambda: [row[:2] for row in page.rows("recent")] == [["1", "new"]])

    background = "return getComputedStyle(document.body).backgroundColor"
    before = page.run(background)
    page.find("theme").click()
    page.browser.refresh()
    assert page.run(background) != before


CHANGE_THE_STATUS = """
const [realFetch, guard] = [window.fetch, arguments[0]];
window.fetch = async (...request) => {
  const body = await (await realFetch(...request)).json();
  return Response.json("guard" in body ? { ...body, guard } : body);
};
"""


def test_it_says_when_the_guard_is_in_charge_and_gives_the_bounds_of_a_saving(page, service):
    """Fooling the vote takes a long input, so the page is told that it happened."""
    cache = service.create(capacity=300, predictors=["lru", "lirs"])
    cache.batch([str(number % 400) for number in range(4000)])
    page.visit(f"{service.url}/#{cache.name}")
    wait_for(lambda: page.text("steps") == "4,000")
    low = cache.get()["predictors"][0]["estimated_misses_low"]
    assert f" {low:,.0f}" in page.find("saved").get_attribute("title")
    assert not page.text("notice")
    page.run(CHANGE_THE_STATUS, {"in_charge": True, "followed": "lirs", "spells": 2, "steps": 1000})
    wait_for(lambda: "guard is in charge" in page.text("notice"))
    assert "follows lirs" in page.text("notice")
    assert "2 times, for 25.0% of the steps" in page.text("guard")


CELLS_OUT_OF_SIGHT = """
return [...document.querySelectorAll("th, td")].filter((cell) => {
  const [box, card] = [cell, cell.closest(".card")].map((each) => each.getBoundingClientRect());
  return box.width < 30 || box.right > Math.min(card.right, innerWidth);
}).map((cell) => cell.innerText);
"""


@pytest.mark.parametrize("width", [320, 390, 600, 1060])
def test_every_column_is_in_sight_on_a_narrow_screen(page, service, width):
    cache = service.create(capacity=5)
    cache.batch([f"{'long/' * 30}{number}" for number in range(20)])
    screen = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": False}
    page.browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
    try:
        page.visit(f"{service.url}/#{cache.name}")
        wait_for(lambda: page.text("steps") == "20")
        assert page.run(CELLS_OUT_OF_SIGHT) == []
    finally:
        page.browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})


@pytest.fixture
def dead_url():
    """A port that is ours, and on which nobody listens."""
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{reserved.getsockname()[1]}"


def test_a_token_a_dead_predictor_and_a_dead_service(page, redis_url, dead_url):
    with Service(*external(redis_url, {"lru": dead_url}), "--token=secret") as service:
        service.http.headers["Authorization"] = "Bearer secret"
        cache = service.create(capacity=5)
        wait_for(lambda: cache.request("a") and cache.get()["fallback"])
        page.visit(f"{service.url}/#{cache.name}")
        wait_for(lambda: "needs a token" in page.text("sign-in"))
        page.find("token").send_keys("wrong\n")
        wait_for(lambda: "did not accept" in page.text("sign-in"))
        page.find("token").send_keys("secret\n")
        wait_for(lambda: "evicts by LRU" in page.text("notice"))
        assert "down" in page.text("predictors") and not page.text("sign-in")
        assert "secret" not in page.browser.current_url
    wait_for(lambda: "does not answer" in page.text("notice"))
    assert page.text("connection") == "offline" and page.text("steps")
