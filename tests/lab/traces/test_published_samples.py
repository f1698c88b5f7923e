import pytest

from cachefolio.lab.simulation import Workload
from cachefolio.lab.traces import Trace, TraceOptions
from tests.shared_files import shared_file


@pytest.mark.parametrize(
    ("name", "format", "requests", "distinct", "skipped"),
    [
        ("cloudPhysicsIO.oracleGeneral.bin.zst", "oracle-general", 113_872, 48_974, 0),
        ("cloudPhysicsIO.csv.gz", "csv", 113_872, 48_974, 0),
        ("OLTP.lis.zst", "arc", 914_145, 186_880, 0),
        ("cs.trc", "lirs", 6_781, 1_409, 2),
        ("conversation_trace.jsonl.gz", "mooncake", 288_500, 182_790, 0),
        ("tencentBlock.ns1326.sample.csv.gz", "lrb", 100_001, 50_350, 0),
        ("lora_request_trace.csv.gz", "csv", 26_798, 86, 25),
        # Twelve of the log's 1,498 URLs are in none of its GET lines.
        ("access.log.gz", "access-log", 9_952, 1_486, 48),
    ],
)
def test_a_sample_gives_its_stated_counts_with_no_options(
    name, format, requests, distinct, skipped
):
    trace = Trace(shared_file(f"formats/{name}"))
    workload = Workload.load(trace)
    assert (trace.format, len(workload), workload.distinct_keys) == (format, requests, distinct)
    assert trace.skipped.counts.total() == skipped


def test_metas_691_operations_are_688_requests_and_3_deletes():
    trace = Trace(shared_file("formats/kv_traces_1.csv"), sized=True)
    workload = Workload.load(trace)
    assert (trace.format, trace.requests, trace.invalidations) == ("meta", 688, 3)
    assert workload.sizes[:2] == [48 + 87, 24]


@pytest.mark.parametrize(
    ("name", "key_column", "requests", "distinct"),
    [
        ("w3c.log", None, 6, 4),
        ("w3c.log", "cs-uri-stem", 6, 4),
        ("session.json", None, 7, 4),
        ("meta.csv", "key", 10, 2),
        ("virtual_hosts.log", None, 2, 2),
        ("monitor.log", None, 5, 3),
        *((f"{name}.jsonl", None, 6, 4) for name in ("caddy", "envoy", "cloudflare")),
        *((f"{name}.log", None, 6, 4) for name in ("caddy_compose", "haproxy", "alb", "s3_access")),
    ],
)
def test_the_files_that_were_once_misread(name, key_column, requests, distinct):
    trace = Trace(shared_file(f"faults/{name}"), TraceOptions(key_column=key_column))
    workload = Workload.load(trace)
    assert (len(workload), workload.distinct_keys) == (requests, distinct)
