"""Finds, creates and describes the database, by the API of InfluxDB 1, 2 or 3."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from stationflow.core.errors import SetupError
from stationflow.store.influx.connection import Connection
from stationflow.store.influx.influxql import name
from stationflow.store.influx.results import ResultSeries
from stationflow.store.influx.server import Server

# With the default of a week, fifty years of daily means would open 2,600 shards.
SHARD_WEEKS = 52
WEEK_S = 7 * 86400

Query = Callable[[str], list[ResultSeries]]
Route = tuple[str, dict[str, str]]


@dataclass(frozen=True)
class Retention:
    """How long a database keeps points, and how much time a shard spans. 0 is for no limit."""

    keeps_s: float = 0
    shard_s: float = 0
    policy: str = ""
    """What to change: the name of the policy, or the ID of the bucket."""


class Database(Protocol):
    """The one database or bucket that the settings name."""

    def exists(self) -> bool: ...

    def ensure(self) -> None:
        """Creates it if it is absent."""

    def verify(self) -> None:
        """Raises `SetupError` if queries cannot reach it, although it exists."""

    def write_route(self) -> Route:
        """The path and parameters of a write."""

    def retention(self) -> Retention: ...


def database_on(server: Server, connection: Connection, query: Query) -> Database:
    if server.api == 2:
        return Bucket(connection, query, server)
    return DatabaseV1(connection, query) if server.api == 1 else DatabaseV3(connection)


class DatabaseV1:
    """A database of InfluxDB 1."""

    def __init__(self, connection: Connection, query: Query) -> None:
        self._name, self._query = connection.settings.database, query

    def exists(self) -> bool:
        return _is_queryable(self._query, self._name)

    def ensure(self) -> None:
        if not self.exists():
            shards = f"WITH DURATION INF SHARD DURATION {SHARD_WEEKS}w"
            self._query(f"CREATE DATABASE {name(self._name)} {shards}")

    def verify(self) -> None:
        pass

    def write_route(self) -> Route:
        return "/write", {"db": self._name, "precision": "ns"}

    def retention(self) -> Retention:
        for table in self._query("SHOW RETENTION POLICIES"):
            for policy in (dict(zip(table.columns, row, strict=True)) for row in table.rows):
                if policy["default"]:
                    shard_s = _seconds(policy["shardGroupDuration"])
                    return Retention(_seconds(policy["duration"]), shard_s, policy["name"])
        return Retention()


class Bucket:
    """A bucket of InfluxDB 2 or Cloud.

    A write names its organisation, but `/query` always reads in the token's own, and finds the
    bucket through a database mapping.
    """

    def __init__(self, connection: Connection, query: Query, server: Server) -> None:
        self._connection, self._query, self._server = connection, query, server
        self._name, self._org = connection.settings.database, connection.settings.org
        self._org_id: str | None = None

    def exists(self) -> bool:
        buckets = self._find(self._org)
        self._org_id = buckets[0]["orgID"] if len(buckets) == 1 else None
        return bool(buckets)

    def ensure(self) -> None:
        if not self.exists():
            self._create()
        if self._server.hosted:
            self._map()
        self.verify()

    def verify(self) -> None:
        if not self._server.hosted and not _is_queryable(self._query, self._name):
            raise self.wrong_organisation()

    def write_route(self) -> Route:
        if org := self._org or self._org_id:
            return "/api/v2/write", {"bucket": self._name, "org": org, "precision": "ns"}
        return "/write", {"db": self._name, "precision": "ns"}  # In the token's organisation.

    def retention(self) -> Retention:
        for bucket in self._find(self._org):
            for rule in bucket.get("retentionRules") or ():
                shard_s = rule.get("shardGroupDurationSeconds", 0)
                return Retention(rule["everySeconds"], shard_s, bucket["id"])
        return Retention()

    def may_be_misread(self) -> bool:
        """Whether queries could find another organisation's bucket of the same name."""
        return bool(self._org) and not self._server.hosted and len(self._find(None)) > 1

    def wrong_organisation(self) -> SetupError:
        return SetupError(
            f"{self._connection.where} answers queries only from the token's own organisation, and "
            f"the bucket {self._name} lies in another: use a token that was made in that one"
        )

    def _find(self, org: str | None) -> list[dict[str, Any]]:
        query = {"name": self._name} | ({"org": org} if org else {})
        response = self._connection.call("GET", "/api/v2/buckets", query)
        return [] if response.status == 404 else self._connection.json(response)["buckets"]

    def _create(self) -> None:
        rule = {"type": "expire", "everySeconds": 0}
        if not self._server.hosted:
            rule["shardGroupDurationSeconds"] = SHARD_WEEKS * WEEK_S
        bucket = {"name": self._name, "retentionRules": [rule], "orgID": self._only_org_id()}
        response = self._connection.call("POST", "/api/v2/buckets", body=bucket)
        if not self.exists():
            if response.status in (400, 403, 422):
                raise SetupError(
                    f"{self._connection.where} refuses to create the bucket {self._name} "
                    f"({response.text}): create it yourself"
                )
            raise self._connection.error(response)

    def _only_org_id(self) -> str:
        query = {"org": self._org} if self._org else {}
        orgs = self._connection.json(self._connection.call("GET", "/api/v2/orgs", query))["orgs"]
        if len(orgs) != 1:
            raise SetupError(
                f"{self._connection.where} has no bucket {self._name} that this token sees: "
                "create it, or set influx.org and use a token that may"
            )
        return str(orgs[0]["id"])

    def _map(self) -> None:
        """Maps the bucket to a database name. Only the open-source server does that by itself."""
        bucket = self._find(self._org)[0]
        query = {"orgID": bucket["orgID"], "db": self._name}
        listed = self._connection.call("GET", "/api/v2/dbrps", query)
        if listed.ok and self._connection.json(listed).get("content"):
            return
        mapping = {"orgID": bucket["orgID"], "bucketID": bucket["id"], "database": self._name}
        mapping |= {"retention_policy": "autogen", "default": True}
        response = self._connection.call("POST", "/api/v2/dbrps", body=mapping)
        if response.status in (401, 403):
            raise SetupError(
                f"{self._connection.where} has no database mapping for the bucket {self._name}, "
                f"and refuses to make one: run `influx v1 dbrp create --db {self._name} "
                f"--rp autogen --default --bucket-id {bucket['id']}`"
            )
        self._connection.json(response)


class DatabaseV3:
    """A database of InfluxDB 3. Before 3.7, `/query` hangs up on the statements that list them."""

    _PATH = "/api/v3/configure/database"

    def __init__(self, connection: Connection) -> None:
        self._connection, self._name = connection, connection.settings.database

    def exists(self) -> bool:
        response = self._connection.call("GET", self._PATH, {"format": "json"})
        # A token for one database may not list databases, but then its own exists.
        if response.status == 403:
            return True
        return any(each["iox::database"] == self._name for each in self._connection.json(response))

    def ensure(self) -> None:
        if self.exists():
            return
        response = self._connection.call("POST", self._PATH, body={"db": self._name})
        if response.status in (400, 422):
            cure = "delete one, or name one" if response.status == 422 else "choose another name"
            raise SetupError(
                f"{self._connection.where} refuses to create the database {self._name} "
                f"({response.text}): {cure} with --database"
            )
        if not response.ok and response.status != 409:
            raise self._connection.error(response)

    def verify(self) -> None:
        pass

    def write_route(self) -> Route:
        # The write routes of versions 1 and 2 work too, but do not say what is wrong with a line.
        query = {"db": self._name, "precision": "nanosecond", "accept_partial": "false"}
        return "/api/v3/write_lp", query

    def retention(self) -> Retention:
        """The retention, as far as the token may see it."""
        query = {"db": "_internal", "q": "SELECT * FROM system.databases", "format": "json"}
        response = self._connection.call("GET", "/api/v3/query_sql", query)
        for each in self._connection.json(response) if response.ok else ():
            if each["database_name"] == self._name and not each.get("deleted"):
                return Retention((each.get("retention_period_ns") or 0) / 1e9)
        return Retention()


def _is_queryable(query: Query, database: str) -> bool:
    return any(row[0] == database for table in query("SHOW DATABASES") for row in table.rows)


def _seconds(duration: str) -> float:
    """The seconds in a text such as `168h0m0s`."""
    units = {"h": 3600, "m": 60, "s": 1}
    return sum(float(n) * units[unit] for n, unit in re.findall(r"([\d.]+)([hms])", duration))
