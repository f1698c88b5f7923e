"""One small trace of each format, and ways to pack them."""

import io
import json
import struct
import tarfile
import zipfile

ROWS = [
    (1700000000 + step, key, 1000 + 317 * len(key))
    for step, key in enumerate(["café", "bb", "café", "d", "bb", "eee", "d", "ff"] * 3)
]


def lines(template, header=""):
    rows = (
        template.format(t=time, k=key, s=size, n=sum(key.encode()), i=step)
        for step, (time, key, size) in enumerate(ROWS)
    )
    return header + "".join(row + "\n" for row in rows)


TEXTS = {
    "keys": lines("{k}"),
    "lirs": lines("{n}") + "*\n7\n",
    "csv": lines("{t},{k},{s}", "time,key,size\n"),
    "tsv": lines("{t}\t/{k}\t{s}", "time\turl\tbytes\n"),
    "lrb": lines("{i} {n} {s}"),
    "arc": lines("{n} 2 0 {i}"),
    "twitter": lines("{i},{k},4,{s},7,set,5"),
    "meta": lines("{t},{k},4,GET,2,{s},0", "op_time,key,key_size,op,op_count,size,ttl\n"),
    "jsonl": lines('{{"time": {t}, "key": "{k}", "size": {s}}}'),
    "mooncake": lines('{{"timestamp": {i}, "hash_ids": [0, {n}]}}'),
    "session": json.dumps(
        {"id": "s", "requests": [{"t": time, "keys": ["a", key]} for time, key, _ in ROWS]},
        indent=1,
    ),
    "access-log": lines('a.example:80 ::1 - - [01/Mar/2025:10:00:00 +0000] "GET /{k}" 200 {s}'),
    "w3c": lines(
        "2025-03-01 10:00:00 GET /{k} - {s}",
        "#Version: 1.0\n#Fields: date time cs-method cs-uri-stem cs-uri-query sc-bytes\n",
    ),
    "squid": lines("{t}.123     45 ::1 TCP_MISS/200 {s} GET http://a.example/{k} - NONE/- -"),
    "haproxy": lines(
        "::1:5 [01/Mar/2025:10:00:00.250] in app/a 0/0/1/2/3 200 {s} - - ---- 1/1/0/0/0 0/0 "
        '{{a.example}} "GET /{k} HTTP/1.1"'
    ),
    "envoy": lines(
        '[2025-03-01T10:00:00.250Z] "GET /{k} HTTP/2" 200 - 0 {s} 2 1 "-" "x" "7" "a" "-"'
    ),
    "alb": lines('h2 2025-03-01T10:00:00.250000Z app/a ::1:5 - -1 -1 -1 200 - 9 {s} "GET /{k}"'),
    "s3": lines(
        '0f b [01/Mar/2025:10:00:00 +0000] ::1 - 7 REST.GET.OBJECT {k} "GET /" 200 - 1 {s}'
    ),
    "redis-monitor": lines('{t}.5 [0 lua] "set" "{k}" "v" "EX" "3"', "OK\n"),
}
ORACLE_GENERAL = b"".join(
    struct.pack("<IQIq", time, len(key), size, -1) for time, key, size in ROWS
)


def zip_of(members, method=zipfile.ZIP_DEFLATED):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content, method)
    return file.getvalue()


def tar_of(members, format=tarfile.PAX_FORMAT):
    file = io.BytesIO()
    with tarfile.open(fileobj=file, mode="w", format=format) as archive:
        for name, content in members.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return file.getvalue()


def parquet_of(columns):
    import pyarrow.parquet

    file = io.BytesIO()
    pyarrow.parquet.write_table(pyarrow.table(columns), file)
    return file.getvalue()
