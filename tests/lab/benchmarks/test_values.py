"""That the benchmark compares like with like."""

import json
import shutil

import pytest
from click.testing import CliRunner

from cachefolio.cli import main
from cachefolio.lab.benchmarks.speed.rig import Rig
from cachefolio.lab.benchmarks.values.sides import RedisCache


def test_redis_gets_the_whole_capacity_for_values_and_its_policy_is_undisturbed(tmp_path):
    rig = Rig([], portfolio=(), folder=tmp_path)
    with rig.running:
        cache = RedisCache(rig, "allkeys-lfu", 50_000)
        cache.put("popular", bytes(1000))
        for _ in range(20):
            cache.get("popular")
        for number in range(200):
            cache.put(str(number), bytes(1000))
        assert cache.held_bytes() == 50_000
        assert cache.get("popular")


@pytest.mark.skipif(not shutil.which("ccache"), reason="needs ccache on PATH")
def test_a_trial_of_the_builds_measures_all_three_caches(tmp_path):
    for name in "ab":
        (tmp_path / f"{name}.c").write_text(f"int {name}(int number) {{ return 2 * number; }}\n")
    flags = str(tmp_path), "--scale", "0.1", "--json"
    result = CliRunner().invoke(main, ["benchmark", "values", "builds", *flags])
    assert result.exit_code == 0, result.output
    ratios = json.loads(result.stdout)["ratios"]
    assert len(ratios) == 2 and all(each["value"] > 0 < each["baseline_value"] for each in ratios)
