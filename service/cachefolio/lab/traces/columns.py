"""Which column holds what: by the user's choice, or else by its name."""

import re
from collections.abc import Iterator, Mapping, Sequence

from cachefolio.caching.limits import MAX_HINTS
from cachefolio.lab.traces import hints
from cachefolio.lab.traces.options import TraceOptions
from cachefolio.lab.traces.problems import TraceError, quoted
from cachefolio.lab.traces.values import is_integer

# For each role, names in tiers. A later tier counts only if no column is in an earlier one.
_NAMES = {
    "key": (
        "key cachekey keys",
        "id objectid objid object objectkey url uri requesturi requesturl path file filename lbn "
        "lba block blockid page pageid item itemid hash hashids checkpointmodelversionid",
        "csuristem",
        "csuri",
    ),
    "size": (
        "size objectsize objsize sizebytes",
        "bytes valuesize filesize contentlength length bodybytessent bytessent responsesize",
        "scbytes",
    ),
    "time": ("time timestamp ts optime datetime clocktime", "date", "t arrivaltime"),
    "path": ("url uri requesturi requesturl path csuristem csuri",),
    "host": ("cshost httphost vhost virtualhost", "xhostheader servername"),
    "host or client": ("host hostname",),
    "client": ("remoteaddr remoteip clientip client cip ip remote remotehost clientaddr",),
    "query": ("csuriquery querystring args query",),
}
_KNOWN = {role: [tier.split() for tier in tiers] for role, tiers in _NAMES.items()}


def plain(name: str) -> str:
    """Reduce `Object ID`, `object_id` and `objectId` to one spelling."""
    return re.sub(r"[\W_]", "", name.casefold()) or name


def is_known(name: str, role: str) -> bool:
    return any(plain(name) in tier for tier in _KNOWN[role])


def count_known(names: Sequence[str]) -> int:
    return sum(any(is_known(name, role) for role in _KNOWN) for name in names)


def names_the_key(names: Sequence[str], options: TraceOptions) -> bool:
    wanted = options.key_column
    if wanted and not is_integer(wanted):
        return plain(wanted) in map(plain, names)
    return any(is_known(name, "key") for name in names)


def choose(
    names: Sequence[str],
    sample: Sequence[Sequence[str]],
    options: TraceOptions,
    usual: Mapping[str, int],
    *,
    sized: bool,
    chains: bool,
) -> dict[str, int]:
    """Return the position of each column to be read, by role. Unnamed columns have empty names.

    `usual` has the positions that the format itself fixes. A flag moves one role and no other.
    """
    parts = ("host", "query") if options.key_column else ()  # A key that is named stands alone.
    chosen = {role: at for role, at in usual.items() if role not in parts}
    chosen |= {role: find(name, names, role) for role, name in options.columns().items()}
    if "key" not in chosen:
        chosen["key"] = _only(_key_candidates(names, sample), "key", names, sample)
    if not options.key_column and is_known(names[chosen["key"]], "path"):
        chosen = _rest_of_the_url(names) | chosen
    chosen |= _hint_columns(names, options)
    has_times = time_column(names, options) is not None or "time" in chosen
    needs_times = "ttl" in chosen or (has_times and (chains or bool(options.hint_column)))
    for role, needed in (("size", sized), ("time", needs_times)):
        if not needed:
            chosen.pop(role, None)
        elif role not in chosen:
            chosen[role] = _only(_candidates(names, role), role, names, sample)
    return chosen


def time_column(names: Sequence[str], options: TraceOptions) -> int | None:
    if options.time_column:
        return find(options.time_column, names, "time")
    return next(iter(_candidates(names, "time")), None)


def _hint_columns(names: Sequence[str], options: TraceOptions) -> dict[str, int]:
    """A hint is named after its column, or else after that column's number."""
    found = {}
    for wanted in options.hint_column:
        index = find(wanted, names, "hint")
        name = names[index].removeprefix(f"{hints.FIELD}.") or str(index + 1)
        found[hints.ROLE + (hints.NEXT_USE if plain(name) == "nextuse" else name)] = index
    if len(found) > MAX_HINTS:
        raise TraceError(f"--hint-column may be given at most {MAX_HINTS} times")
    return found


def doubts(
    names: Sequence[str], sample: Sequence[Sequence[str]], chosen: Mapping[str, int]
) -> Iterator[str]:
    """Yield what the user should check about a choice of columns."""
    if sample and "size" in chosen and {*_values(sample, chosen["size"])} <= {"-"}:
        yield "the first rows have no sizes, and count as 1 byte each"
    if "host" not in chosen and is_known(names[chosen["key"]], "path"):
        for index in _candidates(names, "host") + _candidates(names, "host or client"):
            yield (
                f"the key leaves out the column {quoted(names[index])}; if that names the site, "
                "give it as --host-column"
            )


def _values(sample: Sequence[Sequence[str]], index: int) -> list[str]:
    return [row[index] for row in sample if index < len(row) and row[index]]


def _rest_of_the_url(names: Sequence[str]) -> dict[str, int]:
    """A path alone would make one key of the same page on two sites, or with two queries."""
    hosts = _candidates(names, "host")
    if not hosts and _candidates(names, "client"):
        # Many logs call the client `host`. That is ruled out if the client has its own column.
        hosts = _candidates(names, "host or client")
    found = {"host": hosts, "query": _candidates(names, "query")}
    return {role: positions[0] for role, positions in found.items() if positions}


def find(wanted: str, names: Sequence[str], role: str) -> int:
    matches = [index for index, name in enumerate(names) if name == wanted] or [
        index for index, name in enumerate(names) if plain(name) == plain(wanted)
    ]
    if len(matches) == 1:
        return matches[0]
    if is_integer(wanted) and 1 <= int(wanted) <= len(names):
        return int(wanted) - 1
    cause = "names several columns, so give its number" if matches else "is not a column"
    raise TraceError(f"--{role}-column {quoted(wanted)} {cause}; {_listing(names)}")


def _candidates(names: Sequence[str], role: str) -> list[int]:
    for tier in _KNOWN[role]:
        if found := [index for index, name in enumerate(names) if plain(name) in tier]:
            return found
    return []


def _key_candidates(names: Sequence[str], sample: Sequence[Sequence[str]]) -> list[int]:
    if len(names) == 1 and not is_known(names[0], "time"):
        return [0]
    return [
        index
        for index in _candidates(names, "key")
        if not (plain(names[index]) == "id" and _numbers_the_rows(_values(sample, index)))
    ]


def _numbers_the_rows(values: list[str]) -> bool:
    if len(values) < 3 or not all(map(is_integer, values)):
        return False
    return all(int(value) == count for count, value in enumerate(values, int(values[0])))


def _only(
    candidates: list[int], role: str, names: Sequence[str], sample: Sequence[Sequence[str]]
) -> int:
    if len(candidates) == 1:
        return candidates[0]
    shown = names if any(names) or not sample else sample[0]
    advice = ", or pass --format keys if each whole line is a key" if role == "key" else ""
    raise TraceError(
        f"cannot tell which column is the {role}; {_listing(shown)}. "
        f"Give its name or number with --{role}-column{advice}"
    )


def _listing(names: Sequence[str]) -> str:
    if not any(names):
        return f"there is no header, and the columns are 1 to {len(names)}"
    listed = ", ".join(f"{number} {quoted(name)}" for number, name in enumerate(names[:30], 1))
    return f"the columns are {listed}"
