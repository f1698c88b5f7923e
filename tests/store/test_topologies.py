"""The service on Redis 7 over TLS, on a cluster whose slots move, and behind Sentinel."""

import asyncio
import re
import shutil
import subprocess
import time
from contextlib import ExitStack, contextmanager, suppress
from itertools import pairwise
from pathlib import Path

import pytest
import redis

from cachefolio.launch.ports import LOOPBACK, reserved_port
from cachefolio.store import pieces
from cachefolio.store.connection import connect
from cachefolio.store.layout import INDEX, Keys, Summary
from cachefolio.store.store import Store
from tests.faults import miniature
from tests.faults.servers import PASSWORD, RedisServer, paused, together
from tests.faults.traffic import CACHES, Traffic
from tests.stack import Service, external, wait_for


@pytest.fixture
def serve(predictor_urls):
    """Start ready replicas on a Redis URL, and see afterwards that they kept its password."""
    two = dict(list(predictor_urls.items())[:2])

    @contextmanager
    def replicas(url, count=1):
        flags = *external(url, two), "--snapshot-steps", 1000
        program = miniature.program()
        with together(*(Service(*flags, program=program) for _ in range(count))) as services:
            wait_for(lambda: all(each.http.get("/readyz").is_success for each in services))
            yield services
            for output in (each.output() for each in services):
                assert PASSWORD not in output
                assert "Traceback" not in output

    return replicas


def documented_acl():
    page = (Path(__file__).parents[2] / "docs/durability.md").read_text()
    return re.search(r"`(~cachefolio.*?)`", page)[1]


@pytest.mark.skipif(
    not (shutil.which("redis-server") and shutil.which("openssl")),
    reason="needs redis-server and openssl, since the embedded server has no TLS",
)
def test_redis_proper_over_tls_as_a_restricted_user(serve, tmp_path):
    key, certificate = tmp_path / "key.pem", tmp_path / "certificate.pem"
    request = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test"
    names = ["-addext", f"subjectAltName=IP:{LOOPBACK}", "-keyout", key, "-out", certificate]
    subprocess.run([*request.split(), *names], check=True, capture_output=True)
    with ExitStack() as stack:
        port = stack.enter_context(reserved_port())
        tls = f"tls-port {port}", f"tls-cert-file {certificate}", f"tls-key-file {key}"
        user = f"user service on >{PASSWORD} {documented_acl()}"
        server = RedisServer(*tls, "tls-auth-clients no", user, binary=shutil.which("redis-server"))
        stack.enter_context(server)
        url = f"rediss://service:{PASSWORD}@{LOOPBACK}:{port}/2?ssl_ca_certs={certificate}"
        [service] = stack.enter_context(serve(url))
        with Traffic([service.url], with_values=True) as traffic:
            traffic.wait_for_steps(1500)
            with server.full() as has_refused:
                traffic.wait_for(has_refused)
            server.kill()
            server.start()
            traffic.wait_for_steps(500)
        assert traffic.violations() == []
        assert list(server.client.info("keyspace")) == ["db2"]


@pytest.fixture
def nodes():
    """Three primaries, and a node without slots."""
    with ExitStack() as stack:
        buses = [stack.enter_context(reserved_port()) for _ in range(4)]
        servers = [RedisServer("cluster-enabled yes", f"cluster-port {bus}") for bus in buses]
        nodes = stack.enter_context(together(*servers))
        shares = pairwise([0, 5461, 10922, 16384])
        for number, (node, (start, stop)) in enumerate(zip(nodes[:3], shares, strict=True), 1):
            command(node, "CLUSTER", "SET-CONFIG-EPOCH", number)
            command(node, "CLUSTER", "ADDSLOTSRANGE", start, stop - 1)
        for node, bus in zip(nodes, buses, strict=True):
            for other in set(nodes) - {node}:
                command(other, "CLUSTER", "MEET", LOOPBACK, node.port, bus)
        wait_for(lambda: all(b"state:ok" in command(node, "CLUSTER", "INFO") for node in nodes))
        yield nodes


def command(server, *words):
    return server.client.execute_command(*words)


def migrate(nodes, key, between_keys):
    """Move the slot of `key` to the next node, a key at a time."""
    slot = command(nodes[0], "CLUSTER", "KEYSLOT", key)
    source = next(node for node in nodes if command(node, "CLUSTER", "COUNTKEYSINSLOT", slot))
    target = nodes[nodes.index(source) - 1]
    source_id, target_id = (command(node, "CLUSTER", "MYID") for node in (source, target))
    command(target, "CLUSTER", "SETSLOT", slot, "IMPORTING", source_id)
    command(source, "CLUSTER", "SETSLOT", slot, "MIGRATING", target_id)
    while keys := command(source, "CLUSTER", "GETKEYSINSLOT", slot, 1):
        source.client.migrate(LOOPBACK, target.port, keys, 0, 60_000, auth=PASSWORD)
        between_keys()
    for node in (target, source):
        command(node, "CLUSTER", "SETSLOT", slot, "NODE", target_id)
    assert command(target, "CLUSTER", "COUNTKEYSINSLOT", slot)


def promote(standby, primary):
    """Replace a primary by a replica that has all its data."""
    command(standby, "CLUSTER", "REPLICATE", command(primary, "CLUSTER", "MYID"))
    wait_for(lambda: standby.client.info("replication").get("master_link_status") == "up")
    written = primary.client.info("replication")["master_repl_offset"]
    wait_for(lambda: standby.client.info("replication")["master_repl_offset"] >= written)
    primary.kill()
    command(standby, "CLUSTER", "FAILOVER", "TAKEOVER")


def test_a_cluster_through_slot_migrations_a_crash_and_a_failover(serve, nodes):
    *cluster, standby = nodes
    with reserved_port() as closed:
        hosts = f"{LOOPBACK}:{closed},{LOOPBACK}:{cluster[0].port}"
        with serve(f"redis+cluster://:{PASSWORD}@{hosts}", count=2) as services:
            with Traffic([service.url for service in services], with_values=True) as traffic:
                for key in (INDEX, *(Keys.of(name).meta for name in (*CACHES, "values"))):
                    traffic.wait_for_steps(300)
                    migrate(cluster, key, lambda: time.sleep(0.05))
                fullest = max(cluster, key=lambda node: node.client.dbsize())
                fullest.kill()
                fullest.start()
                traffic.wait_for_steps(1000)
            promote(standby, fullest)
            assert traffic.violations() == []
            http = services[0].http
            listed = wait_for(lambda: http.get("/v1/caches").json().get("caches"))
            assert {each["name"] for each in listed} == {"default", "values", *CACHES}
            for each in listed:
                assert http.delete(f"/v1/caches/{each['name']}").status_code == 204
            for node in set(nodes) - {fullest}:
                # Of a snapshot that the crash broke off, pieces may stay until they expire.
                assert all(b"_draft:" in key for key in node.client.scan_iter())


def test_a_snapshot_is_replaced_whole_while_its_slot_begins_to_migrate(nodes, tiny_pieces):
    keys = Keys.of("moving")
    source = next(node for node in nodes if holds(node, keys.meta))
    slot, target = command(source, "CLUSTER", "KEYSLOT", keys.meta), nodes[nodes.index(source) - 2]

    async def snapshot(byte, migrates):
        yield byte * 4 * pieces.PIECE_BYTES
        if migrates:
            target_id = command(target, "CLUSTER", "MYID")
            command(source, "CLUSTER", "SETSLOT", slot, "MIGRATING", target_id)

    async def save():
        async with connect(f"redis+cluster://:{PASSWORD}@{LOOPBACK}:{source.port}") as client:
            store = Store(client)
            await store.create("moving", snapshot(b"a", False), Summary(0), 1)
            journal = await store.acquire("moving", "test")
            await journal.append(b"entry", Summary(1, 10**6), {b"key": b"receipt"})
            await journal.renew()
            await journal.save_snapshot(snapshot(b"b", True), 1, Summary(1), 10)
            return b"".join(await pieces.download(client, keys))

    assert asyncio.run(save()) == b"b" * 4 * pieces.PIECE_BYTES


def test_a_replica_is_ready_while_any_shard_takes_writes(serve, nodes):
    def status_of(service, name):
        return service.http.get(f"/v1/caches/{name}").status_code

    url = "redis+cluster://:{}@{}".format(
        PASSWORD, ",".join(f"{LOOPBACK}:{node.port}" for node in nodes)
    )
    for node in nodes:
        node.client.config_set("cluster-require-full-coverage", "no")
    with serve(url) as [service]:
        names = [service.create(f"cache-{number}", capacity=2).name for number in range(8)]
        spared = next(node for node in nodes[:3] if not holds(node, "cachefolio:probe", INDEX))
        [name, *_] = [name for name in names if holds(spared, Keys.of(name).meta)]
        for node in set(nodes[:3]) - {spared}:
            node.kill()
        with serve(url) as [latecomer]:
            for each in (service, latecomer):
                assert wait_for(lambda each=each: each.http.get("/readyz").is_success)
            assert wait_for(lambda: status_of(latecomer, name) == 200)
            spared.client.script_flush()  # As after its restart.
            assert status_of(latecomer, name) == 200
            assert latecomer.http.put(f"/v1/caches/{name}", json={"capacity": 2}).status_code == 200
            spared.kill()
            assert latecomer.http.get("/readyz").status_code == 503


def test_the_documented_acl_suffices_for_a_cluster(serve, nodes):
    # Redis 6.2 counts all of CLUSTER as dangerous, and later versions only parts of it.
    rules = documented_acl().replace("-@dangerous", "-@dangerous -cluster").split()
    for node in nodes:
        command(node, "ACL", "SETUSER", "service", "on", f">{PASSWORD}", *rules)
    with serve(f"redis+cluster://service:{PASSWORD}@{LOOPBACK}:{nodes[0].port}") as [service]:
        assert service.create(capacity=1).batch(["a", "b"])[1][2] == ["a"]


def holds(node, *keys):
    """Whether the slot of any of the keys is on this node."""
    for key in keys:
        with suppress(redis.ResponseError):
            node.client.exists(key)
            return True
    return False


class Watched(ExitStack):
    """A primary, its standby and one Sentinel."""

    def start(self):
        self.primary = self.enter_context(RedisServer())
        self.standby = self.enter_context(RedisServer(f"replicaof {LOOPBACK} {self.primary.port}"))
        self.replicate()
        settings = [
            f"sentinel monitor main {LOOPBACK} {self.primary.port} 1",
            f"sentinel auth-pass main {PASSWORD}",
            "sentinel failover-timeout main 5000",
            "user watcher on >word +@all",
        ]
        self.sentinel = self.enter_context(RedisServer(*settings, sentinel=True))
        wait_for(lambda: self.sentinel.client.sentinel_slaves("main"))
        hosts = f"{LOOPBACK}:{self.enter_context(reserved_port())},{LOOPBACK}:{self.sentinel.port}"
        login = "sentinel_username=watcher&sentinel_password=word"
        self.url = f"redis+sentinel://:{PASSWORD}@{hosts}/main?{login}"

    def replicate(self):
        marker = self.primary.client.incr("marker")
        wait_for(lambda: self._standby_holds(marker))

    def fail_over(self):
        self.primary.kill()
        # Only now, so that a slow machine cannot set off a failover.
        self.sentinel.client.sentinel_set("main", "down-after-milliseconds", 1000)
        wait_for(self.is_promoted, seconds=120)

    def is_promoted(self):
        with suppress(redis.ConnectionError):  # Sentinel drops the clients of whom it promotes.
            return self.standby.client.info("replication")["role"] == "master"

    def _standby_holds(self, marker):
        with suppress(redis.BusyLoadingError):
            return int(self.standby.client.get("marker") or 0) == marker


def test_a_sentinel_failover_keeps_what_was_replicated_and_a_rollback_shows(serve):
    with Watched() as watched:
        watched.start()
        with serve(watched.url) as [service]:
            assert "a failover can lose" in service.output()
            kept, cut = (service.create(capacity=2) for _ in range(2))
            once = kept.post("/batch", {"Idempotency-Key": "once"}, keys=["a", "b", "c"])
            cut.batch(["a", "b"])
            watched.replicate()
            with paused(watched.standby):
                watched.primary.client.client_kill_filter(_type="replica")
                cut.batch(["c", "d", "e"])
                epoch = service.http.get(cut.path).headers["Cachefolio-Epoch"]
                watched.primary.kill()
            watched.fail_over()

            assert wait_for(lambda: service.http.get(kept.path).json().get("steps")) == 3
            assert kept.post("/batch", {"Idempotency-Key": "once"}, keys=["a", "b", "c"]) == once

            # The owner still has steps 3 to 5 in memory, and must not build on them.
            answer = service.http.post(f"{cut.path}/requests", json={"key": "e"})
            assert (answer.json()["step"], answer.json()["hit"]) == (3, False)
            feed = service.http.get(f"{cut.path}/decisions", params={"after": 5})
            assert feed.json()["type"] == "urn:cachefolio:step-ahead"
            # Once others have taken the count past 5 again, only the epoch tells.
            answer = service.http.post(f"{cut.path}/batch", json={"keys": list("vwxyz")})
            assert int(answer.headers["Cachefolio-Epoch"]) > int(epoch)


def test_a_planned_failover_is_followed_while_the_old_primary_still_takes_writes(serve):
    def switch_over():
        with suppress(redis.ResponseError):  # It is under way, or the standby is not rated yet.
            command(watched.sentinel, "SENTINEL", "FAILOVER", "main")
        return watched.is_promoted()

    def reaches_the_new_primary():
        answer = service.http.post(f"{cache.path}/requests", json={"key": "a"}).json()
        stored = watched.standby.client.hget(Keys.of(cache.name).meta, "step")
        return answer.get("step") == int(stored)

    with Watched() as watched:
        watched.start()
        with serve(watched.url) as [service]:
            cache = service.create(capacity=2)
            cache.request("a")
            watched.replicate()
            # Sentinel cannot demote it now, so nothing tells the service but its own asking.
            command(watched.primary, "ACL", "SETUSER", "default", "-replicaof", "-slaveof")
            wait_for(switch_over)
            wait_for(reaches_the_new_primary, seconds=30)
            assert watched.primary.client.info("replication")["role"] == "master"
