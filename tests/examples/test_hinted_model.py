import gzip
import json
import random
import runpy
import subprocess
import sys
from pathlib import Path

EXAMPLE = Path(__file__).parents[2] / "examples/hinted_model.py"


def agents(count):
    """A talk that waits for a tool goes on soon. One that has ended its turn never does."""
    draw, talks = random.Random(0), [[f"talk {number}"] for number in range(4)]
    for number in range(count):
        talk = talks[number % 4]
        talk.append(f"block {number}")
        stop = draw.choice(["tool_use", "tool_use", "end_turn"])
        yield {"hash_ids": [*talk], "hints": {"stop": stop, "output_tokens": draw.randrange(99)}}
        if stop == "end_turn":
            talk[:] = [f"new talk {number}"]


def test_the_model_learns_from_the_first_half_what_a_hint_means(tmp_path, monkeypatch):
    lines = [json.dumps(prompt) + "\n" for prompt in agents(600)]
    (tmp_path / "trace.gz").write_bytes(gzip.compress("".join(lines).encode()))
    monkeypatch.chdir(tmp_path)
    subprocess.run([sys.executable, EXAMPLE, "trace.gz"], check=True)
    assert Path("rest.jsonl").read_text() == "".join(lines[300:])

    predict = runpy.run_path(str(EXAMPLE))["predict"]
    assert predict("a", 1, 1.0, {"stop": "tool_use", "output_tokens": 5}) < 100
    assert predict("a", 1, 1.0, {"stop": "end_turn", "output_tokens": 5}) > 10_000
    assert predict("a", 1, 1.0, {}) > 0
