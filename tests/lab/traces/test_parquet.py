import sys

import pytest

from cachefolio.lab.traces import Trace, TraceError
from tests.lab.traces.samples import parquet_of, zip_of

pyarrow = pytest.importorskip("pyarrow")


@pytest.mark.parametrize("pack", [bytes, lambda content: zip_of({"t": content})])
def test_columns_are_chosen_as_in_a_table(read, pack):
    content = parquet_of(
        {"note": ["x"] * 3000, "obj_id": [7, None, 8] * 1000, "size": [5.0] * 3000}
    )
    workload, trace = read(pack(content), sized=True)
    assert (trace.format, workload.keys, workload.sizes) == (
        "parquet",
        ["7", "8"] * 1000,
        [5] * 2000,
    )
    assert trace.skipped.counts == {"an empty key": 1000}


def test_nested_and_binary_keys(read):
    content = parquet_of({"request": [{"name": b"a"}, {"name": b"\xff"}], "other": [1, 2]})
    assert read(content, key_column="request.name")[0].keys == ["a", r"\xff"]


def test_lists_are_chains(tmp_path):
    times = pyarrow.array([1_500_000_001, 3 * 10**9], pyarrow.timestamp("ns", "Asia/Tokyo"))
    (tmp_path / "t").write_bytes(parquet_of({"timestamp": times, "hash_ids": [[1, 2], [1]]}))
    [chunk] = Trace(tmp_path / "t", chains=True)
    assert (chunk.keys, chunk.depths, chunk.times) == (["1", "2", "1"], [1, 2, 1], [1.5, 1.5, 3])


def test_a_truncated_file_and_a_missing_extra_are_named(read, monkeypatch):
    content = parquet_of({"key": [1]})
    with pytest.raises(TraceError, match="Parquet file is truncated"):
        read(content[:-9])
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(TraceError, match="pip install pyarrow"):
        read(content)
