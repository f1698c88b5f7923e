"""What both eviction rules share: asking a model that may fail."""

import copyreg
import logging
import math
from abc import ABCMeta, abstractmethod
from collections.abc import Callable
from functools import cached_property, partial
from inspect import signature
from typing import Any, Self, cast

from cachefolio_predictors.interrupts import is_interrupt
from cachefolio_predictors.policy import Policy
from cachefolio_predictors.predictor import Hints, Request, serve_without_hints

_log = logging.getLogger(__name__)


class _MadeByUsing(ABCMeta):
    """Pickle cannot find such a class by its name, so it stores the call that made it."""


def _recipe(made: Any) -> Any:
    if "_options" not in vars(made):
        return made.__qualname__
    return partial(made.__base__.using, **made._options), (made.predict,)


def _takes_hints(function: Callable[..., float]) -> bool:
    try:
        return "hints" in signature(function).parameters
    except (TypeError, ValueError):  # Some compiled functions do not say.
        return False


copyreg.pickle(_MadeByUsing, _recipe)


class ArrivalPolicy(Policy):
    """A policy that asks `predict` about each request, once, before serving it.

    If `predict` also has a parameter `hints`, that is given the request's hints, or `{}`.
    """

    _request_hints: Hints | None = None

    def __init__(self, capacity: int, seed: int = 0) -> None:
        super().__init__(capacity, seed)
        self.now = 0
        """The number of the current request, from 1."""
        self.failures = 0
        """How often `predict` has raised, or returned NaN or something that is not a number."""
        self._arrival = math.inf

    @abstractmethod
    def predict(self, key: str, size: int, cost: float) -> float:
        """Return how many requests from now `key` comes again: 1 is the next, infinity is never."""

    @classmethod
    def using(
        cls, function: Callable[..., float], *, evict_overdue: bool | None = None
    ) -> type[Self]:
        """Return the subclass whose `predict` is `function`."""
        options = {} if evict_overdue is None else {"evict_overdue": evict_overdue}
        if options and not hasattr(cls, "evict_overdue"):
            raise TypeError(f"{cls.__name__} has no evict_overdue; FurthestArrival has")
        namespace = {"predict": staticmethod(function), "__module__": cls.__module__, **options}
        return cast(
            type[Self], _MadeByUsing(cls.__name__, (cls,), namespace | {"_options": options})
        )

    def serve_request(self, request: Request) -> object:
        self._request_hints = request.hints
        try:
            return serve_without_hints(self, request)
        finally:
            self._request_hints = None

    def request(self, key: str, size: int = 1, cost: float = 1.0) -> bool:
        self.now += 1
        self._arrival = self.now + self._gap(key, size, cost)
        return super().request(key, size, cost)

    @cached_property
    def _reads_hints(self) -> bool:
        return _takes_hints(self.predict)

    def _gap(self, key: str, size: int, cost: float) -> float:
        # A copy, since other predictors in this process share them.
        extras = {"hints": dict(self._request_hints or {})} if self._reads_hints else {}
        try:
            gap = float(self.predict(key, size, cost, **extras))
            if math.isnan(gap):
                raise ValueError("the prediction is NaN")
        except Exception as error:
            if is_interrupt(error):
                raise
            self.failures += 1
            if self.failures.bit_count() == 1:
                _log.exception("failure %d of %s.predict", self.failures, type(self).__name__)
            # Ties go to the least recent key, so a model that always fails leaves LRU.
            return math.inf
        return max(gap, 0.0)
