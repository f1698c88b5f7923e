"""One predictor's place in one cache's history, and its way back after a failure.

    healthy ── a call fails, or an answer is refused ──> down
    down ── after a back-off, a probe without queries is answered ──> catching_up
    catching_up ── it has been sent all but the newest events ──> healthy

Only a healthy predictor is queried, so a sick one costs the requests a single deadline. Where
its name stands for several servers, the way back leads to the first of them that answers.
"""

import asyncio
import logging
import time
from enum import StrEnum

from cachefolio.background import spawn
from cachefolio.backoff import Backoff
from cachefolio.caching.engine import Engine
from cachefolio.caching.limits import MAX_BATCH, MAX_KEY_BYTES
from cachefolio.caching.plan import Plan
from cachefolio.caching.records import Answered
from cachefolio.portfolio.pieces import split
from cachefolio.portfolio.placement import Placement
from cachefolio.portfolio.transport import (
    MOST_BODY_BYTES,
    CallError,
    OutOfStepError,
    Server,
    Transport,
)
from cachefolio_predictors.protocol import Answers, Call, Start

FIRST_BACKOFF_SECONDS = 0.1
LONGEST_PROBE_BACKOFF_SECONDS = 4.0
LONGEST_RELAPSE_BACKOFF_SECONDS = 30.0
"""For a predictor that passes the probes and then fails again, which is what delays requests."""
CATCH_UP_EVENTS = 2 * MAX_BATCH
MAX_EVENTS_IN_QUERY = 10 * MAX_BATCH

log = logging.getLogger(__name__)


class Health(StrEnum):
    HEALTHY = "healthy"
    CATCHING_UP = "catching_up"
    DOWN = "down"
    ASLEEP = "asleep"
    """Only the status says so. The link of a sleeper is left alone, and is as it was."""


class Link:
    def __init__(
        self,
        name: str,
        session: str,
        epoch: int,
        engine: Engine,
        transport: Transport,
        deciding: asyncio.Lock,
    ) -> None:
        self.name = name
        self.health = Health.HEALTHY
        self.problem: str | None = None
        self._session, self._epoch = session, epoch
        self._ledger, self._sleep, self._transport = engine.ledger, engine.sleep, transport
        self._deciding = deciding
        """Held while a thread changes the ledger."""
        self._placement = Placement(session, transport.servers.get(name, ()))
        self._position: int | None = None
        """How many events the predictor has seen. None makes the next call start it afresh."""
        self._trusted = range(0)
        """The positions at which the predictor is known to have seen only real events."""
        self.owes_full_state = True
        self._relapses = Backoff(FIRST_BACKOFF_SECONDS, LONGEST_RELAPSE_BACKOFF_SECONDS)
        self._healthy_since = time.monotonic()
        self._mending: asyncio.Task[None] | None = None
        self._tried = asyncio.Event()
        if not self._placement.ranking:
            self.health, self.problem = Health.DOWN, "this replica has no URL for it"

    async def resume(self, position: int) -> None:
        """Rejoin a predictor that the journal last queried at `position`, trying once.

        Anywhere else, it has seen steps that a crash kept out of the journal, and starts afresh.
        """
        if self.health is Health.HEALTHY:
            self._position, self._trusted = position, range(position, position + 1)
            self._leave_rotation(Health.CATCHING_UP, 0, self._placement.server)
            await self._tried.wait()

    def is_ready(self) -> bool:
        if self.health is not Health.HEALTHY:
            return False
        server = self._placement.server
        if self._placement.try_moving_back() or self._is_far_behind():
            self._leave_rotation(Health.CATCHING_UP, 0, server)
            return False
        return True

    async def query(self, plan: Plan, steps: list[int], view_is_stale: bool) -> Answered | None:
        position, start = self._next_call()
        full = self.owes_full_state or view_is_stale
        call = plan.call(steps, self._ledger.history, position, full)
        call.epoch, call.start = self._epoch, start
        try:
            answers = await self._send(call)
        except CallError as error:
            self.fail(str(error))
            return None
        if len(call.warmups) < len(call.queries):
            self.owes_full_state = False
        return Answered(answers, full)

    def fail(self, problem: str) -> None:
        if self.health is not Health.HEALTHY:
            return
        server = self._placement.server
        log.warning(
            "predictor %s at %s leaves session %s: %s",
            self.name,
            server.url,
            self._session,
            problem,
        )
        self._relapses.forgive(time.monotonic() - self._healthy_since)
        if self._relapses.wait:
            self._placement.move_on()  # It would pass the probe again.
        self.problem = problem
        self._leave_rotation(Health.DOWN, self._relapses.lengthen(), server)

    def latency_ms(self) -> float | None:
        seconds = self._transport.latency.get(self.name)
        return None if seconds is None else round(1000 * seconds, 3)

    def reads_hints(self) -> bool:
        return any(server.reads_hints for server in self._placement.ranking)

    def close(self) -> None:
        self.health = Health.DOWN
        self._tried.set()
        self._placement.close()
        if self._mending:
            self._mending.cancel()

    def _leave_rotation(self, health: Health, pause: float, server: Server) -> None:
        self.health = health
        self._mending = spawn(self._mend(pause, server), f"rejoining session {self._session}")

    async def _mend(self, pause: float, former: Server) -> None:
        """Rejoin, however long it takes. The session was last on the server `former`."""
        await asyncio.sleep(pause)
        probes = Backoff(max(FIRST_BACKOFF_SECONDS, 2 * pause), LONGEST_PROBE_BACKOFF_SECONDS)
        while not await self._try_each_server(former):
            self._tried.set()
            await asyncio.sleep(probes.lengthen())
        self.health, self.problem = Health.HEALTHY, None
        self._healthy_since = time.monotonic()
        self._tried.set()
        if self._placement.server is not former:
            await former.release(self._session)

    async def _try_each_server(self, former: Server) -> bool:
        for _ in self._placement.ranking:
            if self._placement.server is not former:
                self.owes_full_state = True
            try:
                await self._probe()
                self.health = Health.CATCHING_UP
                if self._backlog() > MAX_EVENTS_IN_QUERY:
                    self._tried.set()  # Too long a way back for a takeover to wait for.
                await self._catch_up()
            except CallError as error:
                self.problem = str(error)
            except Exception as error:
                log.exception("predictor %s cannot rejoin session %s", self.name, self._session)
                self.problem = f"the service raised {type(error).__name__}; see its log"
            else:
                return True
            self.health = Health.DOWN
            self._placement.move_on()
        return False

    async def _probe(self) -> None:
        position: int | None = self._position or 0
        probe = Call(self._epoch, position or 0)
        try:
            await self._transport.call(self.name, self._placement.server, self._session, probe)
        except OutOfStepError as refusal:
            position = refusal.position
        self._position = position if position is not None and position in self._trusted else None

    async def _catch_up(self) -> None:
        history = self._ledger.history
        while True:
            async with self._deciding:
                position, start = self._next_call()
                if start is None and self._backlog() <= CATCH_UP_EVENTS:
                    return
                events = history.read(position, min(history.end, position + CATCH_UP_EVENTS))
            # Cut by bytes here, so that each piece has its own deadline and none is sent twice.
            pieces = sum(map(len, events.keys)) // MOST_BODY_BYTES + 1
            for call in split(Call(self._epoch, position, events, start=start), pieces):
                await self._send(call)

    def _next_call(self) -> tuple[int, Start | None]:
        origin = self._sleep.origin(self.name)
        if self._position is not None and self._position >= origin:
            return self._position, None
        self.owes_full_state = True
        return origin, self._sleep.start(self.name)

    def _backlog(self) -> int:
        return self._ledger.history.end - max(self._sleep.origin(self.name), self._position or 0)

    def _is_far_behind(self) -> bool:
        """A predictor that may sleep is a slow one, so requests wait for less of its history."""
        may_sleep = self.name in self._sleep.sleepers
        return self._backlog() > (CATCH_UP_EVENTS if may_sleep else MAX_EVENTS_IN_QUERY)

    async def _send(self, call: Call) -> Answers:
        ledger, end = self._ledger, call.position + len(call.events.keys)
        # A call that fails may still have run; but after a failed start nothing is known.
        self._trusted = range(0) if call.start else range(call.position, end + 1)
        most_keys = min(max(ledger.settings.capacity, ledger.resident.count), end)
        answers = await self._transport.call(
            self.name,
            self._placement.server,
            self._session,
            call,
            ledger.resident.count,
            most_keys * MAX_KEY_BYTES,
        )
        self._position, self._trusted = end, range(end, end + 1)
        return answers
