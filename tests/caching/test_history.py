import random

from cachefolio.caching.ledger.history import CHUNK_EVENTS, LEAST_EVENTS, History
from cachefolio.caching.ledger.state import HistoryState
from cachefolio.caching.requests import Requests


def rows(events):
    count = len(events.keys)
    columns = (
        events.sizes or [1] * count,
        events.costs or [1.0] * count,
        events.kinds or "r" * count,
    )
    return list(zip(events.keys, *columns, strict=True))


def test_any_stretch_reads_back_as_it_was_added():
    history, expected, draw = History(HistoryState(0, 5)), [], random.Random(0)
    for turn in range(60):
        keys = [f"{turn}.{index}" for index in range(draw.choice([1, 30, 1500]))]
        match draw.randrange(5):
            case 0:
                history.add_removals(keys)
                expected += [(key, 1, 1.0, "x") for key in keys]
            case 1:
                history.add_resize(turn + 1)
                expected += [("", turn + 1, 1.0, "c")]
            case 2:
                history.add_requests(Requests(keys, [7] * len(keys), [0.0] * len(keys)), 0.0)
                expected += [(key, 7, 0.0, "r") for key in keys]
            case _:
                history.add_requests(Requests(keys), 0.0)
                expected += [(key, 1, 1.0, "r") for key in keys]
        history.trim(entries=0, needed_from=0)
        start = draw.randrange(len(expected))
        stop = draw.randint(start, len(expected))
        assert rows(history.read(start, stop)) == expected[start:stop]
    assert rows(History(history.dump()).read(0, history.end)) == expected


def test_it_is_bounded_and_knows_the_capacity_at_its_start():
    history = History(HistoryState(0, 5))
    history.add_resize(9)
    for _ in range(100):
        history.add_requests(Requests(["k"] * 1000), 0.0)
        history.trim(entries=9, needed_from=history.end)
    history.add_resize(3)
    assert LEAST_EVENTS <= history.end - history.start <= LEAST_EVENTS + CHUNK_EVENTS
    assert history.capacity_at_start == 9


def test_a_burst_of_removals_pushes_out_few_requests_and_is_itself_bounded():
    history = History(HistoryState(0, 5))
    history.add_requests(Requests(["k"] * 1000), 0.0)
    history.add_removals(["k"] * 3 * LEAST_EVENTS)
    history.trim(entries=0, needed_from=history.end)
    history = History(history.dump())
    history.trim(entries=0, needed_from=history.end)
    assert history.start == 0
    history.add_removals(["k"] * 32 * LEAST_EVENTS)
    history.trim(entries=0, needed_from=history.end)
    assert history.end - history.start <= 33 * LEAST_EVENTS
