"""The hints that reach the predictors, from the contexts that vLLM's connector makes."""

import inspect
from types import SimpleNamespace

import pytest
from vllm.distributed.kv_transfer.kv_connector.v1.offloading.scheduler import _create_req_context
from vllm.sampling_params import SamplingParams
from vllm.v1 import request as scheduled
from vllm.v1.core.sched.utils import check_stop
from vllm.v1.kv_hints import KvHintAction, KvHintsEnvelope

from tests.integrations.vllm.scheduler import Request, new_manager

KNOWS_THE_REPLY = "scheduler" in inspect.signature(_create_req_context).parameters
TOOL_TOKEN = 7


def serve(manager, blocks, reply=(1, 2), own=None, envelope=None):
    extra = {"kv_transfer_params": {"hints": own}}
    sampling = SamplingParams(max_tokens=2, stop_token_ids=[TOOL_TOKEN], extra_args=extra)
    sampling.update_from_generation_config({})
    real = scheduled.Request(str(blocks), [0] * 5, sampling, None, kv_hints=envelope)
    connector = SimpleNamespace(_req_status={real.request_id: SimpleNamespace(req=real)})
    request = Request(manager, [])
    request.context = _create_req_context(real, *[connector] * KNOWS_THE_REPLY)
    request.grow(blocks)
    manager.on_new_request(request.context)
    request.serve()
    real.append_output_token_ids(list(reply))
    assert check_stop(real, 100)
    request.finish()


def told(manager):
    assert not manager._policy.faults
    history = manager._policy._advisor._portfolio.engine.ledger.history
    column = history.read(0, history.end).hints or []
    return [{name: hints[name] for name in hints if name} for hints in column if hints]


def test_a_finished_request_is_told_with_its_callers_hints_and_how_it_ended():
    manager = new_manager(100)
    serve(manager, [1, 2], own={"agent": "coder"})
    action = KvHintAction("1", "cachefolio.hints", "1", {"next_use": 5})
    serve(manager, [3, 4], [TOOL_TOKEN], envelope=KvHintsEnvelope("0.1", "m", [action]))
    first, second = {"agent": "coder"}, {"next_use": 5}
    if KNOWS_THE_REPLY:
        first |= {"output_tokens": 2, "stop": "length"}
        second |= {"output_tokens": 1, "stop": "stop 7"}
    assert told(manager) == [first, second]


def test_a_request_that_was_told_while_it_ran_gets_its_ending_as_late_hints():
    manager = new_manager(4)
    serve(manager, [1, 2, 3])
    before = len(told(manager))
    serve(manager, [4, 5, 6], own={"agent": "coder"})  # It needs room, so it is told at once.
    late = [{"output_tokens": 2, "stop": "length"}] * KNOWS_THE_REPLY
    assert told(manager)[before:] == [{"agent": "coder"}, *late]


@pytest.mark.parametrize("own", ["text", {"agent": ["coder"]}, {"agent": "x" * 600}])
def test_a_callers_bad_hints_are_left_out_and_are_no_fault(own, caplog):
    manager = new_manager(100)
    serve(manager, [1, 2], own=own)
    assert not any("agent" in hints for hints in told(manager))
    assert "Left out a request's hints" in caplog.text
