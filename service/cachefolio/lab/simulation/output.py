"""A comparison as JSON, as CSV, and as tables for people."""

import csv
import io
from typing import Any

from cachefolio.caching.capacity import Capacity, format_bytes
from cachefolio.lab.simulation.comparison import Comparison, change
from cachefolio.lab.simulation.results import Result
from cachefolio.lab.simulation.setup import BELADY, BEST_SWITCHING, FULL_FEEDBACK, STRATEGIES

LOSS_NAMES = {"misses": "misses", "bytes": "missed bytes", "cost": "miss cost"}
NOTABLE_GAIN = 0.01


def as_json(comparison: Comparison) -> dict[str, Any]:
    trace, workload, setup = comparison.trace, comparison.workload, comparison.setup
    return {
        "requests": len(workload),
        "distinct_keys": workload.distinct_keys,
        **({"distinct_bytes": workload.distinct_bytes} if workload.sizes else {}),
        "invalidations": trace.invalidations,
        "skipped": trace.skipped.counts.total(),
        "format": trace.format,
        **({"chains": workload.depths.count(1)} if workload.depths else {}),
        "minimize": setup.minimize,
        "predictors": tuple(setup.predictors),
        "bypass": setup.bypass,
        "hints": workload.hints is not None,
        "learner": setup.learner,
        "m": setup.m,
        "seed": setup.seed,
        "results": [_record(comparison, result) for result in comparison.results],
    }


def as_csv(comparison: Comparison) -> str:
    records = [_record(comparison, result) for result in comparison.results]
    text = io.StringIO()
    writer = csv.DictWriter(text, list(records[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(records)
    return text.getvalue()


def _record(comparison: Comparison, result: Result) -> dict[str, Any]:
    workload, missed = comparison.workload, result.course.missed
    return {
        "policy": result.policy,
        "capacity": result.capacity.amount,
        "unit": result.capacity.unit,
        "requests": len(workload),
        **missed.as_misses(comparison.requested, bool(workload.sizes), bool(workload.costs)),
        "regret": comparison.regret(result),
        "cpu_seconds": round(result.cpu_seconds, 4),
        **{
            f"steps_asleep.{name}": result.course.steps_asleep.get(name)
            for name in comparison.setup.may_sleep
        },
    }


def table(comparison: Comparison, capacity: Capacity) -> list[dict[str, str]]:
    """Return a row for each policy, best first. A column that would be empty is left out."""
    group, requested = comparison.by_capacity[capacity], comparison.requested
    best, workload = comparison.best_predictor(capacity), comparison.workload
    rows = [
        {
            "policy": result.policy + (" *" if result is best else ""),
            "misses": f"{result.misses:,}",
            "miss ratio": f"{result.misses / requested.count:.2%}",
            "bytes": format_bytes(result.missed_bytes) if workload.sizes else "",
            "cost": format_cost(result.miss_cost) if workload.costs else "",
            "vs lru": change(result, group.get("lru")),
            **({f"vs {best.policy}": change(result, best)} if best else {}),
            "CPU s": f"{result.cpu_seconds:.2f}",
        }
        for result in sorted(group.values(), key=lambda result: result.loss)
    ]
    filled = [name for name in rows[0] if any(row[name] for row in rows)]
    return [{name: row[name] for name in filled} for row in rows]


def format_cost(cost: float) -> str:
    return f"{cost:,.0f}" if 1000 <= abs(cost) < 1e15 else f"{cost:.4g}"


def verdict(comparison: Comparison, capacity: Capacity) -> str:
    """Say what the service would gain, and by what. It may be that nothing can be said."""
    group = comparison.by_capacity[capacity]
    served = next((group[name] for name in STRATEGIES if name in group), None)
    if served is None:
        return ""
    loss, sentences = LOSS_NAMES[comparison.setup.minimize], []
    if relations := _relations_to_predictors(comparison, served):
        sentences.append(f"In {loss}, {served.policy} is {' and '.join(relations)}.")
    for blind in comparison.without_hints:
        if blind.capacity == capacity and blind.loss:
            relation = _relation(served, blind)
            sentences.append(f"With the hints, it is {relation} {served.policy} without them.")
    for other in comparison.with_bypass:
        if other.capacity == capacity and other.loss < (1 - NOTABLE_GAIN) * served.loss:
            gain = 1 - other.loss / served.loss
            sentences.append(
                f"With --bypass, {served.policy} could decline keys, and would save {gain:.1%} of "
                f"its {loss}."
            )
    return "\n".join(sentences)


def _relations_to_predictors(comparison: Comparison, served: Result) -> list[str]:
    """A predictor is called the best only if the whole portfolio was there to compare."""
    group, best = (
        comparison.by_capacity[served.capacity],
        comparison.best_predictor(served.capacity),
    )
    if best is None or not best.loss:
        return []
    relations = [f"{_relation(served, best)} {best.policy}"]
    if group.keys() >= set(comparison.setup.predictors):
        relations = [f"{_relation(served, best)} the best predictor ({best.policy})"]
    if "lru" in group and best.policy != "lru":
        relations.insert(0, f"{_relation(served, group['lru'])} lru")
    return relations


def sleep_report(comparison: Comparison, capacity: Capacity) -> list[str]:
    requests = len(comparison.workload)
    return [
        f"Under {policy}, {name} slept through {steps / requests:.1%} of the requests."
        for policy, result in comparison.by_capacity[capacity].items()
        for name, steps in result.course.steps_asleep.items()
    ]


def _relation(result: Result, baseline: Result) -> str:
    excess = result.loss / baseline.loss - 1
    if abs(excess) < 0.0005:
        return "level with"
    return f"{abs(excess):.1%} {'above' if excess > 0 else 'below'}"


def legend(comparison: Comparison) -> dict[str, str]:
    """Explain those rows of the tables that are not a predictor."""
    has_bytes = any(capacity.in_bytes for capacity in comparison.by_capacity)
    is_exact = comparison.setup.minimize == "misses" and not has_bytes
    meanings = {
        "vote": "the default strategy; it follows the predictor that is doing best",
        "bandit": "the other strategy; it follows one predictor at a time, and samples the rest",
        BELADY: "knows the future; "
        + ("the optimum" if is_exact else "a heuristic with sizes or costs"),
        BEST_SWITCHING: f"the best sequence of predictors in hindsight, with at most "
        f"{comparison.setup.switch_budget} switches",
        FULL_FEEDBACK: "vote, if it could query every predictor at every step",
    }
    policies = {result.policy for result in comparison.results}
    shown = {name: meaning for name, meaning in meanings.items() if name in policies}
    if comparison.best_predictor(comparison.results[0].capacity):
        shown["marked *"] = "the best in hindsight of the predictors that are shown"
    return shown
