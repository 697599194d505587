"""What a user should know of the server and database that they chose."""

from collections.abc import Iterator

from stationflow.store.influx.client import InfluxClient
from stationflow.store.influx.databases import SHARD_WEEKS, WEEK_S
from stationflow.store.influx.influxql import name
from stationflow.store.influx.server import Server

_DAY_S = 86400


def of_server(server: Server) -> Iterator[str]:
    if not server.deletes:
        yield "it cannot delete, so a value that is to be removed stays stored"
    if not server.overwrites:
        yield "it may keep either of two writes to one point, so a correction may not hold"
    if server.limits_files:
        yield "Core refuses a query of over 3 days of data, so longer Grafana panels fail"


def of_database(influx: InfluxClient) -> Iterator[str]:
    """Yields advice about the database, which must exist."""
    database, retention = influx.settings.database, influx.database.retention()
    if retention.keeps_s:
        fate = "are taken, but never shown" if influx.server.api == 3 else "become dead letters"
        yield f"{database} keeps {retention.keeps_s / _DAY_S:g} days: older samples {fate}"
    # With a retention limit, short shards are few, and dropping them is how old points expire.
    elif 0 < retention.shard_s <= WEEK_S and not influx.server.hosted:
        cure = (
            f"ALTER RETENTION POLICY {name(retention.policy)} ON {name(database)} SHARD DURATION"
            if influx.server.api == 1
            else f"influx bucket update --id {retention.policy} --shard-group-duration"
        )
        yield (
            f"{database} has shards of {retention.shard_s / _DAY_S:g} days, so years of data open "
            f"hundreds and are slow: run `{cure} {SHARD_WEEKS}w`"
        )
