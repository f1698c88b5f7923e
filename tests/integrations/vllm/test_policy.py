import json
import random
import re
import tomllib
from importlib import metadata
from itertools import count
from pathlib import Path

import pytest
import vllm
from packaging.requirements import Requirement

from cachefolio.caching.engine import Engine
from cachefolio.integrations.vllm import CachefolioPolicy
from cachefolio.integrations.vllm.groups import as_chain
from cachefolio.lab.benchmarks.score import read_cases
from tests.integrations.vllm.scheduler import (
    HAS_RETENTION,
    OURS,
    Request,
    keys_of,
    new_manager,
    retention,
)
from tests.integrations.vllm.score import read_prompts, replay
from tests.shared_files import shared_file

ROOT = Path(__file__).parents[3]


def chats_among_one_offs(length):
    """Short chats that go on, among long prompts that never return and flush an LRU."""
    choices, fresh = random.Random(0), count()
    chats = [[] for _ in range(10)]
    for now in range(length):
        if choices.random() < 0.5:
            yield now, [next(fresh) for _ in range(40)]
        else:
            index = choices.randrange(len(chats))
            head = chats[index] if len(chats[index]) < 26 else []
            chats[index] = head + [next(fresh) for _ in range(1 if head else 12)]
            yield now, chats[index]


PROMPTS = list(chats_among_one_offs(1200))


def saving(ours, lru, prompts, **options):
    """The blocks that Cachefolio spares beyond LRU, for each prompt."""
    return (replay(lru, prompts, **options)[0] - replay(ours, prompts, **options)[0]) / len(prompts)


def test_the_lines_in_the_docs_load_the_policy():
    text = (ROOT / "docs/vllm.md").read_text()
    extra = json.loads(re.search(r"'(\{.*?\})'", text, re.DOTALL)[1])["kv_connector_extra_config"]
    manager = type(new_manager(1))(8, extra["eviction_policy"], extra["cache_policy_module_path"])
    assert type(manager._policy) is CachefolioPolicy


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"step": 3},
        {"overlap": 3, "step": 5},
        {"positions": False},
        {"windows": (None, None)},
        {"windows": (None, None), "positions": False},
    ],
    ids=str,
)
def test_it_learns_to_keep_the_chats(options):
    capacity = 350 * len(options.get("windows", [None]))
    ours = new_manager(capacity)
    assert saving(ours, new_manager(capacity, "lru"), PROMPTS, **options) > 2
    assert ours._policy.faults == 0


def test_a_fault_leaves_exactly_lru_and_one_log_line_and_then_the_engine_returns(
    monkeypatch, caplog
):
    ours, lru = new_manager(350), new_manager(350, "lru")
    ours._policy._backoff.longest = 32
    with monkeypatch.context() as patch:
        patch.setattr(Engine, "create", lambda settings: 1 / 0)
        assert saving(ours, lru, PROMPTS[:300]) == 0
    assert ours._policy.chunks.keys() == lru._policy.chunks.keys()
    assert 5 < ours._policy.faults < 15
    assert caplog.text.count("Cachefolio failed") == 1
    assert "ZeroDivisionError" in caplog.text
    assert saving(ours, lru, PROMPTS[300:]) > 2


def long_and_short_prompts(length):
    """All come twice, so a threshold stores all. Only chats, which begin short, go on."""
    choices, fresh = random.Random(0), count()
    chats, once = [[] for _ in range(12)], []
    for now in range(length):
        if choices.random() < 0.4:
            document = [next(fresh) for _ in range(24)]
            yield now, once or document
            once = [] if once else document
        else:
            index = choices.randrange(len(chats))
            head = chats[index] if len(chats[index]) < 30 else []
            chats[index] = head + [next(fresh) for _ in range(1 if head else 20)]
            yield now, chats[index]


def test_it_gains_with_a_store_threshold_too():
    """An engine that heard only the stored part of each prompt would spare 1.4."""
    ours, lru = (new_manager(350, name, store_threshold=2) for name in (OURS, "lru"))
    assert saving(ours, lru, list(long_and_short_prompts(1500))) > 1.7
    assert ours._policy.faults == 0


def test_prompts_that_are_never_stored_take_bounded_memory():
    manager = new_manager(50, store_threshold=2)
    replay(manager, [(now, range(10 * now, 10 * now + 10)) for now in range(200)])
    assert manager._policy._advisor._resident.count <= 5 * 50


@pytest.mark.skipif(not HAS_RETENTION, reason="this vLLM has no cpu.retain")
def test_a_retained_prompt_stays_until_its_release_and_the_gain_stays_too():
    ours, lru = new_manager(450), new_manager(450, "lru")
    retained = [f"retained {number}" for number in range(100)]
    for manager in (ours, lru):
        request = Request(manager, retained, hints=retention("retain", "mine"))
        request.serve()
        request.finish()
    assert saving(ours, lru, PROMPTS[:1000]) > 2
    assert Request(ours, retained).match() == 100
    Request(ours, [], hints=retention("release", "mine")).finish()
    replay(ours, PROMPTS[1000:1050])
    assert Request(ours, retained).match() == 0
    assert ours._policy.faults == 0


@pytest.mark.parametrize(("version", "warns"), [(None, False), ("0.99.1", True), ("dev", True)])
def test_a_version_that_is_untested_gets_a_warning(version, warns, monkeypatch, caplog):
    monkeypatch.setattr(vllm, "__version__", version or vllm.__version__)
    new_manager(1)
    assert ("not with this version" in caplog.text) == warns


def test_a_tier_without_room_stores_nothing():
    request = Request(new_manager(0), [1, 2])
    output = request.store(2)
    assert output is None or not output.keys_to_store
    request.finish()


def test_a_head_that_the_gpu_had_stays_with_its_tail():
    manager = new_manager(12)
    for blocks, on_gpu in [(range(6), 0), (range(10, 14), 0), (range(8), 4), (range(20, 24), 0)]:
        request = Request(manager, blocks)
        manager.complete_load(request.load(on_gpu), request.context)
        request.complete(request.store(8).keys_to_store)
        request.finish()
    assert Request(manager, range(8)).match() == 8


def test_the_chunks_after_a_failed_store_go_first():
    manager = new_manager(8)
    old, broken = Request(manager, range(4)), Request(manager, range(10, 16))
    old.serve()
    old.finish()
    failed, later = broken.store(2), broken.store(2)
    broken.complete(later.keys_to_store)
    broken.finish()
    broken.complete(failed.keys_to_store, success=False)
    assert Request(manager, range(20, 24)).store(4).evicted_keys == keys_of([13, 12])


def test_the_chain_interleaves_groups_whose_chunks_differ_in_length():
    a, b = keys_of(range(4), 0), keys_of([1, 3], 1)
    positions = {b[0]: 32, a[0]: 16, a[1]: 32, a[2]: 48, b[1]: 64, a[3]: 64}
    assert as_chain(positions) == [a[0], a[1], b[0], a[2], a[3], b[1]]


@pytest.mark.parametrize("windows", [(None, 2), (2, None)])
def test_a_model_with_windowed_layers_is_left_to_lru(windows, caplog):
    ours, lru = new_manager(700), new_manager(700, "lru")
    saving(ours, lru, PROMPTS[:300], windows=windows)
    assert saving(ours, lru, PROMPTS[300:600], windows=windows) == 0
    assert caplog.text.count("windowed layers") == 1


def test_a_case_of_the_suite_gives_lrus_published_count_and_fewer_for_us():
    (case,) = read_cases(shared_file("prefixes").parent, ["prefixes"], ["synthetic@4000"])
    prompts = read_prompts(case.path)
    assert replay(new_manager(case.capacity, "lru"), prompts)[0] == case.peers["vllm_lru"]
    assert replay(new_manager(case.capacity, OURS), prompts)[0] < case.best_peer


def test_what_is_installed_satisfies_both_our_requirements_and_vllms():
    ours = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    names = {Requirement(line).name for line in ours}
    theirs = [Requirement(line) for line in metadata.requires("vllm")]
    shared = [each for each in theirs if each.name.replace("_", "-") in names and not each.marker]
    assert "fastapi" in {each.name for each in shared}
    for requirement in shared + [each for each in map(Requirement, ours) if not each.marker]:
        assert metadata.version(requirement.name) in requirement.specifier, requirement
