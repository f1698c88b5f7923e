"""One process's Prometheus metrics. No label comes from a caller: all are fixed or configured."""

from collections.abc import Iterable, Sequence

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

from cachefolio.caching import records

_BUCKETS = (0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5)
_LONG_BUCKETS = (*_BUCKETS, 5, 10, 25, 50, 100)


class Metrics:
    def __init__(self, predictors: Iterable[str]) -> None:
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        steps = self._counter("steps", "Acknowledged steps.", "result")
        self._hits, self._misses = steps.labels("hit"), steps.labels("miss")
        self._declined = self._counter("declined", "Misses that did not admit their key.")
        reads = self._counter("value_reads", "Reads of a value.", "result")
        self._value_hits, self._value_misses = reads.labels("hit"), reads.labels("miss")
        departures = self._counter("departures", "Keys that left a resident set.", "cause")
        causes = ("evicted", "expired", "invalidated", "resized")
        self._departures = {cause: departures.labels(cause) for cause in causes}
        self._fallback_steps = self._counter("fallback_steps", "Steps with no predictor to query.")
        self._problems = self._counter("problems", "Error answers.", "type")
        calls = self._histogram("predictor_call", "Answered calls to a predictor.", "predictor")
        failures = self._counter("predictor_failures", "Failed calls to a predictor.", "predictor")
        self._calls = {name: calls.labels(name) for name in predictors}
        self._failures = {name: failures.labels(name) for name in self._calls}
        self._writes = self._histogram("journal_write", "Confirmed writes to the journal.")
        self._snapshots = self._counter("snapshots", "Snapshots saved.")
        self._saves = self._histogram("snapshot", "Saves of a snapshot.", buckets=_LONG_BUCKETS)
        self.snapshot_failures = self._counter("snapshot_failures", "Snapshots that failed.")
        self.leases_lost = self._counter("leases_lost", "Caches taken from this process.")
        self.recoveries = self._histogram(
            "recovery", "Loads of a snapshot and its journal.", buckets=_LONG_BUCKETS
        )
        self.forwarded = self._counter("forwarded", "Calls passed on to a cache's owner.")
        self.owned = Gauge("cachefolio_owned_caches", "Caches loaded.", registry=self.registry)
        self.guarded = Gauge(
            "cachefolio_guarded_caches", "Loaded caches whose guard leads.", registry=self.registry
        )
        self.asleep = Gauge(
            "cachefolio_asleep_caches",
            "Loaded caches in which a predictor is asleep.",
            ["predictor"],
            registry=self.registry,
        )
        self.guard_spells = self._counter("guard_spells", "Times that a guard took charge.")

    def committed(self, written: Sequence[records.Record], seconds: float) -> None:
        self._writes.observe(seconds)
        for record in written:
            if isinstance(record, records.Steps):
                self._count_steps(record)
            elif isinstance(record.command, records.Invalidate):
                self._departures["invalidated"].inc(len(record.outcome.keys))
            elif isinstance(record.command, records.NoteValues):
                # A hit whose bytes were gone is taken back, which a counter cannot do.
                self._value_hits.inc(max(0, record.command.hits))
                self._value_misses.inc(record.command.misses)
            elif isinstance(record.command, records.Resize):
                self._departures["resized"].inc(len(record.outcome.keys))

    def snapshot_saved(self, seconds: float) -> None:
        self._snapshots.inc()
        self._saves.observe(seconds)

    def predictor_answered(self, name: str, seconds: float) -> None:
        self._calls[name].observe(seconds)

    def predictor_failed(self, name: str) -> None:
        self._failures[name].inc()

    def problem(self, kind: str) -> None:
        self._problems.labels(kind).inc()

    def _count_steps(self, steps: records.Steps) -> None:
        count, hits = len(steps.requests), sum(steps.decisions.hit)
        evicted = sum(map(len, steps.decisions.evict)) - steps.expired
        for counter, amount in (
            (self._hits, hits),
            (self._misses, count - hits),
            (self._declined, count - hits - sum(steps.decisions.admitted)),
            (self._departures["evicted"], evicted),
            (self._departures["expired"], steps.expired),
            (self._fallback_steps, 0 if steps.available else count),
        ):
            if amount:
                counter.inc(amount)

    def _counter(self, name: str, meaning: str, *labels: str) -> Counter:
        return Counter(f"cachefolio_{name}", meaning, labels, registry=self.registry)

    def _histogram(
        self, name: str, meaning: str, *labels: str, buckets: Sequence[float] = _BUCKETS
    ) -> Histogram:
        name = f"cachefolio_{name}_seconds"
        return Histogram(name, meaning, labels, registry=self.registry, buckets=buckets)
