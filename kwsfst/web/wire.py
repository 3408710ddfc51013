"""Requests and answers as bytes. Names come from files, and so need not be valid Unicode."""

import json
from collections.abc import Callable, Coroutine
from functools import cached_property
from typing import Any
from urllib.parse import parse_qsl, quote

from fastapi import Request, Response
from fastapi.routing import APIRoute
from starlette.datastructures import QueryParams

_NAMES = ("recording", "of", "utterance", "speaker")
_TYPES = {"csv": "text/csv", "jsonl": "application/jsonl", "zip": "application/zip"}


class Json(Response):
    """In ASCII, where a byte of a name that is not UTF-8 is an escape from \\udc80 to \\udcff."""

    media_type = "application/json"

    def render(self, content: Any) -> bytes:
        return json.dumps(content, allow_nan=False, separators=(",", ":")).encode()


def saved_as(name: str) -> dict[str, str]:
    return {"Content-Disposition": f"attachment; filename*=UTF-8''{quote(name, safe='', errors='replace')}"}


def attachment(name: str, content: bytes) -> Response:
    return Response(content, headers=saved_as(name), media_type=_TYPES.get(name.rpartition(".")[2], "text/plain"))


def gives(*types: str) -> dict[str, Any]:
    """Describes a route whose answer is a file."""
    return {"response_class": Response, "responses": {200: {"content": {name: {} for name in types}}}}


def parameters_of(query_string: bytes) -> QueryParams:
    """A name keeps the bytes that are not UTF-8, as `os.fsdecode` does. Other text has them replaced."""
    pairs = parse_qsl(query_string.decode("latin-1"), keep_blank_values=True, encoding="latin-1")
    return QueryParams(
        [
            (key, text.encode("latin-1").decode(errors="surrogateescape" if key in _NAMES else "replace"))
            for key, text in pairs
        ]
    )


class _Request(Request):
    @cached_property
    def query_params(self) -> QueryParams:
        return parameters_of(self.scope["query_string"])


class Route(APIRoute):
    """Reads its parameters with `parameters_of`."""

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handle = super().get_route_handler()

        async def handle_names(request: Request) -> Response:
            return await handle(_Request(request.scope, request.receive))

        return handle_names
