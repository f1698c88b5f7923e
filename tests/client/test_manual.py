import re
from pathlib import Path

import pytest

from tests.stack import unique_name

DOCS = Path(__file__).parents[2] / "docs"
MANUAL = (DOCS / "clients.md").read_text()


def run(code, service):
    code = code.replace("http://127.0.0.1:8000", service.url)
    exec(re.sub('"(blocks|users)"', repr(unique_name()), code), names := {"__name__": "manual"})
    return names


@pytest.mark.parametrize("index", range(MANUAL.count("```python")))
def test_an_example_runs(index, service):
    run(re.findall("```python\n(.*?)```", MANUAL, re.DOTALL)[index], service)


def test_the_example_of_chains_runs(service):
    [code] = re.findall("```python\n(.*?)```", (DOCS / "chains.md").read_text(), re.DOTALL)
    assert "assert" in code
    run(code, service)


def test_the_change_from_cachetools_takes_five_lines_and_works(service):
    lines = re.search("```diff\n(.*?)```", MANUAL, re.DOTALL)[1].splitlines()
    assert sum(line.startswith(("+", "-")) for line in lines) <= 5
    names = run("\n".join(line[1:] for line in lines if not line.startswith("-")), service)
    with names["cache"] as cache:
        names["fetch_user"](1)
        names["fetch_user"](1)
        assert cache.info()[:2] == (1, 1)
