"""The service's engine: as it is served, and with a look at every predictor in every step."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import islice

from cachefolio.caching.engine import Engine
from cachefolio.caching.entry import Entry
from cachefolio.caching.records import Answered, Invalidate, MaySleep
from cachefolio.caching.request import Request as EngineRequest
from cachefolio.caching.requests import Requests
from cachefolio.caching.strategies.vote.vote import Vote
from cachefolio.caching.views.answer import Answer
from cachefolio.lab.objective import Tally
from cachefolio.lab.simulation.scene import Scene, records
from cachefolio.lab.traces import Chunk
from cachefolio.portfolio.local import LocalPortfolio
from cachefolio_predictors import Predictor, Request
from cachefolio_predictors.protocol import REMOVE, Answers, Changes
from cachefolio_predictors.session import Session


class Served:
    """A strategy under the access rule, driven by the calls that the service would make."""

    def __init__(self, scene: Scene, strategy: str) -> None:
        self.missed = Tally()
        self.engine = Engine.create(scene.setup.settings(strategy, scene.capacity.amount))
        self._scene = scene
        self._removal_events = 0
        factories = {name: partial(self._build, name) for name in scene.setup.predictors}
        self._portfolio = LocalPortfolio(self.engine, factories)
        self._portfolio.execute(MaySleep([*scene.setup.may_sleep]))

    def serve(self, chunk: Chunk, told: Chunk) -> None:
        if told.removed:
            self._portfolio.execute(Invalidate(told.removed))
            ledger = self.engine.ledger
            self._removal_events = ledger.history.end - ledger.totals.steps
        self.missed.add_misses(chunk, self._portfolio.request(_requests(told)).hit)

    def _build(self, name: str, capacity: int, seed: int) -> Predictor:
        """A predictor that fell behind starts again mid-trace, and an oracle must know where."""
        history, origin = self.engine.ledger.history, self.engine.sleep.origin(name)
        later_removals = (history.read(origin, history.end).kinds or "").count(REMOVE)
        return self._scene.build(name, origin - (self._removal_events - later_removals))


class FullFeedback:
    """`vote` without the access rule: no state is stale, so each predictor's misses are exact."""

    def __init__(self, scene: Scene) -> None:
        self.missed = Tally()
        settings = replace(scene.setup, m=2).settings("vote", scene.capacity.amount)
        self.engine = Engine.create(settings)
        self._sessions = [Session(scene.predictor(name)) for name in settings.predictors]
        self.engine.strategy = self._informed = _Informed(self.engine.ledger, self.engine.views)

    def serve(self, chunk: Chunk, told: Chunk) -> None:
        engine = self.engine
        if told.removed:
            engine.execute(Invalidate(told.removed), 0.0)
            for session in self._sessions:
                for key in told.removed:
                    session.predictor.remove(key)
        requests, unserved, hits = _requests(told), records(told), []
        while requests:
            plan = engine.plan(requests, 0.0, (1 << len(self._sessions)) - 1)
            planned = list(islice(unserved, len(plan.requests)))
            columns = [self._answers(index, planned) for index in range(len(self._sessions))]
            self._informed.answers = zip(*columns[1:], strict=True)
            first = Answers.of((each.gained, each.lost) for each in columns[0])
            hits += engine.decide(plan, {0: Answered(first, columns[0][0].is_whole)}).decisions.hit
            requests = requests.cut(len(plan.requests))
        self.missed.add_misses(chunk, hits)

    def _answers(self, index: int, requests: list[Request]) -> list[Answer]:
        session = self._sessions[index]
        is_stale = not self.engine.views.current >> index & 1
        answers: list[Answer] = []
        for request in requests:
            session.serve(request)
            changes: Changes = [], []
            session.show(is_stale, *changes)
            answers.append(Answer(*changes, is_stale))
            is_stale = False
        return answers


class _Informed(Vote):
    """Each step also brings up to date the views that it did not query."""

    answers: Iterator[tuple[Answer, ...]]

    def probe_chances(self) -> list[float]:
        return []

    def schedule(self, count: int, size: int, available: int) -> list[int]:
        self.guard.is_off = True
        return [0] * len(super().schedule(count, size, available))

    def on_request(self, entry: Entry, request: EngineRequest) -> None:
        self._requested = entry
        super().on_request(entry, request)

    def on_answer(self, predictor: int, loads: int) -> None:
        capacity = self._ledger.settings.capacity
        for other, answer in enumerate(next(self.answers, ()), start=1):
            loaded = self._views.accept(other, answer, self._requested, capacity)
            if loaded > 0:
                self.charge_loads(other, loaded)
        super().on_answer(predictor, loads)


def _requests(told: Chunk) -> Requests:
    sizes: list[int | None] | None = [*told.sizes] if told.sizes else None
    return Requests(
        told.keys, sizes, told.costs, depths=told.depths, times=told.times, hints=told.hints
    )
