"""The real service with tiny pieces.

A cache of a hundred keys then takes every path that one of millions does. `CLOCK_AHEAD` and
`CLOCK_BACK` move the process's wall clock.
"""

import signal
import sys
import time
from pathlib import Path

from cachefolio import cli
from cachefolio.replica import snapshots
from cachefolio.store import pieces, slices
from cachefolio.values import contents

CLOCK_AHEAD, CLOCK_BACK = signal.SIGUSR1, signal.SIGUSR2
SIZES = [
    (pieces, "PIECE_BYTES", 1024),
    (contents, "PIECE_BYTES", 1024),
    (slices, "SLICE_ITEMS", 32),
    (slices, "SLICE_BYTES", 2048),
    (snapshots, "MOST_ENTRIES_IN_PLACE", 60),
]


def program(module=__name__):
    """The command that runs a module's `main`, from whichever directory."""
    root = str(Path(__file__).parents[2])
    return (
        sys.executable,
        "-c",
        f"import sys; sys.path += [{root!r}]; import {module} as m; m.main()",
    )


def main():
    for setting in SIZES:
        setattr(*setting)
    true_time = time.time
    signal.signal(CLOCK_AHEAD, lambda *_: setattr(time, "time", lambda: true_time() + 86_400))
    signal.signal(CLOCK_BACK, lambda *_: setattr(time, "time", true_time))
    cli.main()
