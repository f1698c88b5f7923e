"""One request, as the record that the engine's parts hand to each other."""

from cachefolio.caching.requests import Requests
from cachefolio_predictors import predictor
from cachefolio_predictors.predictor import Hints


class Request:
    """Its fields are those of a row of `Requests`.

    One record is filled again for step after step, which saves 3% of each. So nothing may keep it.
    """

    def __init__(self, key: str = "") -> None:
        self.key = key
        self.size = 1
        self.has_size = False
        """If not, a resident key keeps the size that it has, though predictors are told 1."""
        self.cost = 1.0
        self.ttl: float | None = None
        self.pin: float | None = None
        self.depth = 0
        self.hints: Hints | None = None

    def set_size(self, size: int | None) -> None:
        self.size = 1 if size is None else size
        self.has_size = size is not None

    def for_predictors(self, time: float) -> predictor.Request:
        return predictor.Request(self.key, self.size, self.cost, self.depth, time, self.hints)


class Rows:
    """Reads a batch's columns into one record. A column that is left out is never touched."""

    def __init__(self, requests: Requests) -> None:
        self._request = Request()
        self._keys = requests.keys
        self._sizes = requests.sizes
        self._costs = requests.costs
        self._ttls = requests.ttls
        self._pins = requests.pins
        self._depths = requests.depths

    def read(self, index: int) -> Request:
        """The row has no hints: predictors get those from the history, and nothing else does."""
        request = self._request
        request.key = self._keys[index]
        if self._sizes is not None:
            request.set_size(self._sizes[index])
        if self._costs is not None:
            request.cost = self._costs[index]
        if self._ttls is not None:
            request.ttl = self._ttls[index]
        if self._pins is not None:
            request.pin = self._pins[index]
        if self._depths is not None:
            request.depth = self._depths[index]
        return request
