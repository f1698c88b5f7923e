"""The routers of the API, and how a route reads its JSON body."""

import json
from functools import cached_property
from typing import Any, get_type_hints

from fastapi import APIRouter, HTTPException, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.routing import APIRoute
from pydantic import TypeAdapter, ValidationError
from starlette.types import Receive, Scope, Send

from cachefolio import answers
from cachefolio.api import bounded_json, schemas
from cachefolio.api.problems import MEDIA_TYPE
from cachefolio.caching.errors import InvalidInputError

_PROBLEM = {"description": "A problem", **schemas.content(answers.Problem, MEDIA_TYPE)}


def new_router(prefix: str, tag: str) -> APIRouter:
    return APIRouter(
        prefix=prefix,
        tags=[tag],
        route_class=_Route,
        responses={"4XX": _PROBLEM, 503: _PROBLEM},
        generate_unique_id_function=lambda route: route.name,
    )


class _Route(APIRoute):
    """Calls a route that takes JSON by itself, as FastAPI's way costs more than a decision does.

    Such a route's function takes `request`, the parameters of its path and `body`, and returns a
    `Response`. Its dependencies take only the request. A function from just the request to a
    `Response` is called in the same way.
    """

    def __init__(self, path: str, endpoint: Any, **options: Any) -> None:
        if isinstance(shape := options.get("response_model"), type):
            success = {options.get("status_code") or 200: schemas.content(shape)}
            options |= {"response_model": None, "responses": success | options["responses"]}
        super().__init__(path, endpoint, **options)

    async def handle(self, scope: Scope, receive: Receive, send: Send) -> None:
        if not (self._is_direct and self.methods and scope["method"] in self.methods):
            return await super().handle(scope, receive, send)
        request = Request(scope, receive)
        for each in self.dependencies:
            await each.dependency(request)  # type: ignore[misc]
        arguments = {**scope["path_params"], "body": _read_json(scope)} if self.body_field else {}
        for name, validate in self._validators:
            try:
                arguments[name] = validate(arguments[name], from_attributes=True)
            except ValidationError as error:
                place = ("body",) if name == "body" else ("path", name)
                causes = [cause | {"loc": place + cause["loc"]} for cause in error.errors()]
                raise RequestValidationError(causes) from None
        response = await self.endpoint(request, **arguments)
        await response(scope, receive, send)
        return None

    @cached_property
    def _is_direct(self) -> bool:
        takes_just_request = get_type_hints(self.endpoint) == {
            "request": Request,
            "return": Response,
        }
        return bool(self.body_field) or takes_just_request

    @cached_property
    def _validators(self) -> list[tuple[str, Any]]:
        hints = get_type_hints(self.endpoint, include_extras=True)
        del hints["request"], hints["return"]
        return [(name, TypeAdapter(hint).validator.validate_python) for name, hint in hints.items()]


def _read_json(scope: Scope) -> Any:
    body: bytes = scope["body"]
    if not body:
        raise InvalidInputError("body: Field required")
    if not _is_json(scope["header"].get(b"content-type", b"")):
        detail = "send the body as JSON, with the header Content-Type: application/json"
        raise HTTPException(415, detail)
    try:
        return bounded_json.parse(body)
    except json.JSONDecodeError as error:
        detail = f"the body is not valid JSON: {error.msg} at character {error.pos}"
    except InvalidInputError:
        raise
    except (ValueError, RecursionError):
        detail = "the body is not valid JSON in UTF-8"
    raise HTTPException(400, detail)


def _is_json(content_type: bytes) -> bool:
    kind = content_type.partition(b";")[0].strip().lower()
    return kind.startswith(b"application/") and kind.endswith((b"/json", b"+json"))
