"""The rules on answers. A rule's docstring is shown when it is broken.

Nothing here presumes a policy: a predictor may decline a requested key, or load any other.
"""

from collections.abc import Sequence
from random import Random

from cachefolio_predictors.check.follower import Event, Follower, requests
from cachefolio_predictors.check.target import Target, ViolationError
from cachefolio_predictors.protocol import REMOVE, RESIZE, SUBJECT, Hints

_CAPACITY = 8


def _skewed(count: int, distinct: int = 30) -> list[Event]:
    random = Random(count).random
    return requests([f"k{int(random() ** 2 * distinct)}" for _ in range(count)])


async def _follow(target: Target, events: Sequence[Event], capacity: int = _CAPACITY) -> Follower:
    """Query after each event at first, and then at gaps in which keys come and go."""
    follower = Follower(target)
    await follower.start(capacity)
    for first in range(0, len(events), 25):
        part = events[first : first + 25]
        await follower.play(part, range(1, len(part) + 1, 1 if 2 * first < len(events) else 12))
    await follower.compare_with_whole_state()
    return follower


async def differences(target: Target) -> None:
    """An answer is the net difference from the previous one, and its state fits the capacity."""
    await _follow(target, _skewed(400))
    await _follow(target, _skewed(50), capacity=1)


async def full(target: Target) -> None:
    """With `full`, the first answer that is not null gains the whole state; later ones do not."""
    follower = await _follow(target, _skewed(50))
    await follower.play(_skewed(9), [3, 6, 9], warmups=[3], full=True)
    await follower.compare_with_whole_state()


async def warmups(target: Target) -> None:
    """A warm-up's answer is null, and the next answer includes the changes that it withheld."""
    follower = Follower(target)
    await follower.start(_CAPACITY, _skewed(40), queries=[10, 20, 30, 40], warmups=[10, 20, 40])
    await follower.compare_with_whole_state()


async def columns(target: Target) -> None:
    """With `columns`, the answers may come in columns or as usual, and mean the same."""
    follower = await _follow(target, _skewed(50))
    await follower.play(_skewed(40), [1, 2, 9, 30, 40], warmups=[1, 30], columns=True)
    await follower.play(_skewed(9), [3, 6, 9], warmups=[3], full=True, columns=True)
    await follower.compare_with_whole_state()


async def sizes_and_costs(target: Target) -> None:
    """A key counts with the size of its last request, even one above the capacity. Costs vary."""
    choose = Random(0).choice
    events = [
        Event(event.key, choose([1, 5, 20, 20, 60, 100, 101, 2**53]), choose([0, 0.5, 1, 1e18]))
        for event in _skewed(400, distinct=12)
    ]
    await _follow(target, events, capacity=100)


async def removals(target: Target) -> None:
    """An `x` event strikes a key from the state and from the previous answer: it is not `lost`."""
    events = [
        event._replace(kind=REMOVE) if index % 4 == 3 else event
        for index, event in enumerate(_skewed(400, distinct=16))
    ]
    follower = await _follow(target, events)
    removed = sorted(follower.held)
    await follower.play([Event(key, kind=REMOVE) for key in [*removed, "never-requested"]])
    await follower.compare_with_whole_state()


async def resizes(target: Target) -> None:
    """A `c` event sets the capacity to its size, and the very next state fits it."""
    events = _skewed(200)
    for index, capacity in ((40, 3), (60, 20), (99, 1), (120, 12), (180, 2)):
        events[index] = Event("", capacity, kind=RESIZE)
    await _follow(target, events)


async def chains(target: Target) -> None:
    """`depths` and `times` may be used or ignored. A call may begin in the middle of a chain."""
    events = [
        Event(f"{prompt % 5}/{depth}", depth=depth, time=float(prompt % 7))
        for prompt in range(20)
        for depth in range(1, 2 + prompt % 11)
    ]
    await _follow(target, events[2:])


async def bypass(target: Target) -> None:
    """`bypass` in `start` may be used or ignored. A key that is left out is not `gained`."""
    follower = Follower(target)
    await follower.start(100, start={"bypass": True})
    events = [event._replace(size=3 ** int(event.key[1:]) % 97) for event in _skewed(200)]
    await follower.play(events, range(1, len(events) + 1))
    await follower.compare_with_whole_state()


async def hints(target: Target) -> None:
    """`hints` may be used or ignored. Late ones come with an `x` event of the empty key."""
    choose = Random(0).choice
    given: list[Hints | None] = [None, {"tenant": "a"}, {"next_use": 2.5, "tenant": 2**63 - 1}]
    given += [{"next_use": "soon", "\xe9": ""}, {"next_use": -1}, {"next_use": 1e308}]
    events = []
    for index, event in enumerate(_skewed(200)):
        events.append(event._replace(time=float(index % 50), hints=choose(given)))
        if index % 5 == 0:
            late: Hints = {SUBJECT: choose([event.key, "never-requested"]), "stop": "tool"}
            events.append(Event("", kind=REMOVE, time=float(index), hints=late))
    await _follow(target, events)


async def opaque_keys(target: Target) -> None:
    """Keys are any strings of up to 4,096 bytes, and they come back unchanged."""
    keys = [
        "1",
        "01",
        "1.0",
        "null",
        "__proto__",
        "a",
        "A",
        " a",
        'q"\\',
        "\0\n",
        "\xe9",
        "e\u0301",
    ]
    keys += ["\U0001f511", "x" * 4096]
    follower = await _follow(target, requests(keys * 3), capacity=100)
    if follower.held - set(keys) and set(keys) - follower.held:
        stray = ascii(min(follower.held - set(keys))[:40])
        raise follower.last.violation(f"the state lacks requested keys and holds {stray} instead")


async def large_call(target: Target) -> None:
    """A body may have 1,000,000 bytes. A predictor that answers 413 must still take 32 KiB."""
    follower = Follower(target)
    events = requests([event.key.ljust(64, ".") for event in _skewed(14_900, 120)])
    await follower.start(100)
    try:
        await follower.play(events)
    except ViolationError:
        if follower.last.status != 413:
            raise
        await follower.play(events[:485])
    await follower.compare_with_whole_state()


async def reproducible(target: Target) -> None:
    """The same seed and events should give the same states, however they are cut into calls.

    Otherwise the service's decisions depend on chance, or on how its clients batch requests.
    """
    events = _skewed(60)
    together = await Follower(target).start(_CAPACITY, events, queries=range(1, len(events) + 1))
    follower = Follower(target)
    await follower.start(_CAPACITY)
    for number, (event, state) in enumerate(zip(events, together, strict=True), start=1):
        if await follower.play([event], [1]) != [state]:
            raise ViolationError(f"after {number} events, one call and many give different states")
