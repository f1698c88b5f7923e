"""What vLLM lets a policy know about a request, as hints. docs/vllm.md lists them.

vLLM does not tell a policy that a reply calls a tool, since only its API server parses that.
"""

import logging
from typing import Any

from cachefolio.caching.errors import InvalidInputError
from cachefolio.caching.hints import Hints, check_hints

PARAMETER = "hints"
"""In a request's `kv_transfer_params`, which the OpenAI routes pass on."""
ACTION = "cachefolio.hints"
"""In a request's `kv_hints`, which only vLLM's Python API takes."""

log = logging.getLogger(__name__)


class CallersHints:
    """Whoever sends a request chooses these, so bad ones are left out and are no fault of ours."""

    def __init__(self) -> None:
        self._refused = 0

    def read(self, context: Any) -> Hints | None:
        parameters = getattr(context, "kv_transfer_params", None)
        given = parameters.get(PARAMETER) if isinstance(parameters, dict) else None
        for action in getattr(getattr(context, "kv_hints", None), "actions", ()):
            if action.action_type == ACTION:
                given = action.payload
        try:
            return check_hints(given)
        except InvalidInputError as error:
            self._refused += 1
            if self._refused.bit_count() == 1:
                log.warning("Left out a request's hints (%d so far): %s", self._refused, error)
            return None


def of_reply(context: Any) -> Hints:
    """Return how long a finished request's reply is, and why it ended, where vLLM can say."""
    hints: Hints = {}
    total, prompt = (getattr(context, name, None) for name in ("num_tokens", "num_prompt_tokens"))
    if total is not None and prompt is not None:
        hints["output_tokens"] = total - prompt
    try:  # No public field has the reason, so a later version may take this way to it away.
        request = context._scheduler._req_status[context.req_id].req
        reason, token = request.get_finished_reason(), request.stop_reason
    except (AttributeError, KeyError):
        return hints
    if reason is not None:
        # Some models end a call of a tool with a token of its own.
        hints["stop"] = f"{reason} {token}" if isinstance(token, int) else str(reason)
    return hints
