"""`cachefolio benchmark`: reproduce the figures in the docs."""

import logging
from collections import defaultdict
from collections.abc import Container, Iterable
from itertools import groupby
from pathlib import Path
from statistics import geometric_mean
from typing import TYPE_CHECKING, Any

import click

from cachefolio.cli import _cache_options
from cachefolio.cli._benchmark_hints import hints_command, sleep_command
from cachefolio.cli._benchmark_speed import speed_command
from cachefolio.cli._benchmark_suites import fetch_command, reported_errors, row, shared_option
from cachefolio.cli._benchmark_values import values_command
from cachefolio.cli._options import option
from cachefolio.lab.benchmarks import suites
from cachefolio_predictors import catalog

if TYPE_CHECKING:
    from cachefolio.lab.benchmarks.contest import Contest
    from cachefolio.lab.benchmarks.score import Case, Result
    from cachefolio.lab.simulation import Setup


def _names(text: str) -> tuple[str, ...]:
    return tuple(filter(None, map(str.strip, text.split(","))))


def _setup(portfolio: tuple[str, ...], **settings: Any) -> "Setup":
    from cachefolio.lab.simulation import Setup

    return Setup(predictors=portfolio, **settings) if portfolio else Setup(**settings)


_portfolio_option = option(
    "--portfolio",
    "--predictors",
    "portfolio",
    callback=_cache_options.names,
    show_default="fast, or for prefixes chains",
    help=f"{', '.join(catalog.PORTFOLIOS)}, predictors or belady, separated by commas.",
)


@click.group("benchmark")
def command() -> None:
    """Reproduce the figures in the docs."""


command.add_command(fetch_command)
command.add_command(hints_command)
command.add_command(sleep_command)
command.add_command(speed_command)
command.add_command(values_command)


@command.command("score")
@shared_option
@option(
    "--suite",
    "wanted",
    type=click.Choice(suites.SCORED),
    multiple=True,
    help="Run only this suite; prefixes gives the chain score. May be repeated.",
)
@option(
    "--policy", "--strategy", "policy", default="vote", help="A strategy, or a policy to run alone."
)
@option(
    "--beside",
    show_default="lhd, or for prefixes prompts",
    help="Policies to run alone for comparison, separated by commas; '' for none.",
)
@_portfolio_option
@option("--m", type=click.IntRange(2, 1000), default=2, help="The access delay.")
@option("--cases", default="", help="Traces or trace@capacity, separated by commas.")
@option("--jobs", type=click.IntRange(1, 256), default=1, help="Cases to run at once.")
def score_command(
    shared: Path,
    wanted: tuple[str, ...],
    policy: str,
    beside: str | None,
    portfolio: tuple[str, ...],
    m: int,
    cases: str,
    jobs: int,
) -> None:
    """Compare misses with the best peer's, case by case, in each suite that has been fetched."""
    from cachefolio.lab.benchmarks import score

    fetched = [suite for suite in suites.SCORED if (shared / suite).is_dir()]
    names = list(dict.fromkeys(wanted or fetched or suites.SCORED))
    with reported_errors():
        chosen = score.read_cases(shared, names, _names(cases))
        setup = _setup(portfolio, m=m)
        for (suite, _), members in groupby(chosen, lambda case: (case.suite, case.minimize)):
            strongest = "prompts" if suite == suites.CHAINS else "lhd"
            policies = list(
                dict.fromkeys([policy, *_names(strongest if beside is None else beside)])
            )
            group = list(members)
            _show_score(group[0], policies, score.run(policies, setup, group, jobs))
    if not wanted:
        _say_what_was_not_run(shared, suites.SCORED, names)


def _say_what_was_not_run(shared: Path, names: Iterable[str], run: Container[str]) -> None:
    if absent := [name for name in names if name not in run]:
        click.echo(f"Not run, since {shared} lacks them: {', '.join(absent)}.", err=True)


def _show_score(first: "Case", policies: list[str], rows: Iterable[list["Result"]]) -> None:
    suite, unit, offline = first.suite, first.minimize, ["over offline"] if first.offline else []
    alone = [f"our {name} alone" for name in policies[1:]]
    row(f"case of {suite}", unit, "best peer", f"its {unit}", "ratio", *offline, *alone)
    results: list[Result] = []
    over_offline: list[float] = []
    ratios: dict[str, list[float]] = defaultdict(list)
    for result, *others in rows:
        case, misses = result.case, result.misses
        beside = [other.ratio for other in others]
        over = [misses / case.offline] if case.offline else []
        row(case.name, misses, case.winner, case.best_peer, result.ratio, *over, *beside)
        over_offline += over
        results.append(result)
        for name, ratio in zip([policies[0], *alone], [result.ratio, *beside], strict=True):
            ratios[name].append(ratio)
        for peer, count in case.peers.items():
            ratios[f"peer {peer}"].append(count / case.best_peer)

    click.echo()
    row("policy", "chain score" if suite == suites.CHAINS else "score", "worst case", "cases")
    for name, column in sorted(ratios.items(), key=lambda item: geometric_mean(item[1])):
        row(name, f"{geometric_mean(column):.4f}", max(column), len(column))
    seconds = sum(result.cpu_seconds for result in results)
    microseconds = 1e6 * seconds / sum(result.requests for result in results)
    facts = [f"{microseconds:.1f} µs of CPU a request"]
    if over_offline:
        share = geometric_mean(over_offline)
        facts.insert(0, f"{share:.4f} of the misses of a policy that knows the future")
    click.echo(f"\n{policies[0]}: {', '.join(facts)}\n")


@command.command("sized")
@shared_option
@_portfolio_option
@click.pass_context
def sized_command(context: click.Context, shared: Path, portfolio: tuple[str, ...]) -> None:
    """The same as `score --suite sized`: caches that count bytes, with bypass."""
    context.invoke(score_command, shared=shared, wanted=(suites.SIZED,), portfolio=portfolio)


@command.command("robustness")
@option("--steps", type=click.IntRange(100, 10**7), default=200_000, help="In each scenario.")
@option("--seed", type=click.IntRange(0, 2**32), default=0, help="For workloads and probes.")
@option(
    "--random",
    "count",
    type=click.IntRange(1, 10**5),
    help="Try so many random workloads of 60,000 requests, in place of the scenarios.",
)
@option("--bypass", is_flag=True, help="Let the caches of the random workloads decline keys.")
def robustness_command(steps: int, seed: int, count: int | None, bypass: bool) -> None:
    """Compare vote with its best predictor, where something tries to fool it."""
    from cachefolio.lab.benchmarks import robustness

    if count:
        _show_contests("random workload", robustness.random_contests(count, seed, bypass))
        return
    if bypass:
        raise click.UsageError("--bypass goes with --random")
    logging.getLogger("cachefolio.portfolio.local").disabled = True  # the failures are meant
    contests = (
        (f"{scenario.name}@{scenario.capacity}", scenario.run(steps, seed))
        for scenario in robustness.scenarios()
    )
    _show_contests("scenario", contests)


def _show_contests(title: str, contests: Iterable[tuple[str, "Contest"]]) -> None:
    row(title, "vote", "best predictor", "its loss", "ratio")
    ratios = []
    for name, contest in contests:
        row(name, round(contest.vote_loss), contest.best, round(contest.best_loss), contest.ratio)
        ratios.append(contest.ratio)
    click.echo(f"geometric mean {geometric_mean(ratios):.3f}, worst case {max(ratios):.3f}\n")
