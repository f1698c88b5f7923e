"""All the sessions of one predictor server: which calls continue one, and when one is released."""

import time
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass

from cachefolio_predictors.catalog import PredictorFactory
from cachefolio_predictors.protocol import Call, OutOfStep, Reply
from cachefolio_predictors.session import Session, validate

IDLE_SECONDS = 3600.0
MAX_SESSIONS = 20_000


@dataclass(slots=True)
class _Entry:
    session: Session
    epoch: int
    last_call: float = 0.0


@dataclass(slots=True)
class Counts:
    """What was applied since the server started. A refused call counts nowhere."""

    calls: int = 0
    queries: int = 0
    answers: int = 0
    """The answers that were not empty."""
    events: int = 0


class Sessions:
    """Releasing a session is always safe: its next call is refused, and the service restarts it."""

    def __init__(
        self,
        factory: PredictorFactory,
        idle_seconds: float = IDLE_SECONDS,
        limit: int = MAX_SESSIONS,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self.idle_seconds = idle_seconds
        self.counts = Counts()
        self.released = 0
        self._factory = factory
        self._limit = limit
        self._clock = clock
        self._by_last_call: OrderedDict[str, _Entry] = OrderedDict()

    def __len__(self) -> int:
        return len(self._by_last_call)

    def call(self, name: str, call: Call) -> Reply | OutOfStep:
        """Apply `call` or none of it. If the predictor raises, the caller must `release` it."""
        validate(call)
        entry = self._by_last_call.get(name)
        if entry is not None and call.epoch < entry.epoch:
            return OutOfStep(None)
        if call.start is not None:
            session = Session.begin(self._factory, call.start, call.position)
            entry = self._add(name, _Entry(session, call.epoch))
        if entry is None:
            return OutOfStep(None)
        # The new owner's epoch holds even if its position is wrong: the old owner is fenced off
        # before the new one resumes from the position reported here.
        entry.epoch = call.epoch
        entry.last_call = self._clock()
        self._by_last_call.move_to_end(name)
        if call.position != entry.session.position:
            return OutOfStep(entry.session.position)
        answers = entry.session.answer(call)
        counts = self.counts
        counts.calls += 1
        counts.queries += len(call.queries)
        counts.answers += len(call.queries) - len(set(call.warmups))
        counts.events += len(call.events.keys)
        reads_hints = bool(call.events.hints) and entry.session.reads_hints()
        return Reply(answers if call.columns else answers.rows(), reads_hints)

    def release(self, name: str) -> None:
        if self._by_last_call.pop(name, None) is not None:
            self.released += 1

    def release_idle(self) -> None:
        cutoff = self._clock() - self.idle_seconds
        while self._by_last_call:
            name, entry = next(iter(self._by_last_call.items()))
            if entry.last_call > cutoff:
                return
            self.release(name)

    def _add(self, name: str, entry: _Entry) -> _Entry:
        self.release(name)
        if len(self) >= self._limit:
            self.release(next(iter(self._by_last_call)))
        self._by_last_call[name] = entry
        return entry
