"""`forget --station`: removes a station, or a time range of it."""

from contextlib import closing
from fnmatch import fnmatchcase

from stationflow.cli.forget.dialogue import (
    WAY_BACK,
    Routes,
    UnfinishedError,
    able_to_delete,
    is_confirmed,
    open_routes,
)
from stationflow.core.batch import EARLIEST, LATEST, Span
from stationflow.core.errors import UserError
from stationflow.core.message import notice
from stationflow.core.names import printable, suggestion
from stationflow.core.times import parse_time
from stationflow.ingest.ledger.store import FILE_NAME, Ledger, open_ledger
from stationflow.settings.model import Settings
from stationflow.store.influx.client import InfluxClient
from stationflow.store.influx.write import Writer
from stationflow.store.inventory import (
    all_stations,
    count_stored,
    delete_derived,
    removals_of,
    stored_spans,
)
from stationflow.store.summaries import delete_stats


def run(settings: Settings, pattern: str, start: str | None, end: str | None, yes: bool) -> None:
    first = parse_time("--start", start) if start else EARLIEST
    stop = parse_time("--end", end) if end else LATEST
    if first >= stop:
        raise UserError("--start must lie before --end")
    influx = able_to_delete(settings)
    chosen = _matching(influx, pattern)
    spans = [span for station in chosen for span in stored_spans(influx, station, first, stop)]
    counts = count_stored(influx, spans)
    if not spans and (start or end):
        print(f"{printable(pattern)} has no values in that range")
        return
    if not is_confirmed(counts, {each.series: (each.start, each.stop - 1) for each in spans}, yes):
        return
    if not yes and count_stored(influx, spans) != counts:
        raise UnfinishedError(
            "the listed values have changed, so nothing was removed: run this again"
        )
    with open_routes(settings) as routes, closing(Writer(influx)) as writer:
        _mark_in_ledger(settings, routes, spans)
        for span in spans:
            if start or end:
                delete_stats(writer, span)  # Health would not remove those of a retired series.
            whole = notice(span.series, "forget", span=(span.start, span.stop - 1))
            for message in removals_of(influx, span) if start or end else [whole]:
                routes.send([message])
        for station in () if start or end else chosen:
            delete_derived(writer, station)
    print(f"removed {counts.total():,} values{WAY_BACK}")


def _mark_in_ledger(settings: Settings, routes: Routes, spans: list[Span]) -> None:
    if (settings.home / FILE_NAME).exists():
        with open_ledger(settings.home) as connection:
            for ledger in (Ledger(connection, identity) for identity in routes.identities):
                for span in spans:
                    ledger.blocks.forget(*span)
                    ledger.commit()


def _matching(influx: InfluxClient, pattern: str) -> list[str]:
    known = all_stations(influx)
    chosen = [pattern] if pattern in known else [s for s in known if fnmatchcase(s, pattern)]
    if not chosen:
        advice = suggestion(pattern, known) if known else "the database has none"
        raise UserError(f"no station {pattern}; {advice}")
    return chosen
