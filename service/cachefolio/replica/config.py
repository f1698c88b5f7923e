"""What the operator chooses for a replica."""

from collections.abc import Collection

from msgspec import Struct

from cachefolio_predictors import catalog

DEFAULT_CACHE = "default"


class Config(Struct, frozen=True):
    redis_url: str
    predictors: dict[str, str]
    """URLs by name. A name may stand for several, joined by commas."""
    token: str | None = None
    admin_token: str | None = None
    predictor_token: str | None = None
    predictor_deadline: float = 1.0
    default_capacity: int = 1000
    max_caches: int = 10_000
    max_queued: int = 4096
    """Calls that may wait for one cache."""
    snapshot_steps: int | None = None
    """The least work between snapshots. A large cache waits longer."""
    feed_steps: int = 20_000
    idle_seconds: float = 600.0
    on_request: tuple[str, ...] = ()
    """The predictors that a cache gets only if it asks for them."""
    may_sleep: tuple[str, ...] = ()
    """The predictors that are not called while they are losing."""
    allowed_hosts: tuple[str, ...] = ()
    """Further names by which a browser may call a service that has no token."""
    read_token: str | None = None
    value_store: str | None = None
    """A folder, or a URL for fsspec. By default, values are in Redis."""

    @property
    def default_portfolio(self) -> tuple[str, ...]:
        """The predictors of a cache that names none."""
        return tuple(name for name in self.predictors if name not in self.on_request)

    def portfolio_for_chains(self, present: Collection[str]) -> Collection[str]:
        """Return the predictors for a cache that named none, once its first request is a chain.

        `chains` takes the place of the built-in ones that it got by default. If somebody has
        removed one of those, or the service lacks `chains`, the cache keeps what it has.
        """
        chains, default = catalog.PORTFOLIOS["chains"], self.default_portfolio
        is_whole = {*default} <= {*present} or {*catalog.DEFAULT_PORTFOLIO} <= {*present}
        if not is_whole or {*chains} <= {*present} or not {*chains} <= {*self.predictors}:
            return present
        replaced = {*default, *catalog.DEFAULT_PORTFOLIO} & {*catalog.BUILT_IN} | {*chains}
        return [*chains, *(name for name in present if name not in replaced)]
