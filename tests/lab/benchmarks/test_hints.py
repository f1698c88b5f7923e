import gzip

from click.testing import CliRunner

from cachefolio.cli import main
from cachefolio.lab.benchmarks import hints
from cachefolio.lab.simulation import Workload
from tests.workloads import mixed_keys


def next_uses(workload, kind):
    return [each and each["next_use"] for each in hints.with_hints(workload, kind).hints]


def test_next_use_is_the_seconds_to_the_next_request_or_a_day():
    workload, day = Workload([*"abaa"]), hints.DAY
    assert next_uses(workload, "exact") == [2, day, 1, day]
    assert next_uses(workload, "turning") == [2, day, day / 2, day / (1 + day)]


def test_a_chains_next_use_is_that_of_its_middle_block():
    keys, depths = ["a", "ab", "abc", "a", "a", "ab"], [1, 2, 3, 1, 1, 2]
    workload = Workload(keys, depths=depths, times=[0, 0, 0, 5, 30, 30])
    assert next_uses(workload, "exact") == [30, None, None, 25, hints.DAY, None]


def test_the_command_shows_that_exact_hints_save_misses(tmp_path):
    (tmp_path / "traces").mkdir()
    trace = "\n".join(mixed_keys(6000, 50)).encode()
    (tmp_path / "traces/mixed.txt.gz").write_bytes(gzip.compress(trace))
    (tmp_path / "traces/reference.csv").write_text(
        "trace,capacity,requests,belady,best_peer,lru\nmixed,50,6000,2000,4000,4000\n"
    )
    flags = f"--shared={tmp_path}", "--suite=traces", "--kinds=exact"
    output = CliRunner().invoke(main, ["benchmark", "hints", *flags]).output
    [plain, exact] = (int(cell.replace(",", "")) for cell in output.split("\n")[1].split()[1:])
    assert exact < 0.95 * plain
    assert f"{exact / 2000:.3f}" in output.split("mean over belady")[1].split("\n")[0]
