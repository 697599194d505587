"""InfluxDB 1, 2, 3 and Cloud behind one interface: prepare, write and query."""

import gzip
import time
import uuid
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from threading import Lock

from stationflow.core.batch import Series
from stationflow.core.errors import ServiceError, SetupError
from stationflow.core.names import printable
from stationflow.store.influx.connection import Connection
from stationflow.store.influx.databases import Bucket, Database, database_on
from stationflow.store.influx.responses import Response
from stationflow.store.influx.results import (
    FileLimitError,
    ResultSeries,
    StatementError,
    parse_results,
)
from stationflow.store.influx.server import Server, identify
from stationflow.store.influx.settings import InfluxSettings

__all__ = ["InfluxClient", "ResultSeries"]

_STATEMENTS_PER_QUERY = 200
_PARALLEL_QUERIES = 4
_RECEIPTS = "write_receipts"
_RECEIPT_POLL_S = 0.25


class InfluxClient:
    """An HTTP client for one database or bucket. Safe to share between threads.

    `server` says what the server can do. Read samples with `store.read`, and the latest point of
    each series with `notes.read_notes`. A bare query of a long range fails on InfluxDB 3 Core.
    """

    def __init__(self, settings: InfluxSettings) -> None:
        self.settings = settings
        self.connection = Connection(settings)
        self.is_prepared = False
        """Whether this process writes to the database."""
        self.note_times: dict[Series, int] = {}
        """The time of each series' latest note, as far as `notes.py` has seen it."""
        self._found: tuple[Server, Database] | None = None
        self._unseen: set[int] = set()
        """The times of receipts that were written, and have not been read back."""
        self._receipts = Lock()

    @property
    def server(self) -> Server:
        """The server's capabilities.

        The first use asks the server, and may raise `ServiceError`.
        """
        return (self._found or self.ping())[0]

    @property
    def database(self) -> Database:
        return (self._found or self.ping())[1]

    def ping(self) -> tuple[Server, Database]:
        server = identify(self.connection)
        if not self._found or self._found[0] != server:
            self._found = server, database_on(server, self.connection, self.query)
        return self._found

    def prepare(self) -> None:
        """Creates the database if it is absent."""
        if not (self.is_prepared and self.server.hosted):
            self.ping()
        self.database.ensure()
        # Cloud's engine can be identified only once a database exists.
        if self.server.hosted and not self.is_prepared:
            self.ping()[1].exists()
        database = self.database
        if not self.is_prepared and isinstance(database, Bucket) and database.may_be_misread():
            receipt, line = _receipt()
            if not (response := self.write(line)).ok:
                raise self.error(response)
            if not self._visible({receipt}):
                raise database.wrong_organisation()
        self.is_prepared = True

    def exists(self) -> bool:
        return self.database.exists()

    def write(self, lines: bytes) -> Response:
        """Sends line protocol. Later queries of this client see what was stored."""
        if not (self.server.stores_late and self.is_prepared):
            return self._post(lines)
        receipt, line = _receipt()
        response = self._post(line + lines)
        if response.ok:
            with self._receipts:
                self._unseen.add(receipt)
        return response

    def query(self, statement: str) -> list[ResultSeries]:
        return self.query_many([statement])[0]

    def query_many(self, statements: Sequence[str]) -> list[list[ResultSeries]]:
        """The result of each InfluxQL statement, with times in nanoseconds."""
        if not statements:
            return []
        self._await_receipts()
        if self.server.columnar and len(statements) > 1:  # Before 3.7 a request holds only one.
            with ThreadPoolExecutor(_PARALLEL_QUERIES, "query") as pool:
                return [tables for (tables,) in pool.map(self._ask, zip(statements))]
        starts = range(0, len(statements), _STATEMENTS_PER_QUERY)
        requests = (statements[start : start + _STATEMENTS_PER_QUERY] for start in starts)
        return [tables for request in requests for tables in self._ask(request)]

    def error(self, response: Response) -> ServiceError:
        return self.connection.error(response)

    def close(self) -> None:
        self.connection.close()

    def _post(self, lines: bytes) -> Response:
        headers = {"Content-Type": "text/plain; charset=utf-8"}
        if self.settings.gzip:
            lines, headers["Content-Encoding"] = gzip.compress(lines, 1), "gzip"
        return self.connection.call("POST", *self.database.write_route(), headers, lines)

    def _ask(self, statements: Sequence[str]) -> list[list[ResultSeries]]:
        query = {"db": self.settings.database, "epoch": "ns"}
        if not self.server.columnar:  # Otherwise the answer is cut at the server's max-row-limit.
            query["chunked"] = "true"
        headers = {"Content-Type": "application/x-www-form-urlencoded"}
        form = [("q", ";".join(statements))]
        response = self.connection.call("POST", "/query", query, headers, form=form)
        try:
            if response.ok:
                return parse_results(response.body, len(statements))
            cause, error = response.message, self.error(response)
        except StatementError as refusal:
            cause = printable(str(refusal))
            kind = SetupError if "not found" in cause else ServiceError
            error = kind(f"{self.connection.where} answers: {cause}")
        except ValueError:
            raise self.connection.broke_off() from None
        if "FILL(none) must be used with" in cause and "(*)" in statements[0]:
            return [[]]  # How InfluxDB 3 answers when the table, and so any field, is absent.
        if "expected 1 selector expression, got 0" in cause:
            return [[]]  # How it answers when no point has had the selector's field yet.
        if "file limit" in cause:
            raise FileLimitError(
                f"{self.connection.where} refuses a query for the number of its files: start it "
                "with a higher --query-file-limit"
            )
        raise error

    def _await_receipts(self) -> None:
        """Waits until our writes are readable.

        Cloud queues them, so each carries a receipt point.
        """
        with self._receipts:
            awaited = set(self._unseen)
        deadline = time.monotonic() + self.settings.timeout_s
        while awaited:
            seen = self._visible(awaited)
            late = time.monotonic() > deadline
            with self._receipts:
                self._unseen -= awaited if late else seen
            if (awaited := awaited - seen) and late:
                raise ServiceError(
                    f"{self.connection.where} took a write {self.settings.timeout_s:g} s ago, and "
                    "does not show it yet: look for rejected_points in its bucket _monitoring"
                )
            time.sleep(_RECEIPT_POLL_S if awaited else 0)

    def _visible(self, receipts: set[int]) -> set[int]:
        (tables,) = self._ask([f"SELECT n FROM {_RECEIPTS} WHERE time >= {min(receipts)}"])
        return receipts & {row[0] for table in tables for row in table.rows}


def _receipt() -> tuple[int, bytes]:
    """A point that no other write holds: its time, and its line."""
    stamp = time.time_ns() + uuid.uuid4().int % 1_000_000
    return stamp, f"{_RECEIPTS} n=1 {stamp}\n".encode()
