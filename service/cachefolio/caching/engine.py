"""One cache's decisions. The service, recovery and the simulator all drive this engine.

    plan = engine.plan(requests, now, available)    whom to query at each of the next steps
    steps = engine.decide(plan, answers)            the decisions, in a record to be journalled
    change = engine.execute(command, now)           anything that is not a request

`plan_one` and `decide_one` take a single step with no record, for a cache in the caller's process.
Time and the predictors' answers are inputs, so the same records always lead to the same state.
"""

from typing import Final

from cachefolio.caching import records
from cachefolio.caching.commands import concerned_keys
from cachefolio.caching.ledger import Ledger
from cachefolio.caching.placement import ADMITTED, HIT, Placement
from cachefolio.caching.plan import Plan
from cachefolio.caching.records import Answered
from cachefolio.caching.request import Request, Rows
from cachefolio.caching.requests import Decisions, Requests
from cachefolio.caching.settings import Settings
from cachefolio.caching.sleep import Sleep
from cachefolio.caching.state import EngineState as EngineState
from cachefolio.caching.strategies.bandit import Bandit
from cachefolio.caching.strategies.strategy import Strategy
from cachefolio.caching.strategies.vote.vote import Vote
from cachefolio.caching.views.answer import Answer, Reader
from cachefolio.caching.views.state import ViewsState
from cachefolio.caching.views.views import REFUSED, Views

BEHAVIOUR: Final = 3
"""Raise this whenever the same records could lead to another `EngineState` than in a release."""

NOBODY: Final = -1


class Engine:
    def __init__(self, ledger: Ledger, state: EngineState | None = None) -> None:
        """Continue from `state`, or learn afresh around whatever the ledger holds."""
        count = len(ledger.settings.predictors)
        self.ledger = ledger
        self.views = Views(state.views if state else ViewsState.empty(count), ledger.resident)
        self._placement = Placement(ledger, self.views)
        if state is None and ledger.history.end:
            self._forget_views()
        self.strategy: Strategy
        if ledger.settings.strategy == "vote":
            self.strategy = Vote(ledger, self.views)
        else:
            self.strategy = Bandit(ledger, self.views)
        if state:
            self.strategy.load(state.strategy)
        self._last_queried = state.last_queried if state else NOBODY
        self._streak = state.streak if state else 0
        self._delay = ledger.settings.m
        self._available = state.available if state else (1 << count) - 1
        self.positions = state.positions if state else [0] * count
        """How many events each predictor had been sent when it was last queried."""
        self.sleep = Sleep(
            ledger, state.sleepers if state else {}, state.sleep_review_at if state else 0
        )
        self.refused = 0
        """A bit for each predictor that gave an empty or impossible answer in the last plan."""

    @classmethod
    def create(cls, settings: Settings) -> "Engine":
        return cls(Ledger.empty(settings))

    def dump(self) -> EngineState:
        views, strategy = self.views.dump(), self.strategy.dump()
        return EngineState(
            views,
            strategy,
            self._last_queried,
            self._streak,
            self._available,
            self.positions,
            self.sleep.sleepers,
            self.sleep.review_at,
        )

    def discard(self) -> None:
        """Free the entries now, bit by bit, so that a thread can do it for a large cache."""
        self.ledger.resident.entries.clear()

    def plan(self, requests: Requests, now: float, available: int) -> Plan:
        """Begin the steps for a prefix of `requests`. The next call must be `decide`.

        Any chains among the requests must have passed `check_chains`. `available` has a bit for
        each predictor that can be queried, and none for one in `sleep.asleep`.
        """
        ledger = self.ledger
        count = min(len(requests), self.sleep.review_at - ledger.totals.steps)
        expired = self._begin(now, available)
        size = requests.sizes[0] if requests.sizes else None
        schedule = self.strategy.schedule(count, size or 1, available) if available else []
        count = len(schedule) or count
        if count < len(requests):
            requests = requests.cut(0, count)
        mature = [self._count_query(predictor) for predictor in schedule]
        plan = Plan(now, available, requests, expired, schedule, mature, ledger.history.end)
        ledger.history.add_requests(requests, ledger.now)
        return plan

    def decide(self, plan: Plan, answers: dict[int, Answered]) -> records.Steps:
        """`answers` is by predictor. One that is left out gave the empty answer at every step."""
        ledger, requests, schedule = self.ledger, plan.requests, plan.schedule
        rows, names = Rows(requests), ledger.settings.predictors
        entries, prefetched = ledger.resident.entries, 0
        readers = [
            Reader(answers[index], entries) if index in answers else None
            for index in range(len(names))
        ]
        hits: list[bool] = []
        admissions: list[bool] = []
        evictions: list[list[str]] = []
        queried: list[str | None] = []
        victims = plan.expired.copy()
        nobody: list[str] = []  # Shared by all the steps that evict nothing.
        keys = requests.keys
        for step in range(len(keys)):
            if step >= prefetched:
                prefetched = entries.prefetch(keys, step)
            predictor = schedule[step] if schedule else NOBODY
            mature = predictor != NOBODY and plan.mature[step]
            reader = None if predictor == NOBODY else readers[predictor]
            answer = None if reader is None else reader.read(mature)
            outcome = self._step(rows.read(step), predictor, mature, answer, victims)
            hits.append(outcome == HIT)
            admissions.append(outcome == ADMITTED)
            evictions.append(victims or nobody)
            if victims:
                victims = []
            queried.append(None if predictor == NOBODY else names[predictor])
        unseen = plan.available
        for step in range(len(schedule) - 1, -1, -1):
            if unseen >> schedule[step] & 1:
                unseen ^= 1 << schedule[step]
                self.positions[schedule[step]] = plan.first_event + step + 1
        totals = ledger.totals
        decisions = Decisions(
            totals.steps + 1, totals.revision + 1, hits, admissions, evictions, queried
        )
        steps = records.Steps(
            plan.now, plan.available, requests, answers, decisions, len(plan.expired)
        )
        ledger.count(steps)
        self._review_sleep()
        return steps

    def plan_one(self, request: Request, now: float, available: int) -> tuple[int, bool, list[str]]:
        """Return whom to query, whether that yields a state, and the keys that have expired."""
        expired = self._begin(now, available)
        self.ledger.history.add_request(request, self.ledger.now)
        if not available:
            return NOBODY, False, expired
        predictor = self.strategy.schedule(1, request.size, available)[0]
        self.positions[predictor] = self.ledger.history.end
        return predictor, self._count_query(predictor), expired

    def decide_one(
        self, request: Request, plan: tuple[int, bool, list[str]], answer: Answer | None
    ) -> tuple[bool, bool, list[str]]:
        """Return whether the step hit, whether it admitted the key, and the keys to drop."""
        ledger = self.ledger
        predictor, mature, leaving = plan
        expired = len(leaving)
        outcome = self._step(request, predictor, mature, answer, leaving)
        queried = None if predictor == NOBODY else ledger.settings.predictors[predictor]
        hit, admitted = outcome == HIT, outcome == ADMITTED
        ledger.count_step(hit, admitted, request.cost, len(leaving) - expired, queried)
        if request.hints is not None:
            ledger.totals.hinted += 1
        if expired:
            ledger.totals.departures.expired += expired
        self._review_sleep()
        return hit, admitted, leaving

    def execute(self, command: records.Command, now: float) -> records.Change:
        """Carry out a command, or raise before anything has changed."""
        ledger, placement = self.ledger, self._placement
        keys = concerned_keys(command, ledger, max(now, ledger.now))
        placement.advance_clock(now)
        placement.end_chain()
        names = ledger.settings.predictors
        if isinstance(command, records.Resize):
            keys = placement.victims_down_to(command.capacity)
        concerned = placement.withdraw(keys)
        outcome = ledger.change(command, keys)
        if isinstance(command, records.Invalidate):
            self._strike([*keys, *self._others_named(command)])
        elif isinstance(command, records.Resize):
            placement.capacity = command.capacity
            self.strategy.on_resize()
        elif isinstance(command, records.Seed) and keys:
            concerned = [ledger.resident.held(key) for key in keys]
            for entry in concerned:
                if entry.mask:
                    self.views.set_size(entry, entry.size)
            # The predictors are about to load these keys through no fault of their own.
            self.views.current = 0
            self.strategy.on_stale_views()
        elif isinstance(command, records.AddPredictor | records.RemovePredictor):
            self._rearrange(names)
            self.sleep.allow([*self.sleep.sleepers])
        elif isinstance(command, records.MaySleep):
            self.sleep.allow(command.names)
        placement.offer(concerned)
        return records.Change(now, command, outcome)

    def _begin(self, now: float, available: int) -> list[str]:
        """Move on to time `now`, and return the keys that have expired."""
        ledger, placement = self.ledger, self._placement
        placement.advance_clock(now)
        expired: list[str] = []
        if ledger.resident.expiries.may_be_due(ledger.now):
            expired = placement.expire()
            self._strike(expired)
        if self._available and not available:
            self._forget_views()
            self.strategy.on_stale_views()
            self._last_queried = NOBODY
        self._available = available
        self.views.current &= available
        self.refused = 0
        return expired

    def _review_sleep(self) -> None:
        if self.ledger.totals.steps >= self.sleep.review_at:
            self.sleep.review(self.strategy.weights(), self._available & ~self.refused)

    def _count_query(self, predictor: int) -> bool:
        """The m-delayed access rule: the (m - 1)th query in a row and later ones yield a state."""
        self._streak = self._streak + 1 if predictor == self._last_queried else 1
        self._last_queried = predictor
        return self._streak >= self._delay - 1

    def _step(
        self,
        request: Request,
        predictor: int,
        mature: bool,
        answer: Answer | None,
        victims: list[str],
    ) -> int:
        views, entry = self.views, self._placement.begin(request)
        if predictor != NOBODY:
            if request.size != entry.reported_size:
                views.set_size(entry, request.size)
            self.strategy.on_request(entry, request)
            loads = REFUSED
            if mature and answer is not None:
                capacity = self._placement.capacity
                loads = views.accept(predictor, answer, entry, capacity)
            if loads == REFUSED and (mature or answer is not None):
                # A state sent too early is not used, so the next difference is worthless too.
                views.current &= ~(1 << predictor)
                self.refused |= 1 << predictor
            self.strategy.on_answer(predictor, loads)
            if not entry.mask:
                entry.reported_size = 1
        return self._placement.place(entry, request, victims)

    def _others_named(self, command: records.Invalidate) -> list[str]:
        """The invalid keys that predictors may hold.

        Current views of `vote` have all of those. Telling of others would only flood the history.
        """
        resident, keys = self.ledger.resident, list(command.keys)
        if isinstance(self.strategy, Vote) and self.views.current == self.views.holders.everyone:
            keys = [key for key in keys if resident.known(key) is not None]
        return keys if command.prefix is None else keys + resident.starting_with(command.prefix)

    def _strike(self, keys: list[str]) -> None:
        """Tell everyone that these keys, which are not resident, are no longer valid."""
        keys = sorted(set(keys))  # So that the order does not depend on which were resident.
        for key in keys:
            entry = self.ledger.resident.known(key)
            if entry is not None:
                self.views.remove(entry)
            self.strategy.on_remove(key)
        self.ledger.history.add_removals(keys)

    def _rearrange(self, old_names: tuple[str, ...]) -> None:
        names = self.ledger.settings.predictors
        origins = [old_names.index(name) if name in old_names else None for name in names]
        if self.ledger.history.end:
            self.views.rearrange(origins)
            self.strategy.on_rearrange(origins)
        else:  # Nothing has happened yet, so decide as a cache created with these predictors would.
            fresh = Engine(self.ledger)
            self.views, self._placement = fresh.views, fresh._placement
            self.strategy = fresh.strategy
        self.positions = [0 if old is None else self.positions[old] for old in origins]
        self._available = (1 << len(names)) - 1
        self._last_queried = NOBODY

    def _forget_views(self) -> None:
        """With no holders there is one queue, in order of last request: that is LRU."""
        origins: list[int | None] = [None for _ in self.ledger.settings.predictors]
        self.views.rearrange(origins)
