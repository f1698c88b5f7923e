import pytest

from tests.workloads import decide, local, mixed_keys

PORTFOLIO = "lru", "lhd"


def test_a_large_key_that_would_empty_the_cache_is_declined_only_with_bypass():
    keys = [f"small{step % 50}" for step in range(2000)]
    for bypass in False, True:
        portfolio = local(5600, PORTFOLIO, bypass=bypass)
        decide(portfolio, keys, sizes=[100] * len(keys))
        [(_, admitted, evicted, _)] = decide(portfolio, ["download"], sizes=[5000])
        assert (admitted, len(evicted)) == ((False, 0) if bypass else (True, 44))


def test_a_pinned_key_is_never_declined():
    portfolio = local(5600, PORTFOLIO, bypass=True)
    decide(portfolio, [f"small{step % 50}" for step in range(2000)], sizes=[100] * 2000)
    assert decide(portfolio, ["model"], sizes=[5000], pins=[0.0])[0][1]


@pytest.mark.parametrize("m", [2, 4])
def test_a_new_hot_key_gets_in_and_a_scan_does_not_lock_the_cache(m):
    portfolio = local(100, PORTFOLIO, bypass=True, m=m)
    decide(portfolio, mixed_keys(3000, 100) + [f"scan{step}" for step in range(5000)])
    later = decide(portfolio, [f"new{step % 80}" for step in range(4000)])
    assert sum(not hit for hit, *_ in later) < 4 * 80
    assert all(hit for hit, *_ in later[-1000:])


@pytest.mark.parametrize("strategy", ["vote", "bandit"])
def test_a_declined_key_evicts_nothing(strategy):
    keys = mixed_keys(3000, 20)
    portfolio = local(200, PORTFOLIO, bypass=True, strategy=strategy)
    decisions = decide(portfolio, keys, sizes=[1 + 3 ** int(key[-1]) % 61 for key in keys])
    declined = [evicted for hit, admitted, evicted, _ in decisions if not hit and not admitted]
    assert len(declined) > 100 and not any(declined)
