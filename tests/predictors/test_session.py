import pytest

from cachefolio_predictors import Request
from cachefolio_predictors.protocol import Call, Events, Start, late_hints
from cachefolio_predictors.session import InvalidCallError, Session, validate

EVENTS = Events(
    ["b", "gone", "c", "plain", "a"],
    kinds="rxrrr",
    depths=[2, 0, 3, 0, 1],
    times=[5.0, 0.0, 5.0, 0.0, 7.5],
)


class Recorder:
    def __init__(self):
        self.seen = []

    def request(self, key, size=1, cost=1.0):
        self.seen.append(key)

    def remove(self, key):
        self.seen.append(f"-{key}")

    def take_changes(self):
        self.seen.append("?")
        return [], []


class ChainRecorder(Recorder):
    def request_in_chain(self, key, size, cost, depth, time):
        self.seen.append((key, depth, time))


def test_a_chain_goes_to_the_optional_method_and_never_past_a_query():
    session = Session(ChainRecorder(), 10)
    session.answer(Call(0, 10, EVENTS, queries=[1]))
    session.serve(Request("b", depth=2, time=7.5))
    assert session.predictor.seen == [
        *[("b", 2, 5.0), "?", "-gone", ("c", 3, 5.0)],
        *["plain", ("a", 1, 7.5), ("b", 2, 7.5)],
    ]
    assert session.position == 16


def test_a_predictor_without_the_method_sees_plain_requests():
    session = Session(Recorder())
    session.answer(Call(0, 0, EVENTS))
    assert session.predictor.seen == ["b", "-gone", "c", "plain", "a"]


def test_times_that_are_left_out_are_zero():
    session = Session(ChainRecorder())
    session.answer(Call(0, 0, Events(["a"], depths=[1])))
    assert session.predictor.seen == [("a", 1, 0.0)]


class HintRecorder(ChainRecorder):
    def serve_request(self, request):
        self.seen.append(request)

    def add_hints(self, key, hints, time):
        self.seen.append((key, hints, time))

    def allow_bypass(self):
        self.seen.append("bypass")


def test_a_predictor_that_takes_records_gets_every_request_as_one():
    session, hints = Session(HintRecorder()), {"tenant": "a"}
    session.answer(Call(0, 0, Events(["plain"])))
    events = Events(["a", "b"], depths=[1, 2], times=[5.0, 5.0], hints=[hints, None])
    session.answer(Call(0, 1, events))
    session.answer(Call(0, 3, Events(["a", "b"], depths=[1, 2])))
    session.answer(Call(0, 5, late_hints("b", {"stop": "tool"}, 6.0)))
    assert session.predictor.seen == [
        Request("plain"),
        *[Request("a", 1, 1.0, 1, 5.0, hints), Request("b", 1, 1.0, 2, 5.0, hints)],
        *[Request("a", depth=1), Request("b", depth=2), ("b", {"stop": "tool"}, 6.0)],
    ]
    assert session.position == 6


def test_a_predictor_that_knows_neither_hints_nor_bypass_is_not_told():
    session = Session.begin(lambda capacity, seed: Recorder(), Start(5, 0, bypass=True))
    session.answer(Call(0, 0, Events(["a"], hints=[{"tenant": "a"}])))
    session.answer(Call(0, 1, late_hints("a", {"stop": "tool"})))
    assert (session.predictor.seen, session.position) == (["a"], 2)


@pytest.mark.parametrize("bypass", [False, True])
def test_bypass_is_announced_only_if_the_cache_has_it(bypass):
    session = Session.begin(lambda capacity, seed: HintRecorder(), Start(5, 0, bypass))
    assert session.predictor.seen == ["bypass"] * bypass


@pytest.mark.parametrize("column", ["depths", "times", "hints"])
def test_a_short_column_is_refused(column):
    with pytest.raises(InvalidCallError, match=f"events.{column} has 1 items for 2 keys"):
        validate(Call(0, 0, Events(["a", "b"], **{column: [1]})))
