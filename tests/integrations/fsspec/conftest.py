import os

import fsspec
import pytest

from tests.integrations.fsspec import stores
from tests.integrations.fsspec.stores import BUDGET
from tests.integrations.origins import HttpOrigin


@pytest.fixture(autouse=True)
def no_real_aws(monkeypatch):
    """Whatever a test leaves out, botocore must find nothing of the user's and ask nobody."""
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    for name, value in {
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "no_proxy": "127.0.0.1",
    }.items():
        monkeypatch.setenv(name, value)


@pytest.fixture(scope="session")
def s3_server():
    with stores.serving(stores.S3Server()) as server:
        yield server


@pytest.fixture
def store(request, tmp_path):
    """Parametrize this indirectly, with a name of `stores.KINDS`."""
    (root := tmp_path / "store").mkdir()
    with stores.KINDS[request.param](root, request) as store:
        yield store


@pytest.fixture
def origin():
    with stores.serving(HttpOrigin()) as server:
        yield server
        server.may_finish.set()


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "cache"


@pytest.fixture
def options(folder):
    return {"capacity": BUDGET, "cache_storage": str(folder)}


@pytest.fixture
def web(options):
    return fsspec.filesystem("cachefolio", target_protocol="http", **options)


@pytest.fixture
def local(options):
    return fsspec.filesystem("cachefolio", target_protocol="file", **options)
