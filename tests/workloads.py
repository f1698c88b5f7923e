"""Seeded inputs, and the in-process engine's decisions on them."""

import json
import random

from msgspec import msgpack

from cachefolio.caching.engine import Engine, EngineState
from cachefolio.caching.ledger import Ledger, LedgerState
from cachefolio.caching.records import Answered
from cachefolio.caching.requests import Requests
from cachefolio.caching.settings import Settings
from cachefolio.portfolio.local import LocalPortfolio
from cachefolio_predictors.protocol import Answers


def mixed_keys(count, capacity, seed=0):
    """Popular keys and a loop that does not fit, so that the policies disagree."""
    draw = random.Random(seed)
    return [
        f"loop{step % (2 * capacity)}"
        if step // 200 % 2
        else f"hot{int(4 * capacity * draw.random() ** 3)}"
        for step in range(count)
    ]


def local(capacity, predictors=("lru", "sieve", "lirs"), factories=None, **settings):
    engine = Engine.create(Settings(capacity, tuple(predictors), **settings))
    return LocalPortfolio(engine, factories)


def decide(portfolio, keys, now=0.0, **columns):
    """Return one (hit, admitted, evict, queried) for each key."""
    made = portfolio.request(Requests(list(keys), **columns), now)
    return list(zip(made.hit, made.admitted, made.evict, made.queried, strict=True))


def holding(plan, state):
    """The answers of predictors that hold `state` throughout a plan."""
    return {
        predictor: Answered(Answers.of([(state, [])] + [([], [])] * (len(steps) - 1)), full=True)
        for predictor, steps in plan.turns().items()
    }


def conversations(count, seed=0, talkers=8, strangers=0.0):
    """Prompts behind one system prompt. Each goes on with a talk, or is a stranger's only one."""
    draw = random.Random(seed)
    talks = [["system"] for _ in range(talkers)]
    prompts = []
    for number in range(count):
        if draw.random() < strangers:
            prompts.append(["system", *(f"{number}.{block}" for block in range(20))])
            continue
        talk = draw.choice(talks)
        if len(talk) > 30:
            del talk[draw.choice([1, 1, 20]) :]
        talk += [f"{number}.{block}" for block in range(draw.randint(1, 3))]
        prompts.append([*talk])
    return prompts


def as_json_lines(chains):
    """A trace in Mooncake's format, with uneven pauses."""
    rows = ({"timestamp": 10 * at**2, "hash_ids": [*keys]} for at, keys in enumerate(chains))
    return "".join(json.dumps(row) + "\n" for row in rows)


def next_gaps(keys, never=10**6):
    """For each request, the number of requests until its key's next one."""
    upcoming, gaps = {}, []
    for index, key in reversed(list(enumerate(keys))):
        gaps.append(upcoming.get(key, index + never) - index)
        upcoming[key] = index
    return gaps[::-1]


def with_next_uses(keys):
    """A trace of one request a second, in which each has the exact hint `next_use`."""
    rows = zip(keys, next_gaps(keys), strict=True)
    return "".join(json.dumps({"key": key, "hints": {"next_use": gap}}) + "\n" for key, gap in rows)


def whole_state(engine):
    return msgpack.decode(msgpack.encode([engine.ledger.dump(), engine.dump()]))


def restored(engine):
    """A copy of the engine, by way of what a snapshot would store."""
    stored = msgpack.encode((engine.ledger.dump(), engine.dump()))
    ledger, state = msgpack.decode(stored, type=tuple[LedgerState, EngineState])
    return Engine(Ledger(ledger), state)


def evictions_between_reloads(portfolio, requests, draw):
    """Send the requests in batches of random lengths, and reload the engine after each."""
    evictions = []
    while requests:
        count = draw.choice([1, 7, 300])
        evictions += portfolio.request(requests.cut(0, count)).evict
        requests = requests.cut(count)
        portfolio.engine = restored(portfolio.engine)
    return evictions
