"""A generated workload whose best policy keeps changing."""

import itertools
import random
from collections.abc import Callable, Iterator
from typing import NamedTuple

CAPACITY = 100
PHASE_LENGTH = 8000


class Phase(NamedTuple):
    description: str
    keys: Callable[[random.Random], Iterator[str]]


def _albums(draws: random.Random) -> Iterator[str]:
    for request in itertools.count():
        yield f"album/{request // (4 * CAPACITY)}/{draws.randrange(9 * CAPACITY // 10)}"


def _loop(draws: random.Random) -> Iterator[str]:
    return itertools.cycle(f"table/{page}" for page in range(13 * CAPACITY // 10))


def _batches(draws: random.Random) -> Iterator[str]:
    for batch in itertools.count():
        rows = [f"batch/{batch}/{row}" for row in range(95 * CAPACITY // 100)]
        yield from rows * draws.randrange(2, 4)


def _favourites_and_crawler(draws: random.Random) -> Iterator[str]:
    for request in itertools.count():
        is_favourite = draws.random() < 0.55
        yield (
            f"page/{int(1.2 * CAPACITY * draws.random() ** 2)}"
            if is_favourite
            else f"crawl/{request}"
        )


PHASES = (
    Phase("One album after another, so the most recent keys are worth the most", _albums),
    Phase("Favourites, among a crawler's keys that are used once", _favourites_and_crawler),
    Phase("Batches that just fit, each read two or three times and never again", _batches),
    Phase("A loop a little longer than the cache, on which LRU never hits", _loop),
)


def workload() -> Iterator[tuple[Phase, list[str]]]:
    """Go round the phases without end. Each takes up its keys where it left them."""
    draws = random.Random(0)
    for phase, keys in itertools.cycle([(phase, phase.keys(draws)) for phase in PHASES]):
        yield phase, list(itertools.islice(keys, PHASE_LENGTH))
