import pytest

from cachefolio.caching.capacity import Capacity, parse_capacity


@pytest.mark.parametrize(
    ("text", "capacity", "shown"),
    [
        ("1000", Capacity(1000), "1,000 entries"),
        ("512MiB", Capacity(512 * 2**20, True), "512 MiB"),
        (" 1.5 gib", Capacity(3 * 2**29, True), "1.5 GiB"),
        ("2kB", Capacity(2000, True), "1.953 KiB"),
        ("7B", Capacity(7, True), "7 B"),
    ],
)
def test_a_unit_makes_a_capacity_count_bytes(text, capacity, shown):
    assert parse_capacity(text) == capacity
    assert str(capacity) == shown


def test_a_percentage_is_rounded_down_but_never_to_nothing():
    assert parse_capacity("29%").of(100) == Capacity(29)
    assert parse_capacity("10%B").of(1999) == Capacity(199, True)
    assert parse_capacity("0.1%").of(10) == Capacity(1)


@pytest.mark.parametrize(
    "text", ["", "0", "-1", "1.5", "1.000", "024", "10k", "0%", "101%", "0.1B", "2PiB", "9" * 5000]
)
def test_anything_else_is_refused(text):
    with pytest.raises(ValueError, match=r"capacity|percentage"):
        parse_capacity(text)
