"""What both eviction rules share: asking a model that may fail."""

import copyreg
import logging
import math
from abc import ABCMeta, abstractmethod
from collections.abc import Callable
from typing import Any, Self, cast

from cachefolio_predictors.interrupts import is_interrupt
from cachefolio_predictors.policy import Policy

_log = logging.getLogger(__name__)


class _MadeByUsing(ABCMeta):
    """Pickle cannot find such a class by its name, so it stores the call that made it."""


def _recipe(made: Any) -> Any:
    return (made.__base__.using, (made.predict,)) if "_is_made" in vars(made) else made.__qualname__


copyreg.pickle(_MadeByUsing, _recipe)


class ArrivalPolicy(Policy):
    """A policy that asks `predict` about each request, once, before serving it."""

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
    def using(cls, function: Callable[[str, int, float], float]) -> type[Self]:
        """Return the subclass whose `predict` is `function(key, size, cost)`."""
        namespace = {"predict": staticmethod(function), "__module__": cls.__module__}
        return cast(type[Self], _MadeByUsing(cls.__name__, (cls,), namespace | {"_is_made": True}))

    def request(self, key: str, size: int = 1, cost: float = 1.0) -> bool:
        self.now += 1
        self._arrival = self.now + self._gap(key, size, cost)
        return super().request(key, size, cost)

    def _gap(self, key: str, size: int, cost: float) -> float:
        try:
            gap = float(self.predict(key, size, cost))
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
