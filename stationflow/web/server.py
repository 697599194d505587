"""Serves the status page from a thread."""

import logging
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from threading import Thread
from urllib.parse import quote

import uvicorn

from stationflow.core.errors import UserError
from stationflow.web.app import create_app
from stationflow.web.guard import Guard, is_loopback
from stationflow.web.settings import WebSettings
from stationflow.web.source import Source

_STOP_S = 2

log = logging.getLogger(__name__)


def bind(settings: WebSettings, *, or_any_port: bool = False) -> socket.socket:
    host, port = settings.address
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host, port), family=family)
    except OSError as error:
        if or_any_port:
            return socket.create_server((host, 0), family=family)
        cause = str(error.strerror).partition(" (while")[0]
        raise UserError(
            f"cannot serve the status page on {settings.listen} ({cause}): set another web.listen"
        ) from None


@contextmanager
def serving(listener: socket.socket, settings: WebSettings, source: Source) -> Iterator[str]:
    """Serves the page within the block, and gives its address on this machine."""
    host, port = listener.getsockname()[:2]
    if not (is_loopback(host) or settings.require_login):
        log.warning(
            "anyone who reaches %s can read the status page: keep web.listen on loopback, "
            "behind a reverse proxy, or set web.require_login",
            settings.listen,
        )
    config = uvicorn.Config(
        Guard(create_app(settings, source), settings, is_loopback(host)),
        interface="asgi3",
        lifespan="off",
        ws="none",
        log_config=None,
        access_log=False,
        server_header=False,
        proxy_headers=False,
        timeout_graceful_shutdown=_STOP_S,
    )
    server = uvicorn.Server(config)
    thread = Thread(target=server.run, args=([listener],), name="web", daemon=True)
    thread.start()
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    try:
        yield f"http://{f'[{host}]' if ':' in host else host}:{port}{quote(settings.sub_path)}/"
    finally:
        server.should_exit = True
        thread.join(_STOP_S + 1)
