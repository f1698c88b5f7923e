import functools
import signal

import pytest

from cachefolio_predictors import FurthestArrival


def plain(number, frame):
    raise TimeoutError


def tidy(number, frame):
    del number, frame
    raise TimeoutError


def one_shot(message, *given):
    signal.signal(signal.SIGUSR1, signal.SIG_IGN)
    raise TimeoutError(message)


@pytest.mark.parametrize("handler", [plain, tidy, functools.partial(one_shot, "late")])
def test_a_signals_exception_is_no_failure_of_a_model(handler):
    policy = FurthestArrival.using(lambda *_: signal.raise_signal(signal.SIGUSR1))(2, 0)
    before = signal.signal(signal.SIGUSR1, handler)
    try:
        with pytest.raises(TimeoutError):
            policy.request("a")
    finally:
        signal.signal(signal.SIGUSR1, before)
    assert policy.failures == 0


def test_a_models_own_timeout_is_a_failure():
    policy = FurthestArrival.using(lambda *_: plain(0, None))(2, 0)
    assert (policy.request("a"), policy.failures) == (False, 1)
