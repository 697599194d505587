"""`note`, `flag` and `log`."""

import getpass
import socket
import sys
import time
from collections.abc import Sequence
from contextlib import closing, suppress

from stationflow.alerting.incident import PIPELINE, stamp
from stationflow.cli import connections
from stationflow.cli.terminal import output
from stationflow.core.names import printable
from stationflow.core.times import parse_time, parse_time_or_age
from stationflow.core.wording import listing
from stationflow.record import entries
from stationflow.record.log import LogItem, read_log, undo
from stationflow.settings.model import Settings
from stationflow.store.catalog import read_states
from stationflow.store.influx.write import Writer
from stationflow.store.log import Quality

_COLUMNS = ("id", "kind", "station", "start", "end", "by", "text")


def author(by: str | None) -> str:
    """The name that `--by` gives, or else the user's account and machine."""
    if by is not None:
        return entries.checked_author(by)
    with suppress(KeyError, OSError):
        return f"{getpass.getuser()} on {socket.gethostname()}"
    return socket.gethostname()


def note(settings: Settings, station: str, text: str, at: str | None, by: str | None) -> None:
    now = time.time_ns()
    when, influx = (
        parse_time_or_age("--at", at, now) if at else now,
        connections.existing_database(settings),
    )
    station = entries.require_station(station, entries.known_stations(influx, settings.policy()))
    with closing(Writer(influx)) as writer:
        entry = entries.write_note(writer, station, when, text, author(by), now)
    print(printable(f"noted at {station} for {stamp(when)}; {_way_back(entry.id)}"))


def flag(
    settings: Settings,
    station: str,
    start: str,
    end: str,
    patterns: Sequence[str],
    quality: Quality,
    text: str,
    by: str | None,
) -> None:
    period, now = (parse_time("--start", start), parse_time("--end", end)), time.time_ns()
    influx = connections.existing_database(settings)
    station = entries.require_station(station, entries.known_stations(influx, settings.policy()))
    with closing(Writer(influx)) as writer:
        entry, channels = entries.write_flag(
            writer, station, period, quality, patterns, text, author(by), now
        )
    marked = f"{listing(channels, 12) if patterns else 'all channels'} of {station}"
    when = f"from {stamp(entry.start)} until {stamp(entry.end)}"
    print(printable(f"flagged {marked} as {quality} {when}; {_way_back(entry.id)}"))
    if not any(
        s.oldest < entry.end and s.newest >= entry.start for s in read_states(influx, station)
    ):
        print(printable(f"{station} has no samples in this range so far"), file=sys.stderr)


def show(settings: Settings, station: str | None, since: str | None, style: output.Style) -> None:
    first = parse_time_or_age("--since", since, time.time_ns()) if since else None
    influx, policy = connections.existing_database(settings), settings.policy()
    if station not in (None, PIPELINE):
        station = entries.require_station(str(station), entries.known_stations(influx, policy))
    found = read_log(influx, policy, station, first)
    if style == "json":
        output.print_json([each.as_json() for each in found])
    elif style == "csv":
        output.print_csv([_COLUMNS, *([*map(each.as_json().get, _COLUMNS)] for each in found)])
    elif found:
        output.print_table(_COLUMNS, map(_row, found))
    else:
        print("the log is empty" + " since then" * bool(since))


def take_back(settings: Settings, identity: str, by: str | None) -> None:
    with closing(Writer(connections.existing_database(settings))) as writer:
        item = undo(writer, identity, author(by), time.time_ns())
    print(
        printable(f"undid the {item.kind} of {item.station} from {stamp(item.start)}: {item.text}")
    )


def _row(item: LogItem) -> list[str]:
    end = "lasts" if item.end is None else "" if item.end == item.start else stamp(item.end)
    return [item.id, item.kind, item.station, stamp(item.start), end, item.by, item.text]


def _way_back(identity: str) -> str:
    return f"`stationflow log --undo {identity}` takes it back"
