"""`report`: availability and gaps."""

import re
from datetime import UTC, datetime, timedelta

from stationflow.cli import connections, output
from stationflow.consumers.health.report import Coverage, report
from stationflow.consumers.health.state_store import read_states
from stationflow.core.batch import EARLIEST, LATEST, SECOND
from stationflow.core.errors import UserError
from stationflow.core.names import suggestion
from stationflow.settings.model import Settings

_GAPS_SHOWN = 50


def run(settings: Settings, station: str, start: str, end: str, style: output.Style) -> None:
    first, stop = parse_time("--start", start), parse_time("--end", end)
    if stop <= first:
        raise UserError("--end must come after --start")
    influx = connections.existing_database(settings)
    if not read_states(influx, station):
        known = sorted({state.station for state in read_states(influx)})
        advice = suggestion(station, known) if known else "none has reported yet"
        raise UserError(f"there is no station {station}; {advice}")
    found = report(influx, station, first, stop)
    if style == "json":
        output.print_json([vars(each) | {"gaps": _gaps(each)} for each in found])
    elif style == "csv":
        _print_csv(found)
    else:
        _print_tables(found)


def parse_time(flag: str, text: str) -> int:
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise UserError(f"{flag} {text} is not a time such as 2015-03-17T06:00") from None
    since = moment.replace(tzinfo=moment.tzinfo or UTC) - datetime.fromtimestamp(0, UTC)
    finer = re.search(r"[.,]\d{6}(\d{1,3})", text)  # datetime stops at microseconds.
    time = since // timedelta(microseconds=1) * 1000 + int(finer[1].ljust(3, "0") if finer else 0)
    if not EARLIEST <= time < LATEST:
        raise UserError(f"{flag} {text} lies outside the years 1700 to 2249")
    return time


def _gaps(coverage: Coverage) -> list[dict[str, str | float]]:
    return [
        {
            "start": output.stamp(gap.start),
            "end": output.stamp(gap.end),
            "duration_s": (gap.end - gap.start) / SECOND,
        }
        for gap in coverage.gaps
    ]


def _series(coverage: Coverage) -> str:
    return f"{coverage.measurement} {output.describe_tags(coverage.tags.items())}".strip()


def _print_csv(found: list[Coverage]) -> None:
    """A row for each gap, or one without a gap for a complete channel."""
    rows: list[list[object]] = [
        ["measurement", "tags", "field", "availability", "gap_start", "gap_end", "gap_s"]
    ]
    for each in found:
        tags = " ".join(f"{key}={value}" for key, value in each.tags.items())
        gaps = [list(gap.values()) for gap in _gaps(each)] or [["", "", ""]]
        rows += [[each.measurement, tags, each.field, each.availability, *gap] for gap in gaps]
    output.print_csv(rows)


def _print_tables(found: list[Coverage]) -> None:
    output.print_table(
        ("series", "field", ">available", ">samples", ">gaps"),
        [
            (_series(c), c.field, f"{c.availability:.3f} %", f"{c.samples:,}", str(len(c.gaps)))
            for c in found
        ],
    )
    # Channels usually stop together, so a gap is listed once with all that share it.
    shared: dict[tuple[str, ...], list[str]] = {}
    for each in found:
        for gap in _gaps(each):
            seconds = f"{gap['duration_s']:,.6f}".rstrip("0").rstrip(".")
            key = str(gap["start"]), str(gap["end"]), f"{seconds} s", _series(each)
            shared.setdefault(key, []).append(each.field)
    if shared:
        print()
        rows = [(*key, " ".join(fields)) for key, fields in sorted(shared.items())]
        output.print_table(("gap from", "to", ">length", "series", "fields"), rows[:_GAPS_SHOWN])
    if len(shared) > _GAPS_SHOWN:
        print(f"and {len(shared) - _GAPS_SHOWN:,} more; --csv and --json list them all")
