"""The server: the API and the page over one index."""

import asyncio
import errno
import ipaddress
import logging
import re
import signal
import socket
import threading
import time
import webbrowser
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext, suppress
from os import PathLike
from pathlib import Path
from typing import Any
from urllib.parse import quote

import uvicorn
from fastapi import FastAPI, HTTPException, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException as Refused

from kwsfst import __version__
from kwsfst.api.index import Index
from kwsfst.confidence.marks import Marks
from kwsfst.errors import DamagedIndexError, InputError, KwsfstError
from kwsfst.library.watch import Watcher
from kwsfst.runtime.arrays import Seconds
from kwsfst.runtime.progress import show_progress_with
from kwsfst.web.api import routes
from kwsfst.web.finder import Finder
from kwsfst.web.guard import PAGES, Guard, MediaKeys, host_name, is_loopback
from kwsfst.web.limits import Limits
from kwsfst.web.memory import keep_the_heap_small
from kwsfst.web.privacy import SEE_NO_TERMS
from kwsfst.web.warming import warmed, warmed_meanwhile
from kwsfst.web.wire import Json

log = logging.getLogger(__name__)

PathName = str | PathLike[str]

_STATIC = Path(__file__).with_name("static")
# Not from `mimetypes`, which on Windows may call a script plain text.
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_GRACE: Seconds = 0.5
_MAKE_TOKEN = 'export KWSFST_TOKEN=$(python -c "import secrets; print(secrets.token_urlsafe())")'


def create_app(
    index: Index | PathName,
    model: Any = None,
    token: str | None = None,
    marks: Marks | PathName | None = None,
    *,
    allowed_hosts: Sequence[str] = (),
    allow_commands: bool = False,
    limits: Limits | None = None,
    watcher: Watcher | None = None,
) -> FastAPI:
    """The ASGI application. Without a `token`, it answers only to loopback names. It shows a `watcher`'s progress."""
    for name in allowed_hosts:
        if not host_name(name):
            raise InputError(f"{name!r} is not a host's name. Give one such as search.example.org.")
        if not (token or is_loopback(host_name(name))):
            raise InputError(f"serving as {name} needs a token. Pass --token, or run: {_MAKE_TOKEN}")
    if token and not re.fullmatch(r"[!-~]+", token):
        raise InputError("a token must be ASCII with no spaces, because it is sent in a header.")
    index = index if isinstance(index, Index) else Index.open(index)
    marks = marks if isinstance(marks, Marks) else Marks(marks or index.path)
    if not marks.path.absolute().parent.is_dir():
        raise InputError("its folder does not exist.", marks.path)
    finder, keys = Finder(index, model, marks, limits or Limits()), MediaKeys()

    # FastAPI's own documentation pages load their scripts from a CDN.
    app = FastAPI(title="kwsfst", summary="Search speech.", version=__version__, docs_url=None, redoc_url=None)
    app.state.finder = finder
    app.include_router(routes(finder, keys, allow_commands, watcher))
    app.add_middleware(Guard, token=token, hosts=allowed_hosts, limits=finder.limits, keys=keys)
    for kind in (KwsfstError, RequestValidationError, Refused):
        app.add_exception_handler(kind, _refuse)
    files = {file.name: (file.read_bytes(), _TYPES[file.suffix]) for file in _STATIC.iterdir() if file.suffix in _TYPES}

    async def static(request: Request) -> Response:
        name = request.path_params.get("name") or PAGES["/" + request.url.path.rpartition("/")[2]]
        if name not in files:
            raise HTTPException(404, "there is no such file.")
        return Response(files[name][0], media_type=files[name][1])

    for path in (*PAGES, "/static/{name}"):
        app.add_route(path, static, include_in_schema=False)
    return app


async def _refuse(request: Request, error: Exception) -> Response:
    if isinstance(error, Refused):
        return Json({"detail": error.detail}, error.status_code, error.headers)
    if isinstance(error, RequestValidationError):
        faults = [(".".join(map(str, fault["loc"][1:] or fault["loc"])), fault) for fault in error.errors()[:5]]
        said = [
            f"{name}: {'there is no such parameter' if fault['type'] == 'extra_forbidden' else fault['msg'].lower()}"
            for name, fault in faults
        ]
        return Json({"detail": "; ".join(said) + ". /docs describes the API."}, 422)
    if isinstance(error, DamagedIndexError):
        log.error("%s", error)
        return Json({"detail": "the index is damaged. Check it with: kwsfst verify"}, 503)
    return Json({"detail": str(error)}, 422)


def serve(
    index: Index | PathName,
    host: str = "127.0.0.1",
    port: int = 8000,
    model: Any = None,
    token: str | None = None,
    marks: Marks | PathName | None = None,
    *,
    allowed_hosts: Sequence[str] = (),
    allow_commands: bool = False,
    limits: Limits | None = None,
    open_browser: bool = False,
    trusted_proxies: Sequence[str] = (),
    watch: PathName | None = None,
    watch_options: Mapping[str, Any] | None = None,
) -> None:
    """Serve until interrupted. A `port` of 0 picks a free one. Any `host` but loopback needs a `token`.

    Only requests from the addresses in `trusted_proxies` may name their client in X-Forwarded-For. The folder
    `watch` is kept indexed meanwhile, by `Index.sync` with the `watch_options`. The index is then made if need be.
    """
    if not is_loopback(host):
        if not token:
            raise InputError(
                f"on {host}, other machines could hear the recordings. Pass --token, or run: {_MAKE_TOKEN}"
            )
        allowed_hosts = [*allowed_hosts, *filter(host_name, (host, socket.gethostname()))]
    path = index.path if isinstance(index, Index) else index
    watching = nullcontext() if watch is None else Watcher(path, watch, **(watch_options or {}))
    with _until_signalled(), watching as watcher:
        app = create_app(
            index,
            model,
            token,
            marks,
            allowed_hosts=allowed_hosts,
            allow_commands=allow_commands,
            limits=limits,
            watcher=watcher,
        )
        config, began = configure(app, trusted_proxies), time.monotonic()
        keep_the_heap_small()
        show_progress_with(None)
        warm = warmed_meanwhile if watcher else warmed
        with _listen(host, port) as listener, _quiet_searches(), warm(app.state.finder):
            url = _address(host, listener)
            log.info("Ready in %.1f s. Serving at %s (Ctrl+C stops it).", time.monotonic() - began, url)
            if open_browser:
                webbrowser.open(url + (f"#token={quote(token, safe='')}" if token else ""))
            Server(config).run([listener])


def _address(host: str, listener: socket.socket) -> str:
    shown = {"0.0.0.0": "127.0.0.1", "": "127.0.0.1", "::": "[::1]"}.get(host, f"[{host}]" if ":" in host else host)
    return f"http://{shown}:{listener.getsockname()[1]}/"


class Server(uvicorn.Server):
    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        """A paused player never takes the rest of its file, so what is still open after a moment is hung up on."""

        def hang_up() -> None:
            for connection in list(self.server_state.connections):
                connection.transport.abort()

        asyncio.get_running_loop().call_later(_GRACE, hang_up)
        await super().shutdown(sockets)


def configure(app: FastAPI, trusted_proxies: Sequence[str] = ()) -> uvicorn.Config:
    """Left to itself, uvicorn takes any client on loopback for a proxy."""
    for proxy in trusted_proxies:
        try:
            ipaddress.ip_network(proxy)
        except ValueError:
            raise InputError(f"{proxy!r} is not a proxy's address. Give one such as 127.0.0.1 or 10.0.0.0/8.") from None
    return uvicorn.Config(
        app,
        log_level="error",
        access_log=False,
        server_header=False,
        ws="none",
        timeout_graceful_shutdown=3,
        proxy_headers=bool(trusted_proxies),
        forwarded_allow_ips=list(trusted_proxies),
    )


@contextmanager
def _until_signalled() -> Iterator[None]:
    """SIGTERM ends the block as Ctrl+C does, so that the caller can clean up."""
    main = threading.current_thread() is threading.main_thread()
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler) if main else None
    try:
        with suppress(KeyboardInterrupt):
            yield
    finally:
        if previous is not None:
            signal.signal(signal.SIGTERM, previous)


def _listen(host: str, port: int) -> socket.socket:
    try:
        listener = socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except (OSError, OverflowError) as error:
        if getattr(error, "errno", None) == errno.EADDRINUSE:
            raise InputError(
                f"port {port} is in use. Choose another with --port, or a free one with --port 0."
            ) from None
        raise InputError(f"cannot listen on {host}, port {port} ({error}). Check --host and --port.") from None
    # Connections inherit this. Without it, each small answer waits 40 ms for an acknowledgement.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


@contextmanager
def _quiet_searches() -> Iterator[None]:
    """Warming up and following a folder have nothing to say about single terms or files."""
    whole, *trusted = loggers = [logging.getLogger(name) for name in ("kwsfst", *SEE_NO_TERMS)]
    levels = {logger: logger.level for logger in loggers}
    for logger in trusted:
        logger.setLevel(logger.getEffectiveLevel())
    whole.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)
