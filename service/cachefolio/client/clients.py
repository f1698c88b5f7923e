"""The HTTP clients: the same routes, awaited or blocking."""

from typing import Any, Self

from cachefolio.client.connection import Connection
from cachefolio.client.routes import Routes
from cachefolio.client.waiting import Tasks, Threads, blocking, finish

DEFAULT_URL = "http://127.0.0.1:8000"


class AsyncClient(Routes):
    """`timeout` is for one attempt, in seconds. Further `options` go to `httpx.AsyncClient`."""

    def __init__(
        self,
        url: str = DEFAULT_URL,
        *,
        token: str | None = None,
        timeout: float = 30.0,
        retries: int = 6,
        **options: Any,
    ) -> None:
        super().__init__(Connection(Tasks(), url, token, timeout, retries, options))

    async def close(self) -> None:
        await self._connection.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()


class Client:
    """`AsyncClient` without the awaiting. Threads may share one.

    `timeout` is for one attempt, in seconds. Timeouts, broken connections, 429, 502, 503 and 504
    are retried under one idempotency key, so nothing is applied twice. Long lists of keys, except
    chains, are sent in parts that fit the service's limits. Further `options` go to httpx. The
    variables for proxies and certificates are ignored unless you pass `trust_env=True`.
    """

    def __init__(
        self,
        url: str = DEFAULT_URL,
        *,
        token: str | None = None,
        timeout: float = 30.0,
        retries: int = 6,
        **options: Any,
    ) -> None:
        self._connection = Connection(Threads(), url, token, timeout, retries, options)
        self._core = Routes(self._connection)

    create = blocking(Routes.create)
    status = blocking(Routes.status)
    delete = blocking(Routes.delete)
    request = blocking(Routes.request)
    batch = blocking(Routes.batch)
    chain = blocking(Routes.chain)
    add_hints = blocking(Routes.add_hints)
    invalidate = blocking(Routes.invalidate)
    pin = blocking(Routes.pin)
    unpin = blocking(Routes.unpin)
    seed = blocking(Routes.seed)
    resize = blocking(Routes.resize)
    add_predictor = blocking(Routes.add_predictor)
    remove_predictor = blocking(Routes.remove_predictor)
    keys = blocking(Routes.keys)
    decisions = blocking(Routes.decisions)
    get_value = blocking(Routes.get_value)
    claim_value = blocking(Routes.claim_value)
    renew_claim = blocking(Routes.renew_claim)
    has_value = blocking(Routes.has_value)
    put_value = blocking(Routes.put_value)
    delete_value = blocking(Routes.delete_value)
    export_cache = blocking(Routes.export_cache)
    import_cache = blocking(Routes.import_cache)
    caches = blocking(Routes.caches)
    predictors = blocking(Routes.predictors)
    default_portfolio = blocking(Routes.default_portfolio)
    metrics = blocking(Routes.metrics)
    is_alive = blocking(Routes.is_alive)
    is_ready = blocking(Routes.is_ready)

    def close(self) -> None:
        finish(self._connection.close())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
