"""The flags that set up a cache, which `simulate` and `replay` must read alike."""

import re
from collections.abc import Callable
from typing import Any

import click

from cachefolio.caching import limits
from cachefolio.caching.capacity import Capacity, Percentage, parse_capacity
from cachefolio.cli._options import Command, is_plain_url, option
from cachefolio.lab.objective import OBJECTIVES
from cachefolio.lab.traces import Trace, TraceOptions
from cachefolio_predictors import catalog


def names(ctx: click.Context, parameter: click.Parameter, text: str | None) -> tuple[str, ...]:
    """Split a list of policies, in which a portfolio's name stands for its predictors."""
    found: list[str] = []
    for name in [] if text is None else map(str.strip, text.split(",")):
        # This also keeps formulas out of CSV output, and escape codes off the terminal.
        if not re.fullmatch(r"\w[\w.:-]*", name):
            raise click.BadParameter(f"{name!r} is not a policy's name or module:Class")
        found += catalog.PORTFOLIOS.get(name, [name])
    return tuple(dict.fromkeys(found))


def names_or_urls(
    ctx: click.Context, parameter: click.Parameter, text: str | None
) -> tuple[str, ...]:
    found: list[str] = []
    for part in [] if text is None else map(str.strip, text.split(",")):
        if "://" in part and not is_plain_url(part):
            # The text is not quoted back, since it may hold a password.
            raise click.BadParameter("a predictor's URL is http://HOST:PORT, with no password")
        found += [part] if "://" in part else names(ctx, parameter, part)
    return tuple(dict.fromkeys(found))


def capacity_of(text: str) -> Capacity | Percentage:
    try:
        return parse_capacity(text)
    except ValueError as error:
        raise click.BadParameter(str(error), param_hint="--capacity") from None


def objective_of(minimize: str | None, trace_options: TraceOptions) -> str:
    if minimize == "cost" and not trace_options.cost_column:
        raise click.UsageError("--minimize cost needs --cost-column")
    return minimize or ("cost" if trace_options.cost_column else "misses")


def trace_for(
    path: str, trace_options: TraceOptions, in_bytes: bool, minimize: str, chains: bool
) -> Trace:
    """Read sizes only if they matter, so that a bad one cannot stop a run that counts entries."""
    sized = in_bytes or minimize == "bytes" or trace_options.size_column is not None
    return Trace(path, trace_options, sized=sized, chains=chains)


def given(flags: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in flags.items() if value not in (None, ())}


def cache_options(predictors_help: str, takes_urls: bool = False) -> Callable[[Command], Command]:
    """Add the flags. Those not given are None or empty, so that the service's defaults hold."""
    flags: list[Any] = [
        option(
            "--chains",
            is_flag=True,
            help="Take each list of keys as a chain, such as a prompt's blocks: a key hits only "
            "if all before it do.",
        ),
        option(
            "--bypass",
            is_flag=True,
            default=None,
            help="Let the cache decline a key that is worth less than what it would displace.",
        ),
        option("--no-hints", is_flag=True, help="Ignore the trace's hints."),
        option(
            "--minimize",
            type=click.Choice(OBJECTIVES),
            help="What a miss costs: 1, the key's size, or --cost-column.",
            show_default="cost with --cost-column, else misses",
        ),
        option(
            "--predictors",
            "--portfolio",
            callback=names_or_urls if takes_urls else names,
            metavar="NAME[,NAME...]",
            help=predictors_help,
        ),
        option(
            "--learner",
            type=click.Choice(["share", "hedge"]),
            help="How weights are learned: share follows a changing leader, hedge a fixed one.",
            show_default="share",
        ),
        option(
            "--m",
            type=click.IntRange(2, limits.MAX_DELAY),
            help="A predictor shows its state after m - 1 queries in a row.",
            show_default="2",
        ),
        option(
            "--seed",
            type=click.IntRange(0, limits.MAX_SEED),
            help="For the random choices of the strategy and the predictors.",
            show_default="0",
        ),
        option(
            "--learning-rate",
            type=float,
            help="How fast the weights move.",
            show_default="tuned as it runs",
        ),
        option(
            "--exploration-rate",
            type=float,
            help="The part of the steps that bandit spends exploring.",
            show_default="tuned as it runs",
        ),
    ]

    def add(command: Command) -> Command:
        for flag in reversed(flags):
            flag(command)
        return command

    return add
