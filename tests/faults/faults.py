"""The faults. Each waits for proof that it has struck, and then mends what it broke.

The faults of one lane come one after another, and the lanes run at the same time.
"""

import signal
import time
from contextlib import suppress
from functools import partial

import httpx

from cachefolio.store.layout import Keys
from tests.faults import ailments, miniature
from tests.faults.proxy import ADD_PIECE, APPEND, PUT_PIECE, SAVE_SNAPSHOT
from tests.faults.servers import paused
from tests.faults.traffic import CACHES
from tests.stack import unique_name


def end_owner(how, rig, draw):
    name, owner = _an_owner(rig, draw)
    owner.stop(how)
    owner.restart()
    rig.traffic.wait_for_steps(caches=[name])


def pause_owner(rig, draw):
    """For so long that another replica takes over and writes. Then clients return to it."""
    name, owner = _an_owner(rig, draw)
    with paused(owner):
        rig.traffic.wait_for(lambda: rig.owner_of(name) not in (None, owner))
        rig.traffic.wait_for_steps(caches=[name])
    asked = rig.fronts[rig.replicas.index(owner)].url, name
    before = rig.traffic.writes[asked]
    rig.traffic.wait_for(lambda: rig.traffic.writes[asked] >= before + 3)


def kill_owner_while_it_saves(rig, draw):
    """The piece that it was sending arrives after another owner has gone on."""
    name = draw.choice(list(CACHES))
    owner = rig.traffic.wait_for(lambda: rig.owner_of(name))
    with rig.redis_proxy.holding_request(f"{Keys.of(name).snapshot}_draft".encode()) as has_sprung:
        rig.traffic.wait_for(has_sprung)
        owner = rig.owner_of(name) or owner
        owner.kill()
        owner.restart()
        rig.traffic.wait_for_steps(caches=[name])


def set_clocks_ahead(rig, draw):
    """By a day, for one call. No TTL may end early for that, and none may stand still."""
    name, evicted = unique_name(), []

    def request(key, **fields):
        headers, body = {"Idempotency-Key": unique_name()}, {"key": key, **fields}
        answer = rig.traffic.insist("POST", name, "/requests", json=body, headers=headers)
        evicted.extend(answer["evict"])

    rig.traffic.insist("PUT", name, json={"capacity": 10})
    request("lasting", ttl=3600)
    for change in (miniature.CLOCK_AHEAD, miniature.CLOCK_BACK):
        for replica in rig.replicas:
            replica.process.send_signal(change)
        request("any")
    request("brief", ttl=0.01)
    rig.traffic.wait_for(lambda: request("any") or evicted)
    assert evicted == ["brief"]


def kill_redis(rig, draw):
    rig.redis.kill()
    time.sleep(draw.uniform(0, 0.5))
    rig.redis.start()


def pause_redis(rig, draw):
    """Sometimes for longer than the leases last."""
    with paused(rig.redis):
        rig.traffic.wait_for(_grows(lambda: rig.traffic.retries["timeout"]))
        time.sleep(draw.choice([0, 0, 2]))


def fill_redis(rig, draw):
    with rig.redis.full() as has_refused:
        rig.traffic.wait_for(has_refused)
        clients_are_told = _grows(lambda: rig.traffic.retries["503"])
        rig.traffic.wait_for(lambda: has_refused() and clients_are_told())


def fail_over_behind_one_name(rig, draw):
    """The former primary keeps its connections, and refuses every write on them."""
    former, standby = rig.redis, rig.new_redis()
    former.hand_over_to(standby)
    rig.redis, rig.redis_proxy.target_port = standby, standby.port
    rig.traffic.wait_for_steps(500)
    former.kill()


def deprive_redis_of_replicas(rig, draw):
    """It still answers reads, but the service must say that it is not ready."""

    def is_unready():
        with suppress(httpx.TransportError):
            answer = httpx.get(f"{draw.choice(rig.fronts).url}/readyz", trust_env=False)
            return "NOREPLICAS" in answer.text

    with rig.redis.configured("min-replicas-to-write", 1):
        rig.traffic.wait_for(is_unready)


def restore_an_old_snapshot(rig, draw):
    """Without the cache's other keys. It must be refused, and open again once that is undone."""
    name, client, insist = unique_name(), rig.redis.client, rig.traffic.insist
    keys = Keys.of(name)

    def put_in_place(snapshot):
        client.pipeline().set(keys.snapshot, snapshot).hincrby(keys.meta, "epoch").execute()

    def is_saved():
        insist("POST", name, "/batch", json={"keys": ["a"] * 2000})
        return client.hget(keys.meta, "snapshot_head") != b"0"

    insist("PUT", name, json={"capacity": 10})
    old = client.get(keys.snapshot)
    rig.traffic.wait_for(is_saved)
    steps = insist("GET", name)["steps"]
    _, new = client.pipeline().hincrby(keys.meta, "epoch").get(keys.snapshot).execute()
    put_in_place(old)
    assert insist("GET", name, also=409)["type"] == "urn:cachefolio:damaged-cache"
    put_in_place(new)
    assert insist("GET", name)["steps"] == steps


def lose_redis_reply(script, rig, draw):
    with rig.redis_proxy.losing_reply(script) as has_sprung:
        rig.traffic.wait_for(has_sprung)


def delay_redis_write(script, rig, draw):
    """The write arrives after its sender has given it up, and after later ones."""
    with rig.redis_proxy.holding_request(script, cut=True) as has_sprung:
        rig.traffic.wait_for(has_sprung)
        rig.traffic.wait_for_steps()


def lose_client_reply(rig, draw):
    with draw.choice(rig.fronts).losing_reply(b"/batch HTTP") as has_sprung:
        rig.traffic.wait_for(has_sprung)


def crash_predictors(rig, draw):
    """All of them, until steps have been taken without any."""
    for patient in rig.patients:
        patient.predictor.kill()
    rig.traffic.wait_for_steps(1000)
    for patient in rig.patients:
        patient.predictor.start()


def restart_predictor_empty(rig, draw):
    patient = draw.choice(rig.patients)
    patient.predictor.kill()
    patient.predictor.start()
    patient.seen.clear()
    rig.traffic.wait_for(lambda: any("start" in seen.call for seen in list(patient.seen)))


def sicken_predictor(ailment, rig, draw):
    patient = draw.choice(rig.patients)
    patient.seen.clear()
    rig.traffic.wait_for(lambda: _holds_a_query(patient.seen))
    with patient.suffering(ailment) as spoiled:
        rig.traffic.wait_for(lambda: spoiled)
        rig.traffic.wait_for_steps()


LANES = (
    {
        "kill owner": partial(end_owner, signal.SIGKILL),
        "stop owner": partial(end_owner, signal.SIGTERM),
        "pause owner": pause_owner,
        "kill owner while it saves": kill_owner_while_it_saves,
        "clocks jump ahead": set_clocks_ahead,
    },
    {
        "kill Redis": kill_redis,
        "pause Redis": pause_redis,
        "fill Redis": fill_redis,
        "Redis fails over": fail_over_behind_one_name,
        "Redis lacks replicas": deprive_redis_of_replicas,
        "restore an old snapshot": restore_an_old_snapshot,
        "lose Redis's reply": partial(lose_redis_reply, APPEND),
        "lose a snapshot's reply": partial(lose_redis_reply, SAVE_SNAPSHOT),
        "delay a write": partial(delay_redis_write, APPEND),
        "delay a snapshot's piece": partial(delay_redis_write, ADD_PIECE),
        "lose the reply to a value's piece": partial(lose_redis_reply, PUT_PIECE),
        "delay a value's piece": partial(delay_redis_write, PUT_PIECE),
        "lose a client's reply": lose_client_reply,
    },
    {
        "predictors crash": crash_predictors,
        "predictor restarts empty": restart_predictor_empty,
        "predictor hangs": partial(sicken_predictor, ailments.hang),
        "predictor drips": partial(sicken_predictor, ailments.drip),
        "predictor sends garbage": partial(sicken_predictor, ailments.garbage),
        "predictor sends too much": partial(sicken_predictor, ailments.huge),
        "predictor lies": partial(sicken_predictor, ailments.lie),
    },
)
FAULTS = [name for lane in LANES for name in lane]


def _an_owner(rig, draw):
    name = draw.choice(list(CACHES))
    return name, rig.traffic.wait_for(lambda: rig.owner_of(name))


def _grows(measure):
    before = measure()
    return lambda: measure() > before


def _holds_a_query(seen):
    return any("queries" in each.call for each in list(seen))
