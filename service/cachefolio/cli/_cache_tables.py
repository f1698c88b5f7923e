"""Caches as an operator reads them."""

from collections.abc import Mapping, Sequence

from cachefolio.client import Status

_NUMBERS = ("CAPACITY", "USED", "ENTRIES", "STEPS", "HITS", "WEIGHT", "QUERIES", "EST. MISSES")


def listing(caches: Mapping[str, Status | str]) -> str:
    """A cache that cannot be opened has the reason in place of its status."""
    rows = [
        [name, *["-"] * 6, cache] if isinstance(cache, str) else _summary(cache)
        for name, cache in caches.items()
    ]
    header = ["NAME", "CAPACITY", "USED", "ENTRIES", "STEPS", "HITS", "STRATEGY", "PREDICTORS"]
    return _table(header, rows)


def details(status: Status) -> str:
    tuning = {
        "learner": status.learner,
        "m": status.m,
        "seed": "random" if status.seed < 0 else status.seed,
        "learning rate": status.learning_rate,
        "exploration rate": status.exploration_rate,
        "switches": status.switches,
    }
    given = ", ".join(f"{name} {value}" for name, value in tuning.items() if value is not None)
    facts = [
        ["capacity", f"{status.capacity:,}"],
        ["used", f"{status.used:,} ({status.used / status.capacity:.1%})"],
        ["entries", f"{status.entries:,} ({status.pinned:,} pinned)"],
        ["steps", f"{status.steps:,}"],
        ["hits", f"{status.hits:,} ({_hit_ratio(status)})"],
        ["misses", f"{status.misses:,} (cost {status.miss_cost:,.10g})"],
        ["declined", f"{status.declined:,} (bypass is {'on' if status.bypass else 'off'})"],
        ["departures", ", ".join(f"{count:,} {why}" for why, count in status.departures.items())],
        ["strategy", f"{status.strategy} ({given})"],
    ]
    if status.values:
        facts.insert(6, ["time saved", _duration(status.time_saved)])
    if guard := status.guard:
        state = f"in charge, following {guard.followed}" if guard.in_charge else "not in charge"
        facts.append(["guard", f"{state} (spells {guard.spells:,}, steps {guard.steps:,})"])
    if status.fallback:
        facts.append(["fallback", f"{status.fallback}, since no predictor is healthy"])
    return f"{_table(['name', status.name], facts)}\n\n{portfolio(status)}"


def portfolio(status: Status) -> str:
    rows = [
        [
            each.name,
            f"{each.weight:.1%}",
            f"{each.queries:,}",
            f"{each.estimated_misses:,.0f}",
            "-" if each.latency_ms is None else f"{each.latency_ms:.1f} ms",
            f"{each.health}: {each.problem}" if each.problem else each.health,
        ]
        for each in status.predictors
    ]
    return _table(["PREDICTOR", "WEIGHT", "QUERIES", "EST. MISSES", "LATENCY", "HEALTH"], rows)


def printable(text: str) -> str:
    """Keep escape codes, such as an import or a predictor might hold, off the terminal."""
    return text if text.isprintable() else repr(text)


def _summary(status: Status) -> list[str]:
    counts = (status.capacity, status.used, status.entries, status.steps)
    predictors = ", ".join(
        each.name if each.health == "healthy" else f"{each.name} ({each.health})"
        for each in status.predictors
    )
    numbers = [f"{count:,}" for count in counts]
    return [status.name, *numbers, _hit_ratio(status), status.strategy, predictors]


def _hit_ratio(status: Status) -> str:
    requests = status.hits + status.misses
    return f"{status.hits / requests:.1%}" if requests else "-"


def _duration(seconds: float) -> str:
    unit, length = ("h", 3600) if seconds >= 7200 else ("min", 60) if seconds >= 120 else ("s", 1)
    return f"{seconds / length:,.1f} {unit}"


def _table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Nothing is cut or wrapped to fit the terminal, so that a name can be copied or grepped."""
    lines = [list(map(printable, row)) for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    pads = [str.rjust if title in _NUMBERS else str.ljust for title in header[:-1]] + [str.ljust]
    return "\n".join(
        "  ".join(
            pad(cell, width) for pad, cell, width in zip(pads, line, widths, strict=True)
        ).rstrip()
        for line in lines
    )
