"""The output of Redis's MONITOR command.

It shows no replies. So a miss is known only by the write that follows the read and fills it.
"""

import math
import re
from collections import OrderedDict
from collections.abc import Iterator
from itertools import pairwise

from cachefolio.lab.traces import sizes
from cachefolio.lab.traces.chunks import Action, Chunk, Row
from cachefolio.lab.traces.source import Source
from cachefolio.lab.traces.values import is_integer

FILL_SECONDS = 30.0
"""How long a client may take to compute a value that it has missed."""

_MOST_UNFILLED_KEYS = 100_000
_MOST_READERS = 64

_ENTRY = re.compile(
    r'\+?(?P<time>\d{1,19}\.\d+) \[(?P<database>\d+) (?P<client>[^"]*)\] (?P<arguments>".*)'
)
# An unclosed quote takes the rest of the line, or each quote after it would be tried in turn.
_ARGUMENT = re.compile(r'"((?:[^"\\]|\\.)*+)("|.*)')
_ESCAPE = re.compile(rb"\\(x[0-9a-fA-F]{2}|.)")
_ESCAPED = {b"n": b"\n", b"r": b"\r", b"t": b"\t", b"a": b"\a", b"b": b"\b"}

_EXPIRES = {"expire": "ex", "pexpire": "px", "expireat": "exat", "pexpireat": "pxat"}
_REMOVALS = ("del", "unlink")
_CLEAR_THE_TTL = ("set", "getset", "mset", "persist")

_READS = (
    "get getex getrange getbit strlen bitcount bitpos dump hget hmget hgetall hkeys hvals hlen "
    "hexists hstrlen hrandfield hscan lindex llen lrange lpos smembers sismember smismember scard "
    "srandmember sscan zrange zrevrange zrangebyscore zrevrangebyscore zrangebylex zrevrangebylex "
    "zrank zrevrank zscore zmscore zcard zcount zscan geopos geodist geosearch xrange xrevrange "
    "xlen json.get"
)
_CHANGES = (
    "getdel getset setrange setbit append incr incrby incrbyfloat decr decrby bitfield hdel "
    "hincrby hincrbyfloat lpushx rpushx lpop rpop lrem lset ltrim linsert srem spop zincrby zrem "
    "zremrangebyrank zremrangebyscore zpopmin zpopmax pfadd geoadd xadd persist"
)
_READS_OF_EVERY_KEY = "mget exists touch sinter sunion sdiff pfcount"
_CAN_MISS = frozenset(f"{_READS} {_READS_OF_EVERY_KEY}".split())

# The commands that can fill a miss, and where the value is among the arguments after a key.
_REPLACEMENTS = {
    **dict.fromkeys(["set", "setnx", "mset", "msetnx"], slice(0, 1)),
    **dict.fromkeys(["setex", "psetex", "json.set"], slice(1, 2)),
}
_VALUES = _REPLACEMENTS | dict.fromkeys(
    ["hset", "hsetnx", "hmset", "lpush", "rpush", "sadd", "zadd"], slice(None)
)
_KEY_POSITIONS = {
    **dict.fromkeys([*f"{_READS} {_CHANGES}".split(), *_VALUES, *_EXPIRES], slice(0, 1)),
    **dict.fromkeys([*_READS_OF_EVERY_KEY.split(), *_REMOVALS], slice(None)),
    **dict.fromkeys(["mset", "msetnx"], slice(0, None, 2)),
    **dict.fromkeys(["rpoplpush", "lmove", "smove"], slice(0, 2)),
}


def matches(source: Source) -> bool:
    return source.log.has_entries(_ENTRY.match)


def read(source: Source) -> Iterator[Chunk]:
    return source.gather(sizes.settled(_rows(source), source.sized))


class _RecentReads:
    """Each connection's last read of a key, until a write fills it."""

    def __init__(self) -> None:
        self._by_key: OrderedDict[str, dict[str, Row]] = OrderedDict()

    def add(self, read: Row, client: str) -> None:
        reads = self._by_key.pop(read.key, {})
        reads.pop(client, None)
        self._by_key[read.key] = reads
        reads[client] = read
        if len(reads) > _MOST_READERS:
            del reads[next(iter(reads))]
        if len(self._by_key) > _MOST_UNFILLED_KEYS:
            self._by_key.popitem(last=False)

    def forget(self, key: str) -> None:
        self._by_key.pop(key, None)

    def take(self, write: Row, client: str) -> Row | None:
        """Return the read that `write` fills. With a pool, it came by another of a host's ports."""
        reads = self._by_key.get(write.key, {})
        host = client.rpartition(":")[0]
        for reader in (client, *reversed(reads)):
            if reader in reads and reader.rpartition(":")[0] == host:
                read = reads.pop(reader)
                if (write.time or 0) - (read.time or 0) <= FILL_SECONDS:
                    return read
        return None


def _rows(source: Source) -> Iterator[tuple[Row, bool]]:
    """Yield each row, and whether its size is that of the key's whole value."""
    recent = _RecentReads()
    for number, line in source.log.lines():
        entry = _ENTRY.match(line)
        found = _ARGUMENT.findall(entry["arguments"]) if entry else []
        words = [word for word, end in found if end == '"']
        if not entry or not words:
            if line not in ("OK", "+OK"):
                source.skipped.add("not a command", number)
            continue
        command, arguments, time = words[0].lower(), words[1:], float(entry["time"])
        positions = range(len(arguments))[_KEY_POSITIONS.get(command, slice(0))]
        if not positions:
            source.skipped.add("a command that uses no cached key", number)
        prefix = "" if entry["database"] == "0" else f"[{entry['database']}] "
        ttl = _ttl(command, arguments, time)
        for at in positions:
            key = prefix + _unescape(arguments[at]).decode(errors="backslashreplace")
            row = Row(number, key, time=time, ttl=ttl)
            if command in _CAN_MISS:
                recent.add(row, entry["client"])
                yield row, False
            elif command in _VALUES:
                after = arguments[at + 1 : at + 2] if len(positions) > 1 else arguments[at + 1 :]
                value = after[_VALUES[command]]
                row = row._replace(size=sum(len(_unescape(part)) for part in value))
                if read := recent.take(row, entry["client"]):
                    source.skipped.add("a write that fills a miss", number)
                    yield row._replace(line=read.line, action=Action.SET_TTL), True
                else:
                    yield row, command in _REPLACEMENTS
            elif command in (*_EXPIRES, "persist"):
                yield row._replace(action=Action.SET_TTL), False
            else:
                recent.forget(key)
                if command not in _REMOVALS:
                    yield row, False
                if command in (*_REMOVALS, "getdel"):
                    yield row._replace(action=Action.REMOVE), False


def _ttl(command: str, arguments: list[str], now: float) -> float | None:
    if command in ("setex", "psetex"):
        flags = ["ex" if command == "setex" else "px", *arguments[1:2]]
    elif command in _EXPIRES:
        flags = [_EXPIRES[command], *arguments[1:2]]
    else:
        start = {"set": 2, "getex": 1}.get(command, len(arguments))
        flags = [argument.lower() for argument in arguments[start:]]
    for unit, amount in pairwise(flags):
        if unit in _EXPIRES.values() and is_integer(amount.removeprefix("-")):
            seconds = int(amount) / (1000 if unit.startswith("p") else 1)
            return seconds - now if unit.endswith("at") else seconds
    clears = "persist" in flags or (command in _CLEAR_THE_TTL and "keepttl" not in flags)
    return math.inf if clears else None


def _unescape(argument: str) -> bytes:
    def byte(escape: re.Match[bytes]) -> bytes:
        code = escape[1]
        return bytes([int(code[1:], 16)]) if len(code) == 3 else _ESCAPED.get(code, code)

    return _ESCAPE.sub(byte, argument.encode())
