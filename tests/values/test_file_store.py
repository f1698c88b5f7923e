import asyncio
import shutil
from types import SimpleNamespace

import pytest
from click.testing import CliRunner

from cachefolio.cli import main
from cachefolio.store.errors import UnavailableError
from cachefolio.values.file_store import FileStore
from cachefolio.values.store import Namespace, StoreFullError

SPACE = Namespace("cache", "id")


def test_a_nearly_full_disk_takes_no_more(tmp_path, monkeypatch):
    store = FileStore(str(tmp_path))
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(total=400, free=105))
    asyncio.run(store.put(SPACE, "fits", b"12345"))
    with pytest.raises(StoreFullError, match="little space"):
        asyncio.run(store.put(SPACE, "too-much", b"123456"))
    assert [path.name for path in tmp_path.glob("*/*")] == ["fits"]


def test_a_folder_that_has_gone_is_an_error_and_is_not_made_again(tmp_path):
    with pytest.raises(UnavailableError, match="the value store is unavailable"):
        asyncio.run(FileStore(str(tmp_path / "unmounted")).put(SPACE, "name", b"piece"))


@pytest.mark.parametrize("url", ["", "nonsense://bucket", "{folder}/file/below"])
def test_serve_refuses_a_store_that_it_cannot_write(tmp_path, url):
    (tmp_path / "file").touch()
    result = CliRunner().invoke(main, ["serve", "--value-store", url.format(folder=tmp_path)])
    assert result.exit_code == 2
    assert "--value-store: cannot write there" in result.output
