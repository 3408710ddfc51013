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
_TYPES = {
    "csv": "text/csv; charset=utf-8",
    "json": "application/json",
    "jsonl": "application/jsonl",
    "mp4": "video/mp4",
    "otio": "application/json",
    "vtt": "text/vtt; charset=utf-8",
    "wav": "audio/wav",
    "zip": "application/zip",
}


class Json(Response):
    """In ASCII, where a byte of a name that is not UTF-8 is an escape from \\udc80 to \\udcff."""

    media_type = "application/json"

    def render(self, content: Any) -> bytes:
        return json.dumps(content, allow_nan=False, separators=(",", ":")).encode()


def headers_of(name: str) -> dict[str, str]:
    """For a file that is to be saved under this name."""
    return {
        "Content-Disposition": f"attachment; filename*=UTF-8''{quote(name, safe='')}",
        "Content-Type": _TYPES.get(name.rpartition(".")[2], "text/plain; charset=utf-8"),
    }


def attachment(name: str, content: bytes) -> Response:
    return Response(content, headers=headers_of(name))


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
