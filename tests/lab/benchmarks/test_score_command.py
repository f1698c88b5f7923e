import gzip

import pytest
from click.testing import CliRunner

from cachefolio.cli import main

HEADER = "trace,capacity,requests,belady,best_peer,lru,oracle\n"


@pytest.fixture
def score(tmp_path):
    """A suite of one loop over three keys: LRU misses 12 times at capacity 2, and 3 times at 3."""
    (tmp_path / "traces").mkdir()
    (tmp_path / "traces/loop.txt.gz").write_bytes(gzip.compress(b"a\nb\nc\n" * 4))

    def run(*flags, rows="loop,2,12,7,8,12,8\nloop,3,12,3,3,3,\n"):
        (tmp_path / "traces/reference.csv").write_text(HEADER + rows)
        result = CliRunner().invoke(main, ["benchmark", "score", f"--shared={tmp_path}", *flags])
        return result.exit_code, [" ".join(line.split()) for line in result.output.splitlines()]

    return run


def test_the_score_is_the_geometric_mean_over_the_best_peer(score):
    code, lines = score("--policy=lru", "--beside=")
    assert code == 0
    assert lines[1:3] == ["loop@2 12 oracle 8 1.500 1.714", "loop@3 3 lru 3 1.000 1.000"]
    assert "lru 1.2247 1.500 2" in lines and "peer oracle 1.0000 1.000 1" in lines


def test_vote_runs_the_chosen_cases_with_the_chosen_portfolio(score):
    code, lines = score("--cases=loop@2", "--portfolio=belady", "--beside=lru")
    assert code == 0 and lines[1:3] == ["loop@2 7 oracle 8 0.875 1.000 1.500", ""]
    assert "our lru alone 1.5000 1.500 1" in lines


def test_a_setting_has_the_same_names_as_elsewhere(score):
    lines = score("--cases=loop@2", "--strategy=vote", "--predictors=belady")[1]
    assert lines[1].startswith("loop@2 7 ") and lines[0].endswith("our lhd alone")


def test_each_suite_has_a_score_of_its_own_and_an_absent_one_is_named(score, tmp_path):
    (tmp_path / "traces-2").mkdir()
    (tmp_path / "traces-2/pair.txt.gz").write_text("a\nb\na\n")
    (tmp_path / "traces-2/reference.csv").write_text(HEADER + "pair,2,3,2,2,2,2\n")
    code, lines = score("--policy=lru")
    assert code == 0 and {"lru 1.2247 1.500 2", "lru 1.0000 1.000 1"} <= set(lines)
    assert lines[-1].endswith("lacks them: prefixes, sized.")
    assert "lru 1.2247 1.500 2" not in score("--policy=lru", "--suite=traces-2")[1]


def test_the_chain_score_is_over_the_better_of_vllms_two(score, tmp_path):
    """As a chain, the second prompt finds its first two blocks. As plain keys, LRU keeps none."""
    (tmp_path / "prefixes").mkdir()
    (tmp_path / "prefixes/chat.jsonl.gz").write_text('{"hash_ids": [1, 2, 3]}\n' * 2)
    (tmp_path / "prefixes/reference.csv").write_text(
        "trace,capacity,prompts,blocks,offline,vllm_lru,vllm_arc\nchat,2,2,6,4,6,5\n"
    )
    code, lines = score("--policy=lru", "--suite=prefixes")
    assert code == 0 and lines[1] == "chat@2 4 vllm_arc 5 0.800 1.000 0.800"
    assert "our prompts alone 0.8000 0.800 1" in lines and "chain score" in lines[3]


@pytest.mark.parametrize("name", ["score", "sized"])
def test_with_nothing_fetched_the_error_says_how_to_fetch(tmp_path, name):
    result = CliRunner().invoke(main, ["benchmark", name], env={"CACHEFOLIO_SHARED": str(tmp_path)})
    assert result.exit_code == 1 and "`cachefolio benchmark fetch` downloads it" in result.output


@pytest.mark.parametrize(
    ("flags", "rows", "cause"),
    [
        (["--cases=nothing"], "loop,2,12,7,8,12,8\n", "no case 'nothing'"),
        (["--portfolio=lru,nobody"], "loop,2,12,7,8,12,8\n", "unknown policy 'nobody'"),
        ([], "", "has no cases"),
        ([], "loop,2,12,7,0,12,8\n", "not a table of miss counts"),
        ([], "loop,2,13,7,8,12,8\n", "has 12 requests, not 13"),
        ([], "gone,2,12,7,8,12,8\n", "gone.txt.gz"),
    ],
)
def test_bad_input_is_named(score, flags, rows, cause):
    code, lines = score(*flags, rows=rows)
    assert code == 1 and cause in lines[-1]
