"""That the client's measures run both sides. How fast anything is, no test says."""

import sys

import pytest

from cachefolio.lab.benchmarks.speed.measures import run
from cachefolio.lab.benchmarks.speed.rig import Rig
from cachefolio.lab.load.targets import LoadError


@pytest.fixture
def rig(tmp_path):
    return Rig(list("abcde") * 2000, portfolio=("lru",), scale=0.01, folder=tmp_path)


def test_the_decorators_are_given_the_trace(rig):
    theine, cachetools, hit_ratio = run("decorator", rig)
    assert theine.value == cachetools.value > 0
    assert hit_ratio.value == 95


def test_a_missing_peer_is_named_with_what_to_install(rig, monkeypatch):
    monkeypatch.setitem(sys.modules, "theine", None)
    with pytest.raises(LoadError, match="pip install theine cachetools"):
        run("decorator", rig)


def test_hits_are_timed_with_and_without_the_option(rig):
    ratio = run("stale-hit", rig)[0]
    assert ratio.value > 0 < ratio.baseline_value


def test_both_programs_are_started(rig):
    [ratio] = run("start", rig)
    assert ratio.value > 0 < ratio.baseline_value
