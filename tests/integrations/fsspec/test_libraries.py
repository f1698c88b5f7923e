"""Zarr, DuckDB and pandas, with the cache and without it."""

import aiohttp
import duckdb
import pandas
import pytest
import zarr

from tests.integrations.fsspec.stores import KINDS

TABLE = pandas.DataFrame({"x": range(100)})


def put_array(store, scratch):
    zarr.create_array(scratch, shape=(6,), chunks=(2,), dtype="i4")[:4] = [1, 2, 3, 4]
    for file in filter(lambda path: path.is_file(), scratch.rglob("*")):
        store.put(f"array/{file.relative_to(scratch)}", file.read_bytes())


def array_at(store, options):
    url = store.plain().unstrip_protocol(f"{store.root}/array")
    storage = {"cachefolio": options, store.protocol: dict(store.options)}
    return zarr.open_array(f"cachefolio::{url}", mode="r", storage_options=storage)


@pytest.mark.parametrize("store", ["local", "http", "s3"], indirect=True)
def test_zarr_fills_only_a_chunk_that_is_really_missing(store, options, tmp_path):
    put_array(store, tmp_path / "array")
    for _ in range(2):
        assert array_at(store, options)[:].tolist() == [1, 2, 3, 4, 0, 0]


@pytest.mark.parametrize("check_files", [False, True])
@pytest.mark.parametrize("store", ["http"], indirect=True)
def test_zarr_raises_for_a_chunk_that_the_server_fails(store, options, tmp_path, check_files):
    put_array(store, tmp_path / "array")
    array = array_at(store, options | {"check_files": check_files})
    if check_files:
        array[:]
    for status in 403, 429, 500, 503:
        store.faults["array/c/1"] = status
        with pytest.raises(aiohttp.ClientResponseError, match=str(status)):
            array[:]


def test_zarr_reads_what_it_wrote(tmp_path, options):
    storage = {"cachefolio": options, "file": {"auto_mkdir": True}}
    url = f"cachefolio::file://{tmp_path}/array"
    array = zarr.create_array(url, shape=(4,), chunks=(2,), dtype="i4", storage_options=storage)
    for values in [1, 2, 3, 4], [5, 6, 0, 0]:
        array[:] = values
        assert array[:].tolist() == values


@pytest.mark.parametrize("store", ["local", "s3"], indirect=True)
def test_duckdb_reads_through_the_cache(store, options):
    """It needs `modified`, which fsspec lacks for the other kinds of store."""
    for name in "a", "b":
        store.put(f"{name}.csv", TABLE.to_csv(index=False).encode())
    store.put("t.parquet", TABLE.to_parquet())
    fs, sums = store.cached(**options), {"a.csv": 4950, "*.csv": 9900, "t.parquet": 4950}
    offline = {"autoinstall_known_extensions": False, "autoload_known_extensions": False}
    with duckdb.connect(config=offline | {"threads": 1}) as database:
        database.register_filesystem(fs)
        for name, expected in sums.items():
            reader = "read_csv" if name.endswith("csv") else "read_parquet"
            query = f"SELECT sum(x) FROM {reader}('cachefolio://{store.root}/{name}')"
            assert database.execute(query).fetchone() == (expected,)
    assert fs.cache.info().files == len(sums)


@pytest.mark.parametrize("store", KINDS, indirect=True)
def test_pandas_reads_through_the_cache(store, options):
    store.put("t.parquet", TABLE.to_parquet())
    fs = store.cached(**options)
    for _ in range(2):
        assert pandas.read_parquet(f"{store.root}/t.parquet", filesystem=fs).equals(TABLE)
    assert fs.cache.info()[1:3] == (1, 1)
