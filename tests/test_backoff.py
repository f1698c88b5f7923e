from cachefolio.backoff import Backoff


def test_waits_double_up_to_the_longest_and_start_again_after_a_long_success():
    backoff = Backoff(3, 20)
    assert [backoff.lengthen() for _ in range(5)] == [3, 6, 12, 20, 20]
    backoff.forgive(20)
    assert backoff.wait == 20
    backoff.forgive(21)
    assert (backoff.wait, backoff.lengthen()) == (0, 3)
