import json

import pytest

from cachefolio.lab.traces import Trace, TraceError, TraceOptions
from tests.lab.traces.samples import parquet_of


@pytest.fixture
def hinted(tmp_path):
    """Return each request's key, hints and time, and the trace's notes."""

    def read(content, chains=False, **options):
        if isinstance(content, list):
            content = "\n".join(map(json.dumps, content))
        path = tmp_path / "trace"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        trace, rows = Trace(path, TraceOptions(**options), chains=chains), []
        for chunk in trace:
            nothing = [None] * len(chunk.keys)
            columns = zip(chunk.keys, chunk.hints or nothing, chunk.times or nothing, strict=True)
            rows += [(key, hints, time) if hints else key for key, hints, time in columns]
        return rows, "\n".join(trace.notes())

    return read


def test_json_keeps_the_kind_of_each_value(hinted):
    given = {"text": "1.5", "fraction": 1.5, "whole": 2, "flag": True, "unknown": None}
    rows, notes = hinted([{"key": "a", "time": 7, "hints": given}, {"key": "a", "hints": {}}])
    assert rows == [("a", {"text": "1.5", "fraction": 1.5, "whole": 2, "flag": "true"}, 7), "a"]
    assert (
        notes.splitlines()[0]
        == "read 2 requests (1 with hints) as jsonl, key in column 'key', time in column 'time'"
    )


def test_hints_may_begin_late_and_without_times_a_request_takes_a_second(hinted):
    plain = [{"key": "a"}] * 10_500
    rows, _ = hinted([*plain, {"key": "b", "hints": {"n": 1}}, *plain], limit=10_502)
    assert rows[10_499:] == ["a", ("b", {"n": 1}, 10_500), "a"]


def test_a_list_of_keys_is_a_chain_or_a_batch(hinted):
    line = {"timestamp": 2000, "hash_ids": [1, 2], "hints": {"stop": "tool"}}
    first, second = (("1", {"stop": "tool"}, 2), ("2", {"stop": "tool"}, 2))
    assert hinted([line], chains=True)[0] == [first, "2"]
    assert hinted([line])[0] == [first, second]
    assert hinted([line | {"hints": [None, {"stop": "tool"}]}])[0] == ["1", second]


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ("tool", "hints must be an object"),
        ({"a": {"b": 1}}, "hint 'a' must be a string or a number"),
        ({"next_use": "soon"}, "next_use is 'soon', and not a number"),
        ({"a": "x" * 600}, "the hints take more than 512 bytes"),
    ],
)
def test_hints_past_the_limits_are_left_out_with_a_warning(hinted, given, cause):
    rows, notes = hinted([{"key": "a"}, *[{"key": "a", "hints": given}] * 2])
    assert rows == ["a"] * 3
    assert f"warning: left out the hints of 2 rows, as on line 2: {cause}" in notes


def test_a_table_gives_the_columns_that_are_named(hinted):
    table = "time;key;Next Use;who\n5;a;1.200,5;007\n6;b;-2;10.0.0.1\n"
    table += "7;a;;-\n8;c;1e3;1234567890123456\n"
    rows, notes = hinted(table, hint_column=("next_use", "4"))
    assert rows == [
        ("a", {"next_use": 1200.5, "who": "007"}, 5),
        ("b", {"next_use": -2, "who": "10.0.0.1"}, 6),
        "a",
        ("c", {"next_use": 1000, "who": "1234567890123456"}, 8),
    ]
    assert "hint 'who' in column 'who'" in notes
    assert hinted(table)[0] == [*"abac"]


def test_a_named_field_joins_a_records_own_hints(hinted):
    request = {"key": "a", "user": {"plan": "free"}, "hints": {"n": 1}}
    expected = [("a", {"n": 1, "user.plan": "free"}, 0)]
    assert hinted([request], hint_column=("user.plan",))[0] == expected
    assert hinted([{"requests": [request]}], hint_column=("requests.user.plan",))[0] == expected


@pytest.mark.parametrize(
    ("content", "columns", "cause"),
    [
        ("key,kind\na,x\n", ["sort"], "--hint-column 'sort' is not a column"),
        ("a\nb\n", ["1"], "--hint-column does not apply to the format keys"),
        ("key,a,b,c,d,e,f,g,h,i\n" + "k" + ",1" * 9, "abcdefghi", "at most 8 times"),
        ('key,n\na,"1,250"\n', ["n"], "pass --decimal-mark"),
    ],
)
def test_a_column_that_cannot_be_read_is_an_error(hinted, content, columns, cause):
    with pytest.raises(TraceError, match=cause):
        hinted(content, hint_column=tuple(columns))


def test_parquet_has_them_as_a_struct_a_map_or_columns(hinted):
    pyarrow = pytest.importorskip("pyarrow")
    table, expected = {"key": ["a", "b"], "time": [3, 4]}, ["a", ("b", {"n": 0.5}, 4)]
    as_map = pyarrow.array([[], [("n", 0.5)]], pyarrow.map_(pyarrow.string(), pyarrow.float64()))
    for column in ([{"n": None}, {"n": 0.5}], as_map):
        assert hinted(parquet_of(table | {"hints": column}))[0] == expected
    assert hinted(parquet_of(table | {"n": [float("nan"), 0.5]}), hint_column=("n",))[0] == expected
