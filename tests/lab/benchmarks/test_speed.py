"""That the benchmark compares like with like. How fast anything is, no test says."""

import json
import sys
from pathlib import Path

import psutil
import pytest
import uvloop
from click.testing import CliRunner

from cachefolio.cli import main
from cachefolio.lab.benchmarks.speed import findings, measures, sides
from cachefolio.lab.benchmarks.speed.measures import MEASURES
from cachefolio.lab.benchmarks.speed.rig import Rig
from cachefolio.lab.load.generated import zipf_keys

ITSELF = Path(sys.executable).with_name("cachefolio")


def speed(*flags):
    return CliRunner().invoke(main, ["benchmark", "speed", *map(str, flags)])


def test_a_trial_run_measures_both_sides_and_leaves_nothing_behind(tmp_path, monkeypatch):
    monkeypatch.setenv("CACHEFOLIO_TOKEN", "not meant for the benchmark's own service")
    shared, before = tmp_path / "nothing fetched", psutil.Process().children()
    flags = "--scale", 0.005, "--shared", shared, "--scratch-dir", tmp_path, "--json"
    result = speed("sequential", "simulate", "--against", ITSELF, *flags)
    assert result.exit_code == 0, result.output
    found = json.loads(result.stdout)
    assert found["workload"] == "generated" and "Using generated keys" in result.stderr
    assert [ratio["target"] for ratio in found["ratios"]] == [1.1, 2.5, 1]
    assert all(ratio["value"] > 0 < ratio["baseline_value"] for ratio in found["ratios"])
    assert found["costs"][0]["queries_per_step"] == 1
    assert set(psutil.Process().children()) <= set(before)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("persists", "appendonly"), [(True, "yes"), (False, "no")])
def test_redis_as_the_cache_holds_about_the_capacity(tmp_path, persists, appendonly):
    rig = Rig(zipf_keys(20_000, 10**6, skew=0), portfolio=(), folder=tmp_path)
    with rig.running:
        redis = sides.RedisAsCache(rig.redis(), rig.keys, 10_000, persists)
        with redis.client:
            redis.warm_up(20_000)
            assert redis.client.dbsize() == pytest.approx(10_000, rel=0.2)
            settings = redis.client.config_get("append*")
    assert (settings["appendonly"], settings["appendfsync"]) == (appendonly, "always")


def test_the_sides_take_equal_turns_and_neither_is_always_first():
    turns = []

    class Side(str):
        async def take_turn(self, steps):
            turns.append(self * steps)

    uvloop.run(sides.alternate(20, Side("a"), Side("b")))
    assert turns == ["aa", "bb", "bb", "aa"] * 5


def test_the_oltp_trace_is_used_where_it_has_been_fetched(tmp_path, monkeypatch):
    (tmp_path / "traces").mkdir()
    (tmp_path / "traces/oltp.txt.gz").write_text("1\n2\n1\n")
    used = []
    monkeypatch.setattr(measures, "run", lambda name, rig: used.extend(rig.keys) or [])
    result = speed("simulate", "--shared", tmp_path, "--predictors", "lru,arc", "--json")
    assert (json.loads(result.stdout)["workload"], used) == ("oltp", ["1", "2", "1"])
    assert json.loads(result.stdout)["portfolio"] == "lru,arc"


def test_a_missed_target_is_shown_as_missed():
    rows = [
        findings.Ratio("Latency", 3, "ms", "Floor", 2, "at most", 1.3),
        findings.Ratio("Rate", 1500, "/s", "Echo", 2000, "at least", 0.5),
    ]
    assert [findings.markdown(table).splitlines()[2:] for table in findings.tables(rows)] == [
        [
            "| Latency | 3 ms | Floor: 2 ms | 1.50 | at most 1.3 | no |",
            "| Rate | 1,500/s | Echo: 2,000/s | 0.75 | at least 0.5 | yes |",
        ]
    ]


def test_the_help_and_the_refusal_name_every_measure():
    for result in (speed("--help"), speed("warp")):
        assert all(name in result.output for name in MEASURES)
