import json
import re
import subprocess
import sys
from pathlib import Path

from cachefolio.api import schemas
from cachefolio.api.bodies import CacheSettings
from cachefolio.portfolio.link import Health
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


def test_the_answers_have_exactly_the_fields_that_are_described(service):
    document, cache = service.http.get("/openapi.json").json(), service.create(capacity=2)

    def check(answer, schema):
        if "$ref" in schema:
            model = document["components"]["schemas"][schema["$ref"].rpartition("/")[2]]
            assert {*answer} == {*model["required"]} == {*model["properties"]}
            for name, field in model["properties"].items():
                check(answer[name], field)
        for item in answer if "items" in schema else ():
            check(item, schema["items"])

    bodies = {"requests": {"key": "a"}, "chain": {"keys": ["b"]}, "invalidate": {"keys": ["a"]}}
    for route in [*bodies, "keys", "decisions", ""]:
        method, path = "post" if route in bodies else "get", f"/{route}".rstrip("/")
        answer = service.http.request(method, cache.path + path, json=bodies.get(route)).json()
        described = document["paths"]["/v1/caches/{name}" + path][method]["responses"]["200"]
        check(answer, described["content"]["application/json"]["schema"])


def test_every_state_of_health_is_described():
    described = schemas.components()["PredictorStatus"]["properties"]["health"]["enum"]
    assert described == [*Health]


def test_the_manual_lists_every_setting():
    page = (Path(__file__).parents[2] / "docs/api.md").read_text()
    table = page.partition("## Settings")[2].partition("\n## ")[0]
    assert set(re.findall(r"^\| `(\w+)` ", table, re.MULTILINE)) == set(CacheSettings.model_fields)
