"""The suites that fsspec offers to the authors of file systems.

Over S3 they take minutes, so they run there only if CACHEFOLIO_TEST_SEEDS asks for a long run.
"""

import os

import pytest
from fsspec.tests import abstract

KINDS = ["local", "s3"] if "CACHEFOLIO_TEST_SEEDS" in os.environ else ["local"]


@pytest.mark.parametrize("store", KINDS, indirect=True)
class TestAbstractSuites(
    abstract.AbstractCopyTests,
    abstract.AbstractGetTests,
    abstract.AbstractPutTests,
    abstract.AbstractPipeTests,
    abstract.AbstractOpenTests,
    abstract.AbstractFixtures,
):
    @pytest.fixture
    def fs(self, store, folder):
        return store.cached(cache_storage=folder)

    @pytest.fixture
    def fs_path(self, store):
        return store.root

    @pytest.fixture
    def supports_empty_directories(self, store):
        return store.protocol != "s3"

    def test_open_exclusive(self, fs, fs_target, store):
        if store.protocol == "s3":
            pytest.skip("s3fs on moto fails this without the cache too")
        super().test_open_exclusive(fs, fs_target)
