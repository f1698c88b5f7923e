"""Freeing a given amount of room at the least loss: the minimum knapsack problem."""

from math import inf

from cachefolio.caching.entry import Entry


def cheapest_cover(entries: list[Entry], losses: list[float], needed: int) -> list[Entry]:
    """Choose entries whose sizes add up to `needed`, or all of them if they are too small.

    Take them by rising loss for each byte. One that would finish the job is tried as the last, but
    not taken, since it may be far larger than what is missing. The best of those tries loses at
    most twice the optimum (Csirik, Frenk, Labbé and Zhang, Acta Cybernetica, 1991).

    The last comes first in the result, and may make some of the others unnecessary.
    """
    order = sorted([(losses[index] / entry.size, index) for index, entry in enumerate(entries)])
    taken: list[Entry] = []
    lost, least, best_last, best_count = 0.0, inf, -1, 0
    for _, index in order:
        if entries[index].size < needed:
            taken.append(entries[index])
            needed -= entries[index].size
            lost += losses[index]
        elif lost + losses[index] < least:
            least, best_last, best_count = lost + losses[index], index, len(taken)
    return taken if best_last < 0 else [entries[best_last], *taken[:best_count]]
