from types import SimpleNamespace

from cachefolio.values import stopwatch


def test_a_write_is_timed_from_its_own_miss_or_else_the_latest(monkeypatch):
    clock, watch = SimpleNamespace(), stopwatch.Stopwatch()
    monkeypatch.setattr(stopwatch, "time", SimpleNamespace(monotonic=lambda: clock.now))
    for clock.now in range(100):
        watch.start("key", f"caller {clock.now}")
    clock.now = 100
    assert watch.seconds("key", "caller 0") == 100
    assert watch.seconds("key", "stranger") == 1
    assert watch.seconds("other key", "caller 0") is None
    watch.reset("key")
    assert watch.seconds("key", "caller 0") is None
