"""Stand-ins for InfluxDB 3 Core and Cloud, which no package installs.

Each is a proxy before a real InfluxDB 1 or 2, which stores the points and runs the queries. The
proxy adds the other product's routes, refusals and forms. `influx/test_version_3.py` holds the
first to a real server, where one is given. The second follows Cloud's documentation.
"""

import json
import re
from collections import defaultdict
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Lock, Thread
from urllib.parse import parse_qsl, urlsplit

from stationflow.core.batch import EARLIEST, LATEST, MINUTE
from stationflow.store.influx.client import InfluxClient
from stationflow.store.influx.settings import InfluxSettings

TOKEN = "stand-in"
MOST_COLUMNS = 500

_NAME = r"(?:\\.|[^\\ ,=])+"
_PAIR = re.compile(rf'({_NAME})=("(?:\\.|[^\\"])*"|{_NAME})', re.DOTALL)
_LINE = re.compile(rf"^(\w+)((?:,{_NAME}={_NAME})*) ((?:{_PAIR.pattern},?)+) (-?\d+)$", re.M | re.S)


@contextmanager
def serving(stand_in):
    lock = Lock()

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            url = urlsplit(self.path)
            body = self.rfile.read(int(self.headers.get("Content-Length", 0))).decode()
            asked = dict(parse_qsl(url.query) + parse_qsl(body if url.path == "/query" else ""))
            status, said = 401, ""
            if self.headers.get("Authorization") == f"Token {TOKEN}":
                with lock:
                    status, said = stand_in.answer(self.command, url.path, asked, body)
            if status:  # Else it hangs up.
                data = (said if isinstance(said, str) else json.dumps(said)).encode()
                self.send_response(status)
                for key, value in {"Content-Length": len(data), **stand_in.headers}.items():
                    self.send_header(key, value)
                self.end_headers()
                self.wfile.write(data)

        do_GET = do_POST  # noqa: N815

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.socket.listen(100)
        Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def _database_behind(server, name):
    named = {"token": server.token or None, "org": server.org or None}
    client = InfluxClient(InfluxSettings(url=server.address, database=name, **named))
    client.prepare()
    return client


def _results(client, statement):
    query = {"db": client.settings.database, "epoch": "ns", "q": statement}
    return json.loads(client.connection.call("GET", "/query", query).body)


class Core:
    """InfluxDB 3 Core at its worst: the first write to a point wins, and is persisted at once."""

    def __init__(self, behind, version, file_limit):
        self.behind, self.version, self.file_limit = behind, version, file_limit
        self.is_recent = tuple(map(int, version.split("."))) >= (3, 7)
        self.headers = {} if version.startswith("3.0.") else {"X-Influxdb-Version": version}
        self.databases, self.retention, self.written = {}, {}, set()
        self.kinds, self.slots = defaultdict(dict), defaultdict(set)

    def answer(self, method, path, asked, body):
        match method, path:
            case _, "/ping":
                return 200, {"version": self.version, "revision": "none"}
            case "GET", "/api/v3/configure/database":
                return 200, [{"iox::database": name} for name in self.databases]
            case "POST", "/api/v3/configure/database":
                return self._create(**json.loads(body))
            case _, "/api/v3/query_sql":
                kept = self.retention.items()
                return 200, [{"database_name": n, "retention_period_ns": ns} for n, ns in kept]
            case _, "/api/v3/write_lp":
                self._create(asked["db"])
                return self._write(asked["db"], body)
            case _, "/query":
                return self._query(asked["db"], asked["q"])
        return 404, "not found"

    def _create(self, db, retention_period="0d"):
        if not re.fullmatch(r"[^\W_][\w-]*", db, re.ASCII):
            return 400, {"error": "invalid character in database or rp name"}
        if db in self.databases:
            return 409, "attempted to create a resource that already exists"
        self.databases[db] = _database_behind(self.behind, db)
        self.retention[db] = int(retention_period[:-1]) * 24 * 60 * MINUTE
        return 200, ""

    def _write(self, db, body):
        lines = [(m[1], m[2], _PAIR.findall(m[3]), int(m[6])) for m in _LINE.finditer(body)]
        if not lines:
            return 400, "incoming write was empty"
        kinds = {table: dict(self.kinds[db, table]) for table, *_ in lines}
        for table, tags, fields, _ in lines:
            columns = [(key, "tag") for key, _ in _PAIR.findall(tags)]
            columns += [(key, f"field::{_kind(value)}") for key, value in fields]
            for key, kind in [*columns, ("time", "timestamp")]:
                if cause := _refusal(kinds[table], re.sub(r"\\(.)", r"\1", key), kind):
                    return 400, {"error": "parsing failed", "data": {"error_message": cause}}
        self.kinds |= {(db, table): columns for table, columns in kinds.items()}
        kept = []
        for table, tags, fields, time in lines:
            self.slots[db, table].add(time // (10 * MINUTE))
            if new := [f for f in fields if (db, table, tags, time, f[0]) not in self.written]:
                self.written.update((db, table, tags, time, key) for key, _ in new)
                kept.append(f"{table}{tags} {','.join(map('='.join, new))} {time}\n")
        assert not kept or self.databases[db].write("".join(kept).encode()).ok
        return 204, ""

    def _query(self, db, statement):
        if db not in self.databases:
            return self._error(404, f"database not found: {db}")
        if not self.is_recent and re.match("SHOW (DATABASES|RETENTION)", statement):
            return 0, ""
        if not self.is_recent and re.search(";(SELECT|SHOW)", statement):
            return 500, "must provide only one InfluxQl statement per query"
        if re.match("DELETE|DROP|CREATE|SHOW SERIES", statement):
            return self._error(500, "This feature is not implemented")
        if statement.startswith("SELECT") and self._files(db, statement) > self.file_limit:
            words = "exceeding the file limit" if self.is_recent else "would exceed file limit"
            return self._error(500, f"Query {words} of {self.file_limit} parquet files")
        answer = _results(self.databases[db], statement)
        for result in answer["results"]:
            result.get("series", []).reverse()
        return 200, answer

    def _files(self, db, statement):
        start, stop = (re.search(rf"time {sign} (-?\d+)\b", statement) for sign in (">=", "<"))
        start, stop = int(start[1]) if start else EARLIEST, int(stop[1]) if stop else LATEST
        slots = range(start // (10 * MINUTE), (stop - 1) // (10 * MINUTE) + 1)
        table = re.search(r'FROM "?(\w+)', statement)[1]
        return sum(slot in slots for slot in self.slots[db, table])

    def _error(self, status, cause):
        if self.is_recent:
            return 200, {"results": [{"statement_id": 0, "error": cause}]}
        return status, cause


def _kind(value):
    return "string" if value[0] == '"' else "integer" if value[-1] == "i" else "float"


def _refusal(columns, key, kind):
    if columns.setdefault(key, kind) != kind:
        kinds = f"expected iox::column_type::{columns[key]}, got iox::column_type::{kind}"
        return f"invalid column type for column '{key}', {kinds}"
    if len(columns) > MOST_COLUMNS:
        return "Update to schema would exceed number of columns per table limit of 500 columns"
    return None


class Cloud:
    """InfluxDB Cloud: a bucket has no database mapping, and a write is stored two queries late."""

    def __init__(self, behind):
        self.headers = {"X-Influxdb-Build": "Cloud", "X-Influxdb-Version": "v2.0"}
        self.behind, self.buckets, self.mappings, self.queue = behind, {}, [], []

    def answer(self, method, path, asked, body):
        match method, path:
            case _, "/ping":
                return 204, ""
            case _, "/api/v2/orgs":
                return 200, {"orgs": [{"id": "01", "name": "ours"}]}
            case "GET", "/api/v2/buckets":
                known = [name for name in self.buckets if name == asked["name"]]
                return 200, {"buckets": [{"id": name, "orgID": "01"} for name in known]}
            case "POST", "/api/v2/buckets":
                name = json.loads(body)["name"]
                self.buckets[name] = _database_behind(self.behind, name)
                return 201, {}
            case "GET", "/api/v2/dbrps":
                return 200, {"content": [m for m in self.mappings if m["database"] == asked["db"]]}
            case "POST", "/api/v2/dbrps":
                self.mappings.append(json.loads(body))
                return 201, {}
            case _, "/api/v2/write":
                self.queue.append([2, self.buckets[asked["bucket"]], body.encode()])
                return 204, ""
            case _, "/query":
                return 200, self._query(asked["db"], asked["q"])
        return 404, "not found"

    def _query(self, db, statement):
        while self.queue and not self.queue[0][0]:
            _, bucket, lines = self.queue.pop(0)
            bucket.write(lines)
        for waiting in self.queue:
            waiting[0] = max(waiting[0] - 1, 0)
        for mapping in self.mappings:
            if mapping["database"] == db:
                return _results(self.buckets[mapping["bucketID"]], statement)
        return {"results": [{"statement_id": 0, "error": f"database not found: {db}"}]}
