import gc
import random
import sys

import pytest

from cachefolio_predictors import table
from cachefolio_predictors.policies.entries import Entry, Queue
from cachefolio_predictors.table import Table


def entry_of(key, key_hash):
    entry = Entry()
    entry.key, entry.hash = key, key_hash
    return entry


@pytest.mark.parametrize(
    "hash_of",
    [hash, lambda key: int(key) % 7, lambda key: -int(key) << 40],
    ids=["any", "equal", "equal in the low bits"],
)
def test_it_finds_what_a_dict_finds_while_it_grows_and_turns_over(hash_of):
    draw, ours, model = random.Random(0), Table(), {}
    for step in range(6000):
        key = str(draw.randrange(10 + step // 8))
        assert ours.find(key, hash_of(key)) is model.get(key)
        if key not in model:
            model[key] = entry_of(key, hash_of(key))
            ours.add(model[key])
        elif draw.random() < 0.5:
            ours.discard(model.pop(key))
        assert len(ours) == len(model)
    assert ours.prefetch([*model], 3) == 3 + table.PREFETCHED
    assert sorted(entry.key for entry in ours) == sorted(model)


def test_it_goes_on_splitting_once_it_has_no_more_spare_buckets():
    keys, ours = [str(number) for number in range(3 * table.SPARE_BUCKETS)], Table()
    for key in keys:
        ours.add(entry_of(key, hash(key)))
    assert all(ours.find(key, hash(key)).key == key for key in keys)
    assert len(ours._buckets) == len(keys) + table.SPARE_BUCKETS


def test_a_record_without_its_text_is_found_by_its_hash():
    ours, ghost = Table(), entry_of("", 5)
    ours.add(ghost)
    assert ours.find("any", 5) is ghost and ours.find("any", 5 + 2**40) is None


def test_records_that_link_to_each_other_go_with_their_table_and_need_no_collection():
    table.free_without_collection()
    key, ours, queue = str(10**30), Table(), Queue()
    references = sys.getrefcount(key)
    for number in range(100):
        queue.push(entry_of(key, number))
        ours.add(queue.newest)
    gc.disable()
    try:
        del ours, queue
        assert sys.getrefcount(key) == references
    finally:
        gc.enable()
