"""`cachefolio benchmark fetch`, and what all benchmarks share: the suites' folder, and printing."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import click

from cachefolio.cli._options import option
from cachefolio.lab.benchmarks import suites

_FOLDER = click.Path(file_okay=False, path_type=Path)
_ALL = (*suites.SCORED, suites.HINTED)
_FORMER_NAMES = {"formats": suites.SIZED}

shared_option = option(
    "--shared",
    type=_FOLDER,
    default=suites.default_folder,
    show_default="where `fetch` puts them",
    help="The folder that holds the suites.",
)


@click.command("fetch")
@option(
    "--shared",
    type=_FOLDER,
    default=suites.cache_folder,
    show_default="your cache folder",
    help="The folder to put the suites in.",
)
@option(
    "--suite",
    "wanted",
    type=click.Choice([*_ALL, *_FORMER_NAMES]),
    multiple=True,
    help="Fetch only this suite; formats is another name for sized. May be repeated.",
)
@option(
    "--mirror",
    metavar="URL",
    default="https://raw.githubusercontent.com",
    help="A server that has each original as OWNER/REPOSITORY/COMMIT/PATH.",
)
def fetch_command(shared: Path, wanted: tuple[str, ...], mirror: str) -> None:
    """Download the public traces from their publishers, and prepare the suites.

    It downloads about 55 MB, and checks each file. Files that are there already are kept, so a
    run that was cut short can be run again. A sized trace that cannot be had is an error only with
    --suite sized.
    """
    from cachefolio.lab.benchmarks.suites.fetch import fetch

    wanted = tuple(_FORMER_NAMES.get(name, name) for name in wanted)
    failed: list[Path] = []
    try:
        for path, failure in fetch(shared, wanted or _ALL, mirror):
            name = path.relative_to(shared)
            click.echo(f"Failed {name}: {failure}" if failure else f"Prepared {name}", err=True)
            if failure:
                failed.append(name)
    except (OSError, ValueError) as error:
        raise click.ClickException(str(error)) from error
    if any(wanted or name.parent.name != suites.SIZED for name in failed):
        raise click.ClickException(f"{len(failed)} of the files failed; the others are in {shared}")
    if failed:
        click.echo("Warning: `benchmark score` will leave out the traces that failed.", err=True)
    click.echo(f"The suites are in {shared}. docs/suites.md credits their publishers.")


def row(name: str, *cells: str | int | float) -> None:
    """Print a row at once, since a whole table takes minutes."""
    formats = {str: "", int: ",", float: ".3f"}
    click.echo(f"{name:24}" + "".join(f" {cell:>16{formats[type(cell)]}}" for cell in cells))


@contextlib.contextmanager
def reported_errors() -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError) as error:
        raise click.ClickException(str(error)) from error
