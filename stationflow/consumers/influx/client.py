"""InfluxDB 1, 2 and 3 behind one interface: prepare, write and query."""

import gzip
import json
import re
from base64 import b64encode
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any
from urllib.parse import urlencode

import urllib3
from influxdb_client import InfluxDBClient  # type: ignore[attr-defined]
from influxdb_client.rest import ApiException

from stationflow.consumers.influx.influxql import name
from stationflow.consumers.influx.responses import Outcome, Response, classify
from stationflow.consumers.influx.settings import InfluxSettings
from stationflow.core.errors import ServiceError, SetupError
from stationflow.core.settings_base import secret

# With the default of a week, fifty years of daily means would open 2,600 shards.
SHARD_WEEKS = 52
_STATEMENTS_PER_QUERY = 200


@dataclass(frozen=True)
class ResultSeries:
    """One series of a query's result."""

    name: str
    tags: Mapping[str, str]
    columns: Sequence[str]
    rows: list[Sequence[Any]]


class InfluxClient:
    """An HTTP client for one database or bucket. Safe to share between threads."""

    def __init__(self, settings: InfluxSettings) -> None:
        self.settings = settings
        self.version = ""
        self._org = settings.org
        """Its name or its ID. A write takes either."""
        self._client = InfluxDBClient(
            settings.url or "",
            timeout=int(settings.timeout_s * 1000),
            ssl_ca_cert=settings.ca_file and str(settings.ca_file),
            connection_pool_maxsize=settings.writers + 2,
            retries=False,
        )

    @property
    def major(self) -> int:
        found = re.match(r"v?([123])\.", self.version)
        # InfluxDB Cloud and builds from source give no number; only 2 and 3 take tokens.
        return int(found[1]) if found else 2 if self._token() else 1

    def ping(self) -> None:
        response, headers = self._call("GET", "/ping")
        if classify(response) is Outcome.RETRY or response.status in (400, 401, 403):
            raise self.error(response)
        if "X-Influxdb-Version" not in headers:
            raise SetupError(f"{self.settings.url} answers, but is no InfluxDB: check the URL")
        self.version = headers["X-Influxdb-Version"]

    def prepare(self) -> None:
        """Creates the database if it is absent. InfluxDB 3 does so on the first write."""
        self.ping()
        if self.major == 1 and not self.exists():
            shards = f"WITH DURATION INF SHARD DURATION {SHARD_WEEKS}w"
            self.query(f"CREATE DATABASE {name(self.settings.database)} {shards}")
        elif self.major == 2 and not self.exists():
            rule = {"everySeconds": 0, "shardGroupDurationSeconds": SHARD_WEEKS * 7 * 86400}
            bucket = {
                "name": self.settings.database,
                "retentionRules": [{"type": "expire", **rule}],
            }
            response, _ = self._call(
                "POST", "/api/v2/buckets", body=bucket | {"orgID": self._org_id()}
            )
            if response.status != 201 and not self.exists():
                raise self.error(response)

    def exists(self) -> bool:
        if self.major != 2:
            tables = self.query("SHOW DATABASES")
            return any(row[0] == self.settings.database for each in tables for row in each.rows)
        query = {"name": self.settings.database, **self._named_org()}
        response, _ = self._call("GET", "/api/v2/buckets", query)
        buckets = [] if response.status == 404 else self._json(response)["buckets"]
        if buckets and not self._org:
            self._org = buckets[0]["orgID"]
        return bool(buckets)

    def write(self, lines: bytes) -> Response:
        if self.major == 1:
            path, query = "/write", {"db": self.settings.database}
        else:
            path, query = (
                "/api/v2/write",
                {"bucket": self.settings.database, "org": self._org or ""},
            )
        headers = {"Content-Type": "text/plain; charset=utf-8"}
        if self.settings.gzip:
            lines, headers["Content-Encoding"] = gzip.compress(lines, 1), "gzip"
        return self._call("POST", path, query | {"precision": "ns"}, headers, lines)[0]

    def query(self, statement: str) -> list[ResultSeries]:
        return self.query_many([statement])[0]

    def query_many(self, statements: Sequence[str]) -> list[list[ResultSeries]]:
        """The result of each InfluxQL statement, with times in nanoseconds."""
        results: list[list[ResultSeries]] = [[] for _ in statements]
        for start in range(0, len(statements), _STATEMENTS_PER_QUERY):
            text = ";".join(statements[start : start + _STATEMENTS_PER_QUERY])
            for result in self._results(text):
                tables = results[start + result["statement_id"]]
                for part in result.get("series", ()):
                    table = ResultSeries(
                        part.get("name", ""), part.get("tags", {}), part["columns"], []
                    )
                    if not tables or (tables[-1].name, tables[-1].tags) != (table.name, table.tags):
                        tables.append(table)
                    tables[-1].rows.extend(part.get("values", ()))
        return results

    def error(self, response: Response) -> ServiceError:
        where = f"InfluxDB at {self.settings.url}"
        if response.status == 0:
            return ServiceError(f"{where} is unreachable ({response.text})")
        said = f"{response.status} {response.text}".strip()
        if classify(response) is Outcome.RETRY:
            return ServiceError(f"{where} answers {said}", response.retry_after_s)
        if response.status in (401, 403):
            return SetupError(f"{where} refuses our token or password, or their rights ({said})")
        return SetupError(f"{where} answers {said}: check the URL, database and org")

    def close(self) -> None:
        self._client.close()  # type: ignore[no-untyped-call]

    def _results(self, text: str) -> Iterator[dict[str, Any]]:
        # A response that is not in chunks is cut at the server's max-row-limit.
        query = {"db": self.settings.database, "epoch": "ns", "chunked": "true"}
        headers = {"Content-Type": "application/x-www-form-urlencoded"}
        response, _ = self._call("POST", "/query", query, headers, form=[("q", text)])
        if classify(response) is not Outcome.STORED:
            raise self.error(response)
        for line in response.body.splitlines():
            chunk = self._json(Response(response.status, line))
            for result in chunk.get("results", [chunk]):
                if cause := result.get("error"):
                    kind = SetupError if "not found" in cause else ServiceError
                    raise kind(f"InfluxDB at {self.settings.url} answers: {cause}")
                yield result

    def _named_org(self) -> dict[str, str]:
        return {"org": self.settings.org} if self.settings.org else {}

    def _org_id(self) -> str:
        response, _ = self._call("GET", "/api/v2/orgs", self._named_org())
        orgs = self._json(response)["orgs"]
        if len(orgs) != 1:
            raise SetupError(
                f"InfluxDB at {self.settings.url} has no bucket {self.settings.database} that this "
                "token sees: create it, or set influx.org and use a token that may"
            )
        self._org = self._org or orgs[0]["name"]
        return str(orgs[0]["id"])

    def _json(self, response: Response) -> Any:
        if classify(response) is not Outcome.STORED:
            raise self.error(response)
        try:
            return json.loads(response.body)
        except ValueError:
            raise ServiceError(f"InfluxDB at {self.settings.url} broke off its response") from None

    def _token(self) -> str | None:
        return secret(self.settings.token, self.settings.token_file)

    def _credentials(self) -> dict[str, str]:
        """Read for each request, so that a fixed or rotated secret file needs no restart."""
        if self.settings.username:
            password = secret(self.settings.password, self.settings.password_file) or ""
            pair = b64encode(f"{self.settings.username}:{password}".encode()).decode()
            return {"Authorization": f"Basic {pair}"}
        if (token := self._token()) and not (token.isascii() and token.isprintable()):
            raise SetupError("the InfluxDB token holds characters that no token has")
        return {"Authorization": f"Token {token}"} if token else {}

    def _call(
        self,
        method: str,
        path: str,
        query: Mapping[str, str] | None = None,
        headers: Mapping[str, str] | None = None,
        body: object = None,
        form: Sequence[tuple[str, str]] | None = None,
    ) -> tuple[Response, Mapping[str, str]]:
        try:
            http = self._client.api_client.call_api(  # type: ignore[no-untyped-call]
                f"{path}?{urlencode(query)}" if query else path,
                method,
                header_params={**(headers or {}), **self._credentials()},
                body=body,
                post_params=form,
                _preload_content=False,
                _return_http_data_only=True,
            )
            return Response(http.status, http.data), http.headers
        except ApiException as error:
            if not error.status:
                return Response(0, str(error.reason).encode()), {}
            wait = error.headers.get("Retry-After", "")
            return Response(
                error.status, error.body, float(wait) if wait.isdecimal() else 0
            ), error.headers
        except (urllib3.exceptions.HTTPError, OSError) as error:
            return Response(0, _cause(error).encode()), {}


def _cause(error: BaseException) -> str:
    while deeper := error.__cause__ or error.__context__:
        error = deeper
    return getattr(error, "strerror", None) or str(error) or type(error).__name__
