"""What every request passes through: the Host check, the sub-path and the security headers."""

import re
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv6Address, ip_address

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import PlainTextResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from stationflow.web.settings import WebSettings

_REFUSAL = "The status page does not answer to this host name. Set web.url or web.hosts to it.\n"


def _address(host: str) -> IPv4Address | IPv6Address | None:
    try:
        return ip_address(host)
    except ValueError:
        return None


def is_loopback(host: str) -> bool:
    address = _address(host)
    return address.is_loopback if address else host == "localhost"


def answers_to(header: str, settings: WebSettings, *, on_loopback: bool) -> bool:
    """Whether to answer a `Host`. Another site could point its name at us to read the page."""
    host = re.sub(r":\d*$", "", header).lower().strip("[]").rstrip(".")
    if is_loopback(host) or host in settings.configured_hosts:
        return True
    return not on_loopback and (not settings.configured_hosts or _address(host) is not None)


def _headers(settings: WebSettings) -> dict[str, str]:
    tiles = f" {'/'.join(settings.tiles.split('/')[:3])}" if settings.tiles else ""
    return {
        "Content-Security-Policy": f"default-src 'self'; img-src 'self' data:{tiles}; "
        "object-src 'none'; base-uri 'none'; form-action 'self'",
        "X-Content-Type-Options": "nosniff",
        # Public tile servers refuse a request that names no site.
        "Referrer-Policy": "strict-origin-when-cross-origin" if tiles else "same-origin",
        "Cache-Control": "no-store",
    }


@dataclass(frozen=True)
class Guard:
    """ASGI middleware around the whole app. A proxy may strip the sub-path, or leave it on."""

    app: ASGIApp
    settings: WebSettings
    on_loopback: bool

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                for name, value in _headers(self.settings).items():
                    headers.setdefault(name, value)
            await send(message)

        host = Headers(scope=scope).get("host", "")
        is_ours = answers_to(host, self.settings, on_loopback=self.on_loopback)
        app = self.app if is_ours else PlainTextResponse(_REFUSAL, 400)
        if f"{scope['path']}/".startswith(f"{self.settings.sub_path}/"):
            scope = {**scope, "path": scope["path"].removeprefix(self.settings.sub_path) or "/"}
        await app(scope, receive, send_with_headers)
