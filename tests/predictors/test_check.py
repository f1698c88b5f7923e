"""The checker must pass a correct predictor, and name each fault planted in one."""

import json
import threading
import time
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from itertools import count

import msgspec
import pytest
from click.testing import CliRunner

from cachefolio.cli import main
from cachefolio.launch import free_port
from cachefolio_predictors import catalog
from cachefolio_predictors.check import check_predictor, runner
from cachefolio_predictors.protocol import Call, Reply
from cachefolio_predictors.sessions import Sessions

LRU = catalog.load("lru")


class Handler(BaseHTTPRequestHandler):
    """A second server, whose faults are the methods of `self.server.fault`."""

    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_GET(self):
        self.server.fault.write(self, 200, b"{}")

    def do_DELETE(self):
        self.server.fault.write(self, self.server.fault.delete(self.path), b"")

    def do_POST(self):
        body = self.rfile.read(int(self.headers["content-length"]))
        self.server.fault.write(self, *self.server.fault.post(self.path, body))

    def log_message(self, *arguments):
        pass


class Correct:
    def __init__(self, policy=LRU, edit_call=None, edit_reply=None):
        self.sessions = Sessions(policy)
        self.edit_call = edit_call or (lambda call: {})
        self.edit_reply = edit_reply or (lambda reply: reply)

    def post(self, name, body):
        try:
            call = json.loads(body)
            outcome = self.sessions.call(name, msgspec.convert(call | self.edit_call(call), Call))
        except (ValueError, msgspec.ValidationError):
            return 422, b"{}"
        status = 200 if isinstance(outcome, Reply) else 409
        return status, json.dumps(self.edit_reply(msgspec.to_builtins(outcome))).encode()

    def delete(self, name):
        self.sessions.release(name)
        return 204

    def write(self, handler, status, body, headers=""):
        head = f"HTTP/1.1 {status} -\r\n{headers}content-length: {len(body)}\r\n\r\n"
        handler.wfile.write(head.encode() + body)


@contextmanager
def served(fault):
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.fault = fault
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


def server_that(**methods):
    return type("Fault", (Correct,), methods)()


def policy_that(**methods):
    return Correct(type("Fault", (LRU,), methods))


def drop_field(name, default):
    return Correct(edit_call=lambda call: {name: default})


def edit_events(**columns):
    return Correct(edit_call=lambda call: {"events": call.get("events", {}) | columns})


def edit_answers(edit):
    return Correct(
        edit_reply=lambda reply: (
            {"answers": edit(reply["answers"])} if "answers" in reply else reply
        )
    )


class ReportsRemovedKeysAsLost(LRU):
    reported = frozenset()

    def take_changes(self):
        super().take_changes()
        before, self.reported = self.reported, frozenset(self.state())
        return [*self.reported - before], [*before - self.reported]


def without_lost_keys(answers):
    return answers | {"lost": []} if isinstance(answers, dict) else answers


def keeps_old_sessions(self, name, body):
    if name in self.sessions._by_last_call:
        body = body.replace(b'"start"', b'"ignored"')
    return Correct.post(self, name, body)


def refuses(is_refused, status=400):
    def post(self, name, body):
        return (status, b"{}") if is_refused(body) else Correct.post(self, name, body)

    return server_that(post=post)


def drips(self, handler, status, body):
    with suppress(OSError):
        handler.wfile.write(b"HTTP/1.1 200 -\r\ncontent-length: 1000\r\n\r\n")
        for _ in range(100):
            handler.wfile.write(b" ")
            time.sleep(0.05)


def floods(self, handler, status, body):
    handler.close_connection = True
    with suppress(OSError):
        Correct.write(self, handler, status, b" " * 17 * 2**20)


def unseeded(capacity, seed, seeds=count()):  # noqa: B008
    return catalog.load("marker")(capacity, next(seeds))


FAULTS = [
    ("health", "larger than 16,777,216 bytes", server_that(write=floods)),
    ("start", "wrong form", Correct(edit_reply=lambda reply: {"answer": []})),
    ("start", "0 answers came for 1", edit_answers(lambda answers: [])),
    ("start", "is null", edit_answers(lambda answers: [None] * len(answers))),
    ("calls without queries", "status 200", refuses(lambda body: b"events" not in body)),
    ("restart", "status 200", server_that(post=keeps_old_sessions)),
    ("unknown session", "status 409", drop_field("start", {"capacity": 1, "seed": 0})),
    ("wrong position", ":3}", Correct(edit_reply=lambda reply: reply | {"position": None})),
    ("lower epoch", "status 409", drop_field("epoch", 0)),
    (
        "higher epoch",
        "status 409",
        Correct(edit_call=lambda call: {"epoch": min(call["epoch"], 5)}),
    ),
    ("separate sessions", "status 200", server_that(post=lambda s, _, b: Correct.post(s, "", b))),
    ("delete", "status 409", server_that(delete=lambda self, name: 204)),
    ("delete", "status 204", server_that(delete=lambda self, name: 404)),
    ("unknown fields", "status 200", refuses(lambda body: b"added_later" in body)),
    ("invalid calls", "400 or 422", edit_events(sizes=None)),
    ("differences", "already held", policy_that(take_changes=lambda self: ([*self.sizes], []))),
    ("differences", "capacity is 8", Correct(lambda capacity, seed: LRU(capacity + 1))),
    ("differences", "twice", edit_answers(lambda pairs: [(2 * a, b) for a, b in pairs])),
    ("full", "disagree", drop_field("full", False)),
    ("warmups", "is a warm-up", drop_field("warmups", [])),
    ("columns", "wrong form", edit_answers(without_lost_keys)),
    ("sizes and costs", "capacity is 100", edit_events(sizes=None)),
    ("removals", "was removed", Correct(ReportsRemovedKeysAsLost)),
    ("removals", "was removed", policy_that(remove=lambda self, key: None)),
    ("resizes", "capacity is 3", policy_that(resize=lambda self, capacity: None)),
    ("chains", "status 200", refuses(lambda body: b"depths" in body)),
    ("bypass", "status 200", refuses(lambda body: b"bypass" in body)),
    ("hints", "status 200", refuses(lambda body: b"hints" in body)),
    ("large call", "status 200", refuses(lambda body: len(body) > 900_000)),
    ("large call", "status 200", refuses(lambda body: len(body) > 30_000, 413)),
    ("opaque keys", "instead", policy_that(request=lambda s, k, *_: LRU.request(s, k[:99]))),
    ("reproducible", "different states", Correct(unseeded)),
    (
        "keep alive",
        "closes",
        server_that(write=lambda *reply: Correct.write(*reply, "connection: close\r\n")),
    ),
]


@pytest.fixture
def only(monkeypatch):
    """Run one rule, since all of them against every fault would take long."""

    def select(name):
        for group in ("_PREREQUISITES", "_REQUIRED", "_ADVISED"):
            rules = [rule for rule in getattr(runner, group) if rule.__name__ == name]
            monkeypatch.setattr(runner, group, rules)

    return select


@pytest.mark.parametrize(("name", "words", "fault"), FAULTS, ids=[row[0] for row in FAULTS])
def test_a_planted_fault_is_named_and_explained(name, words, fault, only):
    only(name.replace(" ", "_"))
    with served(fault) as url:
        [finding] = check_predictor(url)
    advised = name in ("opaque keys", "reproducible", "keep alive")
    assert (finding.name, finding.outcome) == (name, "warn" if advised else "fail")
    assert words in finding.evidence


def test_a_correct_predictor_passes_every_rule_that_has_a_planted_fault_and_is_left_empty():
    predictor = Correct()
    with served(predictor) as url:
        result = CliRunner().invoke(main, ["check-predictor", url, "--json"])
    outcomes = {each["name"]: each["outcome"] for each in json.loads(result.output)["findings"]}
    assert outcomes == {name: "pass" for name, _, _ in FAULTS}
    assert (result.exit_code, len(predictor.sessions)) == (0, 0)


def test_a_predictor_may_ask_for_smaller_calls(only):
    only("large_call")
    with served(refuses(lambda body: len(body) > 2**15, 413)) as url:
        assert [finding.outcome for finding in check_predictor(url)] == ["pass"]


def test_a_predictor_that_ignores_its_token_fails(only):
    only("none")
    with served(Correct()) as url:
        [finding] = check_predictor(url, token="secret")
    assert (finding.name, finding.outcome) == ("token", "fail")
    assert "secret" not in finding.evidence


def test_a_dripping_reply_meets_a_deadline():
    with served(server_that(write=drips)) as url:
        first, *others = check_predictor(url, timeout=0.3)
    assert "none within 0.3 s" in first.evidence
    assert {finding.outcome for finding in others} == {"skip"}


def test_the_command_explains_a_failure_and_escapes_what_the_predictor_sent():
    with served(server_that(post=lambda *_: (500, b"\x1b[2Jcleared"))) as url:
        result = CliRunner().invoke(main, ["check-predictor", url])
    assert result.exit_code == 1
    for words in ("FAIL  start", "creates a session", "sent: ", r"500 \x1b[2Jcleared", "1 failed"):
        assert words in result.output


def test_nothing_listening_is_a_failure():
    result = CliRunner().invoke(main, ["check-predictor", f"http://127.0.0.1:{free_port()}"])
    assert result.exit_code == 1
    first, _rule, problem, summary = result.output.splitlines()
    assert first == "FAIL  health" and "cannot connect" in problem
    assert summary.endswith("skipped until that failure is mended")


@pytest.mark.parametrize("url", ["127.0.0.1:9000", "http://", "http://127.0.0.1:99999", "http://["])
def test_a_bad_url_is_a_usage_error(url):
    result = CliRunner().invoke(main, ["check-predictor", url])
    assert result.exit_code == 2
    assert "give a URL" in result.output
