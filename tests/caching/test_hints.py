"""Hints pass through the engine untouched, and only within their limits."""

import enum
import operator
import random

import numpy as np
import pytest
from msgspec import msgpack

from cachefolio.caching import records
from cachefolio.caching.engine import Engine
from cachefolio.caching.errors import InvalidInputError
from cachefolio.caching.hints import check_hints
from cachefolio.caching.ledger import Ledger
from cachefolio.caching.requests import Requests
from cachefolio.caching.settings import Settings
from cachefolio.portfolio.local import LocalPortfolio
from cachefolio.store.snapshot import read_snapshot, write_snapshot
from tests.listener import Listener

SETTINGS = Settings(20, ("listener",))


def listened_to(engine=None):
    heard = []
    factories = {"listener": lambda capacity, seed: Listener(capacity, seed, heard)}
    return LocalPortfolio(engine or Engine.create(SETTINGS), factories), heard


def hinted_keys(count):
    draw = random.Random(0)
    keys = [str(draw.randrange(60)) for _ in range(count)]
    return keys, [draw.choice([None, {"n": index}, {"é": "x", "f": 0.5}]) for index in range(count)]


def test_a_predictor_hears_the_same_from_single_steps_and_from_batches():
    keys, hints = hinted_keys(300)
    (single, from_single), (batched, from_batch) = listened_to(), listened_to()
    for key, each in zip(keys, hints, strict=True):
        single.step(key, now=7.0, hints=each)
    parts = [Requests(keys[:100], hints=hints[:100]), Requests(keys[100:], hints=hints[100:])]
    batched.request(Requests.join(parts), 7.0)
    expected = [(key, each, 7.0 if each else 0.0) for key, each in zip(keys, hints, strict=True)]
    assert from_single == from_batch == expected
    for portfolio in (single, batched):
        assert portfolio.engine.ledger.totals.hinted == len([*filter(None, hints)])


def test_every_key_of_a_chain_has_its_hints_and_late_ones_need_a_resident_key():
    portfolio, heard = listened_to()
    portfolio.request(Requests(["a", "ab"]).as_chain({"stop": "tool"}, 3.0), 9.0)
    late = portfolio.execute(records.AddHints("ab", {"tokens": 5}), 10.0)
    absent = portfolio.execute(records.AddHints("z", {"tokens": 6}), 10.0)
    portfolio.step("c")
    assert (late.outcome, absent.outcome.keys) == (records.Outcome(2, 2, ["ab"]), [])
    assert heard == [
        ("a", {"stop": "tool"}, 3.0),
        ("ab", {"stop": "tool"}, 3.0),
        ("late", "ab", {"tokens": 5}, 10.0),
        ("c", None, 0.0),
    ]


def test_a_restarted_predictor_hears_them_again_from_a_snapshot_or_a_restated_journal():
    (portfolio, heard), (keys, hints) = listened_to(), hinted_keys(3000)
    journal = portfolio.run(Requests(keys, hints=hints), 1.0)
    journal.append(portfolio.execute(records.AddHints(keys[-1], {"late": 1}, 2.0), 1.0))
    restated = Ledger.empty(SETTINGS)
    for record in journal:
        restated.restate(msgpack.decode(msgpack.encode(record), type=records.Record))
    saved = read_snapshot(b"".join(write_snapshot(portfolio.engine, 0)), None).ledger
    assert saved.history.chunks
    portfolio.step("last")
    for ledger in (restated, Ledger(saved)):
        again, heard_again = listened_to(Engine(ledger))
        again.step("last")
        assert heard_again == heard


def test_hints_belong_to_a_calls_identity_but_their_order_does_not():
    def identities(hints):
        request, late = Requests(["a"], hints=[hints]), records.AddHints("a", hints)
        return [*map(records.identity, (request, request.as_chain(), late))]

    first = identities({"a": 1, "b": 2})
    assert [*map(msgpack.encode, first)] == [*map(msgpack.encode, identities({"b": 2, "a": 1}))]
    assert not any(map(operator.eq, first, identities({"a": 1, "b": 3})))


def test_hints_at_the_limits_pass_as_plain_values():
    stop = enum.StrEnum("Stop", ["tool"]).tool
    checked = check_hints({stop: stop, "i": np.int32(3), "f": np.float32(0.5), "e": ""})
    assert msgpack.decode(msgpack.encode(checked)) == {"tool": "tool", "i": 3, "f": 0.5, "e": ""}
    assert [*map(type, checked.values())] == [str, int, float, str]
    for hints in ({"ab": "é" * 255}, dict.fromkeys("abcdefgh", -(2**63) + 1)):
        assert check_hints(hints) == hints
    assert check_hints({}) is check_hints(None) is None


@pytest.mark.parametrize(
    ("hints", "cause"),
    [
        (["a"], "must be an object"),
        (dict.fromkeys("abcdefghi", 1), "at most 8 hints, not 9"),
        ({"abc": "é" * 255}, "more than 512 bytes"),
        ({"n" * 505: 1}, "more than 512 bytes"),
        ({"": 1}, "not empty"),
        ({1: 1}, "name must be a string"),
        ({"a": "\ud800"}, "lone surrogate"),
        *(({"a": value}, "'a' must be a string or a number") for value in (True, None, [], {})),
        *(({"a": value}, "'a' must be a finite") for value in (float("nan"), -1e999, 2**63)),
    ],
)
def test_hints_past_the_limits_are_refused_with_the_cause(hints, cause):
    with pytest.raises(InvalidInputError, match=cause):
        check_hints(hints)
