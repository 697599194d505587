"""Stand-ins for on-call services, after their API documents, and a real Alertmanager."""

import json
import re
import shutil
import subprocess
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread
from urllib.parse import parse_qs, urlsplit
from urllib.request import urlopen

from stationflow.deploy.servers.ports import free_ports
from tests.support import eventually

KEY = "a" * 32


def _pagerduty(url, headers, body):
    """Events API v2."""
    assert body["routing_key"] == KEY
    if body["event_action"] == "resolve":
        return 202, body["dedup_key"], None
    payload = body["payload"]
    assert len(payload["summary"]) <= 1024
    assert payload["source"]
    assert payload["severity"] in ("critical", "error", "warning", "info")
    return 202, body.get("dedup_key") or object(), payload["summary"]


def _opsgenie(url, headers, body):
    """Alert API v2. Without `identifierType`, an alert is looked up by its id."""
    assert headers["Authorization"] == f"GenieKey {KEY}"
    if closed := re.fullmatch(r"/opsgenie/(.+)/close", url.path):
        assert parse_qs(url.query) == {"identifierType": ["alias"]}
        return 202, closed[1], None
    assert url.path == "/opsgenie"
    assert len(body["message"]) <= 130
    return 202, body.get("alias") or object(), f"{body['message']}\n{body['description']}"


def _splunk(url, headers, body):
    """The REST endpoint of Splunk On-Call."""
    assert body["message_type"] in ("CRITICAL", "WARNING", "RECOVERY")
    text = f"{body['entity_display_name']}\n{body['state_message']}"
    return 200, body["entity_id"], None if body["message_type"] == "RECOVERY" else text


class OnCall(ThreadingHTTPServer):
    """Keeps the open pages by key, and what each request did to them."""

    def __init__(self, service):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.read = {"pagerduty": _pagerduty, "opsgenie": _opsgenie, "splunk": _splunk}[service]
        self.address = f"http://127.0.0.1:{self.server_port}/{service}"
        self.pages, self.effects, self.is_mute = {}, [], False
        Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        server, body = self.server, json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        status, key, text = server.read(urlsplit(self.path), self.headers, body)
        if text is None:
            server.effects.append("resolve" if server.pages.pop(key, None) else "nothing")
        else:
            server.effects.append("update" if key in server.pages else "open")
            server.pages[key] = text
        self.send_response(500 if server.is_mute else status)
        self.end_headers()
        self.wfile.write(b'{"requestId": "1"}')

    def log_message(self, *_):
        pass


class Alertmanager:
    """Debian's Alertmanager, which passes each group of a station and check on to a webhook."""

    program = shutil.which("prometheus-alertmanager")

    def __init__(self, folder, webhook):
        (self.port,), self._folder = free_ports(0), folder
        route = {"receiver": "hook", "group_by": ["station", "check"]}
        route |= {"group_wait": "0s", "group_interval": "1s"}
        receivers = [{"name": "hook", "webhook_configs": [{"url": webhook}]}]
        (folder / "am.yml").write_text(json.dumps({"route": route, "receivers": receivers}))

    @contextmanager
    def running(self):
        options = {
            "config.file": self._folder / "am.yml",
            "storage.path": self._folder / "am",
            "web.listen-address": f"127.0.0.1:{self.port}",
            "cluster.listen-address": "",
        }
        command = [self.program, *(f"--{key}={value}" for key, value in options.items())]
        with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
            try:
                eventually(lambda: self.alerts() is not None)
                yield
            finally:
                process.kill()

    def alerts(self):
        """The station and the severity of each firing alert."""
        with suppress(OSError), urlopen(f"http://127.0.0.1:{self.port}/api/v2/alerts") as answer:
            labels = (each["labels"] for each in json.load(answer))
            return sorted((each.get("station"), each["severity"]) for each in labels)
        return None
