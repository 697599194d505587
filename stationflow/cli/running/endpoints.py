"""/healthz, /readyz and /metrics."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread

from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from stationflow.core import metrics
from stationflow.core.errors import UserError

log = logging.getLogger(__name__)


class _Handler(BaseHTTPRequestHandler):
    timeout = 10

    def do_GET(self) -> None:
        status, kind, body = 404, "text/plain", b"try /healthz, /readyz or /metrics\n"
        match self.path.partition("?")[0]:
            case "/metrics":
                status, kind, body = 200, CONTENT_TYPE_LATEST, generate_latest()
            case "/healthz":
                status, body = 200, b"alive\n"
            case "/readyz":
                status, body = (200, b"ready\n") if metrics.is_ready() else (503, b"not ready\n")
        self.send_response(status)
        self.send_header("Content-Type", kind)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: object) -> None:
        log.debug(format, *args)


@contextmanager
def serving(listen: str | None, usual_port: int) -> Iterator[None]:
    with _bind(listen, usual_port) as server:
        Thread(target=server.serve_forever, args=(3600,), name="endpoints", daemon=True).start()
        log.info("metrics at http://%s:%d/metrics", *server.server_address)
        yield


def _bind(listen: str | None, usual_port: int) -> ThreadingHTTPServer:
    host, _, port = (listen or f"127.0.0.1:{usual_port}").rpartition(":")
    try:
        return ThreadingHTTPServer((host, int(port)), _Handler)
    except (OSError, OverflowError) as error:
        if listen:
            raise UserError(
                f"cannot listen on {listen} ({error}): choose another --listen"
            ) from None
        return ThreadingHTTPServer((host, 0), _Handler)
