from types import SimpleNamespace

import pytest

from cachefolio.client import contents
from tests.stack import unique_name


@pytest.fixture(params=["in process", "at a service"])
def place(request):
    if request.param == "in process":
        return {"predictors": ["lru"]}
    url = request.getfixturevalue("service").url
    return {"predictors": ["lru"], "url": url, "name": unique_name(), "timeout": 60}


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=1000.0, monotonic=lambda: clock.now)
    monkeypatch.setattr(contents, "clock", clock)
    return clock
