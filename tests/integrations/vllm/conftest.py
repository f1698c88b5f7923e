"""These tests need vLLM, so only `make test-vllm` collects them."""

import os

os.environ["VLLM_NO_USAGE_STATS"] = "1"

collect_ignore_glob = [] if os.environ.get("CACHEFOLIO_TEST_VLLM") else ["test_*.py"]
