"""A cache as `GET /v1/caches/{name}` shows it."""

from collections.abc import Sequence
from itertools import zip_longest
from typing import Any

from msgspec import structs

from cachefolio import answers
from cachefolio.caching.engine import Engine
from cachefolio.caching.settings import Settings
from cachefolio.portfolio.link import Health, Link


def describe(name: str, engine: Engine, links: Sequence[Link] = ()) -> answers.Status:
    """A cache that was only just created has no links, and nothing is known against anyone."""
    ledger, strategy = engine.ledger, engine.strategy
    totals, resident = ledger.totals, ledger.resident
    predictors = [
        answers.PredictorStatus(
            name=predictor,
            weight=weight,
            queries=totals.queries.get(predictor, 0),
            health=_health(engine, predictor, link),
            problem=link.problem if link else None,
            estimated_misses=misses,
            # A step that it slept through is charged as a miss, and may have been none.
            estimated_misses_low=max(0.0, bounds[0] - engine.sleep.steps_asleep(predictor)),
            estimated_misses_high=bounds[1],
            latency_ms=link.latency_ms() if link else None,
            reads_hints=link.reads_hints() if link else False,
        )
        for predictor, weight, misses, bounds, link in zip_longest(
            ledger.settings.predictors,
            strategy.weights(),
            strategy.estimated_misses(),
            strategy.miss_ranges(),
            links,
        )
    ]
    settings = as_chosen(ledger.settings)
    del settings["predictors"]
    if ledger.settings.secret_seed:
        settings["seed"] = -1
    hits, misses = totals.hits, totals.steps - totals.hits
    if ledger.settings.values:
        hits, misses = ledger.values.hits, ledger.values.misses
    return answers.Status(
        **settings,
        predictors=predictors,
        name=name,
        steps=totals.steps,
        revision=totals.revision,
        hits=hits,
        misses=misses,
        miss_cost=totals.miss_cost,
        time_saved=ledger.values.time_saved,
        declined=totals.declined,
        hinted=totals.hinted,
        used=resident.used,
        entries=resident.count,
        pinned=len(resident.pins.times),
        departures=structs.asdict(totals.departures),
        fallback=None if any(each.health == Health.HEALTHY for each in predictors) else "lru",
        guard=_guard(engine),
    )


def as_chosen(settings: Settings) -> dict[str, Any]:
    """Return the settings as a caller gave them, and so without a seed that was drawn."""
    chosen = structs.asdict(settings)
    del chosen["named_predictors"]
    if chosen.pop("secret_seed"):
        chosen["seed"] = "random"
    return chosen


def _health(engine: Engine, predictor: str, link: Link | None) -> Health:
    if engine.sleep.is_asleep(predictor):
        return Health.ASLEEP
    return link.health if link else Health.HEALTHY


def _guard(engine: Engine) -> answers.Guard | None:
    if (guard := engine.strategy.guard_status()) is None:
        return None
    followed = None if guard.followed is None else engine.ledger.settings.predictors[guard.followed]
    return answers.Guard(
        in_charge=followed is not None, followed=followed, spells=guard.spells, steps=guard.steps
    )
