"""A predictor as the cache itself."""

from itertools import repeat

from cachefolio.lab.objective import Tally
from cachefolio.lab.simulation.remote import RemotePredictor
from cachefolio.lab.simulation.scene import records
from cachefolio.lab.traces import Chunk
from cachefolio_predictors import Policy, Predictor, Request
from cachefolio_predictors.protocol import Changes
from cachefolio_predictors.session import Session


class Alone:
    """Counts a predictor's loads: its misses, and any keys that it fetches unasked."""

    def __init__(self, predictor: Predictor) -> None:
        self.missed = Tally()
        self._predictor = predictor
        self._session = Session(predictor)
        is_built_in = getattr(predictor, "is_built_in", False)
        self._needs_records = hasattr(predictor, "serve_request") and not is_built_in
        # Only a `Policy` says whether it hit. Any other predictor's state has to be followed.
        self._held: set[str] = set()
        self._reported: set[str] = set()
        self._prices: dict[str, tuple[int, float]] = {}
        self._is_broken = False
        """Whether the running chain has had a miss."""

    def serve(self, chunk: Chunk, told: Chunk) -> None:
        predictor = self._predictor
        for key in told.removed:
            predictor.remove(key)
            self._held.discard(key)
            self._reported.discard(key)
        if isinstance(predictor, Policy):
            if told.depths or told.hints or self._needs_records:
                hits = map(self._session.serve, records(told))
            else:
                costs = told.costs or repeat(1.0)
                hits = map(predictor.request, told.keys, told.sizes or repeat(1), costs)
            self.missed.add_misses(chunk, list(map(bool, hits)))
            return
        answers, depths = self._answer_each(list(records(told))), told.depths or repeat(0)
        prices = zip(chunk.sizes or repeat(1), chunk.costs or repeat(1.0), strict=False)
        for key, depth, price, answer in zip(told.keys, depths, prices, answers, strict=False):
            self._prices[key] = price
            self._follow(key, depth, *answer)

    def take_changes(self) -> Changes:
        if isinstance(self._predictor, Policy):
            return self._predictor.take_changes()
        changes = sorted(self._held - self._reported), sorted(self._reported - self._held)
        self._reported = set(self._held)
        return changes

    def _answer_each(self, requests: list[Request]) -> list[Changes]:
        if isinstance(self._predictor, RemotePredictor):
            return self._predictor.answer_each(requests)
        answers = []
        for request in requests:
            self._session.serve(request)
            answers.append(self._predictor.take_changes())
        return answers

    def _follow(self, requested: str, depth: int, gained: list[str], lost: list[str]) -> None:
        self._is_broken = requested not in self._held or (self._is_broken and depth > 1)
        loaded = set(gained) - self._held
        for key in sorted(loaded | {requested} if self._is_broken else loaded):
            size, cost = self._prices.get(key, (1, 1.0))
            self.missed.add(Chunk([key], [size], [cost]))
        self._held.difference_update(lost)
        self._held.update(gained)
