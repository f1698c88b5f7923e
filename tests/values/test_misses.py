from types import SimpleNamespace

from cachefolio.values import misses


def test_a_write_is_timed_from_its_own_miss_or_else_the_latest(monkeypatch):
    clock, unfilled = SimpleNamespace(), misses.Misses()
    monkeypatch.setattr(misses, "time", SimpleNamespace(monotonic=lambda: clock.now))
    for clock.now in range(100):
        unfilled.add("key", f"caller {clock.now}", {"at": clock.now})
    clock.now = 100
    assert unfilled.seconds_since("key", "caller 0") == 100
    assert unfilled.seconds_since("key", "stranger") == 1
    assert unfilled.seconds_since("other key", "caller 0") is None
    assert unfilled.fill("key") == {"at": 99}
    assert unfilled.seconds_since("key", "caller 0") is None
