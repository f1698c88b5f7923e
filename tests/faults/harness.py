"""Runs faults under traffic, and checks the history.

clients -> a proxy each -> replicas -> a proxy -> Redis
                                    -> a patient each -> predictors
"""

import random
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from dataclasses import dataclass

import redis

from tests.faults import miniature
from tests.faults.ailments import Patient
from tests.faults.faults import FAULTS, LANES
from tests.faults.history import Violation
from tests.faults.proxy import Proxy
from tests.faults.servers import PASSWORD, PredictorServer, RedisServer, Replica, together
from tests.faults.traffic import Traffic
from tests.stack import external
from tests.values.kit import InRedis

POLICIES = ("lru", "s3fifo")
PRODUCT = miniature.program()

# Snapshots and rewrites of Redis's log are frequent, so that faults strike them too.
_FLAGS = ("--snapshot-steps", 2000, "--feed-steps", 5000, "--predictor-deadline", 0.5)
_REWRITE = "auto-aof-rewrite-min-size 4mb"
_NEVER_LOGGED = ("Traceback", "learns afresh", PASSWORD)


@dataclass
class Report:
    faults: Counter
    steps: int
    calls: int
    value_calls: int
    retries: Counter
    violations: list


class Rig(ExitStack):
    def start(self, replicas, program, seed, with_values=False):
        enter = self.enter_context
        self.redis, *predictors = enter(
            together(RedisServer(_REWRITE), *map(PredictorServer, POLICIES))
        )
        self.redis_proxy = enter(Proxy(self.redis.port))
        self.patients = [enter(Patient(predictor)) for predictor in predictors]
        urls = {name: patient.url for name, patient in zip(POLICIES, self.patients, strict=True)}
        flags = *external(self.redis.url_at(self.redis_proxy.port), urls), *_FLAGS
        self.replicas = enter(
            together(*(Replica(*flags, program=program) for _ in range(replicas)))
        )
        self.fronts = [enter(Proxy(replica.port)) for replica in self.replicas]
        self.traffic = Traffic([front.url for front in self.fronts], seed, with_values)

    def owner_of(self, name):
        with suppress(redis.RedisError):
            holder = self.redis.holder(name)
            return next((each for each in self.replicas if each.is_named_by(holder)), None)

    def new_redis(self):
        return self.enter_context(RedisServer(_REWRITE))

    def crash_everything(self):
        """Whatever is read afterwards has come from Redis's disk."""
        for server in (*self.replicas, self.redis):
            server.kill()
        self.redis.start()
        self.replicas[0].restart()

    def alarms(self):
        for replica in self.replicas:
            output = replica.earlier_output + replica.output()
            for text in _NEVER_LOGGED:
                if (start := output.find(text)) >= 0:
                    yield Violation("logged", output[max(0, start - 200) : start + 4000])


def run(rounds, steps, *, replicas=2, faults=FAULTS, program=PRODUCT, seed=0, final_crash=True):
    """Inject each of `faults` once a round, spread over at least `steps` steps."""
    with Rig() as rig:
        # A planted bug is to be caught by the checker of decisions.
        rig.start(replicas, program, seed, with_values=program == PRODUCT)
        traffic, struck = rig.traffic, []
        with traffic, ThreadPoolExecutor() as pool:
            lanes = []
            for number, lane in enumerate(LANES):
                draw = random.Random(f"{seed}.{number}")
                chosen = [(name, inject) for name, inject in lane.items() if name in faults]
                plan = [fault for _ in range(rounds) for fault in draw.sample(chosen, len(chosen))]
                lanes.append(pool.submit(_run_lane, rig, plan, steps, draw, struck))
            for lane in lanes:
                lane.result()
            traffic.wait_for_steps(500)
        if final_crash:
            rig.crash_everything()
        violations = [*traffic.violations(InRedis(rig.redis.client)), *rig.alarms()]
    calls = sum(map(len, traffic.calls.values()))
    operations = traffic.values.operations if traffic.values else []
    value_calls = sum(each.kind != "evict" for each in operations)
    return Report(
        Counter(struck), traffic.total_steps(), calls, value_calls, traffic.retries, violations
    )


def _run_lane(rig, plan, steps, draw, struck):
    traffic = rig.traffic
    for number, (name, inject) in enumerate(plan, 1):
        traffic.wait_for_steps()
        while traffic.total_steps() < steps * number / len(plan):
            traffic.wait_for_steps()
        inject(rig, draw)
        struck.append(name)
