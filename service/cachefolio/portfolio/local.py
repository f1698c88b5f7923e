"""Drives an engine with predictors in this process, by the calls that the service would make."""

import logging
from collections.abc import Mapping
from typing import Final

from cachefolio.backoff import Backoff
from cachefolio.caching import records
from cachefolio.caching.chains import check_chains
from cachefolio.caching.engine import Engine
from cachefolio.caching.records import Answered
from cachefolio.caching.request import Request
from cachefolio.caching.requests import Decisions, Requests
from cachefolio.caching.views.answer import Answer
from cachefolio_predictors import catalog
from cachefolio_predictors.catalog import PredictorFactory
from cachefolio_predictors.interrupts import is_interrupt
from cachefolio_predictors.predictor import Predictor
from cachefolio_predictors.protocol import Call, Hints
from cachefolio_predictors.session import Session

FIRST_BACKOFF: Final = 16
LONGEST_BACKOFF: Final = 4096
"""The steps that a failed predictor sits out. They double while it keeps failing."""

log: Final = logging.getLogger(__name__)


class _Member:
    def __init__(self, name: str, given: PredictorFactory | None) -> None:
        self.name = name
        self.factory = given or catalog.load(name)
        self.is_built_in = given is None and name in catalog.BUILT_IN
        self.session: Session | None = None
        self.owes_whole_state = True
        self.back_at = 0
        self.backoff = Backoff(FIRST_BACKOFF, LONGEST_BACKOFF)

    def fail(self, step: int, error: Exception) -> None:
        """Only the first of several failures in a row is logged."""
        if is_interrupt(error):
            raise error
        if not self.backoff.wait or step > self.back_at + LONGEST_BACKOFF:
            log.exception("predictor %r failed; its answers are empty", self.name)
        self.session = None


class LocalPortfolio:
    """`factories` supplies predictors by name; any other name is looked up in the catalog."""

    def __init__(
        self, engine: Engine, factories: Mapping[str, PredictorFactory] | None = None
    ) -> None:
        self.engine = engine
        self.factories = dict(factories or {})
        self._request = Request()
        self._all_back_at = 0
        self._members = [self._member(name) for name in engine.ledger.settings.predictors]

    def request(self, requests: Requests, now: float = 0.0) -> Decisions:
        return Decisions.join([steps.decisions for steps in self.run(requests, now)])

    def run(self, requests: Requests, now: float = 0.0) -> list[records.Steps]:
        """Take a step for each of `requests`, of which there is at least one."""
        check_chains(self.engine.ledger, requests, now)
        done = []
        while requests:
            done.append(self._run_one_plan(requests, now))
            requests = requests.cut(len(done[-1].requests))
        return done

    def step(
        self,
        key: str,
        size: int | None = None,
        cost: float = 1.0,
        ttl: float | None = None,
        pin: float | None = None,
        now: float = 0.0,
        hints: Hints | None = None,
    ) -> tuple[bool, bool, list[str]]:
        """Take one step. Return whether it hit, whether it admitted the key, and what to evict.

        It decides as `request` does, but tells the predictors directly, with no messages. Any
        `hints` come from `check_hints`.
        """
        engine, request = self.engine, self._request
        request.key, request.cost, request.hints = key, cost, hints
        request.ttl, request.pin = ttl, pin
        request.set_size(size)
        step, history = engine.ledger.totals.steps, engine.ledger.history
        available = self._available(step)
        plan = engine.plan_one(request, now, available)
        queried, mature, _ = plan
        answer: Answer | None = None
        position = history.end - 1
        hinted = None if hints is None else request.for_predictors(engine.ledger.now)
        for index, member in enumerate(self._members):
            session = member.session
            if index != queried and (session is None or not available >> index & 1):
                continue
            try:
                if session is None or session.position != position:
                    session = self._session(member)
                    events = history.read(session.position, history.end)
                    session.answer(Call(0, session.position, events))
                elif hinted is None:
                    session.request(key, request.size, cost)
                else:
                    session.serve(hinted)
                if index == queried and mature:
                    full = member.owes_whole_state or not engine.views.current >> index & 1
                    gained: list[str] = []
                    lost: list[str] = []
                    session.show(full, gained, lost)
                    answer = Answer(gained, lost, full)
                    member.owes_whole_state = False
            except Exception as error:
                # Ours do not fail, so there it is an interrupt even if it does not show.
                if member.is_built_in:
                    raise
                member.fail(step, error)
        decision = engine.decide_one(request, plan, answer)
        if engine.refused:
            self._back_off(step)
        return decision

    def execute(self, command: records.Command, now: float = 0.0) -> records.Change:
        added = [self._member(command.name)] if isinstance(command, records.AddPredictor) else []
        change = self.engine.execute(command, now)
        names = self.engine.ledger.settings.predictors
        self._members = [member for member in self._members + added if member.name in names]
        return change

    def built_in_predictors(self) -> dict[str, tuple[Predictor, int]]:
        """With their positions. Unlike a user's, they can be pickled."""
        return {
            member.name: (member.session.predictor, member.session.position)
            for member in self._members
            if member.is_built_in and member.session is not None
        }

    def resume(self, predictors: dict[str, tuple[Predictor, int]]) -> None:
        """Go on with these. Any other starts afresh, from the history."""
        for member in self._members:
            if member.name in predictors:
                member.session = Session(*predictors[member.name])

    def _run_one_plan(self, requests: Requests, now: float) -> records.Steps:
        engine, history = self.engine, self.engine.ledger.history
        step = engine.ledger.totals.steps
        plan = engine.plan(requests, now, self._available(step))
        answers = {}
        for index, steps in plan.turns().items():
            member = self._members[index]
            try:
                session = self._session(member)
                full = member.owes_whole_state or not engine.views.current >> index & 1
                call = plan.call(steps, history, session.position, full)
                answers[index] = Answered(session.answer(call), full)
                if len(call.warmups) < len(steps):
                    member.owes_whole_state = False
            except Exception as error:
                member.fail(step, error)
        record = engine.decide(plan, answers)
        self._back_off(step)
        return record

    def _available(self, step: int) -> int:
        available = ((1 << len(self._members)) - 1) & ~self.engine.sleep.asleep
        if step < self._all_back_at:
            for index, member in enumerate(self._members):
                if member.back_at > step:
                    available &= ~(1 << index)
        return available

    def _session(self, member: _Member) -> Session:
        """Start a predictor afresh if it has failed or slept, or is behind all of the history."""
        sleep, session = self.engine.sleep, member.session
        origin = sleep.origin(member.name)
        if session is None or session.position < origin:
            session = member.session = Session.begin(
                member.factory, sleep.start(member.name), origin
            )
            member.owes_whole_state = True
        return session

    def _back_off(self, step: int) -> None:
        for index, member in enumerate(self._members):
            if self.engine.refused >> index & 1:
                member.backoff.forgive(step - member.back_at)
                member.back_at = self.engine.ledger.totals.steps + member.backoff.lengthen()
                self._all_back_at = max(self._all_back_at, member.back_at)

    def _member(self, name: str) -> _Member:
        return _Member(name, self.factories.get(name))
