import collections
import datetime as dt
import enum
import json
import pickle
import uuid
from decimal import Decimal

import numpy as np
import pytest
from msgspec import msgpack

from cachefolio.client import CachefolioError, InvalidInputError
from cachefolio.client.encoding import decode, encode

ATOMS = [None, True, 0, -(2**63), 2**64, -(10**30), -0.0, float("nan"), 1j, "", "é\ud800", "list"]
ATOMS += [b"", encode("looks encoded", None), Decimal("1.10"), uuid.UUID(int=1), dt.date.min]
ATOMS += [dt.timedelta(-1, 2, 3), dt.datetime(1, 2, 3, fold=1), dt.datetime.now(dt.UTC)]


@pytest.mark.parametrize(
    "value",
    [*ATOMS, ATOMS, tuple(ATOMS), dict.fromkeys(ATOMS, ()), {1}, frozenset([(1,)]), bytearray(2)],
)
def test_a_value_comes_back_equal_and_of_the_same_types(value):
    assert repr(decode(encode(value, None), None)) == repr(value)


def test_bytes_are_stored_as_they_are():
    assert encode(b"\xc1\x00raw", None) == encode(b"\xc1\x00raw", pickle) == b"\xc1\x00raw"


def circular():
    (items := []).append(items)
    return items


@pytest.mark.parametrize(
    "value",
    [
        *(object(), [print], np.float64(1), collections.OrderedDict(), circular()),
        *(collections.namedtuple("Pair", "a b")(1, 2), enum.IntEnum("Colour", "RED").RED),
    ],
    ids=lambda value: type(value).__name__,
)
def test_what_would_come_back_otherwise_is_refused(value):
    with pytest.raises(InvalidInputError, match="serializer=pickle"):
        encode(value, None)


def test_only_a_cache_that_chose_a_serializer_runs_it():
    stored = encode(range(3), pickle)
    assert (decode(stored, pickle), decode(encode([1], json), json)) == (range(3), [1])
    with pytest.raises(CachefolioError, match="has none"):
        decode(stored, None)


@pytest.mark.parametrize("flat", [[], ["eval", "1"], ["dict", 1], ["Decimal", "x"]])
def test_a_damaged_value_is_an_error(flat):
    with pytest.raises(CachefolioError, match="cannot be read"):
        decode(encode(None, None)[:-1] + msgpack.encode(flat), None)
