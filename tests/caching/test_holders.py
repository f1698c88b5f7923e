import random
from itertools import combinations

import pytest

from cachefolio.caching.entry import Entry
from cachefolio.caching.views.holders import Holders
from cachefolio.caching.views.knapsack import cheapest_cover


def resident(key, size=1, cost=1.0):
    entry = Entry(key, 0)
    entry.size, entry.cost = size, cost
    return entry


def holding(weights, protected=0, prices=None, **masks):
    holders = Holders(len(weights))
    entries = {key: resident(key, *(prices or {}).get(key, ())) for key in masks}
    holders.adopt(weights, protected)
    for key, mask in masks.items():
        holders.set_mask(entries[key], mask)
        holders.enqueue(entries[key])
    return holders, entries


def victims(holders, count):
    keys = ""
    for _ in range(count):
        victim = holders.unprotected_victim() or holders.cheapest_victims(1, 1.0)[0]
        holders.dequeue(victim)
        keys += victim.key
    return keys


def test_the_key_with_the_least_support_goes_first():
    holders, _ = holding([0.6, 0.3, 0.1], a=0b111, b=0b001, c=0b110, d=0b100, e=0)
    assert victims(holders, 5) == "edcba"


def test_a_new_ranking_reorders_the_waiting_keys():
    holders, _ = holding([0.9, 0.1], a=0b01, b=0b10)
    holders.adopt([0.1, 0.9])
    assert victims(holders, 2) == "ab"


def test_a_protected_predictors_keys_go_last_whatever_their_support():
    holders, _ = holding([0.9, 0.1], 0b10, a=0b01, b=0b10, c=0b11)
    assert holders.can_spare(1) and not holders.can_spare(2)
    assert victims(holders, 3) == "abc"


def test_held_keys_go_newest_first_and_the_others_oldest_first():
    holders, _ = holding([1.0], a=1, b=1, c=0, d=0)
    assert victims(holders, 4) == "cdba"


def test_a_dequeued_key_is_no_victim_even_when_its_mask_changes():
    holders, entries = holding([0.5, 0.5], a=0b01, b=0b11)
    holders.dequeue(entries["a"])
    holders.set_mask(entries["a"], 0)
    assert victims(holders, 1) == "b"


@pytest.mark.parametrize(("needed", "expected"), [(1, "b"), (2, "ab"), (3, "m"), (70, "m")])
def test_protected_victims_suit_the_room_that_is_needed(needed, expected):
    """The model costs least for each byte, but most in all."""
    prices = {"m": (70, 35.0), "a": (1, 2.0), "b": (1, 1.5), "c": (1, 1000.0)}
    holders, _ = holding([1.0], 1, prices, a=1, b=1, c=1, m=1)
    assert "".join(it.key for it in holders.cheapest_victims(needed, 18.0)) == expected


def test_a_cover_loses_at_most_twice_the_least_possible():
    draw = random.Random(0)
    for _ in range(300):
        entries = [resident(str(key), int(10 ** draw.uniform(0, 3))) for key in range(7)]
        losses = {entry: 10 ** draw.uniform(0, 3) for entry in entries}
        needed = draw.randint(1, sum(entry.size for entry in entries))
        subsets = (chosen for count in range(8) for chosen in combinations(entries, count))
        covers = [chosen for chosen in subsets if sum(it.size for it in chosen) >= needed]
        chosen = cheapest_cover(entries, [*losses.values()], needed)
        assert sum(entry.size for entry in set(chosen)) >= needed
        least = min(sum(map(losses.get, cover)) for cover in covers)
        assert sum(map(losses.get, chosen)) <= 2 * least


def test_empty_groups_do_not_pile_up():
    holders, entries = holding([1 / 32] * 32, wanderer=0)
    for mask in range(1, 100):
        holders.set_mask(entries["wanderer"], mask)
    holders.adopt(holders.weights)
    assert sorted(holders.groups) == [0, mask]


@pytest.mark.parametrize("predictors", [1, 3, 32])
def test_random_operations_agree_with_a_scan(predictors):
    draw = random.Random(predictors)
    weights = [draw.random() for _ in range(predictors)]
    holders, entries = holding(weights, 1, **{str(number): 0 for number in range(30)})
    queued = set(entries)

    def rank(key):
        mask = entries[key].mask
        return mask & 1, sum(weight for at, weight in enumerate(weights) if mask >> at & 1)

    for _ in range(3000):
        key = str(draw.randrange(30))
        action = draw.choice(["enqueue", "move", "move", "evict", "rank"])
        if action == "enqueue":
            holders.enqueue(entries[key])
            queued.add(key)
        elif action == "move":
            holders.set_mask(entries[key], draw.getrandbits(predictors))
        elif action == "evict" and queued:
            least = min(map(rank, queued))
            queued.remove(victim := victims(holders, 1))
            assert rank(victim) == pytest.approx(least)
        elif action == "rank":
            weights = [draw.random() for _ in range(predictors)]
            holders.adopt(weights, 1)
        volume = sum(group.volume for group in holders.groups.values() if group.mask)
        assert volume == sum(entry.mask > 0 for entry in entries.values())
