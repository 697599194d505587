"""Real receivers of notifications on loopback: an HTTP server and a mail server."""

import email
import email.policy
import json
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Event, Thread

from aiosmtpd.controller import Controller

from stationflow.deploy.servers.ports import free_ports


class Webhooks(ThreadingHTTPServer):
    """Keeps what each path is sent. One in `statuses` answers so, and one in `hung` waits."""

    daemon_threads = True

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.received, self.statuses, self.hung, self.release = [], {}, set(), Event()

    def __enter__(self):
        Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.release.set()
        self.shutdown()
        self.server_close()

    def url(self, path="all", scheme="json"):
        return f"{scheme}://127.0.0.1:{self.server_port}/{path}"

    def messages(self, path="all"):
        return [body for to, body in self.received if to == path]

    def titles(self, path="all"):
        return [each["title"] for each in self.messages(path)]


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body, path = self.rfile.read(int(self.headers["Content-Length"] or 0)), self.path[1:]
        if path in self.server.hung:
            self.server.release.wait()
        status = self.server.statuses.get(path, 200)
        if status in (200, 500):  # With 500, it has broken after it took the message.
            self.server.received.append((path, json.loads(body or "{}")))
        self.send_response(status)
        self.send_header("Content-Length", "0")
        self.end_headers()

    def do_GET(self):
        self.do_POST()

    def log_message(self, *_):
        pass


class Mailbox:
    def __init__(self):
        (self.port,), self.messages = free_ports(0), []

    @property
    def url(self):
        return f"mailto://127.0.0.1:{self.port}?from=flow@example.org&to=duty@example.org"

    async def handle_RCPT(self, server, session, envelope, address, options):  # noqa: N802
        if address.startswith("gone@"):
            return "550 No such user"
        envelope.rcpt_tos.append(address)
        return "250 OK"

    async def handle_DATA(self, server, session, envelope):  # noqa: N802
        self.messages.append(
            email.message_from_bytes(envelope.content, policy=email.policy.default)
        )
        return "250 OK"


@contextmanager
def mail_server():
    mailbox = Mailbox()
    controller = Controller(mailbox, "127.0.0.1", mailbox.port, ready_timeout=60)
    controller.start()
    try:
        yield mailbox
    finally:
        controller.stop()
