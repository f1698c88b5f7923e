"""Least hit density.

Beckmann, Chen and Cidon, "LHD: Improving Cache Hit Rate by Maximizing Hit Density", NSDI 2018.
The measure is the paper's: expected hits for the space and time that a key takes up. The classes,
the ghosts, the estimator and the choice of the best horizon for each key are not.

A victim's bytes count only if they are needed now, or would be filled before it is due back. So a
large, hot key is not dropped for a small one. With bypass, a key is declined if it promises less
than all that it would displace. It becomes a ghost, and so can earn its place at a later request.

It does worst on short traces with long loops, where LIRS is right from the first lap.
"""

from math import exp, log
from typing import Any, Final

from mypy_extensions import i64, mypyc_attr

from cachefolio_predictors.policies.ages import KIND_BITS, KIND_MASK
from cachefolio_predictors.policies.entries import Entry
from cachefolio_predictors.policies.hazard import HazardModel, Traits
from cachefolio_predictors.policies.hints.forecasts import Forecasts
from cachefolio_predictors.policies.hints.levels import Levels
from cachefolio_predictors.policies.hints.next_use import next_use_of
from cachefolio_predictors.policies.lifetimes import Lifetimes
from cachefolio_predictors.policies.linked import LinkedPolicy
from cachefolio_predictors.policies.ranking import Ranking, Record
from cachefolio_predictors.policies.runs import Runs
from cachefolio_predictors.policies.victims import Victims
from cachefolio_predictors.policy import Whole
from cachefolio_predictors.predictor import Hints, Request, serve_without_hints

LOG_2: Final = 0.6931471805599453
FEWEST_ENTRIES: Final = 64
"""Gaps are measured in requests for each entry held. A smaller cache counts as this large."""
FREQUENCY_HALF_LIFE: Final = 24
CORRELATED_GAP: Final = 0.1
"""A request sooner than this after the last is part of a burst, and counts only in proportion."""
LEVELS_PER_OCTAVE: Final = 1.5
GAP_RISE: Final = 0.7
GAP_FALL: Final = 0.35
"""The usual gap follows a longer one faster than a shorter one, so that bursts do not hide it."""

GHOSTS_PER_ENTRY: Final = 4
FEWEST_GHOSTS = 2048
MOST_EXTRA_GHOSTS: Final = 100_000
"""Ghosts beyond one for each entry. Large caches have evidence enough, and less memory to spare."""
MOST_CLASSES: Final = 1024
"""Past this, hints split no more of them, since a fit takes time for each."""
FIT_INTERVAL = 2048
KEYS_PER_FIT_STEP: Final = 8
"""A fit reads every remembered key, so fits are spaced to read at most this many a request."""


@mypyc_attr(allow_interpreted_subclasses=True)
class LHD(LinkedPolicy):
    """Learns when the keys of each class return, and evicts the key that earns least for its room.

    Evicted keys are remembered for a while as ghosts. So the policy sees the returns that it
    missed, and what it learns does not depend on what it chose to keep.
    """

    def __init__(self, capacity: Whole, seed: Whole = 0) -> None:
        super().__init__(capacity, seed)
        self._now: i64 = 0
        self._scale: i64 = FEWEST_ENTRIES
        """How many entries are held, but not less than the fewest."""
        self._ghosts = self._new_queue()
        self._fewest_ghosts: i64 = FEWEST_GHOSTS
        self._lifetimes = Lifetimes()
        self._runs = Runs()
        self._model = HazardModel()
        self._kinds: dict[int, int] = {}
        self._traits: list[Traits] = []
        self._blind_kinds: list[int] = []
        """For each kind, the one with its traits and no telling hints."""
        self._ranking = Ranking(self._lifetimes, self._new_queue())
        self._victims = Victims(self._ranking)
        self._has_sizes = False
        self._accepted: Record | None = None
        """The missed key, if `declines` has already learned from its request."""
        self._was_ghost = False
        self._loads: i64 = 0
        # The running request's hints, and what is learned of hints, once there have been any.
        self._hints: Hints | None = None
        self._time = 0.0
        self._levels: Levels | None = None
        self._follows_new_key = False
        self._last_fit: i64 = 0
        self._next_fit: i64 = 32

    def serve_request(self, request: Request) -> Any:
        self._hints, self._time = request.hints, request.time
        if self.is_built_in:
            hit = self.request(request.key, request.size, request.cost)
        else:
            hit = serve_without_hints(self, request)
        self._hints = None
        return hit

    def add_hints(self, key: str, hints: Hints, time: float) -> None:
        record = self._table.find(key, hash(key))
        if isinstance(record, Record) and record.queue is not None:
            self._advise(record, hints, time, self._now - 1)
            if record.is_held:
                self._ranking.revalue(record)

    def on_hit(self, key: str, cost: float) -> None:
        record = self._record(key)
        self._observe(record, True)
        self._ranking.put(record, cost / record.size)

    def declines(self, key: str, size: int, cost: float) -> bool:
        """Decline a key that promises less than all that it would displace. It becomes a ghost."""
        record = self._record(key)
        was_ghost = record.queue is self._ghosts
        record.unlink()
        record.size = size
        self._victims.inflow.note_miss(size, self._now)
        self._observe(record, was_ghost)
        self._trim_ghosts()
        self._ghosts.push(record)
        if self._victims.yield_to(record, cost, self.used + size - self.capacity, self._now):
            self._accepted = record
            return False
        return True

    def on_miss(self, key: str) -> None:
        self._was_ghost = self._entry(key).queue is self._ghosts

    def on_admit(self, key: str, size: int, cost: float) -> None:
        self._scale = self._held if self._held > FEWEST_ENTRIES else FEWEST_ENTRIES
        record = self._record(key)
        if size != 1 or self._has_sizes:
            self._has_sizes = True
            self._victims.cancel(self._now)
            if record is not self._accepted:
                self._victims.inflow.note_miss(size, self._now)
        if record is not self._accepted:
            self._observe(record, self._was_ghost)
        self._accepted = None
        self._ranking.put(record, cost / size)
        self._trim_ghosts()
        if self._lifetimes.is_mostly_idle():
            self._ranking.repack(self._ghosts)

    def pop_victim(self) -> str:
        if self._has_sizes or self._may_decline:
            victim = self._victims.pop(self._needed, self._now)
        else:
            victim = self._ranking.take_lowest(self._now)
        self._ghosts.push(victim)
        return self._victim(victim)

    def on_remove(self, key: str) -> None:
        # The data is gone, but the demand for it is not.
        record = self._record(key)
        self._victims.cancel(self._now)
        self._ranking.remove(record)
        self._trim_ghosts()
        self._ghosts.push(record)

    def on_size_change(self, key: str, old_size: int, new_size: int) -> None:
        self._has_sizes = True

    def _new_entry(self) -> Entry:
        return Record()

    def _record(self, key: str) -> Record:
        record = self._entry(key)
        assert isinstance(record, Record)
        return record

    def _classify(self, record: Record, gap: i64) -> Traits:
        """Update a requested key's record, and return its class. A new key has a gap of 0."""
        if not gap:
            record.frequency, record.usual_log_gap = 1.0, -1.0
            # All that is known of a new key is its size, and whether it may be part of a scan.
            return 0, 0, record.size.bit_length() // 2 * 2 + int(self._follows_new_key)
        gap_per_entry = float(gap) / float(self._scale)
        record.frequency *= exp(-LOG_2 * gap_per_entry / FREQUENCY_HALF_LIFE)
        record.frequency += (
            gap_per_entry / CORRELATED_GAP if gap_per_entry < CORRELATED_GAP else 1.0
        )
        log_gap, usual = log(float(gap)) / LOG_2, record.usual_log_gap
        if usual < 0.0:
            usual = log_gap
        else:
            usual += (GAP_RISE if log_gap > usual else GAP_FALL) * (log_gap - usual)
        record.usual_log_gap = usual
        popularity = 1
        if record.frequency > 1.0:
            popularity += int(LEVELS_PER_OCTAVE * log(record.frequency) / LOG_2)
        is_in_burst = log_gap + 1.0 < usual
        return popularity, 1 + int(usual) // 2, 1 if is_in_burst else 0

    def _observe(self, record: Record, is_known: bool) -> None:
        now = self._now
        gap: i64 = 0
        if self._levels is not None:
            self._before_request(record, is_known)
        if is_known:
            last_request = record.stamp >> KIND_BITS
            gap = now - last_request
            self._lifetimes.note_return(record.stamp, gap)
            self._runs.note_return(last_request, self._scale)
        else:
            self._ranking.add(record)
        kind: i64 = self._kind_of(self._classify(record, gap), 0)
        self._follows_new_key = not is_known
        self._lifetimes.marks[record.slot] = record.stamp = now << KIND_BITS | kind
        if self._hints or self._levels is not None:
            self._advise(record, self._hints or {}, self._time, now)
        self._now = now + 1
        if now >= self._next_fit:
            self._fit()

    def _before_request(self, record: Record, is_known: bool) -> None:
        levels, forecasts = self._levels, self._ranking.forecasts
        assert levels is not None
        if self._hints and forecasts is not None:
            forecasts.set_time(self._time, self._now)
        if is_known:
            self._settle(record, True)
        if not record.is_held or record.queue is None:  # a miss
            self._loads += 1
            levels.advance(self._loads, self._scale)

    def _advise(self, record: Record, hints: Hints, time: float, latest_request: i64) -> None:
        """Add hints to a key's last request: they may change its class, and say when it is due."""
        if self._levels is None:
            self._levels = Levels()
        kind: i64 = self._blind_kinds[record.stamp & KIND_MASK]
        if level := self._levels.level(record, kind, hints, self._loads):
            kind = self._kind_of(self._traits[kind], level)
        if kind != record.stamp & KIND_MASK:
            self._lifetimes.marks[record.slot] = record.stamp = record.stamp & ~KIND_MASK | kind
        next_use = next_use_of(hints)
        if next_use >= 0:
            if self._ranking.forecasts is None:
                self._ranking.forecasts = Forecasts()
            self._ranking.forecasts.set_time(time, latest_request)
            self._ranking.forecasts.expect(record.slot, next_use, time)

    def _settle(self, record: Record, returned: bool) -> None:
        """Learn how good the hints of a key's last request were."""
        if self._levels is not None:
            self._levels.settle(record, returned)
        if self._ranking.forecasts is not None:
            kind = self._blind_kinds[record.stamp & KIND_MASK]
            self._ranking.forecasts.settle(record.slot, kind, returned, self._now)

    def _kind_of(self, traits: Traits, level: int) -> int:
        # Compiled code hashes an integer much faster than a tuple.
        code = traits[0] | traits[1] << 8 | traits[2] << 16 | (level & 7) << 24
        kind = self._kinds.get(code)
        if kind is None:
            if level and len(self._kinds) >= MOST_CLASSES:
                return self._kind_of(traits, 0)
            kind = self._kinds[code] = self._model.add_class(traits, level)
            self._traits.append(traits)
            self._blind_kinds.append(self._kind_of(traits, 0))
            self._ranking.set_densities(self._model.log_densities)
        return kind

    def _fit(self) -> None:
        now = int(self._now)
        elapsed = (now - int(self._last_fit)) / max(int(self._held), 256)
        returns, waiting = self._lifetimes.take_counts(now, len(self._kinds))
        self._model.fit(returns, waiting, elapsed, self._runs.mean_length(), now)
        self._runs.fade(elapsed)
        self._ranking.set_densities(self._model.log_densities)
        self._last_fit = now
        # Early on each request teaches much, and fits come often.
        interval = max(FIT_INTERVAL, len(self._lifetimes.marks) // KEYS_PER_FIT_STEP)
        # Hints multiply the classes, and with them the time that a fit takes.
        interval = max(interval, FIT_INTERVAL * len(self._kinds) // len(set(self._blind_kinds)))
        self._next_fit = now + min(max(32, now // 16), interval)

    def _trim_ghosts(self) -> None:
        limit = self._fewest_ghosts + GHOSTS_PER_ENTRY * self._held
        if limit > self._held + MOST_EXTRA_GHOSTS:
            limit = self._held + MOST_EXTRA_GHOSTS
        while self._ghosts.count > limit:
            ghost = self._ghosts.peek()
            assert isinstance(ghost, Record)
            self._settle(ghost, False)
            self._lifetimes.abandon(ghost.slot, ghost.stamp, self._now)
            self._forget(ghost)
