import csv
import io
import json
import os
import random
import re
import socket
import subprocess
import sys
from html.parser import HTMLParser

import httpx
import pytest
from click.testing import CliRunner

from cachefolio.cli import main
from cachefolio_predictors import catalog
from tests.workloads import as_json_lines, conversations, with_next_uses

LOOP = "".join(f"k{step % 10}\n" for step in range(400))
SIZED = "key,size,seconds\n" + "a,600,2\nb,600,0.5\n,1,1\n" * 5


def simulate(*arguments, trace="-", text=LOOP, **keywords):
    return CliRunner().invoke(
        main, ["simulate", str(trace), *map(str, arguments)], text, **keywords
    )


def results(*arguments, **keywords):
    outcome = simulate(*arguments, "--json", **keywords)
    assert outcome.exit_code == 0, outcome.output
    return json.loads(outcome.stdout)["results"]


def test_json_has_a_result_for_each_policy_at_each_capacity():
    printed = json.loads(simulate("--capacity=90%,10", "--policy=lru,belady", "--json").stdout)
    assert (printed["requests"], printed["distinct_keys"]) == (400, 10)
    assert [(r["policy"], r["capacity"], r["misses"], r["regret"]) for r in printed["results"]] == [
        ("lru", 9, 400, 0),
        ("belady", 9, 53, -347),
        ("lru", 10, 10, 0),
        ("belady", 10, 10, 0),
    ]
    assert all(result["cpu_seconds"] > 0 for result in printed["results"])


def test_by_default_everything_is_compared():
    combined = ["vote", "bandit", "full-feedback", "best-switching"]
    policies = [result["policy"] for result in results("--capacity=5")]
    assert policies == [*combined, *catalog.DEFAULT_PORTFOLIO, "belady"]


def test_the_table_ranks_the_policies_and_says_what_vote_gains():
    lines = simulate("--capacity=9", "--policy=lru,mru,vote", "--predictors=mru").stdout.split("\n")
    assert lines[1] == "Capacity 9 entries (400 requests, 10 distinct keys)"
    assert lines[3].split()[:5] == ["mru", "*", "53", "13.25%", "-86.8%"]
    assert lines[6] == "In misses, vote is 86.8% below lru and level with the best predictor (mru)."


def test_a_predictor_is_called_the_best_only_if_the_whole_portfolio_ran():
    lines = simulate("--capacity=9", "--policy=vote,lru", "--predictors=lru,mru").stdout.split("\n")
    assert re.fullmatch(r"In misses, vote is [\d.]+% below lru\.", lines[5])


def test_it_says_what_bypass_would_save_if_that_is_anything():
    rows = (f"once{step},900\n" if step % 20 == 19 else f"{step % 9},100\n" for step in range(400))
    flags = ["--capacity=1000B", "--policy=vote", "--predictors=lhd"]
    text = "key,size\n" + "".join(rows)
    plain, bypassing = (results(*flags, *more, text=text)[0] for more in ([], ["--bypass"]))
    gain = 1 - bypassing["misses"] / plain["misses"]
    assert gain > 0.5
    assert f"would save {gain:.1%} of its misses" in simulate(*flags, text=text).stdout
    assert "--bypass" not in simulate(*flags, "--bypass", text=text).stdout
    assert "--bypass" not in simulate("--capacity=1MB", "--policy=vote", text=text).stdout


def test_it_says_what_the_hints_have_gained():
    draw, flags = random.Random(0), ["--capacity=30", "--policy=vote", "--predictors=lhd"]
    text = with_next_uses([draw.randrange(60) for _ in range(1500)])
    hinted, blind = (results(*flags, *more, text=text)[0] for more in ([], ["--no-hints"]))
    gain = 1 - hinted["misses"] / blind["misses"]
    assert gain > 0.3
    assert f"it is {gain:.1%} below vote without them" in simulate(*flags, text=text).stdout
    assert "hints" not in simulate(*flags, "--no-hints", text=text).stdout


def test_a_plain_capacity_ignores_sizes_and_one_with_a_unit_counts_them():
    found = results("--capacity=2,1KiB,100%B", "--policy=lru", "--cost-column=seconds", text=SIZED)
    fields = "capacity", "unit", "misses", "missed_bytes", "miss_cost"
    assert [tuple(map(result.get, fields)) for result in found] == [
        (2, "entries", 2, 1200, 2.5),
        (1024, "bytes", 10, 6000, 12.5),
        (1200, "bytes", 2, 1200, 2.5),
    ]


def test_csv_is_printed_or_saved_and_skipped_rows_are_counted_aloud(tmp_path):
    printed = simulate("--capacity=1", "--policy=lru", "--csv", text=SIZED)
    assert printed.stderr.endswith("Skipped 5 rows: an empty key (first at line 4).\n")
    simulate("--capacity=1", "--policy=lru", "--csv", tmp_path / "out.csv", text=SIZED)
    for text in (printed.stdout, (tmp_path / "out.csv").read_text()):
        (row,) = csv.DictReader(io.StringIO(text))
        assert (row["policy"], row["misses"], row["miss_ratio"]) == ("lru", "10", "1.0")


def test_settings_come_from_flags_and_variables_and_reach_the_predictors():
    arguments = "--capacity=6", "--policy=vote", "--predictors=marker"
    unseeded, seeded = results(*arguments), results(*arguments, "--seed=3")
    by_variable = results(*arguments, env={"CACHEFOLIO_SEED": "3"})
    assert unseeded[0]["misses"] != seeded[0]["misses"] == by_variable[0]["misses"]


def test_workers_give_the_same_results_and_find_a_class_in_the_current_folder(tmp_path):
    (tmp_path / "mine.py").write_text(
        "from cachefolio_predictors.policies.mru import MRU\n"
        "class Mine(MRU):\n    print('noise that must stay out of the JSON')\n"
    )
    arguments = ["--capacity=4,9", "--policy=vote,mine:Mine", "--predictors=lru,mine:Mine"]
    finished = subprocess.run(
        [
            sys.executable,
            "-P",
            "-m",
            "cachefolio",
            "simulate",
            "-",
            *arguments,
            "--jobs=2",
            "--json",
        ],
        input=LOOP,
        capture_output=True,
        text=True,
        cwd=tmp_path,
        env=os.environ | {"PYTHONHASHSEED": "7"},
        check=True,
    )
    here = results(*(argument.replace("mine:Mine", "mru") for argument in arguments), "--jobs=1")
    there = json.loads(finished.stdout)["results"]
    assert [result["misses"] for result in there] == [result["misses"] for result in here]


def test_the_demo_needs_no_trace_and_either_name_of_a_flag_will_do():
    flags = ["--capacity=100", "--limit=500", "--strategy=vote", "--portfolio=lru", "--json"]
    printed = json.loads(CliRunner().invoke(main, ["simulate", "--demo", *flags]).stdout)
    assert (printed["requests"], printed["predictors"]) == (500, ["lru"])
    assert [result["policy"] for result in printed["results"]] == ["vote"]


def test_chains_get_their_own_portfolio_unless_one_is_chosen():
    def printed(*flags):
        text = as_json_lines(conversations(20))
        return json.loads(simulate("--capacity=9", "--chains", "--json", *flags, text=text).stdout)

    assert (printed()["chains"], printed()["predictors"]) == (20, ["lru", "prompts"])
    assert printed("--portfolio=fast", "--policy=lru")["predictors"] == [*catalog.DEFAULT_PORTFOLIO]


@pytest.mark.parametrize(
    ("chains", "message"),
    [
        (["ab", "cb"], "'b' comes after 'a' in one place, and after 'c' in another"),
        (["aba"], "'a' comes first in one place, and after 'b' in another"),
    ],
)
def test_chains_that_contradict_each_other_are_refused(chains, message):
    assert message in simulate("--capacity=9", "--chains", text=as_json_lines(chains)).stderr


@pytest.mark.parametrize(
    ("text", "flags"),
    [
        (LOOP, ["--capacity=9"]),
        (
            "key,size,op\n" + "a,6,get\nb,5,get\na,6,delete\nc,1,get\nb,5,get\n" * 9,
            ["--capacity=11B", "--op-column=op"],
        ),
        (as_json_lines(conversations(30)), ["--capacity=20", "--chains"]),
    ],
    ids=["keys", "sizes and deletes", "chains"],
)
def test_a_predictor_at_a_url_misses_as_it_does_in_process(predictor_urls, text, flags):
    def misses(name):
        portfolio = f"--portfolio={name},mru", f"--policy={name},vote,best-switching"
        return [result["misses"] for result in results(*flags, *portfolio, text=text)]

    url = predictor_urls["lru"]
    before = httpx.get(f"{url}/v1/stats").json()
    assert misses(url) == misses("lru")
    after = httpx.get(f"{url}/v1/stats").json()
    assert after["events"] > before["events"]
    assert after["sessions"] <= before["sessions"]


def test_a_url_that_is_no_predictor_stops_the_simulation(predictor_urls):
    def complaint(url):
        return simulate("--capacity=2", "--policy=vote", f"--portfolio=lru,{url}").stderr

    assert "status 404; `cachefolio check-predictor" in complaint(predictor_urls["lru"] + "/wrong")
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        assert "no predictor answers at" in complaint(f"http://127.0.0.1:{deaf.getsockname()[1]}")


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.texts = [], [], []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name.endswith(("src", "href"))]

    def handle_data(self, data):
        self.texts.append(data)


def test_the_report_is_one_offline_page_in_which_a_file_name_stays_text(tmp_path):
    trace, report = tmp_path / "<script>.txt", tmp_path / "report.html"
    trace.write_text(LOOP)
    arguments = "--capacity=4,9", "--policy=vote", "--predictors=lru,mru", "--report", report
    assert [result["policy"] for result in results(*arguments, trace=trace)] == ["vote", "vote"]
    page = Page(report.read_text())
    assert "script" not in page.tags
    assert all(link.startswith("#") for link in page.links)
    assert page.tags.count("figure") == 1 + 2 * 2
    assert report.read_text().count('<ul class="key">') == 1 + 2 * 2
    assert any(text.startswith("the default strategy") for text in page.texts)
    assert {"<script>.txt", "miss ratio", "misses above mru", "13.25%"} <= set(page.texts)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--capacity=0"], "whole number from 1"),
        (["--capacity=1,024"], "'024' is not a capacity"),
        (["--capacity=1MiB"], "has no sizes"),
        (["--policy=lruu"], "unknown policy 'lruu'"),
        (["--policy==1+1"], "not a policy's name"),
        (["--predictors=no_such:Class"], "cannot load policy"),
        (["--policy=builtins:len"], "builtins:len failed at 2 entries: TypeError"),
        (["--policy=http://user:secret@127.0.0.1:1"], "with no password"),
        (["--demo"], "either a TRACE or --demo"),
        (["--chains"], "chains"),
        (["--m=1"], "--m"),
        (["--learning-rate=nan"], "learning_rate must be"),
        (["--minimize=cost"], "needs --cost-column"),
        (["--json", "--csv"], "only one of"),
        (["--report=no/such/folder.html"], "folder does not exist"),
        (["--delimiter=ab"], "one character"),
    ],
)
def test_bad_input_gets_a_message(arguments, message):
    outcome = simulate("--capacity=2", *arguments)
    assert isinstance(outcome.exception, SystemExit)
    assert message in outcome.stderr
    assert not outcome.stdout


def test_an_output_never_overwrites_the_trace(tmp_path):
    trace = tmp_path / "trace.csv"
    trace.write_text(SIZED)
    assert "would overwrite" in simulate("--capacity=2", "--csv", trace, trace=trace).stderr
    assert trace.read_text() == SIZED


def test_it_says_for_how_long_a_predictor_slept():
    draw = random.Random(0)
    text = "".join(f"{int(3000 ** draw.random())}\n" for _ in range(20_000))
    flags = "--capacity=200", "--policy=vote", "--predictors=mru,lru", "--may-sleep=mru"
    [result] = results(*flags, text=text)
    slept = result["steps_asleep.mru"]
    assert 5000 < slept <= 12_000
    sentence = f"Under vote, mru slept through {slept / 20_000:.1%} of the requests."
    assert sentence in simulate(*flags, text=text).stdout


@pytest.mark.parametrize("command", [["serve"], ["simulate", "--demo", "--capacity=5"]])
def test_only_a_predictor_that_is_there_may_sleep(command):
    outcome = CliRunner().invoke(main, [*command, "--may-sleep=lru,gbdt"])
    assert outcome.exit_code and re.search("'gbdt'.* is none of .*predictors", outcome.output)
