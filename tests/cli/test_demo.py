import itertools
import os
import re
import signal
import subprocess
import sys

import httpx
import psutil
import pytest

from cachefolio.caching.engine import Engine
from cachefolio.caching.requests import Requests
from cachefolio.caching.settings import Settings
from cachefolio.lab import demo
from cachefolio.portfolio.local import LocalPortfolio
from cachefolio_predictors.catalog import DEFAULT_PORTFOLIO
from tests.processes import eventually, is_gone


def test_the_workload_moves_the_lead_and_beats_lru():
    engine = Engine.create(Settings(demo.CAPACITY, DEFAULT_PORTFOLIO))
    portfolio, leaders = LocalPortfolio(engine), set()
    for _, keys in itertools.islice(demo.workload(), len(demo.PHASES)):
        portfolio.request(Requests(keys))
        leaders.add(max(zip(engine.strategy.weights(), DEFAULT_PORTFOLIO, strict=True))[1])
    assert len(leaders) >= 3
    misses = engine.ledger.totals.steps - engine.ledger.totals.hits
    assert misses < 0.9 * engine.strategy.estimated_misses()[DEFAULT_PORTFOLIO.index("lru")]


@pytest.mark.parametrize("is_interrupted", [False, True])
def test_it_feeds_a_cache_and_leaves_nothing_behind(tmp_path, is_interrupted):
    seconds = "120" if is_interrupted else "1"
    with subprocess.Popen(
        [sys.executable, "-m", "cachefolio", "demo", "--port", "0", "--seconds", seconds],
        env=os.environ | {"TMPDIR": str(tmp_path)},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    ) as process:
        try:
            url = re.match(r"Open (http://\S+)/#demo", process.stdout.readline())[1]
            children = []
            if is_interrupted:
                children = psutil.Process(process.pid).children(recursive=True)
                assert children and list(tmp_path.iterdir())
                with httpx.Client(base_url=url, trust_env=False, timeout=60) as http:
                    eventually(lambda: http.get("/v1/caches/demo").json()["hits"])
                process.send_signal(signal.SIGINT)
            assert process.wait(60) == 0
        finally:
            process.terminate()
        output = process.stdout.read()
    assert demo.PHASES[0].description in output and "Traceback" not in output
    assert all(is_gone(child.pid) for child in children)
    assert not list(tmp_path.iterdir())
