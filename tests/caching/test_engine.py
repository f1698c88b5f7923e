import os
import random
import subprocess
import sys
from pathlib import Path

import pytest

from cachefolio.caching import limits, records
from cachefolio.caching.commands import check_entry_limit
from cachefolio.caching.engine import Engine
from cachefolio.caching.errors import InvalidInputError
from cachefolio.caching.requests import Requests
from cachefolio.caching.settings import Settings
from cachefolio_predictors.catalog import DEFAULT_PORTFOLIO
from cachefolio_predictors.policies.lru import LRU
from tests.workloads import decide, holding, local, mixed_keys, whole_state

both_strategies = pytest.mark.parametrize("strategy", ["vote", "bandit"])


@both_strategies
@pytest.mark.parametrize("m", [2, 3, 5])
@pytest.mark.parametrize("capacity", [4, 300])
def test_decisions_do_not_depend_on_how_the_input_is_cut(strategy, m, capacity):
    keys, draw = mixed_keys(1500, capacity), random.Random(1)
    costs = [draw.choice([0.1, 1.0, 3.3]) for _ in keys]
    whole = decide(local(capacity, strategy=strategy, m=m), keys, costs=costs)
    for lengths in ([1], [1, 2, 7, 130]):
        portfolio, pieces = local(capacity, strategy=strategy, m=m), []
        while len(pieces) < len(keys):
            part = slice(len(pieces), len(pieces) + draw.choice(lengths))
            pieces += decide(portfolio, keys[part], costs=costs[part])
        assert pieces == whole


def test_decisions_do_not_depend_on_the_hash_seed():
    program = (
        "from tests.workloads import *\n"
        "for strategy in ('vote', 'bandit'):\n"
        f"    portfolio = local(20, {DEFAULT_PORTFOLIO}, strategy=strategy)\n"
        "    print(decide(portfolio, mixed_keys(1000, 20)))"
    )
    first, second = (
        subprocess.check_output(
            [sys.executable, "-c", program],
            cwd=Path(__file__).parents[2],
            env=os.environ | {"PYTHONHASHSEED": seed},
        )
        for seed in "12"
    )
    assert first == second and len(first) > 10_000


@both_strategies
@pytest.mark.parametrize("m", [3, 5])
def test_a_state_is_wanted_only_after_m_minus_1_queries_in_a_row(strategy, m):
    names = "lru", "sieve", "lirs"
    taken = local(30, names, strategy=strategy, m=m).run(Requests(mixed_keys(1000, 30)))
    queried = [name for steps in taken for name in steps.decisions.queried]
    answers = []
    for steps in taken:
        rows = {names[index]: iter(each.answers.rows()) for index, each in steps.answers.items()}
        answers += [next(rows[name]) for name in steps.decisions.queried]
    assert len(answers) == 1000
    for step, answer in enumerate(answers):
        in_a_row = step >= m - 2 and len(set(queried[step - m + 2 : step + 1])) == 1
        assert (answer is not None) == in_a_row


@both_strategies
@pytest.mark.parametrize("m", [3, 5])
def test_a_state_sent_too_early_is_not_used(strategy, m):
    engine = local(1, ["lru"], strategy=strategy, m=m).engine
    for _ in range(m - 2):
        plan = engine.plan(Requests(["a"]), 0, available=1)
        engine.decide(plan, holding(plan, ["early"]))
        assert "early" not in engine.views.keys(0) and engine.refused
    plan = engine.plan(Requests(["a"]), 0, available=1)
    engine.decide(plan, holding(plan, ["due"]))
    assert "due" in engine.views.keys(0) and not engine.refused


@both_strategies
def test_a_lone_predictor_is_followed_exactly(strategy):
    keys, alone = mixed_keys(1000, 10), LRU(10)
    hits = [hit for hit, *_ in decide(local(10, ["lru"], strategy=strategy), keys)]
    assert hits == [alone.request(key) for key in keys]


@both_strategies
def test_with_no_predictor_the_engine_is_lru_over_what_it_holds(strategy):
    portfolio, keys = local(10, ["mru", "lirs"], strategy=strategy), mixed_keys(900, 10)
    decide(portfolio, keys[:450])
    engine, lru = portfolio.engine, LRU(10)
    for key in keys[:450]:
        if key in engine.ledger.resident.sizes:
            lru.request(key)
    made = engine.decide(engine.plan(Requests(keys[450:]), 0, available=0), {}).decisions
    assert made.hit == [lru.request(key) for key in keys[450:]]
    assert set(made.queried) == {None}


def test_one_admission_evicts_several_and_one_that_cannot_fit_evicts_none():
    rows = decide(local(10, ["lru"]), "abcde", sizes=[3, 3, 3, 7, 11])
    assert [row[:3] for row in rows[3:]] == [(False, True, ["a", "b"]), (False, False, [])]


def test_a_hit_does_not_extend_a_ttl():
    portfolio = local(5)
    rows = [decide(portfolio, "a", now, ttls=[10.0])[0][:3] for now in (0, 9, 10)]
    assert rows == [(False, True, []), (True, False, []), (False, True, ["a"])]


def test_a_clock_that_goes_back_does_not_shorten_a_ttl():
    portfolio = local(5)
    decide(portfolio, "a", 100)
    decide(portfolio, "b", 0, ttls=[10.0])
    assert decide(portfolio, "b", 105)[0][0]


def test_seeded_keys_hit_and_leave_oldest_first():
    portfolio = local(3, ["lru"])
    portfolio.execute(records.Seed(Requests(list("abc"))))
    assert [row[:3] for row in decide(portfolio, "ad")] == [(True, False, []), (False, True, ["b"])]


@both_strategies
def test_shrinking_keeps_the_recent_keys(strategy):
    portfolio = local(5, ["lru"], strategy=strategy)
    decide(portfolio, "abcdea")
    assert portfolio.execute(records.Resize(2)).outcome.keys == ["b", "c", "d"]


def test_only_a_cache_that_could_pass_the_entry_limit_is_refused():
    check_entry_limit(local(limits.MAX_ENTRIES).engine.ledger, 2 * limits.MAX_ENTRIES)
    with pytest.raises(InvalidInputError, match="at most 10,000,000 entries"):
        check_entry_limit(local(2**40).engine.ledger, limits.MAX_ENTRIES + 1)


@both_strategies
@pytest.mark.parametrize("m", [2, 4])
@pytest.mark.parametrize("capacity", [6, 600])
def test_a_direct_step_decides_as_a_request_does(strategy, m, capacity):
    direct, planned = (local(capacity, strategy=strategy, m=m) for _ in range(2))
    draw = random.Random(0)
    for now, key in enumerate(mixed_keys(1500, capacity // 2)):
        columns = [draw.choice(it) for it in ([None, 1, 3], [1.0, 2.5], [None, 90.0], [None, 2.0])]
        made = planned.request(Requests([key], *([it] for it in columns)), now)
        assert direct.step(key, *columns, now) == (made.hit[0], made.admitted[0], made.evict[0])
        if now % 100 == 99:
            for portfolio in direct, planned:
                portfolio.execute(records.Invalidate([key]), now)
    assert whole_state(direct.engine) == whole_state(planned.engine)


def test_a_random_seed_is_drawn_afresh_and_kept_from_the_predictors():
    first, second = (Settings.chosen(5, ("lru",), "random") for _ in range(2))
    assert first.secret_seed and first.seed != second.seed
    assert first.seed != first.predictor_seed != second.predictor_seed
    assert Settings.chosen(5, ("lru",), 7).predictor_seed == 7
    assert Settings(5, ("lru",), seed=limits.MAX_SEED).predictor_seed < 2**53
    with pytest.raises(InvalidInputError, match="'7'"):
        Settings.chosen(5, ("lru",), "7")


@pytest.mark.parametrize("is_direct", [False, True])
@pytest.mark.parametrize(("gained", "is_refused"), [([1, "zz"], True), ((), False)])
def test_an_answer_of_the_wrong_types_never_breaks_a_step(is_direct, gained, is_refused):
    class Odd(LRU):
        def take_changes(self):
            new, lost = super().take_changes()
            return (*new, *gained), set(lost)

    portfolio = local(300, ["lru", "odd"], {"odd": Odd})
    for key in "abcd":
        portfolio.step(key) if is_direct else decide(portfolio, key)
    assert portfolio.engine.ledger.totals.steps == portfolio.engine.ledger.history.end == 4
    assert portfolio.engine.views.current == (0b01 if is_refused else 0b11)


def test_a_predictor_that_failed_in_a_direct_step_is_rebuilt_only_for_its_next_query():
    built = []

    class Poisoned(LRU):
        def __init__(self, *arguments):
            super().__init__(*arguments)
            built.append(self)

        def on_miss(self, key):
            assert key != "poison"

    portfolio = local(300, ["lru", "poisoned"], {"poisoned": Poisoned})
    for key in ["a", "poison", *"bcdefghij"]:
        portfolio.step(key)
    assert len(built) == 1
    for key in range(20):
        portfolio.step(str(key))
    assert len(built) == 2


@both_strategies
@pytest.mark.parametrize(
    ("bypass", "pin", "evicted"), [(True, None, []), (True, 0.0, ["a"]), (False, None, ["a"])]
)
def test_bypass_declines_a_key_that_nobody_holds_unless_it_has_a_pin(
    strategy, bypass, pin, evicted
):
    engine = Engine.create(Settings(1, ("only",), strategy, bypass=bypass))
    plan = engine.plan(Requests(["a"]), 0.0, 1)
    assert engine.decide(plan, holding(plan, [])).decisions.admitted == [True]  # It needs no room.
    plan = engine.plan(Requests(["b"], pins=[pin]), 0.0, 1)
    made = engine.decide(plan, holding(plan, ["a"])).decisions
    assert (made.admitted, made.evict) == ([bool(evicted)], [evicted])
    assert engine.ledger.totals.declined == (not evicted)
