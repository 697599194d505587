"""The InfluxDB client against a real server, and against errors put in front of one."""

from contextlib import contextmanager, suppress
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Event, Thread

import numpy as np
import pytest

from stationflow.core.batch import single
from stationflow.core.retry import Retry
from stationflow.store.influx.responses import Outcome, Response, classify
from tests.batches import batch, letters
from tests.support import points


@contextmanager
def unreliable(url, fault):
    """Passes requests on to InfluxDB, but lets `fault` answer a write of samples instead."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            if body.startswith(b"m,") and fault(self, body):
                return
            upstream = HTTPConnection(url.removeprefix("http://"))
            upstream.request(self.command, self.path, body, dict(self.headers))
            answer = upstream.getresponse()
            version = {"X-Influxdb-Version": answer.headers.get("X-Influxdb-Version", "")}
            self.answer(answer.status, version, answer.read())

        do_GET = do_POST  # noqa: N815

        def answer(self, status, headers=None, body=b"", length=None):
            self.send_response(status)
            for key, value in {"Content-Length": length or len(body), **(headers or {})}.items():
                self.send_header(key, value)
            self.end_headers()
            with suppress(OSError):
                self.wfile.write(body)
            return True

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


FAULTS = {
    "500": lambda handler: handler.answer(500, body=b'{"error":"timeout"}'),
    "429": lambda handler: handler.answer(429, {"Retry-After": "7"}),
    "hang": lambda handler: handler.rfile.read(1) == b"",
    "reset": lambda handler: handler.answer(200, body=b"{", length=100),
}


@pytest.mark.parametrize("kind", FAULTS)
def test_a_passing_fault_is_waited_out(influx, new_database, kind, caplog):
    faults, waits = [FAULTS[kind]] * 2, []
    stop = Event()
    stop.wait = waits.append
    with unreliable(influx.url, lambda handler, _: faults and faults.pop()(handler)) as url:
        database = new_database(url=url, timeout_s=2 if kind == "hang" else 30)
        Retry("InfluxDB").call(lambda: database.put(batch([1], a=[1])), stop)
        assert database.stored("m") == points([batch([1], a=[1])])
    assert faults == letters(database) == []
    assert len(waits) >= 2
    assert (min(waits) == 7) == (kind == "429")
    assert caplog.text.count("retrying") == 1


def test_a_request_that_is_too_large_is_split(influx, new_database):
    written = batch(np.arange(5000), a=np.arange(5000), b=np.arange(5000))
    with unreliable(
        influx.url, lambda handler, body: len(body) > 9000 and handler.answer(413)
    ) as url:
        database = new_database(url=url)
        database.put(written)
        assert database.stored("m") == points([written])
    assert letters(database) == []


def test_compressed_requests_are_understood(new_database):
    database = new_database(gzip=True)
    database.put(batch([1], a=[1]))
    assert database.stored("m") == points([batch([1], a=[1])])


@pytest.mark.parametrize(
    ("status", "body", "outcome"),
    [
        (204, "", Outcome.STORED),
        (0, "", Outcome.RETRY),
        (503, "", Outcome.RETRY),
        (400, '{"error":"partial write: shard 3 is pending deletion dropped=1"}', Outcome.RETRY),
        (413, "", Outcome.SPLIT),
        (400, '{"error":"unable to parse \'m timeout=\': missing field value"}', Outcome.REFUSED),
        (422, '{"message":"partial write: field type conflict dropped=2"}', Outcome.REFUSED),
        (400, '{"error":"database is required"}', Outcome.MISCONFIGURED),
        (401, "", Outcome.MISCONFIGURED),
        (404, '{"error":"database not found"}', Outcome.MISCONFIGURED),
        (302, "<html>", Outcome.MISCONFIGURED),
    ],
)
def test_each_answer_is_classified(status, body, outcome):
    assert classify(Response(status, body.encode())) is outcome


def test_a_database_is_found_again_and_again_without_naming_its_org(new_database):
    made = new_database()
    other = new_database(database=made.settings.database, org=None)
    other.influx.prepare()
    other.put(point := single("m", {"station": "A"}, 0, {"v": 1.0}))
    assert made.stored("m") == points([point])
