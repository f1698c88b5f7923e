"""Checking what clients were told against a model of a cache. It shares no code with the service.

The model leaves open which keys are victims, and fixes everything else. Answers carry revisions,
so no search for an order is needed: the checker verifies the one that the service claims.
"""

import math
from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple


@dataclass
class Call:
    """One operation, however often it was sent."""

    route: str
    body: dict
    key: str = ""
    began: float = 0.0
    ended: float = math.inf
    """When its first answer came."""
    answers: list = field(default_factory=list)


class Violation(NamedTuple):
    kind: str
    detail: str


class Event(NamedTuple):
    """One revision: a step, or an invalidation that removed keys."""

    revision: int
    step: int
    key: str | None
    hit: bool
    admitted: bool
    queried: str | None
    evict: list


class Model:
    """Also the mirror of a client that applies every answer in order. The parent of a/b is a."""

    def __init__(self, capacity):
        self.capacity = capacity
        self.sizes = {}
        self.used = self.steps = self.hits = 0

    def request(self, event, size):
        """Apply a step, and yield each rule that it breaks."""
        self.steps += 1
        self.hits += event.hit
        held, fits = self._drop(event.key), size <= self.capacity
        if (event.hit, event.admitted) != (fits and held > 0, fits and not held):
            yield f"the key was {'resident' if held else 'absent'}, and its size is {size}"
        if not fits:
            if event.evict != ([event.key] if held else []):
                yield "a key that cannot fit evicts only itself"
            return
        for victim in event.evict:
            if self.used + size <= self.capacity:
                yield f"there was room without evicting {victim}"
            if not self._drop(victim):
                yield f"the victim {victim} was not resident"
        if (parent := event.key.rpartition("/")[0]) and parent not in self.sizes:
            yield f"its parent {parent} is not resident"
        self.sizes[event.key] = size
        self.used += size
        if self.used > self.capacity:
            yield "the cache is over its capacity"

    def invalidate(self, body, removed):
        keys, prefix = body.get("keys", ()), body.get("prefix")
        due = {key for key in self.sizes if key in keys or (prefix and key.startswith(prefix))}
        if sorted(removed) != sorted(due):
            yield f"it should have removed {sorted(due)}"
        for key in removed:
            self._drop(key)

    def observe(self, call):
        """Compare an answer that changed nothing with the state at its revision."""
        answer = call.answers[0]
        if call.route == "/invalidate":
            yield from self.invalidate(call.body, [])
        elif call.route == "/hints":
            if answer["hinted"] != [*{call.body["key"]} & self.sizes.keys()]:
                yield f"it hinted {answer['hinted']} for {call.body['key']}"
        elif call.route == "/keys":
            if differing := set(answer["keys"]) ^ self.sizes.keys():
                yield f"the mirror and the service differ in {sorted(differing)}"
            if lost := {key.rpartition("/")[0] for key in self.sizes} - {"", *self.sizes}:
                yield f"{sorted(lost)} left before their children"
        elif (totals := (self.steps, self.hits, self.used)) != (
            told := (answer["steps"], answer["hits"], answer["used"])
        ):
            yield f"steps, hits and used are {told}, not {totals}"

    def _drop(self, key):
        size = self.sizes.pop(key, 0)
        self.used -= size
        return size


def check(calls, capacity):
    """Return the violations in the whole history of one cache."""
    answered = [call for call in calls if call.answers]
    ordered = sorted((call for call in answered if call.route != "/decisions"), key=_place)
    return [
        *_changed_answers(answered),
        *_numbering(ordered),
        *_real_time_order(ordered),
        *_against_model(ordered, Model(capacity)),
        *_feeds(answered),
    ]


def events_of(call):
    answer, body = call.answers[0], call.body
    if call.route == "/requests":
        return [Event(**{name: (body | answer)[name] for name in Event._fields})]
    if call.route in ("/batch", "/chain"):
        rows = zip(body["keys"], *(answer[name] for name in Event._fields[3:]), strict=True)
        revision, step = answer["first_revision"], answer["first_step"]
        return [Event(revision + index, step + index, *row) for index, row in enumerate(rows)]
    if call.route == "/invalidate" and answer["removed"]:
        removed = answer["removed"]
        return [Event(answer["revision"], answer["step"], None, False, False, None, removed)]
    return []


def _place(call):
    """A call that changed nothing comes after the revision that it names."""
    answer = call.answers[0]
    changes = call.route in ("/requests", "/batch", "/chain") or answer.get("removed")
    return answer.get("first_revision", answer.get("revision")), not changes


def _changed_answers(calls):
    for call in calls:
        if any(answer != call.answers[0] for answer in call.answers):
            yield Violation("changed", f"call {call.key} got another answer when it was repeated")


def _numbering(ordered):
    revision = step = 0
    for event in (event for call in ordered for event in events_of(call)):
        due = revision + 1, step + (event.key is not None)
        revision, step = told = event[:2]
        if told != due:
            kind = "repeated" if told < due else "skipped"
            yield Violation(kind, f"revision and step are {told} where {due} were due")


def _real_time_order(ordered):
    """Nothing takes effect, or is read, ahead of a call that was answered before it began."""
    by_place = defaultdict(list)
    for call in ordered:
        by_place[_place(call)].append(call)
    first_end_of_later = math.inf
    for place, calls in reversed(by_place.items()):
        if any(call.began > first_end_of_later for call in calls):
            yield Violation("lost", f"revision {place[0]} was given after a later one")
        first_end_of_later = min(first_end_of_later, *(call.ended for call in calls))


def _against_model(ordered, model):
    for call in ordered:
        events, body = events_of(call), call.body
        if not events:
            broken = model.observe(call)
        elif call.route == "/invalidate":
            broken = model.invalidate(body, events[0].evict)
        else:
            sizes = body.get("sizes") or [body.get("size", 1)] * len(events)
            steps = zip(events, sizes, strict=True)
            broken = (f"{step[0]}: {rule}" for step in steps for rule in model.request(*step))
        for rule in broken:
            yield Violation("mirror", f"{call.route or 'status'} at {_place(call)[0]}: {rule}")


def _feeds(calls):
    """The journal, as the feed shows it, holds exactly what was acknowledged."""
    listed = defaultdict(list)
    for call in calls:
        for item in call.answers[0].get("decisions", ()):
            listed[item["revision"]].append(Event(*(item[name] for name in Event._fields)))
    for call in calls:
        for event in events_of(call):
            if any(item != event for item in listed.get(event.revision, ())):
                yield Violation("changed", f"the feed contradicts {event}")
