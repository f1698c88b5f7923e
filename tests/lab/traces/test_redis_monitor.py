import pytest
import redis


def log(*commands):
    """Each is `[@SECONDS] [CLIENT] COMMAND...`, where a client has a colon."""
    lines = []
    for command in commands:
        words = command.split()
        seconds = words.pop(0)[1:] if words[0].startswith("@") else "0"
        client = words.pop(0) if ":" in words[0] else "one:1"
        lines.append(f"{seconds}.0 [0 {client}] " + " ".join(f'"{word}"' for word in words))
    return "\n".join(lines)


@pytest.mark.parametrize(
    ("commands", "keys", "sizes"),
    [
        (["get k", "set k 123", "get k"], "kk", [3, 3]),
        (["GET k", "SETEX k 600 1234"], "k", [4]),
        (["get k", "psetex k 600 12"], "k", [2]),
        (["get k", r"set k \x00\xff\n\" NX EX 600"], "k", [4]),
        (["exists k", "setnx k 12"], "k", [2]),
        (["mget a b c", "mset a 1234 c 12"], "abc", [4, 1, 2]),
        (["hgetall k", "hset k f 12 g 34", "expire k 60", "hget k f"], "kk", [6, 6]),
        (["json.get k", "json.set k $ [1,2]"], "k", [5]),
        # Redis has evicted it, and the value is now another.
        (["set k 12", "get k", "get k", "set k 1234", "get k"], "kkkk", [2, 2, 4, 4]),
        # A pool of connections, and several clients that miss at once.
        (["one:1 get k", "get other", "one:2 set k 12"], ["k", "other"], [2, 1]),
        (["one:1 get k", "two:1 get k", "one:1 set k 12", "two:1 set k 12"], "kk", [2, 2]),
        # These writes fill nothing.
        (["set k 12", "get k"], "kk", [2, 2]),
        (["get k", "set k 12", "set k 123"], "kk", [2, 3]),
        (["one:1 get k", "two:1 set k 12"], "kk", [2, 2]),
        (["get k", "@100 set k 12"], "kk", [2, 2]),
        (["get k", "del k", "set k 12"], "kk", [2, 2]),
        (["get k", "incr k"], "kk", [1, 1]),
        (["hgetall k", "hset k f 12345", "hset k g 1"], "kk", [6, 6]),
    ],
)
def test_a_write_that_fills_a_miss_tells_its_size_and_is_no_request(read, commands, keys, sizes):
    workload, _ = read(log(*commands), sized=True)
    assert (workload.keys, workload.sizes) == (list(keys), sizes)
    assert read(log(*commands))[0].keys == list(keys)


def test_a_fill_keeps_its_ttl(read):
    assert read(log("get k", "setex k 5 v", "@4 get k", "@6 get k"))[0].removals == {2: ["k"]}


def test_what_a_real_redis_shows_of_a_cache(read, redis_url):
    values = {"watched-a": bytes(range(256)), "watched-é": "é".encode() * 10}
    with redis.Redis.from_url(redis_url, protocol=2) as client:
        watcher = client.connection_pool.get_connection()
        watcher.send_command("MONITOR")
        lines = [watcher.read_response()]
        for key in [*values, *values]:
            if client.get(key) is None:
                client.set(key, values[key], ex=60)
        client.delete(*values)
        while b'"DEL" "watched' not in lines[-1]:
            lines.append(watcher.read_response())
    text = b"\n".join(b"redis-1  | " + line for line in lines if b"watched" in line)
    workload, _ = read(text, sized=True)
    assert (workload.keys, workload.sizes) == ([*values] * 2, [256, 20] * 2)
