"""A predictor's server as a `Predictor`, so that one in any language can be simulated."""

import uuid
from contextlib import closing, suppress

import msgspec

from cachefolio.lab.simulation.setup import SimulationError
from cachefolio_predictors import Request
from cachefolio_predictors.protocol import (
    REMOVE,
    REQUEST,
    RESIZE,
    Call,
    Changes,
    Events,
    Reply,
    Start,
)

TIMEOUT_SECONDS = 60.0
MOST_EVENTS = 200
"""In one call, which stays under the protocol's 1 MB even with the longest keys."""

_Event = tuple[str, Request]
"""A kind, and the other columns of `Events`."""


class RemotePredictor:
    """Events wait here until an answer is wanted."""

    def __init__(self, url: str, token: str | None, capacity: int, seed: int) -> None:
        import httpx  # which only a simulation with a URL should wait for

        headers = {"content-type": "application/json"}
        if token:
            headers["authorization"] = f"Bearer {token}"
        self._url = url
        self._session = f"{url.rstrip('/')}/v1/sessions/simulate-{uuid.uuid4().hex}"
        self._http = httpx.Client(headers=headers, timeout=TIMEOUT_SECONDS, trust_env=False)
        self._position = 0
        self._waiting: list[_Event] = []
        self._held: dict[str, None] = {}
        self._start = Start(capacity, seed)
        try:
            self._post(Call(0, 0, start=self._start))
        except SimulationError:
            self._http.close()
            raise

    def close(self) -> None:
        # A server that cannot be told releases an idle session by itself.
        with suppress(Exception), closing(self._http):
            self._http.delete(self._session, timeout=1.0)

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
        answers: list[Changes] = []
        for start in range(0, len(waiting) or 1, MOST_EVENTS):
            part = waiting[start : start + MOST_EVENTS]
            first = max(first_queried - start + 1, min(1, len(part)))
            queries = list(range(first, len(part) + 1))
            answers += self._post(Call(0, self._position, _in_columns(part), queries))
            self._position += len(part)
        for gained, lost in answers:
            for key in lost:
                self._held.pop(key, None)
            self._held.update(dict.fromkeys(gained))
        return answers

    def _post(self, call: Call) -> list[Changes]:
        import httpx

        try:
            response = self._http.post(self._session, content=msgspec.json.encode(call))
        except (httpx.HTTPError, httpx.InvalidURL) as error:
            raise SimulationError(f"no predictor answers at {self._url}: {error}") from None
        if response.status_code in (401, 403):
            raise SimulationError(f"the predictor at {self._url} needs its --predictor-token")
        fault = f"status {response.status_code}"
        if response.status_code == 200:
            try:
                answers = msgspec.json.decode(response.content, type=Reply).rows()
            except ValueError as error:
                fault = f"a malformed reply ({error})"
            else:
                if len(answers) == len(call.queries) and None not in answers:
                    return [answer for answer in answers if answer]
                fault = "no state for a query"
        advice = f"`cachefolio check-predictor {self._url}` says more"
        raise SimulationError(f"{self._url} answered with {fault}; {advice}")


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
