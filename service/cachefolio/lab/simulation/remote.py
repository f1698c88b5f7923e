"""A predictor's server as a `Predictor`, so that one in any language can be simulated."""

import time
import uuid

import msgspec

from cachefolio.lab.simulation.setup import SimulationError
from cachefolio_predictors import Request
from cachefolio_predictors.protocol import REMOVE, REQUEST, RESIZE, Call, Changes, Events, Start

TIMEOUT_SECONDS = 60.0
_MOST_STATE_BYTES = 2**30

_Event = tuple[str, Request]
"""A kind, and the other columns of `Events`."""


class RemotePredictor:
    """Events wait here until an answer is wanted."""

    def __init__(self, url: str, token: str | None, capacity: int, seed: int) -> None:
        # Only a simulation with a URL should wait for these.
        import asyncio

        from cachefolio.portfolio.transport import Server

        try:
            self._server = Server(url, token, deadline=1.0)
        except ValueError as error:
            raise SimulationError(f"no predictor answers at {url}: {error}") from None
        self._session = f"simulate-{uuid.uuid4().hex}"
        self._loop = asyncio.Runner()
        self._position = 0
        self._waiting: list[_Event] = []
        self._held: dict[str, None] = {}
        self._start = Start(capacity, seed)
        try:
            self._post(Call(0, 0, start=self._start))
        except SimulationError:
            self.close()
            raise

    def close(self) -> None:
        async def leave() -> None:
            await self._server.release(self._session)
            self._server.close()

        with self._loop:
            self._loop.run(leave())

    def request(self, key: str, size: int = 1, cost: float = 1.0) -> None:
        self.serve_request(Request(key, size, cost))

    def serve_request(self, request: Request) -> None:
        self._waiting.append((REQUEST, request))

    def allow_bypass(self) -> None:
        self._post(Call(0, 0, start=msgspec.structs.replace(self._start, bypass=True)))

    def remove(self, key: str) -> None:
        self._waiting.append((REMOVE, Request(key)))
        self._held.pop(key, None)

    def resize(self, capacity: int) -> None:
        self._waiting.append((RESIZE, Request("", capacity)))

    def state(self) -> list[str]:
        """Return the keys that it held at its last answer."""
        return list(self._held)

    def take_changes(self) -> Changes:
        return self._send(len(self._waiting) - 1)[0]

    def answer_each(self, requests: list[Request]) -> list[Changes]:
        """Return the changes after each request, in far fewer calls than `take_changes` needs."""
        first = len(self._waiting)
        for request in requests:
            self.serve_request(request)
        return self._send(first)

    def _send(self, first_queried: int) -> list[Changes]:
        """Send the waiting events, with a query after each from the index `first_queried` on."""
        waiting, self._waiting = self._waiting, []
        queries = list(range(first_queried + 1, len(waiting) + 1))
        answers = self._post(Call(0, self._position, _in_columns(waiting), queries))
        self._position += len(waiting)
        for gained, lost in answers:
            for key in lost:
                self._held.pop(key, None)
            self._held.update(dict.fromkeys(gained))
        return answers

    def _post(self, call: Call) -> list[Changes]:
        from cachefolio.portfolio import transport

        url, seconds = self._server.url, TIMEOUT_SECONDS + len(call.events.keys) / 1000
        sending = self._server.call(
            self._session, call, time.monotonic() + seconds, _MOST_STATE_BYTES
        )
        try:
            answers = self._loop.run(sending).rows()
        except transport.FAILURES as error:
            fault = str(transport.explained(error, seconds))
            if isinstance(error, OSError):
                raise SimulationError(f"no predictor answers at {url}: {fault}") from None
            if fault.endswith(("status 401", "status 403")):
                raise SimulationError(
                    f"the predictor at {url} needs its --predictor-token"
                ) from None
        else:
            if None not in answers:
                return [answer for answer in answers if answer]
            fault = "it sent no state for a query"
        raise SimulationError(
            f"{url} failed: {fault}; `cachefolio check-predictor {url}` says more"
        )


def _in_columns(events: list[_Event]) -> Events:
    if not events:
        return Events()
    kinds, requests = zip(*events, strict=True)
    keys, sizes, costs, depths, times, _ = zip(*map(msgspec.structs.astuple, requests), strict=True)
    columns = Events([*keys], [*sizes], [*costs], "".join(kinds))
    if any(depths):
        columns.depths, columns.times = [*depths], [*times]
    if any(request.hints for request in requests):
        columns.hints = [request.hints if request.depth <= 1 else None for request in requests]
        columns.times = [*times]
    return columns
