import json
import subprocess
import sys
from pathlib import Path

from tests.stack import Service


def test_every_body_has_an_example_that_is_accepted(service):
    cache = service.create(capacity=1000, predictors=[*service.create(capacity=1).health()][1:])
    document = service.http.get("/openapi.json").json()
    tried = 0
    for path, operations in document["paths"].items():
        content = operations.get("post", {}).get("requestBody", {}).get("content")
        if content:
            model = content["application/json"]["schema"]["$ref"].rpartition("/")[2]
            [example] = document["components"]["schemas"][model]["examples"]
            response = service.http.post(path.format(name=cache.name), json=example)
            assert response.status_code == 200, (path, json.dumps(example), response.text)
            tried += 1
    assert tried == 10


def test_schemathesis_finds_no_server_error(tmp_path):
    # Most calls go to a cache that exists, so that they reach the engine.
    (tmp_path / "schemathesis.toml").write_text('[parameters]\n"path.name" = "default"\n')
    with Service("--data-dir", tmp_path, "--portfolio", "lru,arc") as service:
        checks = "not_a_server_error,response_schema_conformance,content_type_conformance"
        result = subprocess.run(
            [
                *(
                    Path(sys.executable).with_name("schemathesis"),
                    "run",
                    f"{service.url}/openapi.json",
                ),
                *("--checks", checks, "--phases", "examples,coverage,fuzzing", "--seed", "1"),
                *("--max-examples", "25", "--exclude-operation-id", "delete_cache"),
                *("--suppress-health-check", "all", "--request-timeout", "60"),
            ],
            cwd=tmp_path,
            capture_output=True,
            text=True,
            timeout=300,
        )
        assert result.returncode == 0, result.stdout[-5000:] + service.output()
        assert service.http.get("/v1/caches/default").json()["steps"] > 0
