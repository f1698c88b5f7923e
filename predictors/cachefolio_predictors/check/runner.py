"""Runs every rule against one predictor, each in sessions of its own."""

import asyncio
import contextlib
import inspect
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Literal

from cachefolio_predictors.check import answer_rules, session_rules
from cachefolio_predictors.check.target import Target, ViolationError
from cachefolio_predictors.connections import Pool

Rule = Callable[[Target], Awaitable[None]]

# If one of these fails, all the rest would fail for the same reason.
_PREREQUISITES: list[Rule] = [session_rules.health, session_rules.start]
_REQUIRED: list[Rule] = [
    session_rules.calls_without_queries,
    session_rules.restart,
    session_rules.unknown_session,
    session_rules.wrong_position,
    session_rules.lower_epoch,
    session_rules.higher_epoch,
    session_rules.separate_sessions,
    session_rules.delete,
    session_rules.unknown_fields,
    session_rules.invalid_calls,
    answer_rules.differences,
    answer_rules.full,
    answer_rules.warmups,
    answer_rules.columns,
    answer_rules.sizes_and_costs,
    answer_rules.removals,
    answer_rules.resizes,
    answer_rules.chains,
    answer_rules.bypass,
    answer_rules.hints,
    answer_rules.large_call,
]
# A predictor that prefetches may fail `opaque_keys` in good faith.
_ADVISED: list[Rule] = [
    answer_rules.opaque_keys,
    answer_rules.reproducible,
    session_rules.keep_alive,
]


@dataclass(frozen=True)
class Finding:
    name: str
    outcome: Literal["pass", "fail", "warn", "skip"]
    rule: str
    evidence: str = ""
    """What was sent and received, safe to print on a terminal."""


def check_predictor(url: str, token: str | None = None, timeout: float = 10.0) -> list[Finding]:
    """Test the predictor at `url`. It may be in use: no session but the check's own is touched."""
    return asyncio.run(_check_all(url, token, timeout))


async def _check_all(url: str, token: str | None, timeout: float) -> list[Finding]:
    rules = [*_PREREQUISITES, *_REQUIRED, *([session_rules.token] if token else []), *_ADVISED]
    findings: list[Finding] = []
    # The service's own client, so that a predictor that passes here is understood there.
    with contextlib.closing(Pool(url, resends=True)) as pool:
        target = Target(pool, token, timeout)
        blocked = False
        for rule in rules:
            findings.append(_finding(rule, "skip") if blocked else await _check(rule, target))
            blocked |= rule in _PREREQUISITES and findings[-1].outcome == "fail"
    return findings


async def _check(rule: Rule, target: Target) -> Finding:
    try:
        await rule(target)
    except ViolationError as violation:
        return _finding(rule, "warn" if rule in _ADVISED else "fail", str(violation))
    finally:
        while target.sessions:
            with contextlib.suppress(ViolationError):
                await target.send("DELETE", target.sessions.pop())
    return _finding(rule, "pass")


def _finding(
    rule: Rule, outcome: Literal["pass", "fail", "warn", "skip"], evidence: str = ""
) -> Finding:
    statement = " ".join((inspect.getdoc(rule) or "").split())
    return Finding(rule.__name__.replace("_", " "), outcome, statement, evidence)
