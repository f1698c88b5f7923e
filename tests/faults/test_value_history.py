import pytest

from tests.faults.value_history import Operation, check

OLD, NEW = ("write", b"old", 0, 1), ("write", b"new", 2, 3)


@pytest.mark.parametrize(
    ("history", "verdict"),
    [
        ([OLD, NEW, ("read", b"new", 4, 5)], []),
        ([OLD, NEW, ("read", b"old", 2.5, 5)], []),
        ([OLD, NEW, ("read", b"old", 4, 5)], ["stale"]),
        ([OLD, ("declined", b"new", 2, 3), ("read", b"old", 4, 5)], ["stale"]),
        ([OLD, ("delete", None, 2, 3), ("read", b"old", 4, 5)], ["stale"]),
        ([OLD, ("read", b"ol", 4, 5)], ["wrong bytes"]),
        ([NEW, ("read", b"new", 0, 1)], ["wrong bytes"]),
        ([OLD, ("read", None, 0.5, 5)], []),
        ([OLD, NEW, ("read", None, 2.5, 2.6)], ["lost value"]),
        ([OLD, ("evict", None, 0.5, 9), ("read", None, 4, 5)], []),
        ([("delete", None, 0, 1), NEW, ("read", None, 4, 5)], ["lost value"]),
        ([OLD, ("read", None, 4, 5), ("evict", None, 6, 7)], ["lost value"]),
    ],
)
def test_the_checker_knows_what_is_allowed(history, verdict):
    operations = [Operation(kind, "key", *rest) for kind, *rest in history]
    assert [kind for kind, _ in check(operations)] == verdict
