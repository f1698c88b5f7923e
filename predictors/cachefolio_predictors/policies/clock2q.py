"""Clock2Q+.

Zhai and others, "Clock2Q+: A Simple and Efficient Replacement Algorithm for Metadata Cache in
VMware vSAN", arXiv:2511.21958. There are as many ghosts as in S3-FIFO, which is libCacheSim's
default for this policy too.
"""

from mypy_extensions import i64, mypyc_attr

from cachefolio_predictors.policies.s3fifo import S3FIFO
from cachefolio_predictors.policy import Whole


@mypyc_attr(allow_interpreted_subclasses=True)
class Clock2Q(S3FIFO):
    """S3-FIFO with one bit for each key, which a burst of requests for a new key does not set.

    The newer half of the small queue is the correlation window, where hits are ignored. One hit
    after that promotes a key.
    """

    def __init__(self, capacity: Whole, seed: Whole = 0) -> None:
        super().__init__(capacity, seed)
        self._hits_to_promote = 1
        self._arrivals: i64 = 0
        """How many keys have entered the small queue."""

    def on_hit(self, key: str, cost: float) -> None:
        entry, small = self._entry(key), self._small
        if entry.queue is small:
            # The window is a share of the capacity, so each newer key counts at the mean size.
            newer_keys = int(self._arrivals - entry.stamp)
            if 2 * newer_keys * small.used < self._small_limit * int(small.count):
                return
        entry.hits = 1

    def on_admit(self, key: str, size: int, cost: float) -> None:
        super().on_admit(key, size, cost)
        entry = self._entry(key)
        if entry.queue is self._small:
            self._arrivals += 1
            entry.stamp = self._arrivals
