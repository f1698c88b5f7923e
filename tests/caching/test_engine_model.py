"""All operations in random order, against a model that knows the rules and no strategy."""

import pytest
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule

from cachefolio.caching import records
from cachefolio.caching.engine import BEHAVIOUR
from cachefolio.caching.errors import ConflictError, InvalidInputError
from cachefolio.caching.requests import Requests
from cachefolio.store.codec import JournalEntry, Packer
from cachefolio.store.recovery import recover
from cachefolio.store.snapshot import write_snapshot
from tests.workloads import local, whole_state

POLICIES = ["lru", "mru", "arc", "s3fifo", "gdsf", "marker"]

PATHS = ["a/", "a/u", "a/uu", "a/uuu", "a/uv", "a/v", "a/vu", "b/", "b/x", "b/xx", "b/y", "c/"]
"""A key's prefixes are its usual chain."""

keys = st.sampled_from(PATHS)
key_lists = st.lists(keys, min_size=1, max_size=4)
seconds = st.none() | st.sampled_from([1.0, 5.0])
pins = seconds | st.just(0.0)
requests = st.tuples(
    keys, st.none() | st.integers(1, 9), st.sampled_from([0.0, 1.0, 7.5]), seconds, pins
)


class CacheModel(RuleBasedStateMachine):
    @initialize(
        capacity=st.integers(1, 12),
        strategy=st.sampled_from(["vote", "bandit"]),
        learner=st.sampled_from(["share", "hedge"]),
        m=st.integers(2, 4),
        bypass=st.booleans(),
        predictors=st.lists(st.sampled_from(POLICIES), min_size=1, max_size=3, unique=True),
    )
    def create(self, capacity, predictors, **choices):
        self.portfolio = local(capacity, predictors, **choices)
        self.engine, self.ledger = self.portfolio.engine, self.portfolio.engine.ledger
        self.capacity, self.now = capacity, 0.0
        self.held, self.expiry, self.pins, self.parents = {}, {}, {}, {}
        self.departed, self.declined, self.invalidated = 0, 0, False
        self.take_snapshot()

    @rule(
        batch=st.lists(requests, min_size=1, max_size=8),
        plain=st.booleans(),
        outage=st.integers(0, 9),
    )
    def request(self, batch, plain, outage):
        if plain:
            batch = [(key, None, 1.0, None, None) for key, *_ in batch]
        columns = list(map(list, zip(*batch, strict=True)))
        self.take_steps(Requests(*columns[: 1 if plain else None]), batch, outage)

    @rule(
        last=keys,
        columns=st.lists(requests, min_size=4, max_size=4),
        has_sizes=st.booleans(),
        stray=st.none() | st.none() | keys,
        outage=st.integers(0, 9),
    )
    def chain(self, last, columns, has_sizes, stray, outage):
        path = [last[:length] for length in range(2, len(last) + 1)]
        path = [*path[:3], stray] if stray else path
        batch = [
            (key, (1 + size % 3 if has_sizes and size else None), *others)
            for key, (_, size, *others) in zip(path, columns, strict=False)
        ]
        wanted = Requests(*map(list, zip(*batch, strict=True))).as_chain()
        alive = self.held.keys() - self.expired()
        for index, (key, size, *_) in enumerate(batch):
            parent = path[index - 1] if index else None
            repeats = key in path[:index]
            if repeats or (
                key in alive
                and (self.parents.get(key) != parent or size not in (None, self.held[key]))
            ):
                before = whole_state(self.engine)
                with pytest.raises(
                    InvalidInputError if repeats else ConflictError, match=repr(key)
                ):
                    self.portfolio.run(wanted, self.now)
                assert whole_state(self.engine) == before
                return
        self.take_steps(wanted, batch, outage)

    def take_steps(self, wanted, batch, outage):
        if outage == 0:
            taken = self.journalled(
                lambda: [self.engine.decide(self.engine.plan(wanted, self.now, 0), {})]
            )
        else:
            taken = self.journalled(lambda: self.portfolio.run(wanted, self.now))
            assert not self.engine.refused, "an honest answer was refused"
        rows, earlier = iter(batch), []
        for steps in taken:
            made = steps.decisions
            for hit, admitted, evict in zip(made.hit, made.admitted, made.evict, strict=True):
                request = next(rows)
                self.check_step(request, earlier, hit, admitted, list(evict))
                earlier += [request[0]] if wanted.depths else []
            assert len(made.queried) == len(made.hit) == len(steps.requests)

    def check_step(self, request, earlier, hit, admitted, evict):
        """`earlier` has the keys before this one in its chain."""
        key, size, _, ttl, pin = request
        expired = self.expired()
        assert set(evict[: len(expired)]) == expired
        for _ in expired:
            self.drop(evict.pop(0))
        size = size or self.held.get(key, 1)
        is_orphan = not self.held.keys() >= set(earlier)
        needed = self.with_ancestors({*self.pinned(), *earlier, key}) - {key}
        fits = not is_orphan and size + sum(self.held[each] for each in needed) <= self.capacity
        needs_room = key not in self.held and sum(self.held.values()) + size > self.capacity
        if self.ledger.settings.bypass and pin is None and needs_room:
            fits = fits and admitted
        self.declined += not fits
        assert (hit, admitted) == (fits and key in self.held, fits and key not in self.held)
        assert not needed & set(evict)
        if not fits:
            may_go = key in self.held and key not in self.with_ancestors(self.pinned())
            assert set(evict) == (self.with_descendants({key}) if may_go else set())
        else:
            self.held[key] = size
            if evict:
                still_needed = sum(self.held.values()) - sum(self.held[each] for each in evict[:-1])
                assert key not in evict and still_needed > self.capacity
        for victim in evict:
            self.drop(victim)
        if admitted and earlier:
            self.parents[key] = earlier[-1]
        if admitted and ttl:
            self.expiry[key] = self.now + ttl
        if pin and key in self.held:
            self.pins[key] = max(self.pins.get(key, 0), self.now + pin)

    @rule(seconds=st.sampled_from([0.5, 1.0, 4.0]))
    def wait(self, seconds):
        self.now += seconds

    @rule(named=st.lists(keys, max_size=3), prefix=st.sampled_from([None, None, "a/", "b/x", ""]))
    def invalidate(self, named, prefix):
        removed = self.execute(records.Invalidate(named, prefix))
        self.invalidated = True
        matching = [
            k for k in self.held if k in named or (prefix is not None and k.startswith(prefix))
        ]
        assert sorted(removed) == sorted(self.with_descendants(set(matching)))
        for key in removed:
            self.drop(key)

    @rule(capacity=st.integers(1, 12))
    def resize(self, capacity):
        if sum(self.held[key] for key in self.with_ancestors(self.pinned())) > capacity:
            return self.refuses(records.Resize(capacity))
        for key in self.execute(records.Resize(capacity)):
            assert key not in self.pinned() and sum(self.held.values()) > capacity
            self.drop(key)
        self.capacity = capacity
        return None

    @rule(named=key_lists, seconds=st.sampled_from([1.0, 5.0]))
    def pin(self, named, seconds):
        alive = (self.held.keys() & set(named)) - self.expired()
        assert set(self.execute(records.Pin(named, seconds))) == alive
        for key in alive:
            self.pins[key] = max(self.pins.get(key, 0), self.now + seconds)

    @rule(named=key_lists)
    def unpin(self, named):
        assert set(self.execute(records.Unpin(named))) == self.pinned() & set(named)
        for key in named:
            self.pins.pop(key, None)

    @rule(sizes=st.dictionaries(keys, st.integers(1, 3), min_size=1, max_size=3))
    def seed(self, sizes):
        command = records.Seed(Requests(list(sizes), list(sizes.values())))
        new = {key: size for key, size in sizes.items() if key not in self.held}
        if sum(self.held.values()) + sum(new.values()) > self.capacity:
            return self.refuses(command)
        assert self.execute(command) == list(new)
        self.held |= new
        return None

    @rule(name=st.sampled_from(POLICIES))
    def add_or_remove_predictor(self, name):
        before = self.weights()
        if list(before) == [name]:
            return self.refuses(records.RemovePredictor(name))
        self.execute((records.RemovePredictor if name in before else records.AddPredictor)(name))
        after = self.weights()
        assert set(after) == set(before) ^ {name}
        kept = [each for each in before if each != name]
        for each in kept if self.engine.ledger.history.end else ():  # Else it starts afresh.
            share_before = before[each] / sum(before[other] for other in kept)
            assert after[each] / sum(after[other] for other in kept) == pytest.approx(share_before)
        return None

    @rule()
    def take_snapshot(self):
        self.snapshot, self.journal = b"".join(write_snapshot(self.engine, 0)), []

    @rule()
    def recover(self):
        recovered = recover(self.snapshot, self.journal)
        assert not recovered.relearning
        assert whole_state(recovered.engine) == whole_state(self.engine)

    @rule()
    def recover_in_a_release_with_other_strategies(self):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("cachefolio.store.recovery.BEHAVIOUR", BEHAVIOUR + 1)
            recovered = recover(self.snapshot, self.journal)
        ledger = recovered.engine.ledger
        assert recovered.relearning
        assert (ledger.settings, ledger.totals) == (self.ledger.settings, self.ledger.totals)
        if not self.invalidated:  # Only the views knew which absent keys were worth telling of.
            assert ledger.history.end == self.ledger.history.end
        assert ledger.resident.dump() == self.ledger.resident.dump()
        assert list(ledger.resident.dump().sizes) == list(self.ledger.resident.dump().sizes)

    @invariant()
    def mirror_is_exact_and_within_capacity(self):
        assert self.ledger.resident.sizes == self.held
        assert self.ledger.resident.used == sum(self.held.values()) <= self.capacity
        left = self.ledger.totals.departures
        assert left.evicted + left.expired + left.invalidated + left.resized == self.departed
        assert self.ledger.totals.declined == self.declined

    @invariant()
    def no_key_is_resident_without_its_parent(self):
        assert self.ledger.resident.dump().parents == self.parents
        assert self.held.keys() >= set(self.parents.values())

    @invariant()
    def exactly_the_evictable_keys_are_queued_and_no_entry_is_blank(self):
        for entry in self.ledger.resident.entries:
            assert (entry.older is not None) == entry.is_evictable() and (entry.size or entry.mask)

    def teardown(self):
        if hasattr(self, "engine"):
            self.recover()

    def execute(self, command):
        return self.journalled(lambda: [self.portfolio.execute(command, self.now)])[0].outcome.keys

    def refuses(self, command):
        before = whole_state(self.engine)
        with pytest.raises(ConflictError):
            self.portfolio.execute(command, self.now)
        assert whole_state(self.engine) == before

    def journalled(self, act):
        entry = JournalEntry(BEHAVIOUR, self.ledger.totals.steps, self.ledger.totals.revision, [])
        entry.records = act()
        self.journal.append(Packer().pack(entry))
        return entry.records

    def drop(self, key):
        assert key not in self.parents.values(), "only a leaf may go"
        del self.held[key]
        self.parents.pop(key, None)
        self.expiry.pop(key, None)
        self.pins.pop(key, None)
        self.departed += 1

    def with_ancestors(self, keys):
        more = {self.parents[key] for key in keys if key in self.parents}
        return keys if more <= keys else self.with_ancestors(keys | more)

    def with_descendants(self, keys):
        return {key for key in self.held if self.with_ancestors({key}) & keys}

    def expired(self):
        return self.with_descendants({key for key, time in self.expiry.items() if time <= self.now})

    def pinned(self):
        return {key for key, until in self.pins.items() if until > self.now}

    def weights(self):
        return dict(
            zip(self.ledger.settings.predictors, self.engine.strategy.weights(), strict=True)
        )


TestCacheModel = CacheModel.TestCase
TestCacheModel.settings = settings(
    max_examples=150,
    stateful_step_count=40,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
