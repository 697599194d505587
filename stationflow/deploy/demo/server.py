"""A web server on loopback, from which the demo fetches one station as a source."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from threading import Thread
from typing import Any

from stationflow.deploy.demo.stations import FOLDER
from stationflow.deploy.servers.ports import LOOPBACK


class _Handler(SimpleHTTPRequestHandler):
    def log_message(self, format: str, *args: object) -> None:
        pass


class _Server(ThreadingHTTPServer):
    def handle_error(self, request: object, client_address: object) -> None:
        """The fetcher hangs up once it has the bytes that it wants, which is no error."""


@contextmanager
def serving(folder: Path) -> Iterator[dict[str, Any]]:
    """Serves a folder within the block, and gives the settings of its source."""
    folder.mkdir(exist_ok=True)
    with _Server((LOOPBACK, 0), partial(_Handler, directory=str(folder))) as server:
        Thread(target=server.serve_forever, name="demo-server", daemon=True).start()
        yield {"name": FOLDER, "url": f"http://{LOOPBACK}:{server.server_port}/", "every_s": 2}
        server.shutdown()
