"""Caches of values beside Redis: the rate of hits, the misses on a log, and real builds."""
