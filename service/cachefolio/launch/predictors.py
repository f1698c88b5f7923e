"""A portfolio of predictor microservices on this machine."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial

from cachefolio.launch.child import Child, running
from cachefolio.launch.ports import LOOPBACK, reserved_port
from cachefolio_predictors.connections import is_healthy, url_of


@contextmanager
def predictor_processes(names: Sequence[str], token: str | None = None) -> Iterator[dict[str, str]]:
    """Run one process for each policy, and yield their URLs by name once all of them answer."""
    with ExitStack() as stack:
        ports = {name: stack.enter_context(reserved_port()) for name in dict.fromkeys(names)}
        children = [_predictor(name, port, token) for name, port in ports.items()]
        stack.enter_context(running(children))
        urls = {name: url_of(LOOPBACK, port) for name, port in ports.items()}
        for child, url in zip(children, urls.values(), strict=True):
            child.wait_until(partial(is_healthy, url, seconds=2))
        yield urls


def _predictor(name: str, port: int, token: str | None) -> Child:
    # -P keeps files in the current folder from shadowing the standard library. The token goes
    # in the environment because other users can read a command line.
    command = [sys.executable, "-P", "-m", "cachefolio", "predictor", "--quiet"]
    return Child(
        [*command, "--host", LOOPBACK, "--port", str(port), "--", name],
        name=f"predictor {name}",
        env={"CACHEFOLIO_PREDICTOR_TOKEN": token or ""},
        grace_seconds=3,
    )
