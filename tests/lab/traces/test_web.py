"""The same traffic gives the same requests, whichever program has logged it."""

import json

import pytest

from cachefolio.lab.traces import Trace, TraceError, TraceOptions, sizes

# method, host, URL, status, bytes sent
TRAFFIC = [
    ("GET", "a.example", "/logo.png", 304, 0),
    ("GET", "b.example", "/logo.png", 200, 900),
    ("POST", "a.example", "/login", 200, 40),
    ("GET", "A.example", "/logo.png", 200, 5600),
    ("GET", "a.example", "/logo.png?v=2", 200, 70),
    ("HEAD", "a.example", "/logo.png", 200, 0),
    ("GET", "a.example", "/logo.png", 206, 10),
    ("GET", "a.example", "/absent", 404, 153),
    ("PURGE", "b.example", "/logo.png", 200, 3),
    ("GET", "b.example", "/logo.png", 503, 20),
    ("GET", "b.example", "/logo.png", 200, 950),
]
KEYS = [0, 1, 0, 2, 0, 3, 1, 1]
"""Numbered as they first appear."""
SIZES = [5600, 900, 5600, 70, 5600, 153, 900, 950]

DATE = "01/Jan/2026:00:00:00"
TEXT_LOGS = {
    "Apache": '{h}:443 ::1 - - [{date} +0000] "{m} {u} HTTP/1.1" {c} {s} "-" "x"',
    "Squid": "1700000000.123     45 ::1 TCP_MISS/{c} {s} {m} http://{h}{u} - NONE/- -",
    "HAProxy": "Jan  1 00:00:00 lb haproxy[8]: ::1:5 [{date}.250] in~ app/<NOSRV> 0/-1/1/2/+3 {c} "
    '+{s} - - ---- 1/1/0/0/0 0/0 {{192.0.2.1|{h}|curl/8.0}} {{text/html}} "{m} {u} HTTP/1.1"',
    "HAProxy with HTTP/2": "::1:5 [{date}.250] in app/a 0/0/1/2/3 {c} {s} - - ---- 1/1/0/0/0 0/0 "
    '"{m} https://{h}{u} HTTP/2.0"',
    "Envoy": '[2026-01-01T00:00:00.250Z] "{m} {u} HTTP/2" {c} - 7 {s} 2 - "-" "a"b" "1" "{h}" "-"',
    "Istio": '[2026-01-01T00:00:00.250Z] "{m} {u} HTTP/1.1" {c} - via_upstream - "-" 7 {s} 2 1 "-" '
    '"x" "1" "{h}" "192.0.2.1:80" outbound|80||a 192.0.2.2:5 192.0.2.3:80 192.0.2.2:6 - default',
    "ALB": "https 2026-01-01T00:00:00.250000Z app/a/0f 192.0.2.1:5 - -1 -1 -1 {c} - 120 {s} "
    '"{m} https://{h}:443{u} HTTP/1.1" "x" - -',
    "classic ELB": "2026-01-01T00:00:00.250000Z a 192.0.2.1:5 192.0.2.2:80 0.001 0.002 0.001 {c} "
    '{c} 0 {s} "{m} http://{h}:80{u} HTTP/1.1" "x" - -',
}
JSON_LOGS = {
    "Caddy": {
        "logger": "http.log.access",
        "request": {"method": "{m}", "host": "{h}", "uri": "{u}", "headers": {"Accept": ["*"]}},
        "bytes_read": 7,
        "size": "{s}",
        "status": "{c}",
    },
    "Envoy": {
        ":authority": "{h}",
        "method": "{m}",
        "x-envoy-origin-path": "{u}",
        "response_code": "{c}",
        "bytes_received": 7,
        "bytes_sent": "{s}",
    },
    "Traefik": {
        "ClientHost": "::1",
        "DownstreamContentSize": "{s}",
        "DownstreamStatus": "{c}",
        "OriginStatus": 0,
        "RequestContentSize": 7,
        "RequestHost": "{h}",
        "RequestMethod": "{m}",
        "RequestPath": "{u}",
    },
    "nginx": {
        "host": "{h}",
        "request": "{m} {u} HTTP/1.1",
        "status": "{c}",
        "bytes_sent": 9999,
        "body_bytes_sent": "{s}",
    },
    "nginx with a rewrite": {
        "id": "7",
        "server_name": "_",
        "http_host": "{h}",
        "uri": "/index.php",
        "request_uri": "{u}",
        "request_method": "{m}",
        "status": "{c}",
        "bytes_sent": "{s}",
    },
    "Cloudflare": {
        "ClientRequestHost": "{h}",
        "ClientRequestMethod": "{m}",
        "ClientRequestPath": "/",
        "ClientRequestURI": "{u}",
        "EdgeResponseBytes": "{s}",
        "EdgeResponseStatus": "{c}",
    },
    "Google Cloud": {
        "httpRequest": {
            "requestMethod": "{m}",
            "requestUrl": "https://{h}{u}",
            "status": "{c}",
            "responseSize": "{s}",
        }
    },
}


def lines_of(template):
    return [template.format(m=m, h=h, u=u, c=c, s=s, date=DATE) for m, h, u, c, s in TRAFFIC]


def as_template(fields):
    text = json.dumps(fields).replace('{"', '{{"').replace("}", "}}")
    for name in "mhucs":
        text = text.replace(f"{{{name}}}}}", f"{{{name}}}")
    return text.replace('"{s}"', "{s}")


LOGS = {name: lines_of(template) for name, template in TEXT_LOGS.items()} | {
    f"{name} in JSON": lines_of(as_template(fields)) for name, fields in JSON_LOGS.items()
}
NOISE = ["/docker-entrypoint.sh: starting", '{"level":"info","msg":"read","path":"/etc/a"}'] * 20
WRAPPINGS = {
    "plain": lambda line: line,
    "compose": lambda line: f"web-1  | {line}",
    "old compose, in colour": lambda line: f"\x1b[36mshop_web_1 |\x1b[0m {line}",
    "compose with times": lambda line: f"web  | 2026-01-01T00:00:00.250000000Z {line}",
    "kubectl": lambda line: f"[pod/web-7f/web] {line}",
    "a node's file": lambda line: f"2026-01-01T00:00:00.250000000Z stdout F {line}",
    "Docker's file": lambda line: json.dumps(
        {"log": line + "\n", "stream": "stdout"}, separators=",:"
    ),
}


def assert_is_the_traffic(workload):
    numbers = {key: number for number, key in enumerate(dict.fromkeys(workload.keys))}
    assert ([numbers[key] for key in workload.keys], workload.sizes) == (KEYS, SIZES)
    assert workload.removals == {6: [workload.keys[1]]}


@pytest.mark.parametrize("log", LOGS)
def test_every_log_gives_the_same_requests(read, log):
    expected = read("\n".join(LOGS[log]), sized=True)[0]
    assert_is_the_traffic(expected)
    for wrap in WRAPPINGS.values():
        workload, trace = read("\n".join(map(wrap, NOISE + LOGS[log])), sized=True)
        assert workload == expected
        assert trace.skipped.counts == {"not a log entry": 40, "a method other than GET": 2}


@pytest.mark.parametrize(
    ("header", "template"),
    [
        ("#Fields: cs-method cs-host cs-uri sc-status sc-bytes", "{m} {h} {u} {c} {s}"),
        ("method,host,url,status,bytes", "{m},{h},{u},{c},{s}"),
        (
            "ClientRequestMethod;ClientRequestHost;ClientRequestURI;status;size",
            "{m};{h};{u};{c};{s}",
        ),
    ],
)
def test_a_table_follows_the_same_rule(read, header, template):
    assert_is_the_traffic(read("\n".join([header, *lines_of(template)]), sized=True)[0])


@pytest.mark.parametrize("indent", [None, 2])
def test_a_json_array_follows_the_same_rule(read, indent):
    entries = [*map(json.loads, LOGS["Caddy in JSON"])]
    assert_is_the_traffic(read(json.dumps(entries, indent=indent), sized=True)[0])


def test_a_request_that_is_logged_twice_counts_once(read):
    access = LOGS["Caddy in JSON"]
    errors = [line.replace("log.access", "log.error") for line in access]
    application = ['{"method": "GET", "path": "/logo.png", "status": 200}'] * 3
    assert_is_the_traffic(read("\n".join(application + errors + access), sized=True)[0])


def test_a_number_that_json_lacks_costs_no_request(read):
    text = "\n".join(LOGS["Caddy in JSON"]).replace('"bytes_read": 7', '"duration":NaN')
    assert_is_the_traffic(read(text, sized=True)[0])


def test_an_entry_keeps_its_hints(tmp_path):
    entry = {"method": "GET", "url": "/x", "agent": "bot", "hints": {"share": 0.5}}
    (tmp_path / "log").write_text(json.dumps(entry))
    [chunk] = Trace(tmp_path / "log", TraceOptions(hint_column=("agent",)))
    assert chunk.hints == [{"share": 0.5, "agent": "bot"}]


def test_caddys_console_format(read):
    prefix = "2026/01/01 00:00:00.250\t\x1b[34mINFO\x1b[0m\thttp.log.access\thandled request\t"
    text = "\n".join(prefix + line for line in LOGS["Caddy in JSON"])
    assert_is_the_traffic(read(text, sized=True)[0])


def test_haproxy_gives_a_url_one_key_under_both_versions_of_http(read):
    start = f"::1:5 [{DATE}.250] in app/a 0/0/1/2/3 200 5 - - ---- 1/1/0/0/0 0/0 {{a.example}}"
    text = f'{start} "GET /x HTTP/1.1"\n{start} "GET https://a.example/x HTTP/2.0"\n{start} "GET /x'
    assert read(text)[0].keys == ["a.example/x"] * 3


def test_s3_names_the_object_and_its_whole_size_whatever_the_url(read):
    entries = [
        ("one", 'REST.GET.OBJECT a/b "GET /a/b?X-Amz-Signature=1 HTTP/1.1" 206 - 10 700'),
        ("one", 'REST.GET.OBJECT a/b "GET /one/a/b?X-Amz-Signature=2 HTTP/1.1" 304 - - 700'),
        ("two", 'WEBSITE.GET.OBJECT a/b "GET /a/b HTTP/1.1" 200 - 5 5'),
        ("one", 'REST.GET.OBJECT a/b "GET /a/b?x=1&versionId=v7 HTTP/1.1" 200 - 9 9'),
        ("one", 'REST.GET.OBJECT c "GET /c HTTP/1.1" 404 NoSuchKey 240 -'),
        ("one", 'REST.GET.BUCKET - "GET /?list-type=2 HTTP/1.1" 200 - 999 -'),
        ("one", 'REST.GET.ACL a/b "GET /a/b?acl HTTP/1.1" 200 - 500 -'),
        ("one", "S3.EXPIRE.OBJECT c - - - - 5"),
    ]
    lines = [f"0f {bucket} [{DATE} +0000] ::1 - 7 {rest} 1 1 - -" for bucket, rest in entries]
    workload, _ = read("\n".join(lines), sized=True)
    assert workload.keys == ["one/a/b", "one/a/b", "two/a/b", "one/a/b?versionId=v7", "one/c"]
    assert workload.sizes == [700, 700, 5, 9, 240]


def test_a_host_that_holds_addresses_is_the_client(read):
    workload, trace = read("host,method,url\nc.example,GET,/x\n192.0.2.1,GET,/x\n192.0.2.1,GET,/y")
    assert workload.keys == ["/x", "/x", "/y"] and "--host-column" in trace.notes()[-1]


BATCH = "\n".join(
    json.dumps({"method": "POST", "url": "/v1/chat/completions", "body": {"model": model}})
    for model in "aba"
)


def test_calls_to_an_endpoint_are_refused_until_their_key_is_named(read):
    with pytest.raises(TraceError, match=r"'POST /v1/chat/completions'.*endpoint.*--key-column"):
        read(BATCH)
    assert read(BATCH, key_column="body.model")[0].keys == ["a", "b", "a"]


def test_a_table_with_its_own_key_or_operations_is_no_web_log(read):
    assert read("key,method,url\na,POST,/x\nb,GET,/x\n")[0].keys == ["a", "b"]
    assert read("method,path\nread,/x\nwrite,/y\n")[0].keys == ["/x", "/y"]
    workload, _ = read("method,url\nPUT,/x\nDELETE,/x\nGET,/x\n", op_column="method")
    assert (workload.keys, workload.removals) == (["/x", "/x"], {1: ["/x"]})


def test_a_named_key_stands_alone(read):
    workload, _ = read("\n".join(LOGS["Caddy in JSON"]), key_column="request.uri")
    assert (len(workload), workload.distinct_keys) == (8, 3)


def test_one_key_draws_a_warning(read):
    assert "the same key, '/v1/embed'" in read("url\n" + "/v1/embed\n" * 3)[1].notes()[-1]
    assert "warning" not in str(read("a\n" * 20_000 + "b\n")[1].notes())


def test_sizes_are_sought_and_kept_within_bounds(read, monkeypatch):
    monkeypatch.setattr(sizes, "ROWS_AHEAD", 1)
    monkeypatch.setattr(sizes, "MOST_KEYS", 1)
    rows = ["/a,304,0", "/a,304,0", "/a,200,5", "/a,304,0", "/b,200,7", "/a,304,0"]
    assert read("\n".join(["url,status,size", *rows]), sized=True)[0].sizes == [1, 5, 5, 5, 7, 1]
