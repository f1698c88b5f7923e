import re
import shutil
from contextlib import closing
from pathlib import Path

import pytest

from tests.docs.reader import Reader

PAGE = Path(__file__).parents[2] / "docs/values.md"


@pytest.mark.skipif(not shutil.which("ccache"), reason="needs ccache on PATH")
def test_the_page_gets_a_build_cache_running(tmp_path):
    with closing(Reader(tmp_path)) as reader:
        reader.env["CCACHE_DIR"] = str(tmp_path / "ccache")
        reader.follow(PAGE.read_text().partition("\n## ")[0])
    assert int(re.search(r"entries +(\d+)", reader.printed)[1]) > 1
    assert "time saved" in reader.printed
