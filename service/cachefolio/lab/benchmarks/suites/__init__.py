"""The benchmarks' public traces: where they are kept, and the tables that describe them.

The traces belong to their publishers, so the project holds only facts about them. `sources.csv`
has their addresses, and `SUITE.csv` the peers' miss counts. docs/suites.md has the credits.

Each peer ran once on each case, from an empty cache. Theine was read through `get` and `set`.
vLLM's policies ran in the `CPUOffloadingManager` of vLLM 0.33.0, a prompt at a time. The others are
those of `libcachesim` 0.3.5, with default parameters. Its S3-FIFO does not work below 20 entries,
and is left out there.

A trace is cut at 500,000 requests. `phases` joins pieces of other traces, and the sessions of
`agents` were recorded apart and are given random starts. Only the suite `sized` has sizes: a key
keeps its first, and the capacities are 1% and 10% of all keys' bytes. It is scored in misses and in
bytes.
"""

from pathlib import Path

import platformdirs

TABLES = Path(__file__).parent

FIRST, SECOND, CHAINS, SIZED, HINTED = "traces", "traces-2", "prefixes", "sized", "hints"
"""Each suite is called as its folder is."""

SCORED = (FIRST, SECOND, CHAINS, SIZED)


class SuiteError(ValueError):
    """A suite cannot be fetched, or its folder lacks something."""


def cache_folder() -> Path:
    return platformdirs.user_cache_path("cachefolio") / "suites"


def default_folder() -> Path:
    """Return the user's cache folder, unless the suites lie where version 0.1 looked for them."""
    beside = Path("../shared")
    return beside if (beside / FIRST / "reference.csv").exists() else cache_folder()


def trace_path(folder: Path, suite: str, trace: str) -> Path:
    kind = {CHAINS: "jsonl", HINTED: "jsonl", SIZED: "csv"}.get(suite, "txt")
    return folder / suite / f"{trace}.{kind}.gz"


def require(path: Path) -> None:
    if not path.exists():
        raise SuiteError(f"{path} does not exist: `cachefolio benchmark fetch` downloads it")
