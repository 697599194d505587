"""What an InfluxDB server can do. Other packages ask `influx.server`, and never for a version."""

import re
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

from stationflow.core.errors import ServiceError, SetupError
from stationflow.core.settings_base import secret
from stationflow.store.influx.responses import Outcome, classify
from stationflow.store.influx.settings import InfluxSettings

if TYPE_CHECKING:  # The client library is slow to import.
    from stationflow.store.influx.connection import Connection


@dataclass(frozen=True)
class Server:
    """The capabilities of one InfluxDB server."""

    version: str
    api: Literal[1, 2, 3]
    """The HTTP API that creates databases and takes writes. Cloud has that of 2 on either
    engine."""
    columnar: bool = False
    """Whether the server has the storage engine of InfluxDB 3."""
    hosted: bool = False
    """Whether the server is InfluxDB Cloud."""

    @property
    def deletes(self) -> bool:
        """Whether points can be deleted."""
        return not self.columnar

    @property
    def overwrites(self) -> bool:
        """Whether the later of two writes to one point wins. If not, either may."""
        return not self.columnar

    @property
    def limits_files(self) -> bool:
        """Whether a query may be refused for the length of its time range."""
        return self.api == 3

    @property
    def waits_for_flush(self) -> bool:
        """Whether each write is answered only when the log is next flushed, once a second."""
        return self.api == 3

    @property
    def stores_late(self) -> bool:
        """Whether a write is acknowledged before it can be read."""
        return self.hosted and not self.columnar


def identify(connection: "Connection") -> Server:
    """Asks the server what it is. Changes nothing."""
    response = connection.call("GET", "/ping")
    if classify(response) is Outcome.RETRY or response.status in (400, 401, 403):
        raise connection.error(response)
    version = response.headers.get("X-Influxdb-Version")
    if version is None:  # InfluxDB 3.0 has it only in the body.
        with suppress(ServiceError, KeyError, TypeError):
            body = connection.json(response)
            version = str(body["version"]) if "revision" in body else None
    if "cloud" in response.headers.get("X-Influxdb-Build", "").lower():
        return Server(version or "Cloud", 2, columnar=_is_columnar(connection), hosted=True)
    if version is None:
        raise SetupError(f"{connection.settings.url} answers, but is not InfluxDB: check the URL")
    if version.removeprefix("v").startswith("3."):
        return Server(version, 3, columnar=True)
    found = re.match(r"v?([12])\.", version)
    # A build from source may give no number. Of 1 and 2, only 2 takes tokens.
    return Server(version, 2 if (found[1] == "2" if found else connection.token) else 1)


def guess(settings: InfluxSettings) -> Server:
    """Guesses the server without asking it, from InfluxDB 3's kind of token and its port."""
    token = secret(settings.token, settings.token_file) or ""
    if token.startswith("apiv3_") or (settings.url or "").endswith(":8181"):
        return Server("3", 3, columnar=True)
    return Server("2", 2) if token else Server("1", 1)


def _is_columnar(connection: "Connection") -> bool:
    """Whether Cloud has the engine of InfluxDB 3, which is the one that lacks SHOW SERIES."""
    query = {"db": connection.settings.database, "q": "SHOW SERIES FROM database_identity"}
    response = connection.call("GET", "/query", query)
    if re.search(b"not implemented|pars(e|ing) error|error parsing", response.body, re.I):
        return True
    if classify(response) is Outcome.RETRY:
        raise connection.error(response)
    return False
