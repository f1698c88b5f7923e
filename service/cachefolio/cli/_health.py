"""The image's health check: `python -m cachefolio.cli._health`.

It reads the same variables as `serve` and `predictor`, by the same rules, to find the server.
"""

import click

from cachefolio.cli._options import address_options
from cachefolio_predictors.connections import is_healthy, url_of

_PATIENCE_SECONDS = 4.0


@click.command()
@address_options
def command(host: str, port: int) -> None:
    """Exit with status 0 if the server at this address answers /healthz."""
    url = url_of("127.0.0.1" if host in ("0.0.0.0", "::") else host, port)
    if not is_healthy(url, _PATIENCE_SECONDS):
        raise click.ClickException(f"{url}/healthz does not answer with success")


if __name__ == "__main__":
    command()
