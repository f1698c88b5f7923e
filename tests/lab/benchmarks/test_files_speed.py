from cachefolio.lab.benchmarks.speed.measures import run
from cachefolio.lab.benchmarks.speed.rig import Rig


def test_both_caches_read_the_files_from_a_slow_server(tmp_path):
    cold, *warm = run("files", Rig([], portfolio=("lru",), scale=0.01, folder=tmp_path))
    assert cold.measure == "A cold `cat` of 5 small files"
    assert min(cold.value, cold.baseline_value) >= 20
    assert (len(warm), list(tmp_path.iterdir())) == (2, [])
