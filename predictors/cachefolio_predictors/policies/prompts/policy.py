"""Evicting the blocks of LLM prompts by when each prompt is likely to be continued.

It looks at runs of blocks that share a past, such as a system prompt or a conversation's newest
turn, and learns from their use and length. Ages come from the service's clock, or from a chain's
`time`. Without usable times it counts prompts instead, and does slightly worse.
"""

import math
from typing import Any, Final

from mypy_extensions import i64, mypyc_attr

from cachefolio_predictors.policies.entries import Entry
from cachefolio_predictors.policies.hints.labels import Label, Labels
from cachefolio_predictors.policies.hints.next_use import Trust, next_use_of
from cachefolio_predictors.policies.linked import LinkedPolicy, whole
from cachefolio_predictors.policies.prompts.clock import Clock
from cachefolio_predictors.policies.prompts.returns import (
    KINDS,
    LEFT_BY_STRANGER,
    LEFT_BY_SUCCESSOR,
    NEW,
    REUSED,
    Returns,
    Watch,
)
from cachefolio_predictors.policies.prompts.segments import UNLISTED, Leaves, Segment
from cachefolio_predictors.policies.running_chain import RunningChain
from cachefolio_predictors.policy import Whole
from cachefolio_predictors.predictor import Hints, Request, serve_without_hints

GHOSTS_PER_SEGMENT: Final = 8
"""A few evicted blocks are enough to know a prompt again, and to see about how far it matches."""
GHOSTS_PER_BLOCK_HELD: Final = 8
SPARE_GHOSTS: Final = 32_768
"""In a large cache there is one ghost for each block held, and this many more."""
GAP_SMOOTHING: Final = 0.2


@mypyc_attr(allow_interpreted_subclasses=True)
class Prompts(LinkedPolicy):
    """Cuts the tail of the segment that promises the fewest hits for its room and time.

    The blocks of a prompt return together or not at all, so the unit of learning is a segment: a
    run of blocks with one past. A prompt takes its blocks out of earlier segments, its *sources*.
    It makes a segment of what it took from each earlier prompt, and one of the blocks that are
    new. A source has returned if at least half of it was taken.

    A request outside any chain is a prompt of one block.
    """

    def __init__(self, capacity: Whole, seed: Whole = 0) -> None:
        super().__init__(capacity, seed)
        self._chain = RunningChain()
        self._clock = Clock()
        self._returns = Returns()
        self._leaves = Leaves()
        self._ghosts = self._new_queue()
        self._segments: dict[int, Segment] = {}
        self._numbered: i64 = 0
        # The running prompt. Its segments join `_segments` when it ends, and are safe until then.
        self._prompt: i64 = 0
        self._reused: list[Segment] = []
        self._new = self._new_segment(0)
        self._source: Segment | None = None
        self._source_prompt: i64 = -1
        self._last_taken = ""
        self._most_taken: i64 = 0
        self._took_most = False
        # The hints of the running request and of its prompt, and what is learned of hints.
        self._arriving_hints: Hints | None = None
        self._prompt_labels: list[Label] = []
        self._next_use = -1.0
        self._hinted_at = 0.0
        self._labels = Labels()
        self._trust = Trust()

    def serve_request(self, request: Request) -> Any:
        self._arriving_hints = request.hints
        hit = serve_without_hints(self, request)
        self._arriving_hints = None
        return hit

    def add_hints(self, key: str, hints: Hints, time: float) -> None:
        """They concern all the segments that the key's last prompt has left."""
        block = self._table.find(key, hash(key))
        if block is None or not block.is_held:
            return
        segment = self._segment_of(block)
        if segment is None:
            self._hint_prompt(hints, time)
            return
        prompt, next_use = segment.prompt, next_use_of(hints)
        labels = self._labels.merge(segment.watch.labels, hints)
        while segment is not None and segment.prompt == prompt:
            segment.watch.labels = labels
            if next_use >= 0:
                self._trust.note(next_use)
                segment.next_use, segment.hinted_at = next_use, time
            self._update(segment)
            parent = segment.parent
            block = None if parent is None else self._table.find(parent, hash(parent))
            above = self._segment_of(block) if block is not None and block.is_held else None
            segment = None if above is segment else above

    def request(self, key: str, size: Whole = 1, cost: float = 1.0) -> Any:
        self._chain.end()
        self._end_prompt()
        self._clock.now += 1
        self._grow_older()
        self._hint_prompt(self._arriving_hints, self._clock.time)
        return super().request(key, size, cost)

    def request_in_chain(
        self, key: str, size: Whole, cost: float, depth: Whole, time: float
    ) -> Any:
        size = whole(size)
        if self._chain.advance(whole(depth), size):
            self._end_prompt()
            self._clock.advance_to(time)
            self._grow_older()
            self._hint_prompt(self._arriving_hints, time)
        return super().request(key, self._chain.size_to_request(size, self.capacity), cost)

    def on_hit(self, key: str, cost: float) -> None:
        block = self._entry(key)
        source = self._segment_of(block)
        if source is not None:  # or else the prompt repeats a key
            self._take_from(source, key)
            self._append(self._reused[-1], block, cost)
            self._new.start = self._new.end = self._reused[-1].end
            if not source.blocks.count:
                self._hang(source, None)

    def on_miss(self, key: str) -> None:
        block = self._entry(key)
        if block.queue is not self._ghosts:
            block.stamp = self._new.number
            return
        source = self._segments[block.stamp]
        source.ghosts -= 1
        self._take_from(source, key)
        block.stamp = self._reused[-1].number

    def on_admit(self, key: str, size: int, cost: float) -> None:
        block = self._entry(key)
        if block.stamp == self._new.number:
            self._append(self._new, block, cost)
        else:
            self._append(self._reused[-1], block, cost)
            self._new.start = self._new.end = self._reused[-1].end

    def pop_victim(self) -> str:
        if self._source is not None and self._source.blocks.count:
            self._leave_source()  # The prompt has branched off, and the rest may be worth less.
        segment = self._leaves.least()
        # A value rises as the hinted time nears, so only the least needs to be brought up to date.
        while segment.next_use >= 0 and segment.valued_at != self._prompt:
            self._update(segment)
            segment = self._leaves.least()
        block = segment.blocks.newest
        assert block is not None
        if segment.evicted % (1 + (segment.end - segment.start) // GHOSTS_PER_SEGMENT):
            block.unlink()
        else:
            self._add_ghost(segment, block)
        segment.evicted += 1
        if not segment.blocks.count:
            self._update(segment)
        return self._victim(block)

    def on_remove(self, key: str) -> None:
        block = self._entry(key)
        block.unlink()
        if (segment := self._segment_of(block)) is not None:
            self._update(segment)

    def on_resize(self) -> None:
        self._chain.end()
        self._end_prompt()

    def _hint_prompt(self, hints: Hints | None, time: float) -> None:
        if hints:
            self._prompt_labels = self._labels.merge(self._prompt_labels, hints)
            if (next_use := next_use_of(hints)) >= 0:
                self._trust.note(next_use)
                self._next_use, self._hinted_at = next_use, time

    def _settle(self, segment: Segment, returned: bool) -> None:
        """Learn how good the hint `next_use` was, which is spent from now on."""
        if segment.next_use >= 0:
            pause, watch = self._clock.pause, segment.watch
            gap = max(0.0, self._clock.time - segment.hinted_at) + pause
            kind = watch.gap_octave * KINDS + watch.kind
            self._trust.learn(kind, segment.next_use + pause, gap, returned, segment.share)
            segment.next_use = -1.0

    def _hit_density(self, segment: Segment) -> float:
        density, trust, clock = self._returns.hit_density(segment.watch), self._trust, self._clock
        if segment.next_use >= 0 and trust.weight:
            wait = trust.wait(segment.next_use, clock.time - segment.hinted_at) / clock.pause
            density = math.pow(density, 1 - trust.weight) * math.pow(1 + wait, -trust.weight)
        segment.valued_at = self._prompt
        return density

    def _take_from(self, source: Segment, key: str) -> None:
        """The prompt has come to a block of `source`."""
        if source is not self._source:
            self._leave_source()
            self._source = source
            if source.prompt != self._source_prompt:
                self._source_prompt, self._most_taken = source.prompt, -1
                self._reused.append(self._new_segment(self._new.start))
        self._last_taken = key
        # The blocks since the previous ghost only seemed new.
        new = self._new
        while new.blocks.count:
            self._append(self._reused[-1], new.blocks.peek(), new.cost)
            new.cost = 0.0

    def _append(self, segment: Segment, block: Entry, cost: float) -> None:
        segment.blocks.push(block)
        segment.end += 1
        segment.cost += cost
        block.stamp = segment.number

    def _leave_source(self) -> None:
        """Learn whether the source has returned, and begin a new wait for what is left of it."""
        source, self._source = self._source, None
        if source is None:
            return
        heir, watch = self._reused[-1], source.watch
        taken = max(0, heir.end - source.start)
        watch.is_over = True
        watch.has_returned = self._took_most = 2 * taken >= source.end - source.start
        if self._took_most:
            self._settle(source, True)
        if taken > self._most_taken:
            self._most_taken = taken
            heir.reuses = source.reuses + 1
            gap = math.log2(max(1.0, self._clock.now - watch.since))
            heir.gap = source.gap + (gap - source.gap) * max(GAP_SMOOTHING, 1 / heir.reuses)
        if source.blocks.count or source.ghosts:
            source.start = min(heir.end, source.end - 1)
            kind = LEFT_BY_SUCCESSOR if self._took_most else LEFT_BY_STRANGER
            labels = source.watch.labels
            self._watch(source, kind, source.reuses, source.end - source.start, source.end)
            if not self._took_most:
                source.watch.labels = labels
            self._hang(source, self._last_taken)
        self._update(source)

    def _end_prompt(self) -> None:
        self._leave_source()
        new, segments = self._new, self._reused
        added, length, turns = new.end - new.start, new.end, 0
        if segments and self._took_most and 2 * added <= length:
            # It continues an earlier prompt, so its new blocks should keep that one's rhythm.
            turns, new.gap = segments[-1].reuses, segments[-1].gap
        segments.append(new)
        parent: str | None = None
        for segment in segments:
            if (last := segment.blocks.newest) is not None:
                segment.cost_density = segment.cost / segment.blocks.used
                if segment is new:
                    self._watch(segment, NEW, turns, added, length)
                else:
                    self._watch(segment, REUSED, segment.reuses if turns else 0, added, length)
                segment.watch.labels = self._prompt_labels
                segment.next_use, segment.hinted_at = self._next_use, self._hinted_at
                segment.share = int(segment.end - segment.start) / int(length)
                self._segments[segment.number] = segment
                self._hang(segment, parent)
                parent = last.key
        for segment in segments:
            self._update(segment)
        self._prompt += 1
        self._labels.requests += 1
        if self._prompt_labels:
            self._prompt_labels, self._next_use = [], -1.0
        self._reused, self._new, self._source_prompt = [], self._new_segment(0), -1

    def _watch(self, segment: Segment, kind: i64, turns: int, added: int, length: int) -> None:
        watch = segment.watch = Watch(segment.number, kind, segment.gap)
        # A sliver of a prompt counts for somewhat less than the bulk of one.
        watch.importance = math.sqrt(math.sqrt((segment.end - segment.start) / length))
        self._returns.start(watch, self._clock.now, turns, added, length)

    def _grow_older(self) -> None:
        for watch in self._returns.advance(self._clock.now):
            segment = self._segments[watch.segment]
            if segment.blocks.count:
                self._update(segment)

    def _update(self, segment: Segment) -> None:
        """Value a segment afresh if it can be cut, and forget it if nothing is left of it."""
        if self._leaves.is_leaf(segment):
            value = self._hit_density(segment) * segment.cost_density
            self._leaves.add(segment, value)
            return
        segment.value = UNLISTED
        if not segment.blocks.count:
            self._hang(segment, None)
            if not segment.ghosts:
                segment.watch.is_over = True
                self._settle(segment, False)
                self._segments.pop(segment.number, None)

    def _hang(self, segment: Segment, parent: str | None) -> None:
        freed = self._leaves.hang(segment, parent)
        if freed is not None:
            block = self._table.find(freed, hash(freed))
            if block is not None and block.is_held:
                above = self._segment_of(block)
                if above is not None and above.blocks.newest is block:
                    self._update(above)

    def _add_ghost(self, segment: Segment, block: Entry) -> None:
        most = min(GHOSTS_PER_BLOCK_HELD * self._held, self._held + SPARE_GHOSTS)
        while self._ghosts.count > most:
            ghost = self._ghosts.peek()
            owner = self._segments[ghost.stamp]
            owner.ghosts -= 1
            self._forget(ghost)
            if not owner.ghosts:
                self._update(owner)
        self._ghosts.push(block)
        segment.ghosts += 1

    def _segment_of(self, block: Entry) -> Segment | None:
        """Return None for a block of the running prompt."""
        source = self._source
        if source is not None and source.number == block.stamp:
            return source
        return self._segments.get(block.stamp)

    def _new_segment(self, start: i64) -> Segment:
        self._numbered += 1
        return Segment(self._numbered, self._prompt, start)

    def _held_entries(self) -> list[Entry]:
        segments = [*self._segments.values(), *self._reused, self._new]
        return [block for segment in segments for block in segment.blocks]
