"""The flags that say how to read a trace, for every command that takes one."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import click

from cachefolio.cli._options import option
from cachefolio.lab.traces import FORMATS, Trace, TraceError, TraceOptions
from cachefolio.lab.traces.values import TIME_UNITS

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}


def _delimiter(ctx: click.Context, parameter: click.Parameter, value: str | None) -> str | None:
    if value is None:
        return None
    value = _DELIMITER_NAMES.get(value, value)
    if len(value) != 1 or value in '"\r\n':
        raise click.BadParameter("give one character other than a quote, or tab, or space")
    return value


def _column(role: str, meaning: str) -> Any:
    return option(f"--{role}-column", metavar="NAME|N", help=f"The column or field {meaning}.")


_FLAGS = (
    option(
        "--format",
        type=click.Choice(FORMATS, case_sensitive=False),
        metavar="NAME",
        help=f"Override the detected format: {', '.join(FORMATS)}.",
    ),
    _column("key", "of the keys, by name or by number from 1"),
    _column("size", "of the sizes in bytes"),
    _column("cost", "of what each miss costs"),
    _column("op", "in which 'delete' marks an invalidation"),
    _column("ttl", "of the TTLs in seconds"),
    _column("time", "of the times, for TTLs, chains and hints"),
    _column("host", "of the site's name, which becomes part of the key"),
    option(
        "--hint-column",
        metavar="NAME|N",
        multiple=True,
        help="A column or field that predictors get as a hint. Repeat it for more.",
    ),
    option("--time-unit", type=click.Choice(TIME_UNITS), help="Override the times' detected unit."),
    option("--header/--no-header", default=None, help="Whether a table has a header."),
    option("--delimiter", callback=_delimiter, help="Override the detected delimiter."),
    option("--decimal-mark", type=click.Choice([".", ","]), help="How to read 1,234 and 1.234."),
    option("--encoding", help="Override the detected text encoding."),
    option("--limit", type=click.IntRange(min=1), metavar="N", help="Stop after N requests."),
)


def trace_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add the flags, and pass them as one argument, `trace_options`.

    A `TraceError` that leaves the command becomes its error message.
    """

    @functools.wraps(command)
    def with_trace_options(**arguments: Any) -> None:
        given = {
            field.name: arguments.pop(field.name) for field in dataclasses.fields(TraceOptions)
        }
        try:
            command(trace_options=TraceOptions(**given), **arguments)
        except TraceError as error:
            raise click.ClickException(str(error)) from None

    for flag in reversed(_FLAGS):
        flag(with_trace_options)
    return with_trace_options


def echo_notes(trace: Trace) -> None:
    """Tell the user, on standard error, how the trace was read and which rows were skipped."""
    for note in trace.notes():
        click.echo(note[0].upper() + note[1:] + ".", err=True)
