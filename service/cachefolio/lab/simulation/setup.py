"""What is the same for all the cases of one simulation."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from cachefolio.caching.settings import Settings
from cachefolio_predictors import catalog

STRATEGIES = ("vote", "bandit")
BELADY = "belady"
FULL_FEEDBACK = "full-feedback"
BEST_SWITCHING = "best-switching"

DEFAULT_SWITCHES = 10

_SERVICE = Settings(1, catalog.DEFAULT_PORTFOLIO)


class SimulationError(ValueError):
    """A case cannot be run, or a predictor failed in it."""


class _Unchosen(tuple[str, ...]):
    """The default portfolio, as told from the same names chosen by the user."""

    __slots__ = ()


@dataclass(frozen=True, kw_only=True)
class Setup:
    """A cache's settings, with the service's defaults."""

    predictors: tuple[str, ...] = _Unchosen(catalog.DEFAULT_PORTFOLIO)
    """Built-in names, `module:Class`, `belady`, or names in `factories`.

    Left out, it is the portfolio `fast`, or `chains` on a workload of chains.
    """
    bypass: bool = _SERVICE.bypass
    may_sleep: tuple[str, ...] = ()
    """The predictors that `vote` and `bandit` do not call while they are losing."""
    learner: str = _SERVICE.learner
    m: int = _SERVICE.m
    seed: int = _SERVICE.seed
    exploration_rate: float | None = None
    learning_rate: float | None = None
    switches: int | None = None
    """The paper's k, for `best-switching` and for tuning `bandit`."""
    minimize: str = "misses"
    """misses, bytes or cost."""
    factories: Mapping[str, catalog.PredictorFactory] = field(default_factory=dict)

    def for_chains(self) -> "Setup":
        if isinstance(self.predictors, _Unchosen):
            return replace(self, predictors=catalog.PORTFOLIOS["chains"])
        return self

    def settings(self, strategy: str, capacity: int) -> Settings:
        is_bandit = strategy == "bandit"
        return Settings(
            capacity=capacity,
            predictors=tuple(self.predictors),
            bypass=self.bypass,
            strategy=strategy,
            learner=self.learner,
            m=self.m,
            seed=self.seed,
            learning_rate=self.learning_rate,
            exploration_rate=self.exploration_rate if is_bandit else None,
            switches=(self.switches or None) if is_bandit else None,
        )

    @property
    def switch_budget(self) -> int:
        return DEFAULT_SWITCHES if self.switches is None else self.switches

    def all_policies(self) -> list[str]:
        combined = [*STRATEGIES, FULL_FEEDBACK, BEST_SWITCHING]
        return list(dict.fromkeys([*combined, *self.predictors, BELADY]))
