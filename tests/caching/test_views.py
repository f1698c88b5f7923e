import pytest
from msgspec import msgpack

from cachefolio.caching.entry import Entry
from cachefolio.caching.ledger.resident import ResidentSet
from cachefolio.caching.ledger.state import ResidentState
from cachefolio.caching.views.answer import Answer
from cachefolio.caching.views.state import ViewsState
from cachefolio.caching.views.views import REFUSED, Views
from tests.caching.test_holders import victims


class Showing:
    """Views that begin with these states, addressed by key."""

    def __init__(self, *states, held=""):
        self.resident = ResidentSet(ResidentState(dict.fromkeys(held, 1)))
        self.views = Views(ViewsState.empty(len(states)), self.resident)
        for predictor, state in enumerate(states):
            self.accept(predictor, (list(state), []), 100)
        for key in held:
            self.views.holders.enqueue(self.resident.entry(key))

    def accept(self, predictor, answer, capacity):
        gained, lost = answer
        given = Answer(gained, lost or [], is_whole=lost is None)
        return self.views.accept(predictor, given, Entry("other", 0), capacity)

    def assume(self, key, size=1):
        self.views.set_size(self.resident.entry(key), size)
        return self.views.assume(self.resident.entry(key))

    def view(self, predictor):
        return "".join(sorted(self.views.keys(predictor)))

    def reload(self):
        state = msgpack.decode(msgpack.encode(self.views.dump()), type=ViewsState)
        self.resident = ResidentSet(self.resident.dump())
        self.views = Views(state, self.resident)


def test_a_requested_key_is_assumed_until_the_next_answer():
    them = Showing("a", "b")
    assert them.assume("a") == 0b01
    assert them.view(1) == "ab"
    assert them.accept(1, ([], []), 2) == 0
    assert (them.view(0), them.view(1)) == ("a", "b")


def test_only_keys_that_were_not_requested_count_as_loads():
    them = Showing("a")
    them.assume("b")
    assert them.accept(0, (["c", "b"], ["a"]), 2) == 1
    assert them.view(0) == "bc" and len(them.resident.entries) == 2


@pytest.mark.parametrize(
    "answer",
    [
        pytest.param((["a"], []), id="gains what it holds"),
        pytest.param((["new", "new"], ["a"]), id="gains a key twice"),
        pytest.param((["x", "x"], ["a"]), id="gains an unrequested key twice"),
        pytest.param(([], ["z"]), id="loses what it lacks"),
        pytest.param(([], ["a", "a"]), id="loses a key twice"),
        pytest.param(([], ["new"]), id="loses what was only assumed"),
        pytest.param((["new", "x"], []), id="outgrows the capacity"),
        pytest.param((list("wxyz"), None), id="whole state too large"),
    ],
)
def test_an_impossible_answer_leaves_the_view_stale_until_a_whole_state_comes(answer):
    them = Showing("ab", "ab")
    them.assume("new")
    assert them.accept(0, answer, 3) == REFUSED
    assert them.views.current == 0b10 and them.view(1) == "abnew"
    assert them.accept(0, ([], []), 3) == REFUSED
    assert them.accept(0, (list("pqr"), None), 3) == 0
    assert them.views.current == 0b11 and them.view(0) == "pqr"
    assert them.accept(0, (["s"], []), 3) == REFUSED


def test_a_stale_view_is_not_assumed_to_load_anything():
    them = Showing("a", "a")
    them.accept(0, ([], ["unheld"]), 2)
    assert them.assume("a") == 0b10
    them.assume("b")
    assert them.view(0) == "a"


def test_a_whole_state_has_the_effect_of_the_difference():
    dumps = []
    for answer in (list("edc"), list("ba")), (list("cde"), None):
        them = Showing("ab", "b", held="ab")
        them.assume("d")
        assert them.accept(0, answer, 3) == 2
        dumps.append(msgpack.encode(them.views.dump()))
    assert dumps[0] == dumps[1]


@pytest.mark.parametrize("reload", [False, True])
@pytest.mark.parametrize(("capacity", "fits"), [(50, True), (49, False)])
def test_the_capacity_is_checked_against_the_last_requested_sizes(capacity, fits, reload):
    them = Showing("ab")
    them.assume("a", 20)
    them.assume("b", 99)
    them.views.remove(them.resident.entry("b"))
    them.assume("c", 30)
    if reload:
        them.reload()
    assert (them.accept(0, (["c"], []), capacity) == 0) is fits


def test_rearranging_moves_the_views_and_makes_a_new_one_stale():
    them = Showing("ab", "bc", "d", held="abcd")
    them.views.rearrange([1, None, 0])
    assert [them.view(predictor) for predictor in range(3)] == ["bc", "", "ab"]
    assert them.views.current == 0b101
    them.views.holders.adopt([0.2, 0.0, 0.8])
    assert victims(them.views.holders, 4) == "dcab"


@pytest.mark.parametrize("reload", [False, True])
def test_the_keys_that_the_latest_answer_dropped_are_known(reload):
    them = Showing("ab", "ab")
    them.assume("c")
    them.assume("d")
    them.accept(0, (["d"], ["a"]), 2)
    if reload:
        them.reload()
    assert them.views.just_dropped == ["a", "c"]
    them.accept(0, ([], []), 2)
    assert them.views.just_dropped == []


def test_a_capacity_in_bytes_does_not_let_a_predictor_invent_keys_without_end(monkeypatch):
    monkeypatch.setattr("cachefolio.caching.views.views.SPARE_ENTRIES", 100)
    them = Showing("a", held="a")
    answers = (([f"{turn}.{it}" for it in range(50)], []) for turn in range(5))
    assert [them.accept(0, answer, 10**9) for answer in answers] == [50] * 3 + [REFUSED] * 2
    assert len(them.resident.entries) == 164
