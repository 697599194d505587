"""`forget`: removes a station, a range of it or what a file gave, after showing what would go."""

import os
import sys
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np

from stationflow.cli import connections, output
from stationflow.cli.pipeline import destination
from stationflow.cli.report import parse_time
from stationflow.consumers.influx.client import InfluxClient
from stationflow.consumers.influx.influxql import name, where
from stationflow.consumers.influx.read import Select, select
from stationflow.core.batch import EARLIEST, LATEST, Batch, Series
from stationflow.core.errors import UserError
from stationflow.core.message import Message, notice
from stationflow.core.names import printable, suggestion
from stationflow.ingest.ledger.outbox import Outbox
from stationflow.ingest.ledger.records import FileRecord, Identity
from stationflow.ingest.ledger.store import Ledger, all_files, open_ledger
from stationflow.ingest.producer.rounds import Destination
from stationflow.ingest.sources.scan import signature
from stationflow.settings.model import Settings

_ROWS_AT_ONCE = 20_000
_CELLS_AT_ONCE = 500_000
_FORGOTTEN = "forgotten; a change or `files --resend` has it read again"


def stations(
    settings: Settings, pattern: str, start: str | None, end: str | None, yes: bool
) -> None:
    first = parse_time("--start", start) if start else EARLIEST
    stop = parse_time("--end", end) if end else LATEST
    if first >= stop:
        raise UserError("--start must lie before --end")
    influx = _able_to_delete(settings)
    measurements = [row[0] for table in influx.query("SHOW MEASUREMENTS") for row in table.rows]
    chosen = _matching(influx, pattern)
    found = {
        series: count
        for station in chosen
        for measurement in measurements
        for series, count in _count(influx, measurement, station, first, stop)
    }
    if not found and (start or end):
        print(f"{printable(pattern)} has no values in that range")
        return
    _show(Counter(found))
    if not _confirmed(yes):
        return
    with ExitStack() as stack:
        routes = [route for route, _ in _routes(settings, stack)]
        for station in chosen if start or end else ():
            influx.query(f"DELETE FROM health {where([('station', station)], first, stop)}")
        for series in found:
            whole = [notice(series, "forget")]
            for message in _marks(influx, series, first, stop) if start or end else whole:
                for route in routes:
                    route.deliver([message])
    for station in () if start or end else chosen:
        for measurement in measurements:
            if "station" in _tag_keys(influx, measurement):
                influx.query(f"DELETE FROM {name(measurement)} {where([('station', station)])}")
    print(f"removed {sum(found.values()):,} values; `files --resend` would bring them back")


def files(settings: Settings, path: Path, yes: bool) -> None:
    """A folder or a bundle stands for all that it holds, or held."""
    if settings.influx.url:
        _able_to_delete(settings)
    roots = {path.resolve(), path.parent.resolve() / path.name}
    with ExitStack() as stack:
        connection = stack.enter_context(open_ledger(settings.home))
        paths = [
            f.path for f in all_files(connection) if any(map(Path(f.path).is_relative_to, roots))
        ]
        routes = _routes(settings, stack)
        ledgers = [Ledger(connection, identity) for _, identity in routes]
        connection.commit()
        chosen = [(each, file) for each in ledgers for file in map(each.find, paths) if file]
        if not chosen:
            raise UserError(f"the ledger in {settings.home} lists no such file for this database")
        counts: Counter[Series] = Counter()
        for ledger, file in chosen:
            for claim in ledger.blocks.of_file(file.id):
                counts[claim.series] += int(claim.block.present.sum())
        _show(counts)
        print("a value that another file has too stays, or comes back when that is next read")
        if _confirmed(yes):
            removed = _withdraw(chosen, [route for route, _ in routes])
            print(f"removed {removed:,} values; `files --resend` would bring them back")


def _withdraw(chosen: Sequence[tuple[Ledger, FileRecord]], routes: Sequence[Destination]) -> int:
    def send(outbox: Outbox) -> Outbox:
        outbox.ledger.commit()
        for route in routes:
            route.deliver(outbox.messages)
        outbox.confirm()
        return Outbox(outbox.ledger, "")

    removed = 0
    for ledger, file in chosen:
        outbox = Outbox(ledger, "")
        for claim in ledger.blocks.of_file(file.id):
            removed += outbox.withdraw(file, claim)
            outbox = send(outbox) if outbox.cells > _CELLS_AT_ONCE else outbox
        send(outbox)
    for ledger, file in chosen:
        with suppress(OSError):
            file = replace(file, signature=signature(os.stat(file.on_disk)))
        ledger.mark_forgotten(replace(file, identity=Identity(), versions=()), _FORGOTTEN)
        ledger.commit()
    return removed


def _able_to_delete(settings: Settings) -> InfluxClient:
    influx = connections.existing_database(settings)
    if not influx.server.deletes:
        raise UserError(
            f"InfluxDB at {settings.influx.url} cannot delete; to silence a station, set its "
            '`state = "retired"`'
        )
    return influx


def _routes(settings: Settings, stack: ExitStack) -> list[tuple[Destination, str]]:
    """InfluxDB at once; and Kafka too, so that consumers forget it and a replay does the same."""
    named = {False: settings.influx.url, True: settings.kafka.servers or not settings.influx.url}
    routes = [stack.enter_context(closing(destination(settings, k))) for k in named if named[k]]
    return [(route, route.connect()) for route in routes]


def _matching(influx: InfluxClient, pattern: str) -> list[str]:
    tables = influx.query('SHOW TAG VALUES WITH KEY = "station"')
    known = sorted({row[1] for table in tables for row in table.rows})
    chosen = [pattern] if pattern in known else [s for s in known if fnmatchcase(s, pattern)]
    if not chosen:
        advice = suggestion(pattern, known) if known else "the database has none"
        raise UserError(f"no station {pattern}; {advice}")
    return chosen


def _tag_keys(influx: InfluxClient, measurement: str) -> set[str]:
    tables = influx.query(f"SHOW TAG KEYS FROM {name(measurement)}")
    return {key for table in tables for (key,) in table.rows}


def _count(
    influx: InfluxClient, measurement: str, station: str, start: int, stop: int
) -> Iterator[tuple[Series, int]]:
    """Of samples and header facts, which have a format, less what health derives from them."""
    if measurement != "health" and not measurement.startswith("geomag_"):
        for table in select(
            influx, Select("count(*)", measurement, [("station", station)], start, stop)
        ):
            if table.tags.get("format"):
                count = sum(each or 0 for row in table.rows for each in row[1:])
                yield Batch(measurement, table.tags, np.empty(0, np.int64), {}).series, count


def _marks(influx: InfluxClient, series: Series, start: int, stop: int) -> Iterator[Message]:
    """Removals of all that a series has in a range, a part at a time."""
    absent = dict.fromkeys(_tag_keys(influx, series.measurement), "")
    tags, limit = [*(absent | dict(series.tags)).items()], f"GROUP BY * LIMIT {_ROWS_AT_ONCE}"
    while tables := select(influx, Select("*", series.measurement, tags, start, stop, limit)):
        times = np.array([row[0] for row in tables[0].rows])
        fields = dict.fromkeys(tables[0].columns[1:], np.ones(len(times)))
        yield Message(Batch(series.measurement, dict(series.tags), times, fields), action="remove")
        start = int(times[-1]) + 1


def _show(counts: Counter[Series]) -> None:
    rows = [
        (
            dict(series.tags).get("station", ""),
            series.measurement,
            output.describe_tags(series.tags),
            f"{count:,}",
        )
        for series, count in sorted(counts.items())
    ]
    output.print_table(("station", "measurement", "tags", ">values"), rows)
    print(f"{counts.total():,} values would go, with their health")


def _confirmed(yes: bool) -> bool:
    if not yes:
        print("Remove them? [y/N] ", end="", flush=True)
        yes = sys.stdin.readline().strip().lower() in ("y", "yes")
    if not yes:
        print("\nnothing was removed; answer yes, or give --yes")
    return yes
