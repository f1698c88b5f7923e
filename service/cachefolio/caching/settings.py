"""What a user chooses for one cache."""

import hashlib
import secrets
from typing import Any, Literal, Self

from msgspec import Struct

from cachefolio.caching import limits
from cachefolio.caching.errors import InvalidInputError


class Settings(Struct, frozen=True):
    capacity: int
    predictors: tuple[str, ...]
    strategy: str = "vote"
    learner: str = "share"
    m: int = 2
    """A predictor shows its state once it has been queried m - 1 times in a row."""
    seed: int = 0
    exploration_rate: float | None = None
    """The paper's epsilon, for `bandit`. None tunes it by doubling."""
    learning_rate: float | None = None
    """The paper's eta. None lets the strategy tune it."""
    switches: int | None = None
    """The paper's k: how often the sequence of predictors that SHARE competes with may switch."""
    secret_seed: bool = False
    """The seed was drawn at random, and only an export may show it."""
    named_predictors: bool = False
    """Its creator named the predictors, so the service never changes them unasked."""
    bypass: bool = False
    """A missed key may be declined, if it is worth less than what it would displace."""
    values: bool = False
    """The service holds the values, and the capacity is in bytes."""

    @classmethod
    def chosen(
        cls,
        capacity: int,
        predictors: tuple[str, ...],
        seed: int | Literal["random"] = 0,
        **others: Any,
    ) -> Self:
        """The settings of a new cache. This is where a random seed is drawn."""
        if seed == "random":
            drawn = secrets.randbelow(limits.MAX_SEED + 1)
            return cls(capacity, predictors, seed=drawn, secret_seed=True, **others)
        if isinstance(seed, str):
            raise InvalidInputError(f'seed must be a whole number or "random", not {seed!r}')
        return cls(capacity, predictors, seed=seed, **others)

    @property
    def predictor_seed(self) -> int:
        """What predictors are told. It fits a JavaScript number, and gives no secret away."""
        if self.seed < 2**53 and not self.secret_seed:
            return self.seed
        return int.from_bytes(hashlib.sha256(b"%d" % self.seed).digest()[:6])

    def __post_init__(self) -> None:
        _check_range("capacity", self.capacity, 1, limits.MAX_CAPACITY)
        _check_range("m", self.m, 2, limits.MAX_DELAY)
        _check_range("seed", self.seed, 0, limits.MAX_SEED)
        _check_range("the number of predictors", len(self.predictors), 1, limits.MAX_PREDICTORS)
        if len(set(self.predictors)) < len(self.predictors):
            raise InvalidInputError("predictors names the same predictor twice")
        if self.strategy not in ("vote", "bandit"):
            raise InvalidInputError(f"strategy must be vote or bandit, not {self.strategy!r}")
        if self.learner not in ("share", "hedge"):
            raise InvalidInputError(f"learner must be share or hedge, not {self.learner!r}")
        if self.exploration_rate is not None and not 0 < self.exploration_rate <= 1:
            raise InvalidInputError("exploration_rate must be above 0 and at most 1")
        if (
            self.learning_rate is not None
            and not 0 < self.learning_rate <= limits.MAX_LEARNING_RATE
        ):
            raise InvalidInputError(
                f"learning_rate must be above 0 and at most {limits.MAX_LEARNING_RATE:,}"
            )
        if self.switches is not None:
            _check_range("switches", self.switches, 1, limits.MAX_SWITCHES)
        if self.strategy != "bandit" and (self.exploration_rate or self.switches):
            raise InvalidInputError("exploration_rate and switches apply only to strategy bandit")


def _check_range(name: str, value: int, least: int, most: int) -> None:
    if not least <= value <= most:
        raise InvalidInputError(f"{name} must be from {least} to {most:,}, not {value}")
