"""Who may ask: the checks that every request passes before any route sees it."""

import hmac
import ipaddress
import re
import secrets
from collections.abc import Iterable

import anyio
from starlette.datastructures import Headers
from starlette.responses import JSONResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from kwsfst.web.limits import Limits, RateLimiter
from kwsfst.web.wire import parameters_of

_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
    "media-src 'self' blob:; base-uri 'none'; form-action 'self'; frame-ancestors 'none'; "
    "require-trusted-types-for 'script'"
)
_HEADERS = [
    (b"content-security-policy", _POLICY.encode()),
    (b"cross-origin-opener-policy", b"same-origin"),
    (b"cross-origin-resource-policy", b"same-origin"),
    (b"referrer-policy", b"same-origin"),
    (b"x-content-type-options", b"nosniff"),
    (b"cache-control", b"no-store"),
]
_HOST = re.compile(r"(?:\[(?P<ipv6>[0-9a-f:.]+)\]|(?P<name>[a-z0-9._-]+))(?::[0-9]{1,5})?")
_BODY_SECONDS = 10

PAGES = {"/": "index.html", "/recording": "recording.html", "/docs": "docs.html"}


def _address(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(host)
    except ValueError:
        return None


def is_loopback(host: str) -> bool:
    address = _address(host)
    return address.is_loopback if address else host.lower() == "localhost"


def host_name(header: str) -> str:
    """The name or address in a Host header; empty if it is malformed."""
    found = _HOST.fullmatch(header.lower())
    return (found["ipv6"] or found["name"]) if found else ""


def _refusal(status: int, reason: str, headers: dict[str, str] | None = None) -> Response:
    return JSONResponse({"detail": reason}, status, headers)


class MediaKeys:
    """A video element cannot send the token. Its address holds a key, which opens one recording's media alone."""

    def __init__(self) -> None:
        self._secret = secrets.token_bytes()

    def of(self, recording: str) -> str:
        return hmac.new(self._secret, recording.encode(errors="surrogateescape"), "sha256").hexdigest()[:32]

    def admit(self, scope: Scope) -> bool:
        if scope["path"] != "/api/media":
            return False
        given = parameters_of(scope["query_string"])
        return hmac.compare_digest(given.get("key", "").encode(), self.of(given.get("recording", "")).encode())


class Guard:
    """Checks the rate, the size, the Host, the origin and the token. The page's own files hold no data, and are open.

    A page elsewhere can point a name of its own at this machine, so names must be listed. It cannot do that with
    an address, so any address will do once there is a token.
    """

    def __init__(self, app: ASGIApp, token: str | None, hosts: Iterable[str], limits: Limits, keys: MediaKeys) -> None:
        self._app, self._token, self._limits, self._keys = app, token, limits, keys
        self._hosts = {host_name(host) for host in hosts} - {""}
        self._rate = RateLimiter(limits.rate)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)

        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                message["headers"] = [*message.get("headers", ()), *_HEADERS]
            await send(message)

        answer: ASGIApp | None = self._check(scope)
        if answer is None and scope["method"] not in ("GET", "HEAD"):
            answer, receive = await self._read_body(receive)
        await (answer or self._app)(scope, receive, send_with_headers)

    def _check(self, scope: Scope) -> Response | None:
        headers, path, limits = Headers(scope=scope), scope["path"], self._limits
        client = (scope.get("client") or ("",))[0]
        if not self._rate.admits(client):
            return _refusal(429, f"the limit is {limits.rate} requests a second. Slow down.", {"Retry-After": "1"})
        if len(path) + len(scope["query_string"]) > limits.url_bytes:
            return _refusal(414, f"the URL is over the limit of {limits.url_bytes:,} bytes.")
        host = headers.get("host", "")
        name = host_name(host)
        if not (is_loopback(name) or name in self._hosts or (self._token and _address(name))):
            return _refusal(400, "the server does not go by this Host. Start it with --allow-host NAME and a token.")
        # An app that was mounted in another server may be listening more widely than its maker meant.
        # X-Forwarded-For is believed here even from a stranger, since it can only shut its sender out.
        senders = [client, *",".join(headers.getlist("x-forwarded-for")).replace(",", " ").split()]
        if not self._token and any(_address(one) and not is_loopback(one.removeprefix("::ffff:")) for one in senders):
            return _refusal(403, "other machines are served only when the server has a token.")
        if scope["method"] in ("GET", "HEAD") and (path in PAGES or path.startswith("/static/")):
            return None
        foreign = headers.get("origin", f"://{host}").partition("://")[2].lower() != host.lower()
        if foreign or headers.get("sec-fetch-site", "none") not in ("none", "same-origin"):
            return _refusal(403, "requests from other sites' pages are refused.")
        scheme, _, sent = headers.get("authorization", "").partition(" ")
        has_token = scheme.lower() == "bearer" and hmac.compare_digest(sent.encode(), (self._token or "").encode())
        if self._token and not (has_token or self._keys.admit(scope)):
            reason = "this server needs its token. Send the header Authorization: Bearer TOKEN."
            return _refusal(401, reason, {"WWW-Authenticate": "Bearer"})
        # No form can send this type, and no script elsewhere can without a preflight, which is refused.
        is_json = headers.get("content-type", "").partition(";")[0].strip().lower() == "application/json"
        if scope["method"] == "POST" and not is_json:
            return _refusal(415, "send the body as Content-Type: application/json.")
        return None

    async def _read_body(self, receive: Receive) -> tuple[Response | None, Receive]:
        body, more = b"", True
        with anyio.move_on_after(_BODY_SECONDS):
            while more:
                message = await receive()
                body, more = body + message.get("body", b""), message.get("more_body", False)
                if len(body) > self._limits.body_bytes:
                    return _refusal(413, f"the body is over the limit of {self._limits.body_bytes:,} bytes."), receive
        if more:
            return _refusal(408, f"the body took over {_BODY_SECONDS} seconds to arrive."), receive
        unread: list[Message] = [{"type": "http.request", "body": body}]

        async def replay() -> Message:
            return unread.pop() if unread else await receive()

        return None, replay
